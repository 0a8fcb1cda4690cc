"""The lines of one C function, and the values in them.

A value is a `Code`, or `Fields` for a record. An array of records is a record of arrays, so C sees no record at all.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count, groupby
from typing import Any, NamedTuple, TypeAlias

from pyfmi_ctl.export.codegen.kernels import c_number, c_string
from pyfmi_ctl.export.functions.tapes import Tape, Tree
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.types.typed import Type

MOST_RANK = 6  # as in arrays.h
_LONGEST_EXPRESSION = 400
_REAL, _JUMP = re.compile(r"\br(\d+)\b"), re.compile(r"\b(goto|break|return)\b")


@dataclass(slots=True)
class Code:
    """`type` is real, which carries derivatives; double, for every other number; Text; or Array.

    Plain arithmetic also has its `tree`, and a text that is put together has what printf would take for it.
    """

    text: str
    type: str
    rank: int = 0
    tree: Tree | None = None
    printed: tuple[str, ...] = ()

    @property
    def real(self) -> str:
        return self.text if self.type == "real" else f"REAL({self.double})"

    @property
    def double(self) -> str:
        if self.type == "real":
            return f"VALUE({self.text})"
        return f"number_of_text({self.text})" if self.type == "Text" else self.text

    @property
    def string(self) -> str:
        return self.text if self.type == "Text" else f"text_of_number({self.double})"

    @property
    def array(self) -> str:
        return self.text if self.rank else f"boxed(m, {self.real})"

    def as_type(self, type_: str) -> str:
        return {"real": self.real, "double": self.double, "Text": self.string}.get(type_, self.text)


@dataclass(frozen=True)
class Fields:
    """With a `function`, it is that function as an argument, and the fields are the inputs that it has been given."""

    fields: dict[str, Value]
    function: Any = None


Value: TypeAlias = Code | Fields


def layout_of(of: Type, place: Place, outer_rank: int = 0) -> Value:
    """A value of a type, without its text."""
    rank = of.rank + outer_rank
    if of.kind == "Record":
        return Fields({name: layout_of(field, place, rank) for name, field in of.detail.fields.items()})
    if rank > MOST_RANK or of.kind in ("Function", "Clock"):
        raise place.unsupported(f"{of.with_rank(rank)} in a function that runs in the FMU")
    return Code("", "Array" if rank else {"Real": "real", "String": "Text"}.get(of.kind, "double"), rank)


def leaves(value: Value) -> list[Code]:
    return [value] if isinstance(value, Code) else [leaf for field in value.fields.values() for leaf in leaves(field)]


def mapped(function: Callable[..., Code], first: Value, *others: Value) -> Value:
    """Over the fields that all have."""
    if isinstance(first, Code):
        return function(first, *others)
    records = [other.fields for other in others if isinstance(other, Fields)]
    names = (name for name in first.fields if all(name in record for record in records))
    return Fields({x: mapped(function, first.fields[x], *(r[x] for r in records)) for x in names}, first.function)


def number(value: float) -> Code:
    return Code(f"({c_number(value)})" if value < 0 else c_number(value), "double", tree=float(value))


def where(place: Place) -> str:
    return c_string(f"{place.file.name}:{place.line}")


def braces(items: Sequence[object]) -> str:
    return f"{{{', '.join(map(str, items)) or 0}}}"


def printed(form: str, *arguments: str) -> Code:
    return Code(f"text_of(m, {', '.join([c_string(form), *arguments])})", "Text", printed=(form, *arguments))


class _Assignment(NamedTuple):
    line: str
    variable: int
    tree: Tree
    scope: object


def _without_dead_assignments(lines: Sequence[str | _Assignment]) -> list[str | _Assignment]:
    """Most variables start as 0, and are assigned again before anything reads them."""
    unread: dict[int, tuple[int, object]] = {}
    dead = set()
    for at, line in enumerate(lines):
        if isinstance(line, str) and _JUMP.search(line):
            unread.clear()
        for variable in _REAL.findall(line if isinstance(line, str) else line.line.partition("=")[2]):
            unread.pop(int(variable), None)
        if isinstance(line, _Assignment):
            if line.variable in unread and unread[line.variable][1] is line.scope:
                dead.add(unread[line.variable][0])
            unread[line.variable] = at, line.scope
    return [line for at, line in enumerate(lines) if at not in dead]


class Writer:
    """The real variables r0, r1 and so on are a function's frame, which is an array where they carry derivatives."""

    def __init__(self) -> None:
        self._lines: list[str | _Assignment] = []
        self._depth = 1
        self._scope = object()  # of the lines that all run, if the first does and none jumps
        self._numbers = count()
        self.real_count = 0

    def add(self, line: str) -> None:
        self._lines.append("    " * self._depth * (line[0] != "#") + line)

    def definition(self, head: str) -> str:
        lines, frame_size = list[str](), self.real_count
        for is_text, group in groupby(_without_dead_assignments(self._lines), lambda line: isinstance(line, str)):
            if is_text:
                lines += map(str, group)
                continue
            assignments = [one for one in group if isinstance(one, _Assignment)]
            if all(isinstance(one.tree, int) for one in assignments):
                lines += (one.line for one in assignments)
                continue
            tape = Tape([(one.variable, one.tree) for one in assignments], self.real_count)
            frame_size = max(frame_size, tape.frame_size)
            lines += ["#if ORDER", tape.source(), "#else", *(one.line for one in assignments), "#endif"]
        names = ", ".join(f"r{at}" for at in range(self.real_count))
        frame = ["#if ORDER", f"    FRAME r[{frame_size + 2}];", "#else", f"    real {names};", "#endif"] * bool(names)
        return "\n".join([f"{head} {{", *frame, *lines, "}"])

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.add(f"{head} {{".lstrip())
        outer = self._scope
        self._depth, self._scope = self._depth + 1, object() if head else outer
        yield
        self._depth, self._scope = self._depth - 1, outer
        self.add("}")

    def name(self) -> str:
        return f"v{next(self._numbers)}"

    def new_real(self) -> Code:
        self.real_count += 1
        return Code(f"r{self.real_count - 1}", "real", tree=self.real_count - 1)

    def keep(self, code: Code) -> Code:
        """In a variable of its own, so that it is evaluated here and once."""
        if code.type == "real":
            self.set(variable := self.new_real(), code)
            return variable
        name = self.name()
        self.add(f"{code.type} {name} = {code.text};")
        return Code(name, code.type, code.rank)

    def simple(self, code: Code) -> Code:
        return code if code.text.replace(".", "").isalnum() else self.keep(code)

    def short(self, code: Code) -> Code:
        return code if len(code.text) < _LONGEST_EXPRESSION else self.keep(code)

    def array(self, text: str, rank: int) -> Code:
        return self.keep(Code(text, "Array", rank)) if rank else self.keep(Code(f"{text}.data[0]", "real"))

    def blank(self, layout: Value, is_assigned_next: bool = False) -> Value:
        """New variables, with no storage for arrays."""

        def one(leaf: Code) -> Code:
            if leaf.type == "real":
                return self.new_real() if is_assigned_next else self.keep(Code("REAL(0)", "real", tree=0.0))
            empty = {"Text": '""', "Array": f"{{(real *)m, {leaf.rank}, {{0}}}}"}.get(leaf.type, "0")
            return self.keep(Code(empty, leaf.type, leaf.rank))

        return mapped(one, layout)

    def set(self, target: Value, value: Value) -> None:
        """An array is shared, and not copied."""

        def one(variable: Code, new: Code) -> Code:
            line = f"{variable.text} = {new.as_type(variable.type)};"
            if isinstance(variable.tree, int) and new.tree is not None:
                self._lines.append(_Assignment("    " * self._depth + line, variable.tree, new.tree, self._scope))
            else:
                self.add(line)
            return variable

        mapped(one, target, value)

    @contextmanager
    def counting(self, rounds: str) -> Iterator[str]:
        index = self.name()
        with self.block(f"for (int {index} = 0, {index}_end = (int){rounds}; {index} < {index}_end; {index}++)"):
            yield index

    def elementwise(self, function: Callable[..., Code], place: Place, *values: Code) -> Code:
        """Apply a function of scalars to arrays, with a scalar standing for all its like."""
        arrays = [value for value in values if value.rank]
        if not arrays:
            return self.short(function(*values))
        values = tuple(map(self.simple, values))
        first, *others = (value for value in values if value.rank)
        for other in others:
            self.add(f"require_same_size(m, {first.text}, {other.text}, {where(place)});")
        result = self.array(f"like(m, {first.text})", first.rank)
        with self.counting(f"count_of({result.text})") as at:
            item = function(*(Code(f"{x.text}.data[{at}]", "real") if x.rank else x for x in values))
            self.add(f"{result.text}.data[{at}] = {item.real};")
        return result
