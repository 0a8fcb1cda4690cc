"""What a name stands for (chapter 5 and section 13.2 of the specification)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from pyfmi_ctl.modelica.instantiation.modifiers import Layer, layers_of
from pyfmi_ctl.modelica.places import ModelError, near_matches
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.syntax.nodes import annotated_value

if TYPE_CHECKING:
    from pyfmi_ctl.modelica.instantiation.tree import Class, Element, Instance, Scope

_WHERE_LIBRARIES_ARE = "Give its library with -L (libraries= in Python), or put it on MODELICAPATH."


def find_simple(scope: Scope, name: str) -> tuple[Element, Scope | None] | None:
    """The element, and the scope that declares it, which is None for an import and the top level."""
    if name not in scope.found:
        found = _declared(scope, name) or _imported(scope, name) or _further_out(scope, name)
        if found is None:
            return None
        scope.found[name] = found
    return scope.found[name]


def _declared(scope: Scope, name: str) -> tuple[Element, Scope] | None:
    if scope.conversions and not scope.member(name):
        name = _renamed(scope, scope, name)
    element = scope.instance.find(name) if scope.declares(name) else None
    return (element, scope) if element else None


def _further_out(scope: Scope, name: str) -> tuple[Element, Scope | None] | None:
    if "encapsulated" in scope.definition.prefixes:
        element = scope.program.predefined.get(name)
    elif scope.parent:
        return find_simple(scope.parent, name)
    else:
        element = scope.program.top_level(name)
    return (element, None) if element else None


def _imported(scope: Scope, name: str) -> tuple[Element, None] | None:
    if not (imports := scope.definition.imports):
        return None
    found: dict[Element, nodes.Import] = {}
    for clause in (clause for clause in imports if clause.alias == name):
        found[_import_target(scope, clause, clause.path)] = clause
    for clause in () if found else (clause for clause in imports if not clause.alias):
        if not scope.program.top_level(clause.path[0]):
            continue
        if _global_element(scope, _converted_path(scope, (*clause.path, name))):
            found[_import_target(scope, clause, (*clause.path, name))] = clause
    if len({element.declaration for element in found}) > 1:
        first, second, *_ = (".".join(clause.path) for clause in found.values())
        raise scope.at(list(found.values())[1].at).error(f"{name} is imported from both {first} and {second}.")
    return (next(iter(found)), None) if found else None


def _import_target(scope: Scope, clause: nodes.Import, path: tuple[str, ...]) -> Element:
    path = _converted_path(scope, path)
    name = nodes.Name(clause.at, path, ((),) * len(path), is_global=True)
    element, _ = find_first(scope, name, "package")
    for count in range(1, len(path)):
        if element.cls.kind not in ("package", "operator") and count == len(path) - 1:
            scope.breach(clause.at, f"only the members of a package can be imported, and {element.name} is none.")
        element = find_member(scope, name, count, element)
    return element


def _global_element(scope: Scope, path: tuple[str, ...]) -> Element | None:
    element = scope.program.top_level(path[0])
    for part in path[1:]:
        element = element and element.prototype.find(part)
    return element


def find_first(scope: Scope, name: nodes.Name, what: str) -> tuple[Element, Scope | None]:
    if found := try_first(scope, name):
        return found
    first = name.parts[0]
    hint = near_matches(first, _visible_names(scope))
    is_library = first in scope.uses or first == "Modelica" or (name.is_global and bool(scope.conversions))
    if is_library or (not hint and what != "variable" and len(name.parts) > 1):
        hint = f" {_WHERE_LIBRARIES_ARE}"
    elif missing := [c.path[0] for s in _outwards(scope) for c in s.definition.imports if _is_lacking(s, c)]:
        hint += f" It may be in {missing[0]}, which is imported but not found. {_WHERE_LIBRARIES_ARE}"
    raise scope.at(name.at).error(f"the {what} {name} is not declared.{hint}")


def _is_lacking(scope: Scope, clause: nodes.Import) -> bool:
    return not clause.alias and not scope.program.top_level(clause.path[0])


def try_first(scope: Scope, name: nodes.Name) -> tuple[Element, Scope | None] | None:
    if name.is_global:
        element = scope.program.top_level(name.parts[0])
        return (element, None) if element else None
    found = find_simple(scope, name.parts[0])
    return found and (found[0].target, found[1])


def try_member(scope: Scope, instance: Instance, name: str) -> Element | None:
    return instance.find(_renamed(scope, instance.scope, name) if scope.conversions else name)


def find_member(scope: Scope, name: nodes.Name, count: int, outer: Element, within: Instance | None = None) -> Element:
    """The element that part `count` of a dotted name stands for, given the one before."""
    part = name.parts[count]
    owner = outer.cls.constraint_owner
    instance = within or (owner.instance if owner else None if outer.cls.primitive else outer.prototype)
    element = try_member(scope, instance, part) if instance else None
    if element is None or instance is None:
        raise _no_member(scope, name, count, instance)
    if scope.definition.source.own:
        _check_access(scope, name, outer, element)
    return element.target


def _check_access(scope: Scope, name: nodes.Name, outer: Element, element: Element) -> None:
    if element.protected:
        scope.breach(name.at, f"{element.name} is protected, so it cannot be reached by a dotted name.")
    elif not outer.is_class:
        return
    elif "partial" in outer.cls.prefixes and not {"replaceable", "redeclare"} & outer.prefixes:
        scope.breach(name.at, f"{outer.name} is partial, so no name can be looked up in it.")
    elif outer.cls.kind not in ("package", "operator") and "encapsulated" not in element.prefixes:
        instance = outer.prototype
        has_equations = any(base.definition.sections for base in instance.scopes)
        if has_equations or any("constant" not in component.prefixes for component in instance.components):
            scope.breach(name.at, f"{outer.name} is no package, so only its encapsulated classes can be looked up.")


def _no_member(scope: Scope, name: nodes.Name, count: int, instance: Instance | None) -> ModelError:
    part, outer = name.parts[count], ".".join(name.parts[:count])
    hint = near_matches(part, instance.scope.member_names()) if instance else ""
    for conversion in scope.conversions:
        hint += f" The conversion script says: {message}" if (message := conversion.message(name.parts)) else ""
    if top := scope.program.library.top_level(name.parts[0]) if name.parts[0] in ("Modelica", *scope.uses) else None:
        given, wanted = annotated_value(top.annotation, "version"), scope.uses.get(top.name)
        if given and wanted and given != wanted:
            hint += f" The model uses {top.name} {wanted}, but {given} is given."
        elif given and not wanted and count < 3:
            hint += (
                f" {top.name} {given} is given. If the model is for another version, say so in annotation(uses(...))."
            )
    at = name.at + 2 * count if not name.is_global and not any(name.subscripts[:count]) else name.at
    return scope.at(at).error(f"{outer} has no element {part!r}.{hint}")


def find_class(scope: Scope, written: nodes.Name, as_base: bool = False) -> tuple[Class, list[Layer]]:
    """The class, and the modifiers that a conversion script gives to each use of it."""
    if scope.conversions or not (scope.parent and scope.instance.element) or scope.declares(written.parts[0]):
        return _find_class(scope, written, as_base)
    # A name from outside means the same in every component of a class.
    known, key = scope.parent.classes, (id(written), as_base)
    if key not in known:
        known[key] = _find_class(scope, written, as_base)[0], written  # kept, so that its identity is not used again
    return known[key][0], []


def _find_class(scope: Scope, written: nodes.Name, as_base: bool) -> tuple[Class, list[Layer]]:
    name, added = converted(scope, written)
    element = _base_class_start(scope, name) if as_base else find_first(scope, name, "class")[0]
    # As in `Medium Medium;`, where the component hides its own class.
    hides = not element.is_class and len(name.parts) == 1 and element.scope is scope
    if hides and (outer := _imported(scope, name.parts[0]) or _further_out(scope, name.parts[0])) and outer[0].is_class:
        scope.breach(name.at, f"a component should not have the name of the class {name}.")
        element = outer[0]
    for count in range(1, len(name.parts) + 1):
        if as_base and "replaceable" in element.prefixes and scope.definition.source.own:
            scope.breach(name.at, f"{element.name} is replaceable, so it cannot give a base class.")
        if count < len(name.parts):
            if not element.is_class:
                scope.breach(name.at, f"a class cannot be looked up in the component {element.name}.")
            element = find_member(scope, name, count, element)
    if not element.is_class:
        raise scope.at(name.at).error(f"{written} is a component, and a class is needed here.")
    return element.cls, added


def _base_class_start(scope: Scope, name: nodes.Name) -> Element:
    """A base class is looked up without what is inherited (section 5.6.1)."""
    first = name.parts[0]
    if not name.is_global and not scope.member(first):
        if found := _imported(scope, first) or _further_out(scope, first):
            return found[0].target
        if scope.declares(first):
            scope.breach(name.at, f"the base class {first} is itself inherited.")
    return find_first(scope, name, "class")[0]


def inner_of(outer: Element) -> Element:
    program = outer.scope.program
    instance = _enclosing(outer.owner)
    while instance:
        if (found := instance.find(outer.name)) and "inner" in found.prefixes:
            return found
        instance = _enclosing(instance)
    if not outer.owner.in_model or program.root is None:
        return outer
    if outer.name not in program.implicit_inners:
        if "partial" in outer.cls.prefixes:
            raise outer.place.error(f"the outer {outer.name} has no inner, and its class is partial.")
        inner = type(outer)(outer.declaration, outer.scope)
        inner.prefixes, inner.owner, inner.protected = outer.prefixes - {"outer"}, program.root, False
        program.implicit_inners[outer.name] = inner
        if place := outer.place.users_place():
            cause = f"there is no inner {outer.name}, so one of {outer.cls.name} is added, with its default values."
            program.warnings.breach(place, cause)
    inner = program.implicit_inners[outer.name]
    if inner.cls.definition is not outer.cls.definition:
        raise outer.place.error(
            f"there is no inner {outer.name}, and its outer declarations differ: {inner.cls.name} and {outer.cls.name}."
        )
    return inner


def _enclosing(instance: Instance) -> Instance | None:
    """A class that is declared in a model sees that model's inner elements."""
    return instance.parent or (instance.cls.scope.instance if instance.cls.scope else None)


def converted(scope: Scope, name: nodes.Name) -> tuple[nodes.Name, list[Layer]]:
    """A name as the version at hand of its library has it."""
    old = _full_path(scope, name) if scope.conversions else None
    if old is None:
        return name, []
    added = [layer for step in scope.conversions for layer in layers_of(step.added(old, name.at), scope)]
    new = _converted_path(scope, old)
    return replace(name, parts=new, subscripts=(((),) * len(new) + name.subscripts)[-len(new) :], is_global=True), added


def _converted_path(scope: Scope, path: tuple[str, ...]) -> tuple[str, ...]:
    for conversion in scope.conversions:
        old, path = path, conversion.path(path)
        if conversion.library in (old[0], path[0]):
            scope.program.warnings.note(conversion.note)
    return path


def _full_path(scope: Scope, name: nodes.Name) -> tuple[str, ...] | None:
    """The path from the top level, if the name comes from there or from an import."""
    first = name.parts[0]
    for around in () if name.is_global else _outwards(scope):
        if _declared(around, first):
            return None
        for clause in around.definition.imports:
            if clause.alias == first:
                return clause.path + name.parts[1:]
        for clause in (clause for clause in around.definition.imports if not clause.alias):
            if _global_element(around, _converted_path(around, (*clause.path, first))):
                return clause.path + name.parts
    renamed = _converted_path(scope, name.parts) != name.parts
    return name.parts if renamed or any(step.library == first for step in scope.conversions) else None


def _renamed(scope: Scope, within: Scope, name: str) -> str:
    for conversion in scope.conversions:
        name = conversion.element(within.class_names(), name)
    return name


def _outwards(scope: Scope | None) -> Iterator[Scope]:
    while scope:
        yield scope
        scope = None if "encapsulated" in scope.definition.prefixes else scope.parent


def _visible_names(scope: Scope) -> Iterator[str]:
    for around in _outwards(scope):
        yield from around.member_names()
        yield from (clause.alias for clause in around.definition.imports)
    yield from scope.program.library.top_level_names()
    yield from scope.program.predefined
