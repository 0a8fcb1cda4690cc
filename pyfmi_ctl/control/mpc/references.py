"""What the plan steers to at a sample: the set points themselves, or the targets that are chosen from the goals."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyfmi_ctl.control.casadi_calls import NotSolved
from pyfmi_ctl.control.loop import Loop
from pyfmi_ctl.control.mpc.design import Design
from pyfmi_ctl.control.mpc.objectives import Goal, Objectives
from pyfmi_ctl.control.mpc.preview import Preview
from pyfmi_ctl.control.mpc.settings import Settings
from pyfmi_ctl.control.mpc.steady_states import SteadyStates
from pyfmi_ctl.control.mpc.targets import TargetProblem
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import ModelWarning, UsageError
from pyfmi_ctl.core.following import follower
from pyfmi_ctl.core.signals import Signal, as_signal

_GIVEN_UP = 1e-4  # scales
_SAMPLES_BEFORE_WARNING = 10  # fewer may be the observer's overshoot


class Sample(NamedTuple):
    """The estimated drift and outputs, the last inputs, the set points and the inputs' limits, in scaled deviations."""

    t: float
    drift: Array
    outputs: Array
    inputs: Array
    setpoints: Array
    input_limits: Array


class Reference(NamedTuple):
    """The arguments of the planner. `ranges` are its soft limits by side, knot and limit, if they move."""

    state: Array
    errors: Array
    ranges: Array | None = None


class Future:
    """The foreseen changes of the set points and of the measured disturbances, scaled, by knot."""

    def __init__(self, loop: Loop, settings: Settings, design: Design, origin: dict[str, float]) -> None:
        self._loop, self._settings, self._design, self._origin = loop, settings, design, origin
        self._preview, self.knots = Preview(design.prediction.knots, design.dt), len(design.prediction.knots)

    def setpoints(self, t: float) -> Array:
        loop = self._loop
        factors = [self._origin[name] if loop.relative else 1.0 for name in loop.controlled]
        return np.column_stack([self.goal(name, loop.setpoints.get(name), t) for name in loop.controlled]) * factors

    def loads(self, t: float) -> Array:
        forecasts = dict(self._settings.forecasts)
        changes = [self._changes(name, forecasts.get(name), t) for name in self._loop.measured_disturbances]
        return np.reshape(changes, (-1, self.knots)).T

    def goal(self, name: str, signal: Signal | None, t: float) -> Array:
        timing = self._design.late.timings.get(name) if name in self._loop.outputs else None
        return self._changes(name, signal if self._settings.preview else None, t, timing.delay if timing else 0.0)

    def _changes(self, name: str, signal: Signal | None, t: float, delay: float = 0.0) -> Array:
        if signal is None:
            return np.zeros(self.knots)
        changes = self._preview.changes(signal, t, delay) / self._design.scales[name]
        if not np.isfinite(changes).all():
            raise NotSolved(f"what is foreseen for {name} is not finite")
        return changes


class SetpointReference:
    """Steers to the set points."""

    recorded: Sequence[float] = ()

    def __init__(self, future: Future | None) -> None:
        self._future = future

    def at(self, sample: Sample) -> Reference:
        errors = sample.outputs[: len(sample.setpoints)] - sample.setpoints
        parts = [sample.drift, errors, sample.outputs, sample.inputs]
        if future := self._future:
            changes = np.hstack([future.setpoints(sample.t), future.loads(sample.t)])
            parts.append(np.diff(changes, axis=0, prepend=0.0).ravel())
        return Reference(np.concatenate(parts), errors)


class TargetReference:
    """Steers to the targets, and widens a limit or a zone that is given up as far as its target.

    `recorded` has the zones' ends, the targets and the number of goals given up, in the order of the MPC's records.
    """

    def __init__(
        self,
        loop: Loop,
        settings: Settings,
        design: Design,
        origin: dict[str, float],
        input_limits: Array,
        future: Future | None,
    ) -> None:
        assert settings.objectives
        assert design.steady
        objectives, m = settings.objectives, len(loop.manipulated)
        self._loop, self._future, self._input_limits, self._goals = loop, future, input_limits, objectives.goals
        self._steady: SteadyStates = design.steady
        self._problem = TargetProblem(loop, objectives, design.steady, design.levels, settings.max_iterations)
        self._gains, self._variables = design.steady.gains, self._problem.goal_variables
        names, loads = (*loop.outputs, *loop.manipulated), slice(m, len(loop.inputs))
        self._origin, self._scales = np.array([(origin[name], design.scales[name]) for name in names]).T
        direct = np.pad(design.model.d[:, loads], ((0, m), (0, 0)))
        self._by_load = design.steady.readout @ design.steady.by_drift @ design.model.b[:, loads] + direct
        self._ends = [_ends(goal, loop, objectives) for goal in self._goals]
        self._readers = [
            (side, k, follower(end, design.dt))
            for k, ends in enumerate(self._ends)
            for side, end in enumerate(ends)
            if end
        ]
        self._setpoints = [k for k, goal in enumerate(self._goals) if goal.kind == "set point"]
        self._setpoint_places = [self._variables[k] for k in self._setpoints]
        self._soft = [self._goals.index(goal) for goal in soft_goals(loop, settings)]
        self._knots, self._samples_given_up = len(design.prediction.knots), np.zeros(m + len(self._goals))
        self._counted = [True] * m + [goal.kind != "resting value" for goal in self._goals]
        self._zone_ends = [
            (side, self._goals.index(Goal(name, "zone")))
            for name, zone in objectives.zones.items()
            for side, end in enumerate(zone)
            if end
        ]
        self.recorded: Sequence[float] = [math.nan] * (len(self._zone_ends) + len(names) + 1)
        self._problem.check_costs(input_limits, self._outlines())

    def at(self, sample: Sample) -> Reference:
        steady, wanted, self._input_limits = self._steady, self._wanted(sample.t), sample.input_limits
        ranges = (wanted - self._origin[self._variables]) / self._scales[self._variables]
        ranges[:, self._setpoints] = sample.setpoints[self._setpoint_places]
        present, change = np.append(sample.outputs, sample.inputs), steady.by_drift @ sample.drift
        cheapest = present + steady.readout @ change
        choice = self._problem.choice(cheapest, self._input_limits, ranges)
        targets = cheapest + self._gains @ choice
        self._record(sample.t, wanted, ranges, targets)
        parts, errors = [-change - steady.basis @ choice, present], present - targets
        ranges_ahead, targets_ahead = ranges[None], targets[None]
        if self._future:
            loads = self._future.loads(sample.t)
            ranges_ahead = ranges + self._range_changes(self._future, sample.t)
            choices = self._choices_ahead(cheapest, loads, ranges_ahead, ranges, choice)
            targets_ahead = cheapest + loads @ self._by_load.T + choices @ self._gains.T
            parts.append(np.diff(np.hstack([choices - choice, loads]), axis=0, prepend=0.0).ravel())
        reached, ranges_ahead = targets_ahead[:, self._variables], self._problem.with_margins(ranges_ahead)
        widened = np.array([np.minimum(ranges_ahead[:, 0], reached), np.maximum(ranges_ahead[:, 1], reached)])
        soft = np.broadcast_to(widened[..., self._soft], (2, self._knots, len(self._soft)))
        return Reference(np.concatenate(parts), errors, soft)

    def _outlines(self) -> Array:
        """Return ranges that are infinite, and single values, where those of the goals are."""
        outlines = [
            (0.0, 0.0) if k not in self._soft else (-1.0 if lower else -math.inf, 1.0 if upper else math.inf)
            for k, (lower, upper) in enumerate(self._ends)
        ]
        return np.transpose(outlines)

    def _wanted(self, t: float) -> Array:
        """Return each goal's range in the plant's units. Those of the set points are left infinite."""
        wanted = np.repeat([[-math.inf], [math.inf]], len(self._goals), axis=1)
        for side, k, read in self._readers:
            wanted[side, k] = read(t)
            if not math.isfinite(wanted[side, k]):
                raise NotSolved(f"{self._goals[k]} is not finite")
        for k in np.flatnonzero(wanted[0] > wanted[1]).tolist():
            lower, upper = wanted[:, k]
            raise UsageError(f"the lower end of {self._goals[k]}, {lower:g}, is above its upper end, {upper:g}")
        return wanted

    def _range_changes(self, future: Future, t: float) -> Array:
        """Return the foreseen changes by knot, side and goal."""
        changes = np.zeros((self._knots, 2, len(self._goals)))
        for side, k, _ in self._readers:
            changes[:, side, k] = future.goal(self._goals[k].name, self._ends[k][side], t)
        changes[..., self._setpoints] = future.setpoints(t)[:, None, self._setpoint_places]
        return changes

    def _choices_ahead(self, cheapest: Array, loads: Array, ahead: Array, ranges: Array, choice: Array) -> Array:
        choices, last = [], np.zeros(loads.shape[1])
        for load, coming in zip(loads, ahead, strict=True):
            if not (np.array_equal(load, last) and np.array_equal(coming, ranges)):
                choice = self._problem.choice(cheapest + self._by_load @ load, self._input_limits, coming)
            choices.append(choice)
            last, ranges = load, coming
        return np.array(choices)

    def _record(self, t: float, wanted: Array, ranges: Array, targets: Array) -> None:
        m = len(self._loop.manipulated)
        reached = np.append(targets[-m:], targets[self._variables])
        allowed = reached.clip(*np.hstack([self._input_limits, ranges]))
        given_up = (np.abs(reached - allowed) > _GIVEN_UP) & self._counted
        values = self._origin + self._scales * targets
        self.recorded = [*(wanted[end] for end in self._zone_ends), *values.tolist(), int(given_up.sum())]
        self._samples_given_up += given_up
        for k in np.flatnonzero(given_up & (self._samples_given_up == _SAMPLES_BEFORE_WARNING)):
            if k < m:
                message = (
                    f"At t = {t:.9g} s the MPC cannot bring the plant to rest: that would take "
                    f"{self._loop.manipulated[k]} = {values[k - m]:.6g}, which is beyond its limits."
                )
            else:
                place = self._variables[k - m]
                found, nearest = self._origin[place] + self._scales[place] * np.array([reached[k], allowed[k]])
                found *= abs(found) > _GIVEN_UP * self._scales[place]  # and not the rounding error of 0
                message = (
                    f"At t = {t:.9g} s the MPC has given up {self._goals[k - m]}: it steers to {found + 0.0:.6g} and "
                    f"not to {nearest:.6g}, the best that the inputs' limits and the goals of equal or higher priority "
                    "allow."
                )
            # `warn` would hide the same words in a later run.
            warnings.warn_explicit(message, ModelWarning, __file__, 0, __name__)


def soft_goals(loop: Loop, settings: Settings) -> list[Goal]:
    """Return the goals that the plan keeps as soft limits, in the planner's order."""
    zones = settings.objectives.zones if settings.objectives else {}
    limited = [Goal(name, "limits") for name in loop.outputs if name in loop.output_limits]
    return [*limited, *(Goal(name, "zone") for name in zones)]


def _ends(goal: Goal, loop: Loop, objectives: Objectives) -> tuple[Signal | None, ...]:
    """Return the signals of a goal's lower and upper end. A set point has none here, since the loop reads it."""
    if goal.kind == "limits":
        return tuple(as_signal(end) if math.isfinite(end) else None for end in loop.output_limits[goal.name])
    if goal.kind == "resting value":
        return (objectives.resting_values[goal.name],) * 2
    return objectives.zones[goal.name] if goal.kind == "zone" else (None, None)
