"""A library's own conversion script, applied to names and modifiers as they are read (section 18.8.2.1)."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

from pyfmi_ctl.modelica.library import Library
from pyfmi_ctl.modelica.places import SourceFile
from pyfmi_ctl.modelica.search_path import same_version
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.syntax.nodes import ClassDefinition, Modification, annotated, annotated_value
from pyfmi_ctl.modelica.syntax.parser import Parser


@dataclass(frozen=True)
class _ModifierRule:
    defaults: dict[str, str]  # the old modifiers, each with the text that stands for it if it is not given
    new: list[str]


class Conversion:
    """Rules for elements and modifiers are kept by the new name of their class, and `_added` by the old."""

    def __init__(self, library: str, script: SourceFile, note: str) -> None:
        self.library, self.note = library, note
        self._script = script
        self._classes: dict[tuple[str, ...], tuple[str, ...]] = {}
        self._messages: dict[tuple[str, ...], str] = {}
        self._elements: dict[str, dict[str, str]] = {}
        self._modifiers: dict[str, list[_ModifierRule]] = {}
        self._added: dict[str, list[str]] = {}
        commands = list(_commands(script))
        for command, (old, new, *_) in commands:
            if command == "convertClass":
                self._classes |= {tuple(name.split(".")): tuple(new[0].split(".")) for name in old}
            elif command == "convertMessage":
                self._messages |= {tuple(name.split(".")): new[0] for name in old}
        for command, (classes, *arguments) in commands:
            for name in classes:
                self._add_rule(command, name, arguments)

    def _add_rule(self, command: str, name: str, arguments: list[list[str]]) -> None:
        new_name = ".".join(self.path(tuple(name.split("."))))
        if command == "convertElement":
            self._elements.setdefault(new_name, {}).update(zip(arguments[0], arguments[1], strict=False))
        elif command == "convertModifiers" and not arguments[0]:
            self._added.setdefault(name, []).extend(arguments[1])
        elif command == "convertModifiers":
            defaults = {old.partition("=")[0].strip(): old.partition("=")[2] for old in arguments[0]}
            self._modifiers.setdefault(new_name, []).append(_ModifierRule(defaults, arguments[1]))

    def path(self, old: tuple[str, ...]) -> tuple[str, ...]:
        for length in range(len(old), 0, -1):
            if new := self._classes.get(old[:length]):
                return new + old[length:]
        return old

    def message(self, old: tuple[str, ...]) -> str:
        """What the script says of a class that it cannot convert."""
        return next((self._messages[old[:n]] for n in range(len(old), 0, -1) if old[:n] in self._messages), "")

    def element(self, classes: Iterable[str], name: str) -> str:
        """The new name of an element, given a class and its bases."""
        return next((new for cls in classes if (new := self._elements.get(cls, {}).get(name))), name)

    def added(self, old_class: tuple[str, ...], at: int) -> Modification | None:
        """The modifiers that every use of a class gets, since a default has changed."""
        texts = self._added.get(".".join(old_class))
        return self._parsed(texts, at, each=frozenset((0,))) if texts else None

    def modification(self, classes: list[str], old: Modification) -> Modification:
        arguments, made = dict(old.arguments), list[tuple[str, Modification]]()
        for rule in (rule for cls in classes for rule in self._modifiers.get(cls, ())):
            given = {name: arguments.pop(name) for name in rule.defaults if name in arguments}
            if not given:
                continue
            texts = rule.defaults | {name: " ".join(found.spelling) for name, found in given.items() if found.value}
            new = [re.sub(r"%([\w.]+)%", lambda m, t=texts: f"({t.get(m[1], '')})", text) for text in rule.new]  # type: ignore[misc]
            first = next(iter(given.values()))
            made += self._parsed(new, first.at, first.each).arguments.items()
        renamed = [(self.element(classes, name), found) for name, found in (*made, *arguments.items())]
        return replace(old, arguments=_joined(renamed))

    def _parsed(self, texts: list[str], at: int, each: frozenset[int]) -> Modification:
        found = Parser(SourceFile(self._script.path, f"({', '.join(texts)})", own=False)).class_modification()
        _move_to(found, at)
        for argument in found.arguments.values():
            argument.each |= each
        return found


def _joined(arguments: Iterable[tuple[str, Modification]]) -> dict[str, Modification]:
    """Where two give the same thing a value, the later counts."""
    found: dict[str, Modification] = {}
    for name, later in arguments:
        if earlier := found.get(name):
            inner = _joined([*earlier.arguments.items(), *later.arguments.items()])
            valued = later if later.spelling else earlier
            later = replace(later, arguments=inner, value=valued.value, spelling=valued.spelling)
        found[name] = later
    return found


def unconverted(library: Library, name: str, wanted: str) -> str:
    """The warning that there is no way from a version to the one at hand."""
    top = library.top_level(name)
    given = annotated_value(top.annotation, "version") if top else ""
    return f"this is written for {name} {wanted}, but {name} {given} is given, which has no conversion from that."


def conversions(library: Library, name: str, wanted: str) -> list[Conversion] | None:
    """The scripts that lead from a version of a library to the one at hand; None if the library knows of no way."""
    top = library.top_level(name)
    given = str(annotated_value(top.annotation, "version") or "") if top else ""
    found: list[Conversion] = []
    version = wanted
    while top and given and not same_version(version, given):
        step = _step_from(top, version)
        if step is None or len(found) > 20:
            return None
        if not isinstance(step, Modification):
            break
        uri = str(annotated_value(step, "script") or "")
        if (script := _script(library, step, uri)) is None:
            return None
        note = (
            f"The model is written for {name} {wanted}, and {name} {given} is given. "
            f"It is converted in memory, by the library's own script {Path(uri).name}. Your files are unchanged."
        )
        found.append(Conversion(name, SourceFile(library.resource(uri) or top.source.path, script, False), note))
        version = str(annotated_value(step, "to") or given)
    return found


def _step_from(top: ClassDefinition, version: str) -> Modification | bool | None:
    """The rule that converts from a version, or True if none is needed."""
    listed = annotated(top.annotation, "conversion")
    for key, entry in [*listed.arguments.items(), *listed.repeated] if listed else ():
        versions = entry if key == "noneFromVersion" else annotated(entry, "version")
        if versions and any(same_version(version, one) for one in _strings(versions.value)):
            return entry if key == "from" else True
    return None


def _script(library: Library, step: Modification, uri: str) -> str | None:
    if uri:
        return library.resource_text(uri)
    changes = annotated(step, "change")
    return ";".join(_strings(changes.value)) if changes else None


def _commands(script: SourceFile) -> Iterator[tuple[str, list[list[str]]]]:
    """Each call in a script, with the strings of each argument."""
    parser = Parser(script)
    while parser.word:
        if parser.accept(";"):
            continue
        call = parser.expression()
        if isinstance(call, nodes.Call) and len(call.arguments) >= 2:
            yield str(call.function), [_strings(argument) for argument in call.arguments]


def _strings(expression: nodes.Expression | None) -> list[str]:
    items = expression.items if isinstance(expression, nodes.Array) else [expression]
    return [item.value for item in items if isinstance(item, nodes.Literal) and isinstance(item.value, str)]


def _move_to(node: Any, at: int) -> None:
    """Text from a script stands, for messages, where the modifier stood that it replaces."""
    if is_dataclass(node):
        node.at = at  # type: ignore[union-attr]
        _move_to([getattr(node, one.name) for one in fields(node)], at)
    elif isinstance(node, list | tuple | dict):
        for item in node.values() if isinstance(node, dict) else node:
            _move_to(item, at)
    if isinstance(node, nodes.Chain):
        node.rest = [(operator, at, operand) for operator, _, operand in node.rest]
