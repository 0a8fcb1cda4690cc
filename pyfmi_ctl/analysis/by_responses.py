"""Linearisation from step responses, for a plant whose Jacobian is missing or does not tell all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from pyfmi_ctl.analysis.delayed import LinearModel
from pyfmi_ctl.analysis.equations import has_equations
from pyfmi_ctl.analysis.hidden_memory import has_hidden_memory, has_openmodelica_pipe
from pyfmi_ctl.analysis.matrices import needs_sparse_methods, zero_order_hold
from pyfmi_ctl.analysis.responses import input_size, step_response, trial
from pyfmi_ctl.analysis.steady import OperatingPoint
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError, UsageError, warn
from pyfmi_ctl.fmu.plant import Plant, with_settings

_TOLERANCE = 0.01
_OTHER_GAIN = 0.05  # more than a coarse solver's error
_COMPARED_TIMES = 20


class StepTest:
    """The unit step responses of a plant, which start once it has `settled`, or else at its initial state."""

    def __init__(
        self, plant: Plant, values: Mapping[str, float], settled: bool, inputs: Sequence[str], outputs: Sequence[str]
    ) -> None:
        if not inputs or not outputs:
            raise AnalysisError("Step responses need a Real input and a Real output")
        self._plant = plant
        self._responses = [step_response(plant, values, settled, name, outputs) for name in inputs]
        self._sizes = [input_size(plant, name, values.get(name, plant.inputs[name].start or 0.0)) for name in inputs]

    def matches(self, model: LinearModel) -> bool:
        return all(error.max() <= _TOLERANCE for error in self._errors(model))

    def has_other_gains(self, model: LinearModel) -> bool:
        return any(error[-1] > _OTHER_GAIN for error in self._errors(model))

    def shows_dead_time(self) -> bool:
        return bool(len(self._fit[0].delays))

    def fitted(self) -> LinearModel:
        model, error = self._fit
        if error > _TOLERANCE:
            warn(f"The linear model of {self._plant.name} misses its step responses by up to {100 * error:.2g} %.")
        return model

    @cached_property
    def _fit(self) -> tuple[LinearModel, float]:
        from pyfmi_ctl.analysis.fitted import fitted

        return fitted(self._responses, self._sizes, has_hidden_memory(self._plant))

    def _errors(self, model: LinearModel) -> list[Array]:
        """Return for each input the model's errors at some times, as shares of the responses' peaks."""
        a, b, c, d = model.pade()
        errors = []
        for column, (times, changes) in enumerate(self._responses):
            places = np.linspace(0, len(times) - 1, _COMPARED_TIMES).astype(int)
            with np.errstate(all="ignore"):
                expected = _step_states(a, b[:, column], times[places]) @ c.T + d[:, column]
                shares = np.abs(expected - changes[places]) / (np.abs(changes).max(axis=0) + 1e-9 / _TOLERANCE)
            errors.append(np.nan_to_num(shares, nan=np.inf).max(axis=1))
        return errors


def _step_states(a: Array, drive: Array, times: Array) -> Array:
    if needs_sparse_methods(a):
        from pyfmi_ctl.analysis.sparse_systems import step_states

        return step_states(a, drive, times)
    return zero_order_hold(np.column_stack([a, drive]), times)[:, :-1, -1]


def settling_at(plant: Plant, point: OperatingPoint, inputs: Mapping[str, float]) -> Plant:
    """Return the plant started so that it settles at the point, since a run cannot set its states."""
    states = {} if has_openmodelica_pipe(plant) else point.states
    with suppress(UsageError):
        plant = with_settings(plant, states, check_limits=False)
    with trial(plant, inputs) as run:
        run.settle()
        for name, wanted in {**states, **point.outputs}.items():
            (found,) = run.stepper.get([name])
            if abs(found - wanted) > _TOLERANCE * max(abs(wanted), plant.variables[name].nominal or 1e-3):
                cause = "It" if has_equations(plant) else "It has Co-Simulation alone, and"
                raise AnalysisError(f"{cause} settles at {name} = {found:g}, not {wanted:g}")
    return plant
