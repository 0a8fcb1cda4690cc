"""Which equations go into a transcript. All others stay with rumoca, which reads functions better in equations."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pyfmi_ctl.export.frontend.screening.calls import call_tokens, is_call
from pyfmi_ctl.export.frontend.screening.library import Class, Library
from pyfmi_ctl.export.frontend.screening.outline import Statement
from pyfmi_ctl.export.frontend.screening.references import listed_items, referent
from pyfmi_ctl.export.tokens import Token, closing_bracket, first_of


@dataclass(frozen=True)
class Selection:
    cls: Class
    library: Library
    initial: bool
    takes_connections: bool

    def part_of(self, statement: Statement, whole: bool = False) -> Statement | None:
        """The statement without what stays. What stands under a changing condition must be kept together."""
        if self._is_connection(statement):
            return None
        headers = [self.cls.file.slice(header) for header, _ in statement.branches]
        divisible = statement.keyword == "for" or (
            statement.keyword == "if" and all(is_fixed(header, self.cls, self.library) for header in headers)
        )
        whole = whole or (not divisible and (_is_uneven(statement) or any(map(self._is_beyond, statement.walk()))))
        if not statement.branches:
            return statement if whole else None
        branches = [(h, [p for inner in body if (p := self.part_of(inner, whole))]) for h, body in statement.branches]
        return replace(statement, branches=branches) if whole or any(body for _, body in branches) else None

    def _is_beyond(self, statement: Statement) -> bool:
        if statement.keyword in ("when", "terminate", "reinit") or is_call(statement, self.cls):
            return True
        if statement.branches or statement.keyword == "assert" or self._is_connection(statement):
            return False
        if self.initial and "pre" in self.cls.file.words[statement.tokens.start : statement.tokens.stop]:
            return True
        left, right = sides(statement, self.cls)
        found = [referent(side, self.cls, self.library) for side in (right, *tuple_elements(left))]
        return any(side and side.discrete_valued for side in found)

    def _is_connection(self, statement: Statement) -> bool:
        if statement.keyword == "connect" and self.takes_connections:
            ends = [referent(side, self.cls, self.library) for side in sides(statement, self.cls)]
            return not all(end and end.discrete_valued and not end.conditional for end in ends)
        return statement.keyword in ("connect", "Connections")


def _is_uneven(statement: Statement) -> bool:
    """rumoca counts the statements in the branches of an if-equation, and not their equations."""
    counts = {sum(inner.keyword != "assert" for inner in body) for _, body in statement.branches}
    return statement.keyword == "if" and (len(counts) > 1 or any(inner.keyword == "for" for inner in statement.walk()))


def is_fixed(condition: list[Token], cls: Class, library: Library) -> bool:
    """Whether an expression reads no variable, as far as the declarations show."""
    words, at = [*(token.text for token in condition), ";"], 0
    while at < len(condition):
        if words[at] in ("size", "cardinality"):
            at = closing_bracket(words, at + 1)
        elif words[at] in ("time", "initial", "terminal", "sample"):
            return False
        elif condition[at].kind == "name" and words[at - 1] != ".":
            ends = range(at + 1, len(condition) + 1)
            path = [found for end in ends if (found := referent(condition[at:end], cls, library))]
            if path and path[-1].base and not any({"parameter", "constant"} & f.element.prefixes for f in path):
                return False
        at += 1
    return True


def sides(statement: Statement, cls: Class) -> tuple[list[Token], list[Token]]:
    if statement.keyword == "connect":
        left, right = listed_items(call_tokens(statement, cls)[1])
        return left, right
    start = statement.tokens.start
    sign = first_of(cls.file.words, start, {"=", ":="})
    return cls.file.tokens[start:sign], cls.file.tokens[sign + 1 : cls.outline.expression_end(sign + 1)]


def tuple_elements(left: list[Token]) -> list[list[Token]]:
    """The elements of ``(a, , c)``; any other left side is its own only element."""
    words = [token.text for token in left]
    items = listed_items(left) if words[0] == "(" and closing_bracket(words, 0) == len(left) - 1 else []
    return items if len(items) > 1 else [left]
