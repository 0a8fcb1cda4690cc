"""Assertions that rumoca would lose, and those that make up for a check that it lacks."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace

from pyfmi_ctl.export.frontend.screening.library import Class, Library
from pyfmi_ctl.export.frontend.screening.outline import Element, Statement
from pyfmi_ctl.export.frontend.screening.references import listed_items
from pyfmi_ctl.export.frontend.screening.rewrites import Edit, written
from pyfmi_ctl.export.tokens import Token, closing_bracket, first_of

OUT_OF_RANGE = "an index in this connect is outside its array."


@dataclass(frozen=True)
class Context:
    """The loops around a statement, and the conditions around it, each with the value that it must have."""

    loops: tuple[list[Token], ...] = ()
    guards: tuple[tuple[list[Token], bool], ...] = ()

    @property
    def iterators(self) -> list[list[Token]]:
        return [item for header in self.loops for item in listed_items(written(header[0], "(", header, ")"))]

    def branches(self, condition: list[Token]) -> tuple[Context, Context]:
        """The contexts inside a branch of an if and after it. An else has no condition."""
        if not condition:
            return self, self
        inside, after = (replace(self, guards=(*self.guards, (condition, taken))) for taken in (True, False))
        return inside, after

    def guarded(self, beside: Token, condition: list[Token], otherwise: str = "true") -> list[Token]:
        condition = written(beside, "(", condition, ")")
        for guard, taken in reversed(self.guards):
            pieces = ("then", condition, f"else {otherwise}") if taken else (f"then {otherwise} else", condition)
            condition = written(beside, "(if", guard, *pieces, ")")
        return condition

    def looped(self, beside: Token, tokens: list[Token]) -> list[Token]:
        # rumoca lets a range depend on an outer loop's index, but not on one beside it.
        for header in reversed(self.iterators):
            tokens = written(beside, "for", header, "loop", tokens, "end for;")
        return tokens

    def assertion(self, beside: Token, condition: list[Token], rest: list[Token]) -> list[Token]:
        """The assertion as it reads outside this context; `rest` runs from its comma to its semicolon."""
        return self.looped(beside, written(beside, "assert(", self.guarded(beside, condition), rest))


def assertion_edits(cls: Class, transcribed: Container[tuple[Class, int]]) -> Iterator[Edit]:
    """rumoca drops an assert in an if-equation, so it moves behind the equation and takes the conditions along."""
    file = cls.file
    for statement, context, behind in _equations(cls):
        if statement.keyword == "assert" and context.guards and (cls, statement.tokens.start) not in transcribed:
            start = statement.tokens.start + 2
            start += 2 * (file.words[start : start + 2] == ["condition", "="])
            comma = first_of(file.words, start, {","})
            condition, rest = file.tokens[start:comma], file.tokens[comma : statement.tokens.stop]
            yield statement.tokens, []
            yield behind, context.assertion(file.tokens[statement.tokens.start], condition, rest)


def connection_checks(cls: Class, library: Library) -> Iterator[Edit]:
    """rumoca drops a connect whose index is out of range. These assertions are decided at export."""
    words = cls.file.words
    for statement, context, behind in _equations(cls):
        start = statement.tokens.start
        beside = cls.file.tokens[start]
        for side in (start + 2, first_of(words, start + 2, {","}) + 1) if statement.keyword == "connect" else ():
            for index, size in _indices(side, cls, library):
                condition = written(beside, "(", index, ") >= 1 and (", index, ") <= (", size, ")")
                yield behind, context.assertion(beside, condition, written(beside, f', "{OUT_OF_RANGE}");'))


def _equations(cls: Class) -> Iterator[tuple[Statement, Context, range]]:
    """Each plain equation with its context, and the place behind the outermost equation that holds it."""
    for section in cls.outline.sections:
        for outermost in section.statements if section.keyword == "equation" else ():
            behind = range(outermost.tokens.stop, outermost.tokens.stop)
            yield from ((statement, context, behind) for statement, context in _inside(outermost, Context(), cls))


def _inside(statement: Statement, context: Context, cls: Class) -> Iterator[tuple[Statement, Context]]:
    if not statement.branches:
        yield statement, context
    for indices, body in statement.branches if statement.keyword in ("if", "for") else ():
        header = cls.file.slice(indices)
        if statement.keyword == "for":
            inner = replace(context, loops=(*context.loops, header))
        else:
            inner, context = context.branches(header)
        for nested in body:
            yield from _inside(nested, inner, cls)


def _indices(start: int, cls: Class, library: Library) -> Iterator[tuple[list[Token], str]]:
    """The scalar subscripts of the first array in a reference, each with the size as it reads from `cls`."""
    words, at = cls.file.words, start
    holder: Class | None = cls
    while holder and (declared := library.components(holder).get(words[at])) and not declared[0].condition:
        if words[at + 1] == "[":
            subscripts = listed_items(cls.file.tokens[at + 1 : closing_bracket(words, at + 1) + 1])
            for index, size in zip(subscripts, _sizes(declared[0], words[start:at], holder, library), strict=False):
                if size and not {":", "{", "end"} & {token.text for token in index}:
                    yield index, size
        if words[at + 1] != ".":
            return
        holder, at = library.type_of(*declared), at + 2


def _sizes(element: Element, path: list[str], holder: Class, library: Library) -> Iterator[str]:
    """A size is empty unless it is made of numbers and of its class's own components."""
    own = library.components(holder)
    for size in (
        listed_items(element.dimensions) if element.dimensions and "replaceable" not in element.prefixes else ()
    ):
        plain = all(token.text in own or token.kind == "number" or token.text in "+-*()" for token in size)
        yield " ".join("".join(path) * (token.kind == "name") + token.text for token in size) * plain
