"""The classes of a source, with name look-up. A file is read only when a name leads to it."""

from __future__ import annotations

import bisect
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pyfmi_ctl.export.frontend.screening.outline import Element, Outline
from pyfmi_ctl.export.model import Place
from pyfmi_ctl.export.source import place_of_line
from pyfmi_ctl.export.tokens import ModelicaClass, Token, classes_in, closing_bracket, enclosing_package, tokenize

# A dot after these starts a name from the top level.
_BEFORE_FULL_NAME = {
    *("extends", "constrainedby", "parameter", "constant", "discrete", "input", "output", "flow", "stream", "final"),
    *("replaceable", "redeclare", "inner", "outer", "protected", "public", "if", "then", "else", "elseif", "not"),
    *("and", "or", "in", "equation", "algorithm", "loop"),
}


class File:
    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text = path, text
        self.tokens = tokenize(text)
        self.words = [token.text for token in self.tokens] + [";", ";"]
        self.classes = classes_in(text)
        self._line_ends = [match.start() for match in re.finditer("\n", text)]

    def line(self, token: Token) -> int:
        return bisect.bisect_left(self._line_ends, token.offset) + 1

    def place(self, token: Token) -> Place:
        return place_of_line(self.path, self.text, self.line(token))

    def slice(self, indices: range) -> list[Token]:
        return self.tokens[indices.start : indices.stop]


@dataclass(eq=False)
class Class:
    found: ModelicaClass
    file: File

    @property
    def name(self) -> str:
        return self.found.name

    @property
    def replaceable(self) -> bool:
        return "replaceable" in self._prefixes

    @property
    def redeclares(self) -> bool:
        return "redeclare" in self._prefixes

    @property
    def _prefixes(self) -> list[str]:
        start = self.found.tokens.start
        return self.file.words[max(start - 3, 0) : start]

    @cached_property
    def inner(self) -> list[ModelicaClass]:
        return [other for other in self.file.classes if other.name.rpartition(".")[0] == self.name]

    @cached_property
    def outline(self) -> Outline:
        starts = {other.tokens.start: other for other in self.file.classes}
        return Outline(self.found, self.file.tokens, self.file.words, starts)

    def names(self) -> Iterator[tuple[int, list[str]]]:
        """Each dotted name in the class's own text outside annotations, with the index of its first token."""
        words, tokens = self.file.words, self.file.tokens
        skipped = {at for other in self.inner for at in other.tokens}
        for at in self.found.tokens[2:]:
            if words[at] == "annotation" and at not in skipped:
                skipped.update(range(at, closing_bracket(words, at + 1)))
            continues = words[at - 1] == "." and (tokens[at - 2].kind == "name" or words[at - 2] == "]")
            continues = continues and words[at - 2] not in _BEFORE_FULL_NAME
            if tokens[at].kind == "name" and at not in skipped and not continues and words[at - 1] != "end":
                steps = itertools.takewhile(lambda dot: words[dot] == ".", itertools.count(at + 1, 2))
                yield at, [words[at], *(words[dot + 1] for dot in steps)]


class Library:
    """`check` is called on each file before it is read, to raise its syntax errors."""

    def __init__(self, texts: Mapping[Path, str], check: Callable[[Path, str], None]) -> None:
        self._texts, self._check = texts, check
        self._classes: dict[str, Class] = {}
        self._bases: dict[Class, list[Class | None]] = {}
        self._unread: dict[str, list[Path]] = defaultdict(list)
        for path, text in texts.items():
            package = enclosing_package(text)
            name = path.parent.name if path.name == "package.mo" else path.stem
            if package and name in text:
                self._unread[f"{package}.{name}"].append(path)
            else:
                self._read(path)

    def named(self, name: str) -> Class | None:
        outer = name.rpartition(".")[0]
        if name not in self._classes and outer:
            self.named(outer)
        for path in self._unread.pop(name, ()):
            self._read(path)
        return self._classes.get(name)

    def _read(self, path: Path) -> None:
        self._check(path, self._texts[path])
        file = File(path, self._texts[path])
        self._classes |= {found.name: Class(found, file) for found in file.classes}

    def enclosing(self, scope: Class) -> Class | None:
        return self.named(scope.name.rpartition(".")[0])

    def ancestry(self, cls: Class) -> list[Class | None]:
        """The class and all that it inherits from, nearest first. None stands for a base that is not found."""
        if cls not in self._bases:
            self._bases[cls] = [cls]  # while its bases are looked up, a class has only its own members
            clauses = [element for element in cls.outline.elements if not element.name]
            bases = [self.look_up(clause.type_name, cls) for clause in clauses] + [None] * cls.outline.extends_own_name
            self._bases[cls] = [cls, *(a for base in bases for a in (self.ancestry(base) if base else [None]))]
        return self._bases[cls]

    def member(self, cls: Class, name: str) -> Class | None:
        found = (self.named(f"{ancestor.name}.{name}") for ancestor in self.ancestry(cls) if ancestor)
        return next(filter(None, found), None)

    def components(self, cls: Class) -> dict[str, tuple[Element, Class]]:
        """The components of a class, each with the class that declares it."""
        ancestors = [ancestor for ancestor in reversed(self.ancestry(cls)) if ancestor]
        return {e.name: (e, ancestor) for ancestor in ancestors for e in ancestor.outline.elements if e.name}

    def route(self, parts: list[str], scope: Class) -> list[Class]:
        """The classes that a dotted name leads through, as far as it names classes."""
        route = [first] if (first := self._first(parts[0], scope)) else []
        for part in parts[1:]:
            if not route or not (following := self.member(route[-1], part)):
                break
            route.append(following)
        return route

    def look_up(self, parts: list[str], scope: Class) -> Class | None:
        route = self.route(parts, scope)
        return route[-1] if len(route) == len(parts) else None

    def type_of(self, element: Element, scope: Class) -> Class | None:
        """An element's class, if it is known and no redeclaration can change it."""
        route = self.route(element.type_name, scope)
        fixed = "replaceable" not in element.prefixes and not any(cls.replaceable for cls in route)
        return route[-1] if fixed and len(route) == len(element.type_name) else None

    def _first(self, name: str, scope: Class | None) -> Class | None:
        while scope:
            if found := self.member(scope, name) or self._imported(name, scope):
                return found
            scope = self.enclosing(scope)
        return self.named(name)

    def _imported(self, name: str, scope: Class) -> Class | None:
        for clause in scope.outline.imports:
            words = [t.text for t in scope.file.slice(clause) if t.kind == "name" or t.text in ("=", "*", "{")]
            if "=" in words:
                path = words[2:] if words[0] == name else []
            elif "*" in words or ("{" in words and name in words[words.index("{") :]):
                path = [*words[: words.index("*" if "*" in words else "{")], name]
            else:
                path = words if words[-1] == name else []
            found = self.named(path[0]) if path else None
            for part in path[1:]:
                found = found and self.member(found, part)
            if found:
                return found
        return None

    def used_by(self, root: Class) -> list[Class]:
        """The classes that a model names, directly or not, and those around them."""
        used = {root: None}
        queue, mentioned = [root], set()
        passed: dict[Class, None] = {}
        while queue:
            for cls in queue:
                found = [outer] if (outer := self.enclosing(cls)) else []
                for _, parts in cls.names():
                    found += (route := self.route(parts, cls))
                    mentioned.update(parts)
                    if len(route) == len(parts) and route[-1].found.kind == "package":
                        passed[route[-1]] = None
                queue += [new for new in dict.fromkeys(found) if new not in used]
                used.update(dict.fromkeys(found))
            # A package that is passed on, as a medium is, has its members taken under another name.
            members = (self.named(f"{package.name}.{name}") for package in passed for name in sorted(mentioned))
            queue = [member for member in members if member and member not in used and self._is_inherited(member)]
            used.update(dict.fromkeys(queue))
        return list(used)

    def _is_inherited(self, member: Class) -> bool:
        package = self.enclosing(member)
        assert package is not None
        bases = filter(None, self.ancestry(package)[1:])
        return member.replaceable or any(base.inner for base in bases)
