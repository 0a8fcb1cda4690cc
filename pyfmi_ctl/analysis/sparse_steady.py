"""The search for the steady state of a large plant."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from pyfmi_ctl.analysis.equations import Equations
from pyfmi_ctl.analysis.newton_steps import NewtonSteps
from pyfmi_ctl.analysis.steady_solver import TOLERANCE, SteadyProblem
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError
from pyfmi_ctl.fmu.sparse_jacobian import SparseJacobian
from pyfmi_ctl.fmu.stepper import FmuError, FmuLost

# Newton steps, as shares of the scales. Noise in the equations may keep them from getting below the first.
_NEAR, _NEAR_IN_NOISE = 1e-6, 1e-4
_MOST_ITERATIONS, _LEAST_DAMPING = 80, 1e-3
_MOST_EULER_STEPS = 200
_STIFF = 1e4  # an Euler step that is so many of the fastest time constants shows their rounding in a total


class SparseSteadyProblem(SteadyProblem):
    """Takes damped Newton steps, and where those fail, implicit Euler steps that follow the plant for a while.

    Both keep the totals by themselves. With fine cells a small residual proves little, since it is beside the large
    terms between neighbours, so a point counts only if its Newton step is small too.
    """

    def __init__(self, equations: Equations, wanted: Mapping[str, float], free: Sequence[str]) -> None:
        super().__init__(equations, wanted, free)
        count = len(self._unknowns)
        self._is_dynamic = np.arange(count) < count - len(free)
        self._last_steps: tuple[Array, NewtonSteps] | None = None

    def solve(self, states: Array) -> None:
        try:
            with np.errstate(all="ignore"):  # a trial that overflows is rejected
                super().solve(states)
        except np.linalg.LinAlgError:
            raise AnalysisError("The Jacobian of its equations is singular") from None

    def _hold_totals(self, guess: Array) -> None:
        pass

    def _root_within_ranges(self, guess: Array) -> Array:
        # Clipping the guess would change its totals.
        return self._root(guess, np.array([np.minimum(self._ranges[0], guess), np.maximum(self._ranges[1], guess)]))

    def _root(self, guess: Array, bounds: Array) -> Array:
        point, is_near = self._by_newton(guess, bounds)
        if not is_near:
            point, is_near = self._by_newton(self._by_euler(guess, bounds), bounds)
        steps = self._steps_at(point)
        if is_near:
            point = self._refined(point, self._scales(point), 1 / steps.terms)
        residual = self._residual(point)
        errors = residual / steps.terms
        if is_near and np.abs(errors).max() <= TOLERANCE:
            # A total that drifts does so in all of its cells, by too little to show in any one.
            if abs(errors[steps.is_conserved].sum()) <= TOLERANCE:
                return point
            self.has_seen_drift = True
        raise self._failure(np.abs(errors), residual)

    def _by_newton(self, point: Array, bounds: Array) -> tuple[Array, bool]:
        """Return where the steps end, and whether they have become small. Each must make the next one shorter."""
        residual, damping = self._residual(point), 1.0
        for _ in range(_MOST_ITERATIONS):
            steps, scales = self._steps_at(point), self._scales(point)
            step = steps(residual)
            if (size := np.abs(step / scales).max()) <= _NEAR:
                return point, True
            length = np.linalg.norm(step / scales)
            while (reached := self._tried(point + damping * step, bounds)) is None or not (
                np.linalg.norm(steps(reached) / scales) <= (1 - damping / 4) * length
            ):
                if (damping := damping / 3) < _LEAST_DAMPING:
                    return point, bool(size <= _NEAR_IN_NOISE)
            point, residual, damping = point + damping * step, reached, min(3 * damping, 1.0)
        return point, False

    def _by_euler(self, point: Array, bounds: Array) -> Array:
        """Follow the plant with its inputs held, in steps as long as its linear model holds, until it hardly moves."""
        moving, has_totals = self._is_dynamic, self._steps_at(point).is_conserved.any()
        residual, jacobian, before = self._residual(point)[moving], None, 0.0
        time = 0.1 / max(np.abs(residual / self._scales(point)[moving]).max(), 1e-300)
        with suppress(np.linalg.LinAlgError):
            for _ in range(_MOST_EULER_STEPS):
                jacobian, scales = jacobian or self._sparse_jacobian(point).keeping(moving), self._scales(point)[moving]
                factors, trial = jacobian.factorised(np.full(len(scales), 1 / time), scales), point.copy()
                step = factors.solve(residual)
                if has_totals and time * np.max(jacobian.term_sizes(scales) / scales) > _STIFF:
                    step = NewtonSteps(jacobian, scales).without_change_of_totals(step)
                trial[moving] += step
                length, reached = float(np.linalg.norm(step / scales)), self._tried(trial, bounds)
                miss = (
                    np.inf if reached is None else np.linalg.norm(factors.solve(reached[moving] - step / time) / scales)
                )
                if reached is None or not miss <= length / 2:
                    if length < _NEAR:
                        break
                    time, before = time / 4, 0.0
                    continue
                point, residual, jacobian = trial, reached[moving], None
                if length <= min(before / 4, _NEAR_IN_NOISE):
                    break
                time, before = time * (8 if miss < length / 20 else 2), length
        return point

    def _tried(self, point: Array, bounds: Array) -> Array | None:
        """Return the residual, or None if the point is out of bounds or the model refuses it."""
        if not np.all(np.abs(point - np.clip(point, *bounds)) <= TOLERANCE * self._scales(point)):
            return None
        try:
            residual = self._residual(point)
        except FmuLost:
            raise
        except FmuError as error:
            self._refusal = f". The search was held back by: {error}"
            return None
        return residual if np.isfinite(residual).all() else None

    def _newton_step(self, point: Array, residual: Array, scales: Array, weights: Array) -> Array:
        return self._steps_at(point)(residual / weights) / scales

    def _steps_at(self, point: Array) -> NewtonSteps:
        """The last factors serve as long as each unknown is within a tiny share of its value there."""
        if not (self._last_steps and np.allclose(point, self._last_steps[0], rtol=_NEAR, atol=0)):
            self._last_steps = point, NewtonSteps(self._sparse_jacobian(point), self._scales(point))
        return self._last_steps[1]

    def _sparse_jacobian(self, point: Array) -> SparseJacobian:
        self._move_to(point)
        return self._equations.sparse_jacobian(self._residuals, self._unknowns).plus(self._delayed, self._delayed, -1.0)
