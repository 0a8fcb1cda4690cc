"""The components that a model has, its variables, and what their declarations say."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

from pyfmi_ctl.modelica.connections import Connections
from pyfmi_ctl.modelica.connections.expandable import is_bus
from pyfmi_ctl.modelica.evaluation.arrays import elements
from pyfmi_ctl.modelica.evaluation.context import Context
from pyfmi_ctl.modelica.evaluation.expressions import evaluate
from pyfmi_ctl.modelica.evaluation.variables import Variables, outwards
from pyfmi_ctl.modelica.flat import Assertion, Equality, Role, Scalar
from pyfmi_ctl.modelica.flattening import restrictions
from pyfmi_ctl.modelica.instantiation.tree import Class, Element, Instance
from pyfmi_ctl.modelica.terms import symbols_of
from pyfmi_ctl.modelica.types import declarations
from pyfmi_ctl.modelica.types.typed import type_of

_FIXED = (Role.PARAMETER, Role.CONSTANT)


@dataclass
class Declared:
    """The variables of simple types, in the order of their declarations."""

    elements: dict[Element, list[Scalar]] = field(default_factory=dict)
    flows: list[Scalar] = field(default_factory=list)

    def put_own_first(self, root: Instance) -> None:
        """Those of the components that the model itself declares before the inherited ones."""

        def is_inherited(element: Element) -> bool:
            outermost = outwards(element)[-1]
            return outermost.name not in root.scope.definition.members

        self.elements = dict(sorted(self.elements.items(), key=lambda entry: is_inherited(entry[0])))

    def present(self, equalities: list[Equality], effects: list[Any], connections: Connections) -> Iterator[Scalar]:
        """Each array with its derivatives after it. An expandable connector has only what something uses."""
        unused = set(connections.buses.held)
        for equality in equalities if unused else ():
            unused.difference_update(symbols_of(equality.left), symbols_of(equality.right))
        for effect in (effect for effect in effects if unused and isinstance(effect, Assertion)):
            for absent in unused.intersection(symbols_of(effect.violated)):
                raise effect.place.error(f"{absent.name} is not there, since nothing is connected to it.")
        for scalars in self.elements.values():
            yield from (scalar for scalar in scalars if scalar not in unused)
            yield from (scalar.derivative for scalar in scalars if scalar.derivative)


def _components(instance: Instance, variables: Variables) -> Iterator[Element]:
    """An outer component is none of its own. If it lacks an inner one, the model gets that last."""
    for element in instance.components:
        if variables.is_present(element) and (element.target is element or "inner" in element.prefixes):
            yield element
    if instance is variables.program.root:
        done: list[Element] = []
        while more := list(variables.program.implicit_inners.values())[len(done) :]:
            done += more
            yield from more


def _copies(instance: Instance, variables: Variables, copies: int) -> Iterator[tuple[Element, int]]:
    """Each component, and how many just like it the model is sure to have."""
    plain = [
        x for x in instance.components if not (x.layers or x.condition or x.own_dimensions or "outer" in x.prefixes)
    ]
    counts: dict[Class, int] = {}
    for element in plain:
        counts[element.cls] = counts.get(element.cls, 0) + 1
    alike = {element: counts[element.cls] for element in plain} if len(counts) < len(plain) else {}
    for element in _components(instance, variables):
        yield element, copies * alike.get(element, 1)


def _inner_instances(element: Element, variables: Variables, copies: int) -> Iterator[tuple[Instance, int]]:
    """With the number of those like it, by which a model that is too large is refused before it is built."""
    variables.require_room(element, copies)
    inner = elements(variables.instances(element))
    layers = (*element.cls.layers, *element.layers) if len(inner) > 1 else ()
    is_uniform = all(not x.gives_value and all(one.each for one in x.node.arguments.values()) for x in layers)
    return zip(inner, repeat(copies * len(inner) if is_uniform else copies))


def instances_in(instance: Instance, variables: Variables, copies: int = 1) -> list[Instance]:
    """The model and the components in it that can have equations, the innermost first."""
    found = []
    for element, count in _copies(instance, variables, copies):
        restrictions.check_component(element)
        if type_of(element).kind == "Record" and not is_bus(element):
            for inner, alike in _inner_instances(element, variables, count):
                found += instances_in(inner, variables, alike)
    for element in instance.components:
        if "outer" in element.prefixes:
            restrictions.check_outer(element, variables)
    return [*found, instance]


def declare(
    instance: Instance, variables: Variables, connections: Connections, found: Declared | None = None, copies: int = 1
) -> Declared:
    found = found or Declared()
    around = outwards(instance.element)
    in_bus = any(map(is_bus, around))
    for element, count in _copies(instance, variables, copies):
        if type_of(element).kind == "Record":
            for inner, alike in _inner_instances(element, variables, count):
                declare(inner, variables, connections, found, alike)
            restrictions.check_connector(element, variables)
            continue
        if element in variables.data:
            continue
        variables.require_room(element, count)
        scalars = found.elements[element] = elements(variables.scalars(element))
        variables.describe(element)
        if not scalars or scalars[0].role in _FIXED:
            variables.bind(element)
            continue
        if "flow" in element.all_prefixes and any(one.cls.kind == "connector" for one in (element, *around)):
            found.flows += scalars
        if in_bus:
            connections.buses.held.update(scalars)
    return found


def bindings(declared: Declared, context: Context) -> Iterator[Equality]:
    """The declaration equations. That of an input only says what it holds until someone sets it."""
    variables = context.variables
    for element, scalars in declared.elements.items():
        if not scalars or scalars[0].role in _FIXED or not (node := declarations.binding_of(element)):
            continue
        is_real = element.cls.primitive == "Real"
        for scalar, value in variables.shares(element, evaluate(node, context if is_real else context.unsplit()), node):
            if scalar.role is Role.INPUT and variables.constants.is_parametric(value):
                scalar.binding = value
            elif scalar.role is Role.INPUT:
                raise scalar.place.error(f"the input {scalar.name} is bound to something that changes. Drop `input`.")
            else:
                yield Equality(scalar, value, node.place, is_real)
