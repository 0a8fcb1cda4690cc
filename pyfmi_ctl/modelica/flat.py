"""A model as scalar variables and equations: what the front end gives and the back end takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, IntEnum, auto
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.terms import Expr, Opaque, Symbol, Term, apply, is_known

ATTRIBUTES = ("binding", "start", "min", "max", "nominal")


class Role(Enum):
    TIME = auto()
    CONSTANT = auto()  # known at export, which includes structural parameters
    PARAMETER = auto()
    INPUT = auto()
    STATE = auto()
    DERIVATIVE = auto()
    ALGEBRAIC = auto()
    HELD = auto()  # kept by the runtime between events
    PRE = auto()  # a variable's value before an event; initialisation finds the first


class Level(IntEnum):
    """What a violated assertion does. The same numbers as in runtime/model.h."""

    ERROR = 0
    WARNING = 1
    TERMINATE = 2


@dataclass(eq=False, slots=True)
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
    discrete: bool = False  # a when-clause assigns it
    state_select: str = "default"
    binding: Expr | None = None
    text: str = ""  # the value of a String
    start: Expr | None = None
    start_of_type: bool = False  # so any alias's own start value says more
    min: Expr | None = None
    max: Expr | None = None
    nominal: Expr | None = None
    derivative: Scalar | None = None
    pre: Scalar | None = None

    def __repr__(self) -> str:
        return self.name

    @property
    def continuous(self) -> bool:
        held = self.role in (Role.CONSTANT, Role.PARAMETER, Role.HELD, Role.PRE)
        return self.type == "Real" and not held and not self.discrete

    @property
    def default_start(self) -> int:
        return 1 if self.type == "Enumeration" else 0


@dataclass(eq=False, slots=True)
class Equation:
    """The statement ``residual = 0``. One that `defines` a discrete variable v has the residual ``v - value``."""

    residual: Expr
    place: Place
    generated: bool = False
    defines: Scalar | None = None
    initially: Expr | None = None  # the residual during initialisation, if that is another
    clock: Expr | None = None  # of the when-clause that it stands in, if that is clocked
    inverses: tuple[Inverse, ...] = ()

    @property
    def value(self) -> Expr:
        return self.residual.operands[1] if isinstance(self.residual, Term) else 0

    def changed(self, change: Callable[[Expr], Expr]) -> Equation:
        if self.initially is None and self.clock is None and not self.inverses:
            residual = change(self.residual)
            return self if residual is self.residual else Equation(residual, self.place, self.generated, self.defines)
        initially, clock = (None if expr is None else change(expr) for expr in (self.initially, self.clock))
        inverses = tuple(Inverse(change(x), tuple(a.changed(change) for a in checks)) for x, checks in self.inverses)
        return Equation(change(self.residual), self.place, self.generated, self.defines, initially, clock, inverses)


class Inverse(NamedTuple):
    """An equation's residual with a function taken to the other side, and the assertions of that function's inverse."""

    residual: Expr
    assertions: tuple[Assertion, ...]


@dataclass(eq=False, slots=True)
class Equality:
    """An equation with its two sides, before it is known which of them a discrete one defines."""

    left: Expr
    right: Expr
    place: Place
    is_real: bool = True
    clock: Expr | None = None

    @property
    def residual(self) -> Expr:
        if isinstance(self.left, str) and isinstance(self.right, str):
            return self.left != self.right
        return apply("sub", self.left, self.right)  # type: ignore[no-any-return]

    def swapped(self) -> Equality:
        return Equality(self.right, self.left, self.place, self.is_real, self.clock)

    def equation(self) -> Equation:
        return Equation(self.residual, self.place, clock=self.clock)


def assignment_of(variable: Scalar, value: Expr) -> Equation:
    return Equation(apply("sub", variable, value), variable.place)


@dataclass(eq=False, slots=True)
class Assertion:
    """`message` alternates text and values, and starts and ends with text."""

    violated: Expr
    message: tuple[str | Expr, ...]
    place: Place
    level: Level = Level.ERROR

    def changed(self, change: Callable[[Expr], Expr]) -> Assertion:
        violated = change(self.violated)
        message = tuple([part if isinstance(part, str) else change(part) for part in self.message])
        return Assertion(violated, message, self.place, self.level)


@dataclass(frozen=True, eq=False, slots=True)
class Operator(Opaque):
    """A built-in operator that stays as it was written: der() of an expression, delay(), or one of the clocks."""

    name: str
    place: Place


@dataclass(eq=False, slots=True)
class CallSite:
    """A call that is made where `guard` holds. Its function's assertions count there."""

    call: Term
    guard: Expr
    place: Place


@dataclass(frozen=True, eq=False)
class Switch:
    """A relation or a rounding whose value is held between events, so that the integrator meets no jump.

    `indicator` is positive while `held` is still right. A relation that changes at one of `instants` has none.
    """

    held: Scalar
    live: Expr
    place: Place
    indicator: Expr | None = None


@dataclass(frozen=True, eq=False)
class Delay:
    """The variables of one delay(). `longest` bounds its history."""

    input: Scalar
    output: Scalar
    time: Scalar
    longest: Scalar


@dataclass(frozen=True, eq=False)
class End:
    """One end of a `Transport`. With `lags`, its output does not follow its input within a step."""

    input: Scalar
    output: Scalar
    lags: Scalar


@dataclass(frozen=True, eq=False)
class Transport:
    """The variables of one spatialDistribution(). `input` enters and `output` leaves, whichever way the flow goes.

    `direction` is 1 or -1. `profile` has each initial point, followed by its value.
    """

    input: Scalar
    output: Scalar
    position: Scalar
    direction: Scalar
    ends: tuple[End, ...]
    profile: tuple[Scalar, ...]


@dataclass
class FlatModel:
    """`instants` are the times of time events, and `resets` what `reinit` makes of each state.

    The runtime tells the generated code what it is doing by `live` (relations take their true values), `firing`
    (when-clauses may act), `initial`, `terminal` and `homotopy` (from 0 for the simplified model to 1).
    """

    name: str
    description: str
    place: Place
    experiment: dict[str, float]
    files: list[Path] = field(default_factory=list)  # those that it uses
    warnings: list[str] = field(default_factory=list)
    variables: list[Scalar] = field(default_factory=list)
    equations: list[Equation] = field(default_factory=list)
    initial_equations: list[Equation] = field(default_factory=list)
    assertions: list[Assertion] = field(default_factory=list)
    calls: list[CallSite] = field(default_factory=list)
    delays: list[Delay | Transport] = field(default_factory=list)
    switches: list[Switch] = field(default_factory=list)
    instants: list[tuple[Expr, Place]] = field(default_factory=list)
    rates: list[tuple[Expr, Expr]] = field(default_factory=list)  # expressions with their time derivatives
    resets: dict[Scalar, tuple[Expr, Place]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.time = Scalar("time", Role.TIME, self.place, generated=True)
        self.signals = [Scalar("a signal of the runtime", Role.HELD, self.place, generated=True) for _ in range(5)]
        self.live, self.firing, self.initial, self.terminal, self.homotopy = self.signals

    def with_role(self, *roles: Role) -> list[Scalar]:
        return [variable for variable in self.variables if variable.role in roles]

    def rewrite(self, change: Callable[[Expr], Expr]) -> None:
        """Put every expression but the attributes through `change`."""
        self.equations = [equation.changed(change) for equation in self.equations]
        self.initial_equations = [equation.changed(change) for equation in self.initial_equations]
        self.assertions = [assertion.changed(change) for assertion in self.assertions]
        self.calls = [CallSite(change(site.call), change(site.guard), site.place) for site in self.calls]  # type: ignore[arg-type]
        self.switches = [
            replace(s, live=change(s.live), indicator=None if s.indicator is None else change(s.indicator))
            for s in self.switches
        ]
        self.instants = [(change(instant), place) for instant, place in self.instants]
        self.rates = [(change(value), change(rate)) for value, rate in self.rates]
        self.resets = {state: (change(value), place) for state, (value, place) in self.resets.items()}

    def rewrite_attributes(self, change: Callable[[Expr], Expr]) -> None:
        for name in ATTRIBUTES:
            for variable, value in zip(self.variables, map(attrgetter(name), self.variables), strict=True):
                if value is not None and not is_known(value):
                    setattr(variable, name, change(value))

    def balance(self) -> tuple[int, int]:
        """The numbers of equations and of unknown variables, as they were written."""
        unknowns = sum(not v.generated for v in self.with_role(Role.STATE, Role.ALGEBRAIC))
        return sum(not equation.generated for equation in self.equations), unknowns
