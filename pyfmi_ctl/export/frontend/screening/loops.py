"""while, break and return in a function, as for-loops and flags, for the functions that rumoca cannot lower."""

from __future__ import annotations

from collections.abc import Iterator

from pyfmi_ctl.export.frontend.screening.calls import as_assertion, is_call
from pyfmi_ctl.export.frontend.screening.library import Class, Library
from pyfmi_ctl.export.frontend.screening.outline import Statement
from pyfmi_ctl.export.frontend.screening.references import referent
from pyfmi_ctl.export.frontend.screening.rewrites import Edit, written
from pyfmi_ctl.export.tokens import Token

# The generated code has no loops of unknown length, because it must be differentiated.
MOST_ITERATIONS = 100

_RETURNED = "pyfmiCtlReturned"
_ZEROS = {"Real": "0.0", "Integer": "0", "Boolean": "false"}
_JUMPS = {"while", "break", "return"}


def plain_loop_edits(function: Class, library: Library) -> Iterator[Edit]:
    if not any(statement.keyword in _JUMPS for statement in function.outline.statements("algorithm")):
        return
    for section in function.outline.sections:
        lowering = _Lowering(function, library)
        body = lowering.block(section.statements, _RETURNED)
        declarations = "".join(f"Boolean {flag};" for flag in lowering.flags)
        cleared = "".join(f"{flag} := false;" for flag in lowering.flags) + _first_values(function, library)
        tokens = written(function.file.tokens[section.at], f"protected {declarations} algorithm {cleared}", body)
        yield range(section.at, section.statements[-1].tokens.stop), tokens


def _first_values(function: Class, library: Library) -> str:
    """Behind the flags, rumoca no longer sees that every path assigns a variable."""
    values = []
    for name, (element, _) in library.components(function).items():
        found = referent([Token("name", name, 0)], function, library)
        if found and found.base in _ZEROS and not (element.value or element.dimensions or "input" in element.prefixes):
            values.append(f"{name} := {_ZEROS[found.base]};")
    return "".join(values)


class _Lowering:
    def __init__(self, function: Class, library: Library) -> None:
        self._function, self._library, self._file = function, library, function.file
        self.flags = [_RETURNED]

    def block(self, statements: list[Statement], leaving: str) -> list[Token]:
        """`leaving` is the flag that a break sets here. What follows a jump runs only if the jump was not taken."""
        tokens: list[Token] = []
        for number, statement in enumerate(statements, 1):
            tokens += self._statement(statement, leaving)
            if _may_jump(statement) and (rest := self.block(statements[number:], leaving)):
                return tokens + written(rest[0], f"if not ({leaving} or {_RETURNED}) then", rest, "end if;")
        return tokens

    def _statement(self, statement: Statement, leaving: str) -> list[Token]:
        first = self._file.tokens[statement.tokens.start]
        if statement.keyword in ("break", "return"):
            return written(first, f"{leaving if statement.keyword == 'break' else _RETURNED} := true;")
        if is_call(statement, self._function):
            return as_assertion(statement, self._function, self._library)
        if not any(inner.keyword in _JUMPS or is_call(inner, self._function) for inner in statement.walk()):
            return self._file.slice(statement.tokens)
        if statement.keyword == "if":
            tokens: list[Token] = []
            for header, body in statement.branches:
                opening = self._file.tokens[header.start - 1 : header.stop + bool(header)]
                tokens += opening + self.block(body, leaving)
            return tokens + written(first, "end if;")
        ((header, body),) = statement.branches
        left = f"pyfmiCtlLeft{len(self.flags)}"
        self.flags.append(left)
        running = f"not ({left} or {_RETURNED})"
        indices, condition, check = self._file.slice(header), written(first, running), []
        if statement.keyword == "while":
            condition = written(first, f"{running} and (", indices, ")")
            indices = written(first, f"{left}Count in 1:{MOST_ITERATIONS}")
            check = written(
                first, "assert(not (", condition, f'), "The loop has not ended in {MOST_ITERATIONS} rounds");'
            )
        loop = written(first, "for", indices, "loop if", condition, "then", self.block(body, left), "end if; end for;")
        return written(first, f"{left} := false;", loop, check)


def _may_jump(statement: Statement) -> bool:
    if statement.keyword in ("for", "while"):
        return any(inner.keyword == "return" for inner in statement.walk())
    return statement.keyword in ("break", "return") or any(_may_jump(s) for _, body in statement.branches for s in body)
