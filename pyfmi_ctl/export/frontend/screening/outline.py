"""The outline of a class: its declarations, modifiers and statements. Expressions stay lists of tokens.

rumoca gives no syntax tree. The text has passed its syntax check before it gets here.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from pyfmi_ctl.export.tokens import CLASS_KINDS, ModelicaClass, Token, closing_bracket, first_of

_PREFIXES = {
    *("redeclare", "final", "inner", "outer", "replaceable", "each", "flow", "stream", "discrete", "parameter"),
    *("constant", "input", "output", "partial", "encapsulated", "expandable", "pure", "impure"),
}
_SECTIONS = {"public", "protected", "equation", "algorithm", "external"}
_BEFORE_OPERAND = {"if", "then", "else", "elseif", "and", "or", "not"}
_OPENERS = {"if": "then", "when": "then", "for": "loop", "while": "loop"}


@dataclass
class Modifier:
    """``each name(arguments) = value``. A redeclaration is kept whole, in `verbatim`."""

    name: Token
    prefixes: list[Token] = field(default_factory=list)
    arguments: list[Modifier] = field(default_factory=list)
    value: list[Token] = field(default_factory=list)
    verbatim: list[Token] = field(default_factory=list)


@dataclass
class Element:
    """A component, or with no name an extends-clause or the right side of a short class definition.

    `brackets` is where its modification stands or would stand, and `value` its binding, as token indices.
    """

    at: int
    type_name: list[str]
    prefixes: set[str]
    name: str = ""
    dimensions: list[Token] = field(default_factory=list)
    modifiers: list[Modifier] = field(default_factory=list)
    brackets: range = range(0)
    value: range = range(0)
    condition: range = range(0)
    constraints: list[Modifier] = field(default_factory=list)


@dataclass
class Statement:
    """An equation or a statement. One with branches has a header for each: a condition or the indices of a loop."""

    tokens: range
    keyword: str
    branches: list[tuple[range, list[Statement]]] = field(default_factory=list)

    def walk(self) -> Iterator[Statement]:
        yield self
        for _, body in self.branches:
            for statement in body:
                yield from statement.walk()


@dataclass
class Section:
    at: int
    keyword: str
    initial: bool
    statements: list[Statement]


class Outline:
    """`inner` holds the classes directly inside this one, by the index of their first token."""

    def __init__(self, found: ModelicaClass, tokens: list[Token], words: list[str], inner: dict[int, ModelicaClass]):
        self._tokens, self._words = tokens, words
        self.elements: list[Element] = []
        self.imports: list[range] = []
        self.sections: list[Section] = []
        self.external = False
        at = found.tokens.start + 1
        self.extends_own_name = words[at] == "extends"
        at += 1 + self.extends_own_name
        self.short = words[at] == "="
        if self.short:
            self._declaration(at + 1, named=False)
            return
        at = closing_bracket(words, at) + 1 if words[at] == "(" else at
        while at < found.tokens.stop - 1:
            word = words[at]
            initial = word == "initial" and words[at + 1] in _SECTIONS
            if initial or word in ("equation", "algorithm"):
                statements, end = self._statements(at + 1 + initial)
                self.sections.append(Section(at, words[at + initial], initial, statements))
                at = end
            elif word in ("public", "protected", "+") or tokens[at].kind == "string":
                at += 1
            else:
                at = self._element(at, inner) + 1

    def statements(self, keyword: str) -> Iterator[Statement]:
        """All statements in the sections of one kind, however deep."""
        for section in self.sections:
            for statement in section.statements if section.keyword == keyword else ():
                yield from statement.walk()

    def _element(self, at: int, inner: dict[int, ModelicaClass]) -> int:
        """Read one element, and give the index of its semicolon."""
        words = self._words
        first = self._skip_prefixes(at)
        if words[first] in CLASS_KINDS:
            first = inner[first if first in inner else first + 1].tokens.stop
        elif words[first] == "import":
            self.imports.append(range(first + 1, first_of(words, first, set())))
        elif words[first] == "extends":
            self._declaration(first + 1, named=False)
        elif words[first] == "external":
            self.external = True
        elif words[first] != "annotation":
            self._declaration(at, named=True)
        return first_of(words, first, set())

    def _skip_prefixes(self, at: int) -> int:
        while self._words[at] in _PREFIXES:
            at += 1
        return at

    def _name(self, at: int) -> tuple[list[Token], int]:
        at += self._words[at] == "."
        parts = [self._tokens[at]]
        while self._words[at + 1] == "." and self._tokens[at + 2].kind == "name":
            at += 2
            parts.append(self._tokens[at])
        return parts, at + 1

    def _dimensions(self, at: int) -> tuple[list[Token], int]:
        end = closing_bracket(self._words, at) + 1 if self._words[at] == "[" else at
        return self._tokens[at:end], end

    def _declaration(self, start: int, named: bool) -> None:
        words = self._words
        at = self._skip_prefixes(start)
        prefixes = set(words[start:at])
        type_name, at = self._name(at)
        shared_dimensions, at = self._dimensions(at)
        while True:
            element = Element(at if named else start, [part.text for part in type_name], prefixes)
            self.elements.append(element)
            if named:
                element.name = words[at]
                element.dimensions, at = self._dimensions(at + 1)
            element.dimensions += shared_dimensions
            if element.type_name in (["enumeration"], ["der"]):
                return
            element.modifiers, end = self._modifiers(at)
            element.brackets = range(at, end)
            at = end
            if words[at] in ("=", ":="):
                element.value = range(at + 1, at := self.expression_end(at + 1))
            if words[at] == "if":
                element.condition = range(at + 1, at := self.expression_end(at + 1))
            at = first_of(words, at, {",", "constrainedby"})
            if words[at] == "constrainedby":
                element.constraints = self._modifiers(self._name(at + 1)[1])[0]
            if words[at] != "," or not named:
                return
            at += 1

    def expression_end(self, start: int) -> int:
        """An expression ends where a description or a condition follows an operand."""
        words, at = self._words, start
        while words[at] not in (",", ";", ")", "annotation", "constrainedby"):
            after_operand = at > start and (
                words[at - 1] in (")", "]", "}")
                or (self._tokens[at - 1].kind != "mark" and words[at - 1] not in _BEFORE_OPERAND)
            )
            if after_operand and (words[at] == "if" or self._tokens[at].kind == "string"):
                break
            at = closing_bracket(words, at) + 1 if words[at] in ("(", "[", "{") else at + 1
        return at

    def _modifiers(self, at: int) -> tuple[list[Modifier], int]:
        """Read a bracketed modification, if there is one. A dotted name becomes nested modifiers."""
        words, modifiers = self._words, []
        if words[at] != "(":
            return [], at
        closing = closing_bracket(words, at)
        while (start := at + 1) < closing:
            at, first = first_of(words, start, {","}), self._skip_prefixes(start)
            if {"redeclare", "replaceable", "break"} & set(words[start : first + 1]):
                is_class = words[first] in CLASS_KINDS
                name = self._tokens[first + 1 if is_class else self._dimensions(self._name(first)[1])[1]]
                modifiers.append(Modifier(name, verbatim=self._tokens[start:at]))
                continue
            path, end = self._name(first)
            arguments, end = self._modifiers(end)
            value = self._tokens[end + 1 : self.expression_end(end + 1)] if words[end] in ("=", ":=") else []
            prefixes = self._tokens[start:first]
            # Modelica gives `final` to the last name of a dotted modifier, and `each` to the first.
            modifier = Modifier(path[-1], [p for p in prefixes if p.text != "each"], arguments, value)
            for part in reversed(path[:-1]):
                modifier = Modifier(part, arguments=[modifier])
            modifier.prefixes[:0] = [prefix for prefix in prefixes if prefix.text == "each"]
            modifiers.append(modifier)
        return modifiers, closing + 1

    def _statements(self, at: int) -> tuple[list[Statement], int]:
        words, statements = self._words, []
        while words[at] not in {"end", "else", "elseif", "elsewhen", "annotation", *_SECTIONS} and not (
            words[at] == "initial" and words[at + 1] in _SECTIONS
        ):
            start, keyword, branches = at, words[at], []
            while keyword in _OPENERS and words[at] != "end":
                opener = at if words[at] == "else" else self._opener(at + 1, _OPENERS[keyword])
                body, end = self._statements(opener + 1)
                branches.append((range(at + 1, opener), body))
                at = end
            at = first_of(words, at, set()) + 1
            statements.append(Statement(range(start, at), keyword, branches))
        return statements, at

    def _opener(self, at: int, word: str) -> int:
        """The `then` or `loop` that ends a header, past those of any if-expression in it."""
        pending = 0
        while True:
            at = first_of(self._words, at, {word, "then", "if", "elseif"})
            if self._words[at] == word and not pending:
                return at
            pending += 1 if self._words[at] in ("if", "elseif") else -1
            at += 1
