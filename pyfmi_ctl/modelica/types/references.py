"""Names in expressions: variables, their subscripts and members, and enumeration literals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from pyfmi_ctl.modelica.instantiation import lookup
from pyfmi_ctl.modelica.instantiation.tree import Class, Element, Scope
from pyfmi_ctl.modelica.places import Place, near_matches
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.types import declarations, functions, typed
from pyfmi_ctl.modelica.types.typed import BOOLEAN, INTEGER, REAL, Node, Subscripts, Type, type_of

if TYPE_CHECKING:
    from pyfmi_ctl.modelica.types.expressions import Typer


def reference(typer: Typer, written: nodes.Name) -> Node:
    scope, place = typer.scope, typer.at(written.at)
    if not written.is_global and (index := typer.indices.get(written.parts[0])):
        return _within_local(typer, typed.Local(index.type, place, index), written, 0)
    name = lookup.converted(scope, written)[0] if scope.conversions else written
    if name.parts == ("time",) and not lookup.try_first(scope, name):
        return _time(scope, place)
    element, declaring = lookup.find_first(scope, name, "variable")
    count = 0
    while element.is_class:
        count += 1
        if count == len(name.parts):
            return _class_as_value(element.cls, place)
        if element.cls.primitive == "Enumeration":
            return _literal(element.cls, name, count, place)
        element = lookup.find_member(scope, name, count, element)
    if element.owner.local and not declarations.is_plain_constant(element):
        typer.locals_used.append(element)
        return _within_local(typer, typed.Local(type_of(element), place, element), name, count)
    found = _variable(typer, element, name, count, place)
    outside = count or (declaring and declaring.instance is not scope.instance)
    if outside and scope.definition.source.own and "constant" not in found.steps[-1][0].all_prefixes:
        scope.breach(name.at, f"{written} lies outside this class, where only a constant may be read.")
    return found


def _time(scope: Scope, place: Place) -> Node:
    kind = scope.instance.cls.kind
    if kind == "function":
        raise place.error("time is not known in a function. Pass it as an input.")
    if kind in ("record", "connector"):
        scope.breach(place.token, f"time can be used in models and blocks, and not in a {kind}.")
    return typed.Operation(REAL, place, "time", ())


def _class_as_value(cls: Class, place: Place) -> Node:
    if cls.kind == "function":
        return typed.Closure(Type("Function", 0, cls), place, functions.function_of(cls), {})
    if (found := index_type(cls)) is None:
        raise place.error(f"{cls.name} is a class, and a value is needed here.")
    return _all_values(found, place)


def index_type(cls: Class) -> Type | None:
    """The type, if its values can serve as a range or a dimension."""
    return {"Boolean": BOOLEAN, "Enumeration": Type("Enumeration", 0, cls)}.get(cls.primitive)


def _all_values(of: Type, place: Place) -> Node:
    ends = (False, True) if of.kind == "Boolean" else (1, len(of.literals))
    return typed.Operation(of.with_rank(1), place, "range", tuple(typed.Constant(of, place, end) for end in ends))


def _literal(cls: Class, name: nodes.Name, count: int, place: Place) -> Node:
    literals, literal = cls.definition.literals or (), ".".join(name.parts[count:])
    if literal not in literals:
        raise place.error(f"the enumeration {cls.name} has no literal {literal!r}.{near_matches(literal, literals)}")
    return typed.Constant(Type("Enumeration", 0, cls), place, literals.index(literal) + 1)


def _variable(typer: Typer, element: Element, name: nodes.Name, first: int, place: Place) -> typed.Reference:
    scope = typer.scope
    if first + 1 == len(name.parts) and not name.subscripts[first] and not element.condition:
        return typed.Reference(type_of(element), place, ((element, ()),))
    steps: tuple[tuple[Element, Subscripts], ...] = ()
    rank = 0
    for count in range(first, len(name.parts)):
        if count > first:
            outer, element = element, lookup.find_member(scope, name, count, element)
            if element.is_class:
                return _through_class(typer, element, name, count, place)
            if not (len(steps) > 1 or outer.dimensions):
                steps, rank = (), 0  # nothing to choose from so far
        if element.condition and scope.definition.source.own and not typer.in_connect:
            scope.breach(name.at, f"{element.name} is a conditional component, which only connect may name.")
        own = type_of(element)
        subscripts: Subscripts = ()
        if name.subscripts[count]:
            whole = typed.Reference(own.with_rank(rank + own.rank), place, (*steps, (element, ())))
            subscripts = typed_subscripts(typer, name.subscripts[count], whole, rank, element)
            rank += _rank_change(subscripts)
        steps += ((element, subscripts),)
        rank += own.rank
    return typed.Reference(type_of(element).with_rank(rank), place, steps)


def _through_class(typer: Typer, element: Element, name: nodes.Name, count: int, place: Place) -> typed.Reference:
    """As in ``pipe.Medium.nX``."""
    typer.scope.breach(name.at, f"only a function can be looked up through a component, and {name} is none.")
    while element.is_class and count + 1 < len(name.parts):
        count += 1
        element = lookup.find_member(typer.scope, name, count, element)
    if element.is_class:
        raise place.error(f"{name} is a class, and a value is needed here.")
    return _variable(typer, element, name, count, place)


def _within_local(typer: Typer, found: Node, name: nodes.Name, first: int) -> Node:
    for count in range(first, len(name.parts)):
        if count > first:
            member = found.type.kind == "Record" and lookup.try_member(
                typer.scope, found.type.detail.instance, name.parts[count]
            )
            found = field_of(found, member.name if member else name.parts[count], found.place)
        if written := name.subscripts[count]:
            skipped = found.record.type.rank if isinstance(found, typed.Field) else 0
            element = found.variable if isinstance(found, typed.Local) else None
            subscripts = typed_subscripts(typer, written, found, skipped, element)
            found = indexed(found, (None,) * skipped + subscripts)
    return found


def subscripted(typer: Typer, array: Node, written: Sequence[nodes.Expression]) -> Node:
    return indexed(array, typed_subscripts(typer, written, array, 0, None))


def indexed(array: Node, subscripts: Subscripts) -> Node:
    if not subscripts:
        return array
    return typed.Index(array.type.with_rank(array.type.rank + _rank_change(subscripts)), array.place, array, subscripts)


def field_of(record: Node, name: str, place: Place) -> Node:
    known = record.type.detail.fields if record.type.kind == "Record" else {}
    if name not in known:
        raise place.error(f"{record.type} has no element {name!r}.{near_matches(name, known)}")
    return typed.Field(known[name].with_rank(known[name].rank + record.type.rank), place, record, name)


def _rank_change(subscripts: Subscripts) -> int:
    return -sum(subscript is not None and not subscript.type.rank for subscript in subscripts)


def typed_subscripts(
    typer: Typer, written: Sequence[nodes.Expression], array: Node, skipped: int, declared: object
) -> Subscripts:
    """They apply to the dimensions of `array` after the first `skipped`, which are those of `declared`."""
    rank = array.type.rank - skipped
    if len(written) > rank:
        cause = f"has {rank} dimensions, and so cannot have {len(written)} subscripts" if rank else "is no array"
        raise typer.at(written[rank].at).error(f"{declared.name if isinstance(declared, Element) else 'this'} {cause}.")
    found: list[Node | None] = []
    for dimension, subscript in enumerate(written):
        if isinstance(subscript, nodes.Colon):
            found.append(None)
            continue
        wanted = declarations.dimension_type(declared, dimension) if isinstance(declared, Element) else None
        end: Callable[[], Node] = partial(_last_index, array, skipped + dimension, wanted or INTEGER)
        typer.ends.append(end)
        try:
            node = typer(subscript)
        finally:
            typer.ends.pop()
        _check_subscript(typer.scope, node, wanted)
        found.append(node)
    return tuple(found)


def _check_subscript(scope: Scope, node: Node, wanted: Type | None) -> None:
    if node.type.kind not in ("Integer", "Boolean", "Enumeration", "Real") or node.type.rank > 1:
        raise node.place.error(f"a subscript cannot be {node.type}.")
    if node.type.kind == "Real" or (wanted and not wanted.takes(node.type)):
        scope.breach(node.place.token, f"this subscript should be {wanted or INTEGER}, and is {node.type}.")


def _last_index(array: Node, dimension: int, of: Type) -> Node:
    if of.kind == "Boolean":
        return typed.Constant(of, array.place, True)
    return typed.Operation(of, array.place, "size", (array, typed.Constant(INTEGER, array.place, dimension + 1)))


def range_of_dimension(typer: Typer, name: nodes.Name, dimension: int) -> Node:
    array = reference(typer, name)
    declared = array.steps[-1][0] if isinstance(array, typed.Reference) else getattr(array, "variable", None)
    of, skipped = INTEGER, 0
    if isinstance(declared, Element) and dimension < len(declared.dimensions):
        of, skipped = declarations.dimension_type(declared, dimension), array.type.rank - len(declared.dimensions)
    if of.kind != "Integer":
        return _all_values(of, array.place)
    bounds = (typed.Constant(INTEGER, array.place, 1), _last_index(array, skipped + dimension, of))
    return typed.Operation(INTEGER.with_rank(1), array.place, "range", bounds)
