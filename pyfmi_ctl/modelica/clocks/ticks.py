"""Clocks as events. A tick is true for one round of the event iteration."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyfmi_ctl.modelica.clocks.inference import BaseClock, SubClock
from pyfmi_ctl.modelica.evaluation.constants import Constants
from pyfmi_ctl.modelica.evaluation.events import Events
from pyfmi_ctl.modelica.flat import Assertion, Equation, FlatModel, Role, Scalar
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.terms import Expr, Rewriter, apply


@dataclass(frozen=True)
class _Ticking:
    tick: Expr
    count: Scalar


class Ticks:
    """`lowered` takes the operators of clocks out of an event clock's condition."""

    def __init__(self, model: FlatModel, events: Events, lowered: Rewriter) -> None:
        self._model, self._events, self._lowered = model, events, lowered
        self._ticking: dict[SubClock, _Ticking] = {}
        self._intervals: dict[SubClock, Expr] = {}
        self._schedules: dict[BaseClock, tuple[Scalar, Scalar]] = {}

    def tick(self, clock: SubClock) -> Expr:
        return self._of(clock).tick

    def is_first(self, clock: SubClock) -> Any:
        return apply("eq", self._events.pre(self._of(clock).count), 0)

    def interval(self, clock: SubClock) -> Any:
        """The time since the tick before."""
        base = clock.base
        if _is_periodic(base):
            return _duration(base, clock.stride, base.interval)
        if clock not in self._intervals:
            last = self.remembered("the time of a tick", base.place)
            self.assign(last, clock, self._model.time)
            first = base.interval if Constants.is_parametric(base.interval) else _start(base.interval)
            since = apply("sub", self._model.time, self._events.pre(last))
            self._intervals[clock] = apply("if", self.is_first(clock), _duration(base, clock.stride, first), since)
        return self._intervals[clock]

    def left_limit(self, value: Expr, clock: SubClock, place: Place) -> Any:
        """What a continuous-time expression was just before the event."""
        if value is self._model.time or Constants.is_parametric(value):
            return value
        before = self._events.pre(self._following("a sampled value", value, place))
        if clock.base.condition is None:
            return before
        # An event clock ticks in a later round, when pre() has moved on.
        kept = self._events.generated("a sampled value", Role.ALGEBRAIC, place)
        self._add(kept, apply("if", self._is_later_round, self._events.pre(kept), before), defines=False)
        return kept

    def remembered(self, name: str, place: Place, start: Expr | None = None, type_: str = "Real") -> Scalar:
        """A new variable that has its start value until it is assigned."""
        variable = self._events.generated(name, Role.ALGEBRAIC, place, type_)
        variable.start, variable.discrete, variable.fixed = start, True, True
        self._events.pre(variable)
        return variable

    def assign(self, variable: Scalar, clock: SubClock, value: Expr, source: Equation | None = None) -> None:
        """It takes the value at each tick, and keeps it."""
        residual = apply("sub", variable, apply("if", self.tick(clock), value, self._events.pre(variable)))
        place, generated = (source.place, source.generated) if source else (variable.place, True)
        self._model.equations.append(Equation(residual, place, generated, variable))

    def _of(self, clock: SubClock) -> _Ticking:
        if clock not in self._ticking:
            place = clock.base.place
            due = self._events.generated("a tick", Role.ALGEBRAIC, place, "Boolean")
            count = self.remembered("the count of ticks", place, type_="Integer")
            self._ticking[clock] = _Ticking(apply("and", self._model.firing, due), count)
            done = self._events.pre(count)
            self.assign(count, clock, apply("add", done, 1))
            # Steps are whole numbers, so clocks that are to tick together compute the very same instant.
            step = apply("add", clock.shift, apply("mul", done, clock.stride))
            self._add(due, self._is_due(clock, step))
        return self._ticking[clock]

    def _is_due(self, clock: SubClock, step: Expr) -> Any:
        base, events = clock.base, self._events
        own = SubClock(base, base.steps, 0)
        if base.condition is not None:
            if clock == own:
                return self._has_risen(base.condition, base.place)
            return apply("and", self.tick(own), apply("eq", step, events.pre(self._of(own).count)))
        if _is_periodic(base):
            self._require_positive(base, True)
            instant, is_known = apply("add", self._start_time, _duration(base, step, base.interval)), True
        else:  # the instants are known only up to the next tick of the base clock
            last, gap = map(events.pre, self._schedule(own))
            ahead = apply("sub", step, apply("mul", apply("sub", events.pre(self._of(own).count), 1), base.steps))
            instant = apply("add", last, _duration(base, apply("min", ahead, base.steps), gap))
            is_known = apply("le", ahead, base.steps)
        self._model.instants.append((instant, base.place))
        return apply("and", is_known, apply("le", instant, events.now()))

    def _schedule(self, own: SubClock) -> tuple[Scalar, Scalar]:
        """For a clock whose interval changes: the time of its last tick, and the interval that was chosen then."""
        base, pre = own.base, self._events.pre
        if base not in self._schedules:
            last = self.remembered("the time of a tick", base.place)
            gap = self.remembered("the interval of a clock", base.place)
            self._schedules[base] = last, gap
            last.fixed = False
            self._model.initial_equations.append(Equation(apply("sub", pre(last), self._model.time), base.place, True))
            self.assign(last, own, apply("add", pre(last), _duration(base, base.steps, pre(gap))))
            chosen = base.interval
            if base.lags:
                latest = self.remembered("the interval of a clock", base.place, _start(chosen))
                self.assign(latest, own, chosen)
                chosen = pre(latest)
            self.assign(gap, own, chosen)
            self._require_positive(base, self.tick(own), gap)
        return self._schedules[base]

    def _require_positive(self, base: BaseClock, guard: Expr, interval: Expr | None = None) -> None:
        interval = base.interval if interval is None else interval
        violated = apply("and", guard, apply("or", apply("le", interval, 0), apply("le", base.resolution, 0)))
        if violated is True:
            raise base.place.error("the interval of a clock must be positive.")
        self._model.assertions.append(Assertion(violated, ("The interval of a clock must be positive",), base.place))

    def _has_risen(self, condition: Expr, place: Place) -> Any:
        """One round late, since the condition may depend on what the tick changes.

        One that holds from the start counts as risen, unless it is a variable that was fixed to be true before.
        """
        pre = self._events.pre
        start = condition.start if isinstance(condition, Scalar) and condition.fixed else None
        now, before = (self.remembered("the condition of a clock", place, start, "Boolean") for _ in range(2))
        self._add(now, self._events.watched(self._lowered(condition), place))
        self._add(before, pre(now))
        return apply("and", pre(now), apply("not", pre(before)))

    @cached_property
    def _start_time(self) -> Scalar:
        model = self._model
        start = self._events.generated("the start time", Role.PARAMETER, model.place)
        model.initial_equations.append(Equation(apply("sub", start, model.time), model.place, True))
        return start

    @cached_property
    def _is_later_round(self) -> Any:
        firing = self._model.firing
        return apply("and", firing, self._events.pre(self._following("an event", firing, self._model.place)))

    def _following(self, name: str, value: Expr, place: Place) -> Scalar:
        """It counts as continuous, so a change of it asks for no further round."""
        variable = self._events.generated(name, Role.ALGEBRAIC, place)
        self._add(variable, value, defines=False)
        return variable

    def _add(self, variable: Scalar, value: Expr, defines: bool = True) -> None:
        equation = Equation(apply("sub", variable, value), variable.place, True, variable if defines else None)
        self._model.equations.append(equation)


def _is_periodic(base: BaseClock) -> bool:
    return base.condition is None and Constants.is_parametric(base.interval)


def _duration(base: BaseClock, steps: Expr, interval: Expr) -> Any:
    """In an order that rounds least: a rational clock has one division, and a whole Real interval one product."""
    if isinstance(interval, int) or base.resolution != 1:
        return apply("div", apply("mul", steps, interval), apply("mul", base.steps, base.resolution))
    return apply("mul", apply("div", steps, base.steps), interval)


def _start(variable: Any) -> Any:
    return variable.default_start if variable.start is None else variable.start
