"""Where an expression stands, and what it may do there."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from pyfmi_ctl.modelica import limits
from pyfmi_ctl.modelica.evaluation.arrays import Value, each, elements, elementwise
from pyfmi_ctl.modelica.evaluation.events import is_continuous
from pyfmi_ctl.modelica.flat import Assertion, CallSite, Equation, Role, Scalar
from pyfmi_ctl.modelica.instantiation.tree import breach
from pyfmi_ctl.modelica.places import LimitError, Place
from pyfmi_ctl.modelica.terms import Expr, apply, fold, is_known, is_number, substitute

if TYPE_CHECKING:
    from pyfmi_ctl.modelica.evaluation.variables import Variables

# A long sum becomes a tree of partial sums of this many terms. Then the generated code does not grow with an
# array's size, and the Jacobian has no dense row.
_SUM_WIDTH = 4

_STEPS_OF_A_ROUND = 2
_ELEMENTS_OF_A_STATEMENT = 16  # they take about as long

Effect = Assertion | CallSite


class Mode(Enum):
    MODEL = auto()  # a call stays a call
    SIZES = auto()  # as MODEL, but only the value's size is wanted, so nothing is added to the model
    TRACING = auto()  # in a function that runs on symbols
    RUNNING = auto()  # in a function that runs on known values


_OF_FUNCTIONS = (Mode.TRACING, Mode.RUNNING)


@dataclass(slots=True)
class Budget:
    """Ends a loop or a recursion that would not end."""

    most: int = limits.STATEMENTS
    spent: int = 0
    depth: int = 0

    def spend(self, amount: int, place: Place) -> None:
        self.spent += amount
        if self.spent > self.most:
            raise LimitError(place, f"this has not ended after {self.most:,} steps, which is the limit at export.")

    def rounds(self, values: list[Value], place: Place) -> Iterator[Value]:
        """A loop that would be too long shows it in its first rounds. Half is allowed for those that grow shorter."""
        self.spend(_STEPS_OF_A_ROUND * len(values), place)
        least = math.inf
        for at, value in enumerate(values):
            before = self.spent
            yield value
            if at < 2 and (least := min(least, self.spent - before)) * len(values) > 2 * self.most:
                self.spend(self.most * (at or least > self.most // 100), place)


@dataclass(slots=True)
class Context:
    """`guard` is the condition under which the expression counts, and `effects` collects its assertions and calls.

    `events` is off inside noEvent() and functions. `store` has the values of a function's variables and of loop
    indices, and if `assigning`, what an algorithm has assigned to the model's variables so far.
    """

    variables: Variables
    effects: list[Effect]
    mode: Mode = Mode.MODEL
    events: bool = False
    split_sums: bool = False
    guard: Expr = True
    assigning: bool = False
    store: dict[Any, Value] = field(default_factory=dict)
    budget: Budget = field(default_factory=Budget)  # of statements
    operations: Budget = field(default_factory=lambda: Budget(limits.OPERATIONS))

    @property
    def in_function(self) -> bool:
        return self.mode in _OF_FUNCTIONS

    def copy(self) -> Context:
        """`dataclasses.replace` takes ten times as long."""
        return Context(*_fields_of(self))

    def under(self, condition: Expr) -> Context:
        if condition is True:
            return self
        inner = self.copy()
        inner.guard, inner.split_sums = apply("and", self.guard, condition), False
        return inner

    def quiet(self) -> Context:
        if not self.events:
            return self
        inner = self.copy()
        inner.events = False
        return inner

    def unsplit(self) -> Context:
        if not self.split_sums:
            return self
        inner = self.copy()
        inner.split_sums = False
        return inner

    def with_store(self, store: dict[Any, Value]) -> Context:
        """For the variables of a function."""
        inner = self.copy()
        inner.store, inner.assigning = store, False
        return inner

    def charge(self, count: int, place: Place) -> None:
        """Count the work on an array."""
        if self.assigning or self.mode in _OF_FUNCTIONS:
            self.budget.spend(count // _ELEMENTS_OF_A_STATEMENT, place)
        self.operations.spend(count, place)

    def firing(self, conditions: Value, place: Place) -> Any:
        """Whether a branch of a when-clause is active."""
        events, items = self.variables.events, elements(conditions)
        between_events = {self.variables.model.firing: False}
        if place.source.own and any(is_continuous(substitute(item, between_events)) for item in items):
            breach(place, "the condition of when should cause events, but noEvent or a function hides its relation.")
        return events.fires(items, place)

    def require(self, assertion: Assertion) -> None:
        violated = apply("and", self.guard, assertion.violated)
        if not is_number(violated) or violated:
            self.effects.append(Assertion(violated, assertion.message, assertion.place, assertion.level))

    def fixed(self, value: Value) -> Value:
        """The value at export if only parameters decide it, which makes those structural; or else as it is."""
        return value if is_number(value) else self.variables.constants.fixed_if_possible(value)

    def total(self, terms: list[Expr], place: Place) -> Any:
        self.charge(len(terms), place)
        if (
            self.split_sums
            and len(terms) > 2 * _SUM_WIDTH
            and not all(map(self.variables.constants.is_parametric, terms))
        ):
            terms = [term for term in terms if term != 0]
            while len(terms) > 2 * _SUM_WIDTH:
                terms = [
                    self._partial_sum(terms[at : at + _SUM_WIDTH], place) for at in range(0, len(terms), _SUM_WIDTH)
                ]
        return fold("add", terms, 0)

    def _partial_sum(self, terms: list[Expr], place: Place) -> Any:
        total = fold("add", terms, 0)
        if is_known(total) or len(terms) == 1:
            return total
        variable, model = Scalar("a partial sum", Role.ALGEBRAIC, place, generated=True), self.variables.model
        model.variables.append(variable)
        model.equations.append(Equation(apply("sub", variable, total), place, generated=True))
        return variable

    def discontinuity(self, operation: str, place: Place, *values: Value) -> Value:
        if not self.events:
            return each(operation, *values)
        return elementwise(lambda *operands: self.variables.events.switch(operation, operands, place), *values)


_fields_of = attrgetter(*(one.name for one in fields(Context)))
