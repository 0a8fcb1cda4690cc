"""The connectors that the arguments of connect name."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pyfmi_ctl.modelica.evaluation import indexing, shortcuts
from pyfmi_ctl.modelica.evaluation.arrays import Value, elements, elementwise, shape_of, shaped
from pyfmi_ctl.modelica.evaluation.context import Context
from pyfmi_ctl.modelica.evaluation.expressions import evaluate, located
from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.instantiation import lookup
from pyfmi_ctl.modelica.instantiation.tree import Element, Instance
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.types import typed
from pyfmi_ctl.modelica.types.expressions import Typer


@dataclass(eq=False, slots=True)
class Port:
    """One scalar connector or part of one. `item` is its `Scalar` if it is of a simple type, or else its `Instance`."""

    element: Element
    item: Any


@dataclass
class End:
    """`ports` is a port or an array of them. Within an expandable connector it is that, and `rest` leads on."""

    ports: Value
    inside: bool
    rest: list[tuple[str, list[Value]]] = field(default_factory=list)


@dataclass(eq=False, slots=True)
class Side:
    """One argument of connect, which is typed once however often a loop passes it."""

    reference: typed.Reference
    inside: bool
    rest: list[tuple[str, list[typed.Node | None]]]

    @staticmethod
    def named(name: nodes.Name, typer: Typer) -> Side:
        path = _elements_along(name, typer)
        known = len(path)
        reference = typer.connector(nodes.Name(name.at, name.parts[:known], name.subscripts[:known], name.is_global))
        if not isinstance(reference, typed.Reference) or not any(element.cls.kind == "connector" for element in path):
            raise typer.at(name.at).error(f"{name} is no connector.")
        if path[-1].cls.kind != "connector":
            typer.scope.breach(name.at, f"{name} is a part of a connector, and no connector itself.")
        elif path[0].cls.kind != "connector" and path[1].cls.kind != "connector":
            typer.scope.breach(name.at, f"{name} lies deeper than in a component of this class.")
        rest = [
            (part, [None if isinstance(s, nodes.Colon) else typer(s) for s in subscripts])
            for part, subscripts in zip(name.parts[known:], name.subscripts[known:], strict=True)
        ]
        return Side(reference, path[0].cls.kind != "connector", rest)

    def end(self, context: Context) -> End | None:
        """None if a condition has removed it."""
        ports = ports_named(self.reference, context)
        rest = [(part, [node and _fixed(node, context) for node in subscripts]) for part, subscripts in self.rest]
        return None if ports is None else End(ports, self.inside, rest)


@dataclass(eq=False, slots=True)
class Link:
    left: End
    right: End
    place: Place


def _elements_along(name: nodes.Name, typer: Typer) -> list[Element]:
    """Those of a name's parts, up to the first expandable connector."""
    path = [lookup.find_first(typer.scope, name, "connector")[0]]
    while len(path) < len(name.parts) and "expandable" not in path[-1].cls.prefixes:
        path.append(lookup.find_member(typer.scope, name, len(path), path[-1]))
    return path


def _fixed(node: typed.Node, context: Context) -> Value:
    return context.variables.constants.fixed(evaluate(node, context), node.place, "a subscript in connect")


def ports_of(element: Element, variables: Variables) -> Value:
    whole = variables.scalars(element) if element.cls.primitive else variables.instances(element)
    return elementwise(partial(Port, element), whole)


def ports_named(reference: typed.Reference, context: Context, step: int = 0, element: Element | None = None) -> Value:
    """None if a condition has removed them."""
    variables, element = context.variables, element or reference.steps[0][0]
    if not variables.is_present(element):
        return None
    written = reference.steps[step][1]
    if (part := shortcuts.element_at(variables.made_instances.get(element), written, context)) is None:
        for subscript in filter(None, written):
            _fixed(subscript, context)
        whole = variables.scalars(element) if element.cls.primitive else variables.instances(element)
        with located(reference.place):
            part = indexing.selected(whole, indexing.subscript_values(written, context), context, reference.place)
    if step + 1 == len(reference.steps):
        return elementwise(lambda item: Port(element, item), part)
    name = reference.steps[step + 1][0].name
    if isinstance(part, Instance):
        return ports_named(reference, context, step + 1, part.find(name).target)  # type: ignore[union-attr]
    inner = [ports_named(reference, context, step + 1, instance.find(name).target) for instance in elements(part)]
    if not inner or any(ports is None for ports in inner):
        if any(ports is not None for ports in inner):
            raise reference.place.error(f"only some elements of {element.name} have {name}. Connect them one by one.")
        return None
    if len({shape_of(ports) for ports in inner}) > 1:
        raise reference.place.error(f"{name} differs in size among the elements of {element.name}.")
    return shaped((port for ports in inner for port in elements(ports)), shape_of(part) + shape_of(inner[0]))


def node_of(port: Port) -> Element | Instance:
    """What stands for an overdetermined variable in the graph. An array of a simple type is one node."""
    return port.item if isinstance(port.item, Instance) else port.element
