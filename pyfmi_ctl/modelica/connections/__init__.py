"""From connect-equations to equations (chapters 9 and 15 of the specification)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

from pyfmi_ctl.core.errors import listing
from pyfmi_ctl.modelica.connections.expandable import Buses
from pyfmi_ctl.modelica.connections.overconstrained import Graph, constraint_of
from pyfmi_ctl.modelica.connections.ports import End, Link, Port, node_of, ports_named, ports_of
from pyfmi_ctl.modelica.connections.sets import ConnectionSets, Member
from pyfmi_ctl.modelica.connections.streams import Streams
from pyfmi_ctl.modelica.evaluation import calls, expressions
from pyfmi_ctl.modelica.evaluation.arrays import Value, elements, elementwise, same_size, scalars, shape_of
from pyfmi_ctl.modelica.evaluation.context import Context
from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.flat import Assertion, Equality, Role, Scalar
from pyfmi_ctl.modelica.instantiation.tree import Element, Instance, breach
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.terms import apply
from pyfmi_ctl.modelica.types import typed
from pyfmi_ctl.modelica.types.expressions import Typer
from pyfmi_ctl.modelica.types.typed import type_of

_FIXED = (Role.PARAMETER, Role.CONSTANT)


class Connections:
    """Takes every connect-equation, and after `close` answers the operators that depend on them."""

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._links: list[Link] = []
        self._counts: dict[Any, int] = defaultdict(int)
        self._elements: dict[Scalar, Element] = {}
        self.buses = Buses(variables)
        self.graph = Graph()
        self._sets = ConnectionSets()
        self._streams = Streams(variables, self._sets)

    def add(self, left: End | None, right: End | None, place: Place) -> None:
        if left and right:  # a connection to a component that is not there is dropped
            self._links.append(Link(left, right, place))

    def add_to_graph(self, call: nodes.Call, typer: Typer, context: Context) -> None:
        name, place = call.function.parts[-1], typer.at(call.at)
        count = 2 if name == "branch" else 1
        named = [typer.connector(argument) for argument in call.arguments[:count]]
        if len(named) != count or not all(isinstance(one, typed.Reference) for one in named):
            raise place.error(f"{call.function} takes {count} overdetermined variables of connectors.")
        found = [ports_named(one, context) for one in named if isinstance(one, typed.Reference)]
        if any(ports is None for ports in found):
            return
        priority = next((typer(x) for x in (*call.arguments[count:], *call.named.values())), None)
        for ports in zip(*map(elements, found), strict=False):
            if not all(constraint_of(port.element) for port in ports):
                raise place.error(f"{call.function} takes variables whose type has an equalityConstraint.")
            rank = int(self._variables.fixed(priority, "the priority of a root")) if priority else 0
            self.graph.add(name, [node_of(port) for port in ports], rank, place)

    def close(self) -> None:
        for link in self.buses.elaborated(self._links):
            left, right = link.left.ports, link.right.ports
            if not same_size(shape_of(left), shape_of(right)):
                raise link.place.error(
                    f"the connectors differ in size: {list(shape_of(left))} and {list(shape_of(right))}."
                )
            for one, other in zip(elements(left), elements(right), strict=True):
                self._counts[one.item] += 1
                self._counts[other.item] += 1
                self._join(one, other, link, named=True)
        for one, other, link in self.graph.connections_kept():
            self._join_parts(one, other, link, named=True)
        self._variables.connections = self

    def _join(self, one: Port, other: Port, link: Link, named: bool) -> None:
        if constraint_of(one.element) and constraint_of(other.element):
            self.graph.connect(one, other, link)
        else:
            self._join_parts(one, other, link, named)

    def _join_parts(self, one: Port, other: Port, link: Link, named: bool) -> None:
        if isinstance(one.item, Instance) != isinstance(other.item, Instance):
            raise link.place.error(f"the connectors do not match: {one.element.path} and {other.element.path}.")
        if isinstance(one.item, Scalar) and isinstance(other.item, Scalar):
            _check_match(one, other, link.place)
            self._elements[one.item], self._elements[other.item] = one.element, other.element
            self._sets.join((one.item, link.left.inside), (other.item, link.right.inside), link.place)
            self.buses.note(one.item, other.item, named)
            return
        left, right = ({x.name: x for x in p.item.components if self._variables.is_present(x)} for p in (one, other))
        is_bus = "expandable" in one.element.cls.prefixes
        if is_bus != ("expandable" in other.element.cls.prefixes):
            raise link.place.error("an expandable connector can be connected only to another.")
        for name in left.keys() ^ right.keys():
            if not (one.item.find(name) and other.item.find(name)):
                raise link.place.error(
                    f"the connectors do not match: only one has {listing(sorted(left.keys() ^ right.keys()))}."
                )
        for name in (name for name in left if name in right):
            parts = [ports_of(left[name], self._variables), ports_of(right[name], self._variables)]
            if isinstance(parts[0], Port) and isinstance(parts[1], Port):
                self._join(parts[0], parts[1], link, named and not is_bus)
                continue
            if not same_size(*map(shape_of, parts)):
                sizes = " and ".join(str(list(shape_of(part))) for part in parts)
                raise link.place.error(f"the connectors do not match: {name} has the sizes {sizes}.")
            for pair in zip(*map(elements, parts), strict=True):
                self._join(pair[0], pair[1], link, named and not is_bus)

    def equalities(self, flows: list[Scalar], context: Context) -> Iterator[Equality]:
        """`flows` are all flow variables of connectors."""
        for flow in flows:
            self._sets.add((flow, True), flow.place)
            if self.buses.holds(flow):
                self._sets.add((flow, False), flow.place)
        for members, place in self._sets:
            first = members[0][0]
            prefixes = self._elements[first].all_prefixes if first in self._elements else {"flow"}
            if not self.buses.is_present(first):
                continue
            if "stream" in prefixes:
                yield from (Equality(left, right, place) for left, right in self._streams.equations(members))
            elif "flow" in prefixes:
                terms = [flow if inside else apply("neg", flow) for flow, inside in members]
                yield Equality(context.total(terms, place), 0, place)
            else:
                self._check_sources(members, place)
                yield from self._equal(list(dict.fromkeys(scalar for scalar, _ in members)), context, place)
        for one, other, link in self.graph.connections_broken:
            yield from (Equality(x, 0, link.place) for x in self._residue(one, other, context, link.place))

    def _equal(self, members: list[Scalar], context: Context, place: Place) -> Iterator[Equality]:
        first, *others = sorted(members, key=lambda scalar: scalar.role not in _FIXED)
        for other in others:
            if other.role not in _FIXED:
                yield Equality(first, other, place, first.type == "Real")
                continue
            one, two = (context.fixed(x) if x.type == "String" else x for x in (first, other))
            message = (f"The connected {first.name} and {other.name} differ",)
            context.require(Assertion(apply("ne", one, two), message, place))

    def _check_sources(self, members: list[Member], place: Place) -> None:
        sources = [
            scalar.name
            for scalar, inside in members
            if ("output" if inside else "input") in self._elements[scalar].all_prefixes
            and (inside or not scalar.protected)
            and not self.buses.holds(scalar)
        ]
        if len(sources) > 1:
            breach(place, f"this connects several sources of one signal: {listing(sources)}.")

    def _residue(self, one: Port, other: Port, context: Context, place: Place) -> list[Any]:
        function = constraint_of(one.element)
        assert function is not None
        values = [
            self._variables.value(p.element) if isinstance(p.item, Scalar) else self._variables.record(p.item)
            for p in (one, other)
        ]
        given = dict(zip((formal.name for formal in function.inputs), values, strict=False))
        return scalars(calls.call(function, given, context.unsplit(), place)[0])

    def operator(self, node: typed.Operation, context: Context) -> Value:
        operand = node.operands[0]
        if not isinstance(operand, typed.Reference):
            raise node.place.error(f"{node.name} takes a stream variable.")
        if node.name == "inStream":
            return expressions.variables_named(operand, context, partial(self._streams.in_stream, place=node.place))
        if node.name == "actualStream":
            return expressions.variables_named(
                operand, context, partial(self._streams.actual_stream, context, node.place)
            )
        ports = ports_named(operand, context)
        if node.name == "cardinality":
            return 0 if ports is None else elementwise(lambda port: self._counts[port.item], ports)
        answer = self.graph.is_root if node.name == "isRoot" else partial(self.graph.is_rooted, place=node.place)
        if ports is None:
            raise node.place.error(f"the argument of {node.name} is not there, since its condition is false.")
        return answer(node_of(elements(ports)[0]))


def _check_match(one: Port, other: Port, place: Place) -> None:
    first, second = (port.element.all_prefixes for port in (one, other))
    if first == second and type_of(one.element) is type_of(other.element):
        return
    names = f"{one.item.name} and {other.item.name}"
    for prefix in ("flow", "stream"):
        if (prefix in first) != (prefix in second):
            raise place.error(f"the connectors do not match: only one of {names} is a {prefix} variable.")
    types = type_of(one.element), type_of(other.element)
    if not (types[0].takes(types[1]) and types[1].takes(types[0])):
        cause = f"the connectors do not match: {names} are {types[0]} and {types[1]}."
        if not (types[0].is_numeric and types[1].is_numeric):
            raise place.error(cause)
        breach(place, cause)
    if not place.source.own or any("expandable" in port.element.owner.cls.prefixes for port in (one, other)):
        return
    if bool(first & {"input", "output"}) != bool(second & {"input", "output"}):
        breach(place, f"only one of {names} is an input or output.")
    if first & {"parameter", "constant"} != second & {"parameter", "constant"}:
        breach(place, f"{names} should both be constants, both parameters, or both variables.")
