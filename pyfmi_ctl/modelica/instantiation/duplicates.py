"""An element that a class gets twice must be the same both times (section 5.6.1.4 of the specification)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pyfmi_ctl.modelica.instantiation import lookup
from pyfmi_ctl.modelica.instantiation.modifiers import Layer
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.syntax.nodes import Component, Declaration

if TYPE_CHECKING:
    from pyfmi_ctl.modelica.instantiation.tree import Element, Scope


def one_of(kept: Element, other: Element) -> Element:
    """The one that stands for both, with the modifiers of each."""
    if other.replaced and _replaces(other, kept):
        return other
    if kept.replaced and _replaces(kept, other):
        return kept
    if kept.declaration is not other.declaration:
        cause = f"{kept.name} is also declared at {other.place}, and the two differ."
        same = essence(kept.declaration) == essence(other.declaration)
        if kept.is_class and _is_replaceable(kept, other):
            if not same:
                kept.scope.breach(kept.declaration.at, cause)
            return kept
        if not same and (fuller := _with_more_attributes(kept, other)):
            kept, other = fuller, (other if fuller is kept else kept)
        elif not (same or _differ_only_in_type_name(kept, other)) or not _name_the_same(kept, other):
            raise kept.place.error(cause)
        if not same:
            kept.scope.breach(kept.declaration.at, cause)
    elif not kept.is_class and (constant := _modified_otherwise(kept, other)):
        raise kept.place.error(f"{kept.name} is inherited twice, from packages that differ in {constant.name}.")
    more = _only_of(other, kept)
    if clash := _clash(kept.name, _only_of(kept, other), more):
        raise clash[0].place.error(clash[1])
    if clash := _clash(kept.name, kept.layers, more) or _clash(kept.name, other.layers, _only_of(kept, other)):
        clash[0].scope.breach(clash[0].node.at, f"{clash[1]} This one counts.")
    kept.layers += more
    kept.lasting += more
    return kept


def _only_of(one: Element, other: Element) -> list[Layer]:
    shared = {id(layer.node) for layer in (*other.layers, *one.own_layers)}
    return [layer for layer in one.layers if id(layer.node) not in shared]


def _modified_otherwise(one: Element, other: Element) -> Element | None:
    """A constant that their one declaration reads, and that has another value around each."""
    for name in _names_in(one.declaration) if one.scope.parent is not other.scope.parent else ():
        first, second = (lookup.try_first(x.scope, lookup.converted(x.scope, name)[0]) for x in (one, other))
        if first and second and not first[0].is_class and first[0].owner is not one.owner:
            values = [
                {path: x.node.spelling for y in found[0].layers for path, x in _values(y, ())}
                for found in (first, second)
            ]
            if values[0] != values[1]:
                return first[0]
    return None


def _name_the_same(one: Element, other: Element) -> bool:
    """Whether names that differ only in the way to them, as SI.Mass and Modelica.Units.SI.Mass do, end alike."""
    if one.declaration.spelling == other.declaration.spelling:
        return True
    pairs = zip(_names_in(one.declaration), _names_in(other.declaration), strict=False)
    return all(a.parts == b.parts or _meaning(one.scope, a) == _meaning(other.scope, b) for a, b in pairs)


def _names_in(declaration: Declaration) -> list[nodes.Name]:
    of = declaration.type if isinstance(declaration, Component) else declaration.base
    return list(nodes.names_in([of, declaration.dimensions, declaration.modification]))


def _meaning(scope: Scope, written: nodes.Name) -> object:
    name = lookup.converted(scope, written)[0]
    if not (found := lookup.try_first(scope, name)):
        return name.parts
    element, count = found[0], 1
    while element.is_class and not element.cls.primitive and count < len(name.parts):
        element, count = lookup.find_member(scope, name, count, element), count + 1
    return (element.cls.primitive or element.cls.definition) if element.is_class else element, name.parts[count:]


def _differ_only_in_type_name(one: Element, other: Element) -> bool:
    """As in ``constant Real g = 9.81`` and ``constant Acceleration g = 9.81``."""
    if (
        one.is_class
        or other.is_class
        or one.prefixes - {"protected", "final"} != other.prefixes - {"protected", "final"}
    ):
        return False
    first, second = (words[words.index(one.name) :] for words in map(essence, (one.declaration, other.declaration)))
    return (
        first == second
        and one.cls.primitive == other.cls.primitive != ""
        and len(one.dimensions) == len(other.dimensions)
    )


def _with_more_attributes(one: Element, other: Element) -> Element | None:
    """Of two variables, the one that says all that the other does, and gives further attributes."""
    if one.is_class or other.is_class or not one.cls.primitive or one.cls.definition is not other.cls.definition:
        return None
    if one.prefixes != other.prefixes or one.dimensions or other.dimensions or one.condition or other.condition:
        return None
    first, second = (
        {path: found.node.spelling for layer in element.own_layers for path, found in _values(layer, ())}
        for element in (one, other)
    )
    if first.get(()) != second.get(()):
        return None
    return one if first.items() > second.items() else other if second.items() > first.items() else None


def _is_replaceable(kept: Element, other: Element) -> bool:
    """Libraries repeat a replaceable medium with another default, which every use then redeclares."""
    return bool({"replaceable", "redeclare"} & kept.prefixes and {"replaceable", "redeclare"} & other.prefixes)


def _replaces(new: Element, old: Element) -> bool:
    return bool(new.replaced and (new.replaced.declaration is old.declaration or _replaces(new.replaced, old)))


def _clash(name: str, first: list[Layer], second: list[Layer]) -> tuple[Layer, str] | None:
    """A value of `second` that `first` gives otherwise, and the message."""
    ones, others = (dict(x for layer in layers for x in _values(layer, ())) for layers in (first, second))
    for path, layer in others.items():
        if path in ones and ones[path].node.spelling != layer.node.spelling:
            what = f"another {'.'.join(path) or 'value'}"
            return layer, f"{name} is inherited twice, and has {what} at {ones[path].place}."
    return None


def _values(layer: Layer, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Layer]]:
    if layer.node.spelling:
        yield path, layer
    for name in layer.node.arguments:
        if argument := layer.argument(name):
            yield from _values(argument, (*path, name))


def essence(declaration: Declaration) -> list[str]:
    """Its tokens, without descriptions, annotations, or the packages that a name is reached through."""
    if isinstance(declaration, nodes.ClassDefinition):
        declaration.read()
    words, kept, skipping = declaration.spelling, [], 0
    for at, word in enumerate(words):
        if skipping or word == "annotation":
            skipping += (word in ("(", "annotation")) - (word == ")")
            skipping = 0 if word == ")" and skipping == 1 else skipping
        elif word in (".", ";") or words[at + 1 : at + 2] == (".",):
            continue
        elif not word.startswith('"') or words[at - 1] in ("=", "(", ",", "{"):
            kept.append(word)
    return kept or [str(id(declaration))]
