"""Calls that stand alone as statements, which rumoca has no place for, and functions that need no lowering."""

from __future__ import annotations

from collections.abc import Iterator

from pyfmi_ctl.export.frontend.screening.library import Class, Library
from pyfmi_ctl.export.frontend.screening.outline import Statement
from pyfmi_ctl.export.frontend.screening.references import listed_items
from pyfmi_ctl.export.frontend.screening.rewrites import Edit, written
from pyfmi_ctl.export.tokens import Token, closing_bracket, first_of

_OUTPUT = "pyfmiCtlDone"
_NO_CALLS = {"assert", "reinit", "terminate", "connect", "Connections", "break", "return"}
# These two are written in C, and do what an assertion of this level does.
_REPORTS = {"Modelica.Utilities.Streams.error": "error", "Modelica.Utilities.Streams.print": "warning"}


def is_call(statement: Statement, cls: Class) -> bool:
    words = cls.file.words
    stands_alone = not statement.branches and words[first_of(words, statement.tokens.start, {"=", ":="})] == ";"
    return stands_alone and statement.keyword not in _NO_CALLS


def call_tokens(statement: Statement, cls: Class) -> tuple[list[Token], list[Token]]:
    """The name of what a statement calls, and the arguments in their brackets."""
    words = cls.file.words
    opening = words.index("(", statement.tokens.start)
    end = first_of(words, opening, {"annotation"})
    while words[end - 1] != ")":  # a description
        end -= 1
    return cls.file.tokens[statement.tokens.start : opening], cls.file.tokens[opening:end]


def report_of(statement: Statement, cls: Class, library: Library) -> tuple[list[Token], str] | None:
    """The message and the level, if the statement only reports something."""
    name, arguments = call_tokens(statement, cls)
    function = library.look_up([token.text for token in name if token.kind == "name"], cls)
    items = listed_items(arguments)
    if function is None or function.name not in _REPORTS or len(items) != 1:
        return None
    named = [token.text for token in items[0][1:2]] == ["="]
    return items[0][2 * named :] or written(name[0], '""'), _REPORTS[function.name]


def call_edits(function: Class, library: Library) -> Iterator[Edit]:
    """A function without an output gets one, and a call becomes an assertion that evaluates it and always holds."""
    sections = function.outline.sections
    has_output = any("output" in element.prefixes for element, _ in library.components(function).values())
    if sections and not has_output and None not in library.ancestry(function):
        at = sections[0].at
        yield range(at, at), written(function.file.tokens[at], f"public output Boolean {_OUTPUT} = true;")
    for statement in function.outline.statements("algorithm"):
        if is_call(statement, function):
            yield statement.tokens, as_assertion(statement, function, library)


def as_assertion(statement: Statement, function: Class, library: Library) -> list[Token]:
    first = function.file.tokens[statement.tokens.start]
    if report := report_of(statement, function, library):
        return written(first, "assert(false,", report[0], ", AssertionLevel.warning" * (report[1] != "error"), ");")
    return written(first, "assert(size({", *call_tokens(statement, function), '}, 1) > 0, "");')


def derivative_annotation_edits(function: Class, without_any: bool) -> Iterator[Edit]:
    """The exporter differentiates functions itself. Only noDerivative tells it something that it cannot find out."""
    words = function.file.words
    inner = {at for other in function.inner for at in other.tokens}
    for opening in (at + 1 for at in function.found.tokens if words[at] == "annotation" and at not in inner):
        at = opening
        while words[at] in ("(", ","):
            start, at = at + 1, first_of(words, at + 1, {","})
            needed = (
                "noDerivative" in words[start:at]
                and "InlineAfterIndexReduction" in words[opening : closing_bracket(words, opening)]
            )
            if words[start] in ("derivative", "inverse") and (without_any or not needed):
                yield range(start, at), written(function.file.tokens[start], f"pyfmiCtlUnused{start} = true")
