"""The states and the unknowns of a model, from one sample to the next."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyfmi_ctl.analysis.equations import Array, require_real
from pyfmi_ctl.analysis.symbolic import Dynamics
from pyfmi_ctl.control.nmpc.calls import NotSolved, require_finite
from pyfmi_ctl.control.nmpc.model import Model, Unknown
from pyfmi_ctl.control.nmpc.radau import Integrator
from pyfmi_ctl.errors import UsageError, unknown_name
from pyfmi_ctl.parameters import by_name, finite_number

# Default standard deviations, as shares of a variable's size.
_NOISE, STATE_NOISE, _INITIAL_ERROR = 1e-3, 1e-4, 1e-2
_OFFSET_GAIN = 0.5


@dataclass(frozen=True)
class Uncertainty:
    """The checked arguments of `ExtendedKalmanFilter` with these names."""

    noise: Mapping[str, float]
    disturbances: Mapping[str, float]
    drifts: Mapping[str, float]
    initial: Mapping[str, float] = field(default_factory=dict)
    initial_errors: Mapping[str, float] = field(default_factory=dict)

    def unknowns(self, source: Dynamics) -> dict[Unknown, float]:
        """What the model must vary, with its drift. A disturbed input has an offset that does not drift."""
        owner, settings = source.plant.name, (*source.inputs, *source.parameters)
        for what, names, known, kind in (
            ("drifts", self.drifts, settings, "input or free parameter"),
            ("disturbances", self.disturbances, (*source.states, *source.inputs), "state or input"),
            ("initial", self.initial, (*source.states, *self.drifts), "state or drift"),
            ("initial_errors", self.initial_errors, (*source.states, *self.drifts), "state or drift"),
        ):
            for name in (name for name in names if name not in known):
                raise unknown_name(kind, name, known, f"{what} has {name}, but {owner}")
            require_real(source.plant, list(names))
        shaken = {Unknown("input", name): 0.0 for name in self.disturbances if name in source.inputs}
        return {Unknown("value", name): drift for name, drift in self.drifts.items()} | shaken


def positive_numbers(values: Any, what: str) -> dict[str, float]:
    return {name: finite_number(f"{name} in {what}", value, True) for name, value in by_name(values, what).items()}


def require_distinct(owner: str, names: Sequence[str]) -> None:
    for name in (name for name in names if names.count(name) > 1):
        raise UsageError(f"{owner}: {name} is named twice.")


class Estimator(ABC):
    """`v` and `c` are the model's arguments at the last sample. The model's first outputs are the measurements.

    `mean` has the scaled states and the unknowns. Offsets have no names among its `names`.
    """

    def __init__(self, model: Model, predicts: bool = True) -> None:
        self.model, self.v, self.c = model, model.start.copy(), model.conditions.copy()
        self.names = [*model.states, *(name if kind == "value" else "" for kind, name in model.unknowns)]
        self.scales = np.concatenate([model.sizes[: len(model.states)], np.ones(len(model.unknowns))])
        self._n, self._known = len(model.states), len(model.inputs)
        self._integrator = Integrator(model) if predicts else None
        self._time: float | None = None

    @property
    def mean(self) -> Array:
        return np.concatenate([self.v[: self._n], self.c[self._known :]])

    @property
    def estimate(self) -> dict[str, float]:
        return {name: value for name, value in zip(self.names, (self.mean * self.scales).tolist(), strict=True) if name}

    def update(self, t: float, y: Array, moves: Sequence[float], inputs: Sequence[float]) -> None:
        """The model's inputs are the `moves`, which were held up to t, and then the `inputs`, which hold from t on."""
        last = self._time
        if last is not None and t < last:
            raise UsageError(f"The time has gone back from {last:g} s to {t:g} s. Call start for a new run.")
        if not np.isfinite([*moves, *inputs]).all():
            raise NotSolved("a measured input is NaN or infinite")
        self._time, self.c[: len(moves)] = t, moves
        prediction = None
        try:
            if self._integrator and last is not None and t > last:
                prediction = self._integrator.advance(last, t - last, self.v, self.c)
        except NotSolved:
            self._restart()  # or one wild measurement could leave an estimate that never gets anywhere
            raise
        finally:
            self.c[len(moves) : self._known] = inputs
            self._correct(t, y, prediction)

    def _restart(self) -> None:
        self.v = self.model.start.copy()
        self.c[self._known :] = self.model.conditions[self._known :]

    @abstractmethod
    def _correct(self, t: float, y: Array, prediction: tuple[Array, Array] | None) -> None:
        """Take in the measurements, and the integrator's result if there is one."""


class MeasuredStates(Estimator):
    """Takes the states as measured. The unknowns, if any, are offsets of their rates and of the other measurements."""

    def __init__(self, model: Model) -> None:
        super().__init__(model, predicts=bool(model.unknowns))
        self._states = [model.output_names.index(name) for name in model.states]
        self._others = [model.output_names.index(name) for kind, name in model.unknowns if kind == "output"]

    def _correct(self, t: float, y: Array, prediction: tuple[Array, Array] | None) -> None:
        model, n, offsets = self.model, self._n, self.c[self._known :]
        if not np.isfinite(y).all():
            self.v = prediction[0] if prediction else self.v
            raise NotSolved("a measurement is NaN or infinite")
        sizes = model.sizes[:n]
        states = y[self._states] / sizes
        if prediction:
            predicted, slopes = prediction
            explained = np.linalg.lstsq(slopes[:, n : 2 * n] * sizes, states - predicted[:n])[0]
            offsets[:n] += _OFFSET_GAIN * sizes * explained
        self.v[:n] = states
        self.v = model.consistent(t, self.v, self.c)
        if self._others:
            surprise = y[self._others] - model.evaluate(t, self.v, self.c)[0][len(self.v) :][self._others]
            require_finite(surprise)
            offsets[n:] += _OFFSET_GAIN * surprise


class Filter(Estimator):
    """The extended Kalman filter of the scaled states and the unknowns, whose `drifts` are in the model's order."""

    def __init__(self, model: Model, measured: int, uncertainty: Uncertainty, drifts: Sequence[float]) -> None:
        super().__init__(model)
        n, known, sizes = self._n, self._known, model.sizes[: self._n]
        measures, shaken = model.output_names[:measured], uncertainty.disturbances
        outputs = zip(measures, model.at_start()[0], strict=False)
        self._noise = np.array([uncertainty.noise.get(name, _NOISE * model.size_of(name, y)) for name, y in outputs])
        states = list(zip(model.states, sizes, strict=True))
        default = 0.0 if shaken else STATE_NOISE
        self._steps = np.array([*(shaken.get(name, default * size) / size for name, size in states), *drifts])
        self._shakes = np.array([shaken.get(name, 0.0) * (kind == "input") for kind, name in model.unknowns])

        # A state that is measured starts at its measurement, however far that is from the model's start.
        errors = [size * (1.0 if name in measures else _INITIAL_ERROR) for name, size in states]
        errors += [10 * drift for drift in drifts]
        starts = zip(self.names, self.mean * self.scales, strict=True)
        self._set_mean(np.array([uncertainty.initial.get(name, start) for name, start in starts]) / self.scales)
        errors = [uncertainty.initial_errors.get(name, error) for name, error in zip(self.names, errors, strict=True)]
        self.covariance = np.diag((errors / self.scales) ** 2)
        self._first = self.mean, self.covariance
        limits = [model.plant.variables[name].limits if name else (-np.inf, np.inf) for name in self.names]
        self._lower, self._upper = np.array(limits).T / self.scales
        self._columns = np.r_[:n, n + known : n + len(self.c)]

    def _restart(self) -> None:
        super()._restart()
        mean, self.covariance = self._first
        self._set_mean(mean)

    def _set_mean(self, mean: Array) -> None:
        self.v[: self._n], self.c[self._known :] = mean[: self._n], mean[self._n :]

    def _correct(self, t: float, y: Array, prediction: tuple[Array, Array] | None) -> None:
        model, n, covariance = self.model, self._n, self.covariance
        if prediction:
            self.v, slopes = prediction
            transition = np.eye(len(covariance))
            transition[:n] = slopes
            shaken = transition[:n, n:] * self._shakes
            covariance = transition @ covariance @ transition.T + np.diag(self._steps**2)
            covariance[:n, :n] += shaken @ shaken.T
        self.v, self.covariance = model.consistent(t, self.v, self.c), covariance
        expected, linear = model.linearised(t, self.v, self.c)
        seen = np.flatnonzero(np.isfinite(y))
        # In units of the noise, so that measurements of any sizes can stand side by side.
        sensing = linear.outputs[np.ix_(seen, self._columns)] / self._noise[seen, None]
        surprise = (y[seen] - expected[seen]) / self._noise[seen]
        require_finite(sensing, surprise, covariance)
        gain = np.linalg.solve(sensing @ covariance @ sensing.T + np.eye(len(seen)), sensing @ covariance).T
        kept = np.eye(len(covariance)) - gain @ sensing
        covariance = kept @ covariance @ kept.T + gain @ gain.T  # Joseph's form stays positive despite rounding
        self.covariance = (covariance + covariance.T) / 2
        self._set_mean(np.clip(self.mean + gain @ surprise, self._lower, self._upper))
        self.v = model.consistent(t, self.v, self.c)
