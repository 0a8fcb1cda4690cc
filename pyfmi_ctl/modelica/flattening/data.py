"""Tables as data: a large array that is passed to a function is built in as numbers, with no variable for each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import fields
from functools import cache
from typing import Any

from pyfmi_ctl.modelica.evaluation.arrays import shape_of
from pyfmi_ctl.modelica.evaluation.expressions import evaluate
from pyfmi_ctl.modelica.evaluation.signatures import FEWEST_DATA
from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.instantiation.tree import Element, Instance
from pyfmi_ctl.modelica.places import ModelError
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.types import builtins, declarations, typed
from pyfmi_ctl.modelica.types.walking import parts_of

_WITHOUT_CALLS = ("at", "spelling", "parts", "name", "description", "prefixes", "each", "final", "is_global")


def build_in_tables(instances: Sequence[Instance], variables: Variables) -> None:
    arguments_in, seen = cache(_arguments_in), set[Element]()
    for instance in instances:
        for element in instance.components:
            try:
                if _is_array(element) and any(element.name in arguments_in(x.definition) for x in instance.scopes):
                    _build_in(element, variables, seen)
            except ModelError:  # it then stays a parameter, and its fault is told as for any other
                continue


def _is_array(element: Element) -> bool:
    is_array = bool(element.dimensions) and element.cls.primitive == "Real"
    return is_array and bool(element.all_prefixes & {"parameter", "constant"})


def _build_in(element: Element, variables: Variables, seen: set[Element]) -> None:
    """First the arrays that it is made from, since taking its size from them would give them scalars."""
    if element in seen or variables.is_made(element) or not variables.is_present(element):
        return
    seen.add(element)

    def is_large() -> bool:
        return math.prod(variables.shape(element)) >= FEWEST_DATA

    if not (binding := declarations.binding_of(element)) or (all(declarations.sizes_of(element)) and not is_large()):
        return
    for part in parts_of(binding):
        if isinstance(part, typed.Reference) and not part.steps[1:] and _is_array(part.steps[0][0]):
            _build_in(part.steps[0][0], variables, seen)
    if is_large():
        context = variables.context()
        value = variables.constants.fixed(evaluate(binding, context), binding.place, element.name)
        if shape_of(value) == variables.shape(element):
            variables.build_in(element, value)
            variables.effects += context.effects if element.owner.in_model else ()


def _arguments_in(definition: nodes.ClassDefinition) -> set[str]:
    """The names that a class passes to a function that is not built in."""
    calls = (x for x in _calls_in([definition.order, definition.sections]) if str(x.function) not in builtins.NAMES)
    arguments = (argument for call in calls for argument in (*call.arguments, *call.named.values()))
    return {str(argument) for argument in arguments if isinstance(argument, nodes.Name)}


def _calls_in(root: Any) -> Iterator[nodes.Call]:
    stack = [root]
    while stack:
        node = stack.pop()
        if type(node) is nodes.Call:
            yield node
        if type(node) in (list, tuple, dict):
            stack += node.values() if type(node) is dict else node
        else:
            stack += [getattr(node, name) for name in _parts_of(node.__class__)]


@cache
def _parts_of(kind: Any) -> list[str]:
    if not issubclass(kind, nodes.Expression | nodes.Clause | nodes.Section | nodes.Modification | nodes.Component):
        return []
    return [one.name for one in fields(kind) if one.name not in _WITHOUT_CALLS]
