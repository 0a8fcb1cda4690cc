"""A flattened model as plain objects, with its arrays, loops and functions."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyfmi_ctl.export.frontend.screening import Screened
from pyfmi_ctl.export.frontend.screening.transcripts import Line
from pyfmi_ctl.export.model import Place


class SourceFile:
    """One file of the model. rumoca counts positions in bytes."""

    def __init__(self, screened: Screened) -> None:
        self.text = screened.text
        self._screened = screened
        self._data = self.text.encode()
        self._places: dict[int, Place] = {}

    def place(self, start: int) -> Place:
        if start not in self._places:
            self._places[start] = self._screened.place(self._data.count(b"\n", 0, start) + 1)
        return self._places[start]

    def offset(self, position: int) -> int:
        return position if len(self._data) == len(self.text) else len(self._data[:position].decode(errors="ignore"))


class Span(NamedTuple):
    file: SourceFile
    start: int
    end: int

    @property
    def place(self) -> Place:
        return self.file.place(self.start)

    @property
    def text(self) -> str:
        return self.file.text[self.file.offset(self.start) : self.file.offset(self.end)]


@dataclass(eq=False, slots=True)
class Node:
    """An expression that may be an array. It `varies` if it depends on a loop index or a function's variables."""

    kind: str
    data: Any
    children: tuple[Node, ...]
    span: Span
    varies: bool = field(init=False)

    def __post_init__(self) -> None:
        self.varies = self.kind in ("index_of_loop", "definition") or any(child.varies for child in self.children)


@dataclass(frozen=True)
class Domain:
    """The index values of nested for-loops."""

    key: int
    ranges: tuple[range, ...]


@dataclass
class Declaration:
    """A variable that may be an array. `attributes` holds binding, start, min, max and nominal, where given."""

    name: str
    role: str
    type: str
    dimensions: tuple[int, ...]
    span: Span
    attributes: dict[str, Node]
    fixed: list[bool] | None
    evaluated: bool  # rumoca has used its value, so it is structural
    labels: dict[str, Any]  # fields of model.Scalar


@dataclass(frozen=True)
class EquationSet:
    """Residuals, each repeated over a domain if there is one."""

    residuals: tuple[Node, ...]
    domain: Domain | None


@dataclass(frozen=True)
class Check:
    violated: Node
    message: Node
    span: Span
    warning: bool
    initial: bool = False


@dataclass(frozen=True)
class Transcript:
    """One instance of a transcript: the operands of its lines, once for each value of the loop indices."""

    whole: Line
    operands: list[tuple[Line, tuple[Node, ...], Domain | None]]


@dataclass(frozen=True)
class Assignments:
    """Definitions that are made at once. Each assignment in a function makes a definition with a new number."""

    values: tuple[tuple[int, Node], ...]


@dataclass(frozen=True)
class Loop:
    """`carried` holds, for each variable, its definitions (before, at the top, at the bottom, after)."""

    domain: Domain
    carried: tuple[tuple[int | None, int, int, int], ...]
    body: tuple[Statement, ...]


Statement = Assignments | Loop | Check


@dataclass(frozen=True)
class Function:
    name: str
    real_parameters: tuple[bool, ...]
    body: tuple[Statement, ...]
    outputs: tuple[int | None, ...]
    external: str  # the name in C, if there is one
    rates: tuple[int, ...]  # the functions that its annotations give as its first, second, ... derivative
    span: Span
