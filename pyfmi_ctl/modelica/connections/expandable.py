"""Expandable connectors, which get the variables that are connected to them (section 9.1.3 of the specification)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyfmi_ctl.modelica.connections.ports import End, Link, Port, ports_of
from pyfmi_ctl.modelica.connections.sets import DisjointSets
from pyfmi_ctl.modelica.evaluation import indexing
from pyfmi_ctl.modelica.evaluation.arrays import Shape, Value, elements, shape_of, shaped
from pyfmi_ctl.modelica.evaluation.expressions import located
from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.flat import Scalar
from pyfmi_ctl.modelica.instantiation.tree import CAUSALITIES, Element, Instance
from pyfmi_ctl.modelica.places import Place, near_matches
from pyfmi_ctl.modelica.syntax import nodes

# What an end leads to: a variable, and the shape of the part that is meant.
_Reached = tuple[Element, Shape]


def is_bus(element: Element) -> bool:
    return "expandable" in element.cls.prefixes


class Buses:
    """`held` are the variables in expandable connectors, which are present only if something is connected to them."""

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self.held: set[Scalar] = set()
        self._signals = DisjointSets[Any]()
        self._grown = False

    def holds(self, variable: Scalar) -> bool:
        return variable in self.held

    def note(self, one: Scalar, other: Scalar, named: bool) -> None:
        """Two variables are connected: by name, or only because their buses are."""
        self._signals.unite(one, other)
        if named:
            self._signals.unite(one, "present")

    def is_present(self, variable: Scalar) -> bool:
        return variable not in self.held or self._signals.together(variable, "present")

    def elaborated(self, links: list[Link]) -> list[Link]:
        """Give each bus its variables, and every link its ports."""
        open_ = [x for x in links if any(end.rest or _names_buses(end) for end in (x.left, x.right))]
        self._grown = bool(open_)
        while self._grown:
            self._grown = False
            for link in open_:
                self._augment(link)
        for link in open_:
            for end in (link.left, link.right):
                end.ports, end.rest = self._ports(end.ports, end.rest, link.place), []
        return links

    def _augment(self, link: Link) -> None:
        for end, other in ((link.left, link.right), (link.right, link.left)):
            if end.rest and (source := self._reach(other, None)):
                self._reach(end, source)
        reached = [self._reach(end, None) for end in (link.left, link.right)]
        if all(one and is_bus(one[0]) for one in reached):
            sides = (elements(self._ports(end.ports, end.rest, link.place)) for end in (link.left, link.right))
            for one, other in zip(*sides, strict=False):
                self._share(one.item, other.item)

    def _reach(self, end: End, source: _Reached | None) -> _Reached | None:
        """What an end names, if that is there. With a `source`, its last part is made or grown to match that."""
        ports, outer = elements(end.ports), shape_of(end.ports)
        if not end.rest or not ports:
            return (ports[0].element, outer) if ports else None
        found = None
        for port in ports:
            instance, shape = port.item, outer
            for count, (name, subscripts) in enumerate(end.rest, 1):
                if source and count == len(end.rest) and "expandable" in instance.cls.prefixes:
                    self._provide(instance, name, source[0], _holding(subscripts, source[1][len(shape) :]))
                if not (element := instance.find(name)):
                    return None
                sizes = self._variables.shape(element)
                kept = zip(sizes, [*subscripts, *[None] * len(sizes)], strict=False)
                shape += tuple(n for size, s in kept for n in ((size,) if s is None else shape_of(s)))
                if count < len(end.rest):
                    if element.cls.primitive or not indexing.are_in_range(
                        whole := self._variables.instances(element), subscripts
                    ):
                        return None
                    instance = elements(
                        whole[tuple(elements(s or 1)[0] - 1 for s in subscripts)] if subscripts else whole
                    )[0]
                found = element, shape
        return found

    def _share(self, one: Instance, other: Instance) -> None:
        for source, target in ((one, other), (other, one)):
            for element in list(source.components):
                self._provide(target, element.name, element, self._variables.shape(element))
        for element in (element for element in one.components if is_bus(element)):
            twin = other.find(element.name)
            if twin and is_bus(twin):
                for pair in zip(*(elements(self._variables.instances(x)) for x in (element, twin)), strict=False):
                    self._share(*pair)

    def _provide(self, bus: Instance, name: str, like: Element, shape: Shape) -> None:
        shapes = self._variables.shapes
        if not (element := bus.find(name)):
            bus.added[name] = element = _copy(like, bus, name, len(shape))
            shapes[element], self._grown = shape, True
        elif len(element.dimensions) == len(shape):
            old = self._variables.shape(element)
            is_open = (isinstance(size, nodes.Colon) for size, _ in element.dimensions)
            shapes[element] = tuple(max(a, b) if grows else a for a, b, grows in zip(old, shape, is_open, strict=True))
            self._grown |= shapes[element] != old

    def _ports(self, ports: Value, rest: list[tuple[str, list[Value]]], place: Place) -> Value:
        if not rest:
            return ports
        (name, subscripts), *further = rest
        inner = []
        for port in elements(ports):
            inner.append(self._ports(self._member(port, name, subscripts, place), further, place))
        shape = shape_of(ports) + (shape_of(inner[0]) if inner else ())
        return shaped((port for part in inner for port in elements(part)), shape)

    def _member(self, port: Port, name: str, subscripts: list[Value], place: Place) -> Value:
        element = port.item.find(name) if isinstance(port.item, Instance) else None
        if element is None:
            known = [one.name for one in port.item.components] if isinstance(port.item, Instance) else []
            cause = "and nothing declared is connected to it" if is_bus(port.element) else "and is not expandable"
            raise place.error(f"{port.element.path} has no element {name!r}, {cause}.{near_matches(name, known)}")
        if len(subscripts) > len(element.dimensions):
            raise place.error(f"{element.path} has fewer dimensions than it is given subscripts.")
        with located(place):
            return indexing.selected(ports_of(element, self._variables), subscripts, self._variables.context(), place)


def _names_buses(end: End) -> bool:
    return any(is_bus(port.element) for port in elements(end.ports)[:1])


def _holding(subscripts: list[Value], part: Shape) -> Shape:
    """The least shape in which these subscripts select a part of that shape."""
    sizes = iter(part)
    shape = []
    for subscript in subscripts:
        taken = next(sizes, 0) if subscript is None or shape_of(subscript) else 0
        shape.append(taken if subscript is None else max(elements(subscript), default=0))
    return (*shape, *sizes)


def _copy(like: Element, bus: Instance, name: str, rank: int) -> Element:
    """A variable of the same type, but neither input nor output, and without a value."""
    copy = Element(like.declaration, like.scope)
    copy.owner, copy.name, copy.prefixes = bus, name, frozenset()
    copy.protected = copy.final = False
    copy.condition = copy.annotation = None
    copy.layers = [] if like.cls.primitive else [layer for layer in like.layers if not layer.gives_value]
    copy.cls = replace(like.cls, prefixes=like.cls.prefixes - CAUSALITIES)
    copy.dimensions = ((nodes.Colon(like.declaration.at), like.scope),) * rank
    return copy
