"""A model as scalar variables and equations: what the front end gives and the back end takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from pathlib import Path

from pyfmi_ctl.errors import ExportError
from pyfmi_ctl.export.terms import Expr, Symbol


@dataclass(frozen=True)
class Place:
    """A line of Modelica source."""

    file: Path
    line: int
    text: str = ""

    def __str__(self) -> str:
        return f"{self.file}:{self.line}"

    def error(self, cause: str) -> ExportError:
        return ExportError(f"{self}: {cause}" + (f"\n    {self.text}" if self.text else ""))

    def unsupported(self, construct: str) -> ExportError:
        return self.error(f"the exporter does not support {construct}.")


class Role(Enum):
    TIME = auto()
    CONSTANT = auto()  # known at export, which includes structural parameters
    PARAMETER = auto()
    INPUT = auto()
    STATE = auto()
    DERIVATIVE = auto()
    ALGEBRAIC = auto()
    HELD = auto()  # kept by the runtime between events


@dataclass(eq=False)
class Scalar(Symbol):
    """One scalar variable."""

    name: str
    role: Role
    place: Place
    type: str = "Real"
    description: str = ""
    unit: str = ""
    display_unit: str = ""
    quantity: str = ""
    relative: bool = False  # a difference, to which a unit's offset does not apply
    literals: tuple[str, ...] = ()  # of an enumeration
    type_name: str = ""
    output: bool = False
    protected: bool = False
    generated: bool = False  # made by the exporter, so no message should blame it
    final: bool = False
    structural: bool = False
    fixed: bool = False
    binding: Expr | None = None
    text: str = ""  # the value of a String
    start: Expr | None = None
    min: Expr | None = None
    max: Expr | None = None
    nominal: Expr | None = None
    derivative: Scalar | None = None

    def __repr__(self) -> str:
        return self.name

    @property
    def continuous(self) -> bool:
        return self.type == "Real" and self.role not in (Role.CONSTANT, Role.PARAMETER, Role.HELD)


@dataclass(frozen=True, eq=False)
class Equation:
    """The statement ``residual = 0``."""

    residual: Expr
    place: Place
    generated: bool = False


@dataclass(frozen=True, eq=False)
class Assertion:
    """`message` alternates text and values, and starts and ends with text."""

    violated: Expr
    message: tuple[str | Expr, ...]
    place: Place
    warning: bool = False


@dataclass(frozen=True, eq=False)
class Switch:
    """A relation or a rounding whose value is held between events, so that the integrator meets no jump.

    `margin` is positive while `held` is still right. A relation between time and parameters has `instant` instead.
    """

    held: Scalar
    live: Expr
    place: Place
    margin: Expr | None = None
    instant: Expr | None = None


@dataclass
class FlatModel:
    """`phase` tells the generated code what the runtime is doing; its values are those of `Phase`."""

    name: str
    description: str
    place: Place
    experiment: dict[str, float]
    variables: list[Scalar] = field(default_factory=list)
    equations: list[Equation] = field(default_factory=list)
    initial_equations: list[Equation] = field(default_factory=list)
    assertions: list[Assertion] = field(default_factory=list)
    switches: list[Switch] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.time = Scalar("time", Role.TIME, self.place, generated=True)
        self.phase = Scalar("phase", Role.HELD, self.place, generated=True)

    def with_role(self, *roles: Role) -> list[Scalar]:
        return [variable for variable in self.variables if variable.role in roles]

    def rewrite(self, change: Callable[[Expr], Expr]) -> None:
        """Put every equation, assertion and switch through `change`."""
        self.equations = [replace(e, residual=change(e.residual)) for e in self.equations]
        self.initial_equations = [replace(e, residual=change(e.residual)) for e in self.initial_equations]
        self.assertions = [
            replace(
                a, violated=change(a.violated), message=tuple(p if isinstance(p, str) else change(p) for p in a.message)
            )
            for a in self.assertions
        ]
        self.switches = [
            replace(s, live=change(s.live), margin=None if s.margin is None else change(s.margin))
            for s in self.switches
        ]


class Phase:
    """The same numbers as in runtime/model.h."""

    HELD = 0
    EVENT = 1
    INITIAL = 2
