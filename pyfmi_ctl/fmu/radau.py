"""SciPy's Radau IIA as a `Solver`."""

from __future__ import annotations

import math
from ctypes import c_double, c_void_p
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import integrate

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.fmu.solver import Function, SolverFailure

if TYPE_CHECKING:
    from pyfmi_ctl.fmu.state_jacobian import StateJacobian


class Radau:
    name, starts_at_first_order = "Radau's method", False

    def __init__(
        self,
        size: int,
        derivatives: Function,
        indicator_count: int,
        indicators: Function,
        jacobian: StateJacobian | None,
    ) -> None:
        self.states, self._jacobian = (c_double * size)(), jacobian
        self._derivatives, self._indicators, self._indicator_count = derivatives, indicators, indicator_count
        self._method: Any = None
        self._step = math.inf

    def is_starting(self) -> bool:
        return False

    def set_tolerances(self, relative: float, absolute: Array) -> None:
        self._relative, self._absolute = max(relative, 1e-13), absolute.copy()
        if self._method is not None:
            self._method.atol = self._absolute

    def restart(self, time: float) -> None:
        self._time, self._method = time, None

    def stop_at(self, time: float, longest_step: float) -> None:
        self._stop, self._longest, self._method = time, longest_step or math.inf, None

    def step(self) -> tuple[float, bool]:
        if self._method is None:
            room = self._stop - self._time
            self._method = integrate.Radau(
                lambda t, x: _values(self._derivatives, t, x, len(x)),
                self._time,
                np.array(self.states),
                self._stop,
                max_step=self._longest,
                rtol=self._relative,
                atol=self._absolute,
                jac=self._jacobian and self._sparse_jacobian,
                first_step=min(self._step, room) if self._step < math.inf else 1e-6 * room,
            )
            self._signs = self._signs_at(self._time, self._method.y)
        try:
            with np.errstate(all="ignore"):
                failure = self._method.step()
        except ValueError:
            failure = "The derivatives are not finite"
        if failure:
            raise SolverFailure(failure.rstrip("."))
        before, after, states, self._step = self._time, self._method.t, self._method.y, self._method.h_abs
        if crossed := self._signs_at(after, states) != self._signs:
            interpolant, self._method = self._method.dense_output(), None
            while after - before > 100 * math.ulp(max(abs(after), self._step)):
                middle = (before + after) / 2
                before, after = (
                    (middle, after) if self._signs_at(middle, interpolant(middle)) == self._signs else (before, middle)
                )
            states = interpolant(after)
        self._time, self.states[:] = after, states.tolist()
        return after, crossed

    def _sparse_jacobian(self, time: float, states: Array) -> Any:
        assert self._jacobian
        scales, step = np.abs(states) + self._absolute / self._relative, self._step if self._step < math.inf else 0.0
        if (found := self._jacobian.by_differences(time, np.ascontiguousarray(states), scales, step)) is None:
            raise SolverFailure("The derivatives are not finite")
        return found.direct

    def _signs_at(self, time: float, states: Array) -> list[bool]:
        count = self._indicator_count
        return list(_values(self._indicators, time, states, count) > 0) if count else []

    def close(self) -> None:
        pass


def _values(function: Function, time: float, states: Array, count: int) -> Array:
    states, result = np.ascontiguousarray(states, dtype=float), np.empty(count)
    if function(time, c_void_p(states.ctypes.data), c_void_p(result.ctypes.data)):
        result[:] = math.nan
    return result
