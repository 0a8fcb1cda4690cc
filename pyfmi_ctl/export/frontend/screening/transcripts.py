"""Algorithms, when-equations and discrete equations, of which rumoca lowers only a part.

They are taken out of the source. Each of their expressions goes back in as an operand in a marked equation, so rumoca
still resolves its names, once for each instance and loop index. `frontend/statements.py` then runs the statements.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from pyfmi_ctl.export.frontend.screening.assertions import Context
from pyfmi_ctl.export.frontend.screening.calls import call_tokens, is_call, report_of
from pyfmi_ctl.export.frontend.screening.library import Class, Library
from pyfmi_ctl.export.frontend.screening.outline import Element, Section, Statement
from pyfmi_ctl.export.frontend.screening.references import listed_items, referent, scalar_fields
from pyfmi_ctl.export.frontend.screening.rewrites import Edit, written
from pyfmi_ctl.export.frontend.screening.selection import Selection, is_fixed, sides, tuple_elements
from pyfmi_ctl.export.model import Place
from pyfmi_ctl.export.tokens import Token

# An equation ``0 = smooth(FIRST_TAG + n, ...)`` carries the operands of line n.
FIRST_TAG = 1_000_000

_TABLES = ("ExternalCombiTable1D", "ExternalCombiTimeTable")
_TABLE_ARGUMENTS = ("tableName", "table", "columns", "smoothness", "extrapolation", "startTime", "shiftTime")
_ARGUMENTS = {"assert": ("condition", "message", "level"), "reinit": ("x", "expr"), "terminate": ("message",)}


@dataclass(eq=False)
class Line:
    """A statement, or a branch of one. Its operands arrive after the instance's name and `depth` loop indices.

    `kind` is a keyword, ``=``, ``call``, ``warning``, or for a whole transcript ``equation`` or ``algorithm``.
    `targets` counts the operands that make up each element of the left side.
    A ``table`` stands alone, and has the handle and then the arguments of its constructor that `names` lists.
    """

    kind: str
    place: Place
    depth: int = 0
    body: list[Line] = field(default_factory=list)
    targets: tuple[int, ...] = ()
    is_tuple: bool = False
    initial: bool = False
    names: tuple[str, ...] = ()


class Transcripts:
    """`edits` change the source of the given classes, and `lines` holds each line at the place of its tag.

    With `takes_connections`, a connection between two discrete variables counts as the equation that it stands for.
    """

    def __init__(self, used: list[Class], library: Library, takes_connections: bool = False) -> None:
        self.takes_connections = takes_connections
        self.lines: list[Line] = []
        self.edits: dict[Class, list[Edit]] = {}
        self.taken: set[tuple[Class, int]] = set()
        for cls in used:
            if cls.found.kind != "function":
                self.edits[cls] = list(_Scribe(cls, library, self).edits())


class _Scribe:
    def __init__(self, cls: Class, library: Library, transcripts: Transcripts) -> None:
        self._cls, self._library, self._transcripts = cls, library, transcripts
        self._file = cls.file
        self._carriers: list[Token] = []
        self._stand_ins: dict[tuple[str, ...], list[Token]] = {}
        self._initial = self._in_algorithm = False

    def edits(self) -> Iterator[Edit]:
        for section in self._cls.outline.sections:
            self._initial, self._in_algorithm = section.initial, section.keyword == "algorithm"
            end = section.statements[-1].tokens.stop if section.statements else section.at + 1 + section.initial
            if self._in_algorithm:
                yield range(section.at, end), self._transcript(section, section.statements)
                continue
            selection = Selection(self._cls, self._library, section.initial, self._transcripts.takes_connections)
            for statement in section.statements:
                if part := selection.part_of(statement):
                    leaves = [inner for inner in part.walk() if not inner.branches]
                    self._transcripts.taken |= {(self._cls, leaf.tokens.start) for leaf in leaves}
                    yield from ((indices, []) for indices in _cuts(statement, leaves))
                    yield range(end, end), self._transcript(section, [part])
        added = [token for stand_in in self._stand_ins.values() for token in stand_in]
        for element in self._cls.outline.elements:
            if element.type_name[-1] in _TABLES and element.value:
                added += self._table(element)
                yield element.value, written(self._file.tokens[element.at], "0")
        if (name := self._cls.name.rpartition(".")[2]) in _TABLES:
            whole = self._cls.found.tokens
            yield range(whole.start, whole.stop + 1), written(self._file.tokens[whole.start], f"type {name} = Integer")
        if added:
            sections = self._cls.outline.sections
            at = sections[0].at if sections else self._cls.found.tokens.stop - 1
            yield range(at, at), written(self._file.tokens[at], "equation", added)

    def _table(self, handle: Element) -> list[Token]:
        """To rumoca, the handle of a table is made a plain number, and its arguments pass by beside it."""
        value, first = self._file.slice(handle.value), self._file.tokens[handle.at]
        cls = self._library.look_up(handle.type_name, self._cls)
        constructor = cls and self._library.member(cls, "constructor")
        if not constructor or "(" not in (words := [token.text for token in value]):
            return []
        given = _named(value[words.index("(") :], tuple(self._library.components(constructor)))
        arguments = {name: given[name] for name in _TABLE_ARGUMENTS if name in given}
        self._carriers = []
        self._line("table", first, Context(), [[first], *arguments.values()]).names = tuple(arguments)
        return self._carriers

    def _transcript(self, section: Section, statements: list[Statement]) -> list[Token]:
        first = self._file.tokens[statements[0].tokens.start if statements else section.at]
        self._carriers = written(first, "equation")
        whole = self._line(section.keyword, first, Context(), [])
        whole.initial, whole.body = section.initial, self._lines(statements, Context())
        return self._carriers

    def _line(self, kind: str, beside: Token, context: Context, operands: list[list[Token]]) -> Line:
        lines = self._transcripts.lines
        indices = [iterator[:1] for iterator in context.iterators]
        lines.append(Line(kind, self._file.place(beside), len(indices)))
        instance = written(beside, "getInstanceName()")
        sizes = [written(beside, "+ size({", operand, "}, 1)") for operand in [instance, *indices, *operands]]
        carrier = context.guarded(beside, written(beside, "time", *sizes), "0.0")
        equation = written(beside, f"0 = smooth({FIRST_TAG + len(lines) - 1}, noEvent(", carrier, "));")
        self._carriers += context.looped(beside, equation)
        return lines[-1]

    def _lines(self, statements: list[Statement], context: Context) -> list[Line]:
        return [self._statement(statement, context) for statement in statements]

    def _statement(self, statement: Statement, context: Context) -> Line:
        first = self._file.tokens[statement.tokens.start]
        if statement.branches:
            return Line(statement.keyword, self._file.place(first), body=list(self._branches(statement, context)))
        if statement.keyword in ("break", "return"):
            return Line(statement.keyword, self._file.place(first))
        if statement.keyword in _ARGUMENTS:
            given = _named(call_tokens(statement, self._cls)[1], _ARGUMENTS[statement.keyword])
            warning = any(token.text == "warning" for token in given.pop("level", ()))
            return self._line("warning" if warning else statement.keyword, first, context, list(given.values()))
        if not is_call(statement, self._cls):
            return self._assignment(statement, first, context)
        if report := report_of(statement, self._cls, self._library):
            kind = "assert" if report[1] == "error" else "warning"
            return self._line(kind, first, context, [written(first, "false"), report[0]])
        return self._line("call", first, context, [written(first, *call_tokens(statement, self._cls))])

    def _branches(self, statement: Statement, context: Context) -> Iterator[Line]:
        for indices, body in statement.branches:
            header, beside = self._file.slice(indices), self._file.tokens[indices.start - 1]
            if statement.keyword == "for":
                inner = replace(context, loops=(*context.loops, header))
                branch = self._line("branch", beside, inner, [])
            else:
                branch = self._line("branch", beside, context, [header or written(beside, "true")])
                inner = context
                if statement.keyword == "if":
                    inner, context = context.branches(header)
            branch.body = self._lines(body, inner)
            yield branch

    def _assignment(self, statement: Statement, first: Token, context: Context) -> Line:
        left, right = sides(statement, self._cls)
        elements = tuple_elements(left)
        fields = [scalar_fields(element, self._cls, self._library) if element else [] for element in elements]
        targets = [field for element in fields for field in element]
        line = self._line("=", first, context, targets + scalar_fields(right, self._cls, self._library))
        line.targets, line.is_tuple = tuple(map(len, fields)), elements != [left]
        for target in () if self._initial or self._transcripts.takes_connections else targets:
            found = referent(target, self._cls, self._library)
            name = "".join(token.text for token in target).partition("[")[0]
            whole = referent(written(first, name), self._cls, self._library)
            if found and found.discrete_valued and found.in_connector and whole and whole.element is found.element:
                self._add_stand_in(name, first, context)
        return line

    def _add_stand_in(self, name: str, beside: Token, context: Context) -> None:
        """rumoca gives a connection its direction from the end that has a definition. Dae leaves these out again."""
        tokens = written(beside, f"{name} = noEvent(noEvent(pre({name})));")
        for guard, taken in () if self._in_algorithm or context.loops else context.guards:
            if is_fixed(guard, self._cls, self._library):
                tokens = written(beside, "if" if taken else "if not", "(", guard, ") then", tokens, "end if;")
        self._stand_ins[tuple(token.text for token in tokens)] = tokens


def _cuts(statement: Statement, leaves: list[Statement]) -> Iterator[range]:
    """The largest parts of a statement that hold nothing but the leaves."""
    if all(inner.branches or inner in leaves for inner in statement.walk()):
        yield statement.tokens
    else:
        yield from (cut for _, body in statement.branches for inner in body for cut in _cuts(inner, leaves))


def _named(bracketed: list[Token], names: tuple[str, ...]) -> dict[str, list[Token]]:
    given = {}
    for name, item in zip(names, listed_items(bracketed), strict=False):
        by_name = len(item) > 2 and item[1].text == "="
        given[item[0].text if by_name else name] = item[2 * by_name :]
    return {name: given[name] for name in names if name in given}
