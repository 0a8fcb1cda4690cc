"""What a component may be (sections 4.4, 4.6, 5.4 and 9.3.1 of the specification)."""

from __future__ import annotations

import math

from pyfmi_ctl.modelica.connections.overconstrained import constraint_of
from pyfmi_ctl.modelica.evaluation.arrays import elements
from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.instantiation import restrictions
from pyfmi_ctl.modelica.instantiation.tree import CAUSALITIES, VARIABILITIES, Element
from pyfmi_ctl.modelica.types import declarations, operators
from pyfmi_ctl.modelica.types.typed import type_of

_OF_CONNECTORS = frozenset(("flow", "stream"))


def check_component(element: Element) -> None:
    cls, prefixes = element.cls, element.prefixes
    if cls.kind in ("package", "function", "operator"):
        raise element.place.error(f"{cls.name} is a {cls.kind}, so {element.name} cannot be declared with it.")
    if "partial" in cls.prefixes and not cls.primitive:
        raise element.place.error(f"{element.name} has the partial class {cls.name}. Is a redeclaration missing?")
    if not element.scope.definition.source.own:
        return
    restrictions.check_prefixes(element.declaration, cls, element.scope)
    if cause := _harmless_breach(element):
        element.scope.breach(element.declaration.at, cause)
    if "flow" in prefixes and cls.kind == "record" and "operator" in cls.prefixes:
        for operator in ("+", "-", "0"):
            found = operators.operator_functions(cls.instance, operator)
            if not any(len(function.inputs) == {"+": 2, "-": 1, "0": 0}[operator] for function in found):
                element.scope.breach(element.declaration.at, f"as a flow, {cls.name} needs the operator '{operator}'.")


def _harmless_breach(element: Element) -> str:
    cls, prefixes, owner = element.cls, element.prefixes, element.owner
    outer = owner.element.all_prefixes if owner.element else frozenset()
    given = sorted(prefixes & (VARIABILITIES | CAUSALITIES | _OF_CONNECTORS))
    if given and cls.kind in ("model", "block"):
        return f"a {cls.kind} cannot be declared {given[0]}."
    if cls.kind == "connector" and not cls.primitive and prefixes & {"parameter", "constant"}:
        return "a connector cannot be a parameter or a constant."
    for group in (CAUSALITIES, _OF_CONNECTORS):
        if (prefixes | cls.prefixes) & group and outer & group:
            return f"{element.name} lies in a component that is {min(outer & group)}, so it can have no such prefix."
    if element.all_prefixes & _OF_CONNECTORS and cls.primitive not in ("", "Real"):
        return "a flow or stream variable must be Real."
    if "stream" in prefixes and sum("flow" in one.prefixes for one in owner.components) != 1:
        return "a stream variable needs a connector with one flow variable."
    if "stream" in prefixes and owner.cls.kind != "connector":
        return "a stream variable can stand only in a connector."
    if owner.cls.kind == "block" and cls.kind == "connector" and not element.protected and not _has_direction(element):
        return "each variable in a connector of a block must be an input or an output."
    return ""


def _has_direction(element: Element) -> bool:
    if element.all_prefixes & (CAUSALITIES | {"parameter", "constant"}) or "expandable" in element.cls.prefixes:
        return True
    return not element.cls.primitive and all(map(_has_direction, element.prototype.components))


def check_outer(element: Element, variables: Variables) -> None:
    if not variables.is_present(element):
        return
    inner, scope = element.target, element.scope
    if not scope.definition.source.own:
        return
    if "inner" not in element.prefixes and (layer := next((x for x in element.layers if not x.from_record), None)):
        layer.scope.breach(layer.node.at, f"{element.name} is outer, so this modifier has no effect.")
    wanted, given = type_of(element), type_of(inner)
    sizes = zip(declarations.sizes_of(element), variables.shape(inner), strict=False)
    same_sizes = all(size is None or variables.fixed(size, "a size") == actual for size, actual in sizes)
    if wanted.rank != given.rank or wanted.kind != given.kind or not wanted.takes(given) or not same_sizes:
        scope.breach(element.declaration.at, f"the inner {inner.path} does not have the type of this outer one.")


def check_connector(element: Element, variables: Variables) -> None:
    cls = element.cls
    if cls.kind != "connector" or not cls.definition.source.own or "balanced" in cls.memo:
        return
    cls.memo["balanced"] = True
    if "expandable" in cls.prefixes:
        for flow in (one for one in element.prototype.components if "flow" in one.prefixes):
            flow.scope.breach(flow.declaration.at, "an expandable connector cannot have a flow variable.")
        return
    flows, potentials = _counts(element, variables)
    if flows != potentials:
        cause = f"{cls.name} has {flows} flow and {potentials} potential variables, and should have as many of each."
        variables.program.warnings.breach(cls.place, cause)


def _counts(element: Element, variables: Variables) -> tuple[int, int]:
    """The flow and the potential variables in it."""
    prefixes = element.all_prefixes
    if prefixes & {"input", "output", "parameter", "constant", "stream"} or not variables.is_present(element):
        return 0, 0
    if constraint := constraint_of(element):
        sizes = declarations.sizes_of(constraint.outputs[0]) if constraint.outputs else []
        return 0, math.prod(variables.fixed(size, "the size of a residue") for size in sizes if size)
    if type_of(element).kind != "Record":
        count = math.prod(variables.shape(element))
        return (count, 0) if "flow" in prefixes else (0, count)
    parts = [_counts(one, variables) for x in elements(variables.instances(element)) for one in x.components]
    return sum(flows for flows, _ in parts), sum(potentials for _, potentials in parts)
