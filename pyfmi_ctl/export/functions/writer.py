"""The lines of one C function, and the values in them.

A value is a `Code`, or `Fields` for a record. An array of records is a record of arrays, so C sees no record at all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any, TypeAlias

from pyfmi_ctl.export.codegen.kernels import c_number, c_string
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.types.typed import Type

MOST_RANK = 6  # as in arrays.h
_LONGEST_EXPRESSION = 400


@dataclass(frozen=True)
class Code:
    """`type` is real, which carries derivatives; double, for every other number; Text; or Array."""

    text: str
    type: str
    rank: int = 0

    @property
    def real(self) -> str:
        return self.text if self.type == "real" else f"REAL({self.double})"

    @property
    def double(self) -> str:
        return {"real": f"VALUE({self.text})", "Text": f"number_of_text({self.text})"}.get(self.type, self.text)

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
    return Code(f"({c_number(value)})" if value < 0 else c_number(value), "double")


def where(place: Place) -> str:
    return c_string(f"{place.file.name}:{place.line}")


def braces(items: Sequence[object]) -> str:
    return f"{{{', '.join(map(str, items)) or 0}}}"


class Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self._depth = 1
        self._numbers = count()

    def add(self, line: str) -> None:
        self.lines.append("    " * self._depth + line)

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.add(f"{head} {{".lstrip())
        self._depth += 1
        yield
        self._depth -= 1
        self.add("}")

    def name(self) -> str:
        return f"v{next(self._numbers)}"

    def keep(self, code: Code) -> Code:
        """In a variable of its own, so that it is evaluated here and once."""
        name = self.name()
        self.add(f"{code.type} {name} = {code.text};")
        return Code(name, code.type, code.rank)

    def simple(self, code: Code) -> Code:
        return code if code.text.replace(".", "").isalnum() else self.keep(code)

    def short(self, code: Code) -> Code:
        return code if len(code.text) < _LONGEST_EXPRESSION else self.keep(code)

    def array(self, text: str, rank: int) -> Code:
        return self.keep(Code(text, "Array", rank)) if rank else self.keep(Code(f"{text}.data[0]", "real"))

    def blank(self, layout: Value) -> Value:
        """New variables, with no storage for arrays."""

        def one(leaf: Code) -> Code:
            empty = {"real": "REAL(0)", "Text": '""', "Array": f"{{(real *)m, {leaf.rank}, {{0}}}}"}.get(leaf.type, "0")
            return self.keep(Code(empty, leaf.type, leaf.rank))

        return mapped(one, layout)

    def set(self, target: Value, value: Value) -> None:
        """An array is shared, and not copied."""

        def one(variable: Code, new: Code) -> Code:
            self.add(f"{variable.text} = {new.as_type(variable.type)};")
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
