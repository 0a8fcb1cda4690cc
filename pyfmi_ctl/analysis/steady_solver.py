"""The numerical search for a steady state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from pyfmi_ctl.analysis.cut_delays import travel_states
from pyfmi_ctl.analysis.equations import Equations
from pyfmi_ctl.analysis.matrices import or_one
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError
from pyfmi_ctl.fmu.stepper import FmuError

# Each equation is divided by the size of its terms, and must then be this small.
TOLERANCE = 1e-10
# A direction that acts less than this on the equations is left as the guess has it.
_RANK_LIMIT = 1e-14
_CONSERVED = 1e-13  # a sum of rates that is this share of its terms is nothing but their rounding
_MOST_REFINEMENTS = 60


class SteadyProblem:
    """Solves for the states and the `free` inputs at which the derivatives vanish and `wanted` is met.

    A total that the equations conserve, such as the mass in a batch, keeps the value that it has in the guess.
    So does the distance that the fluid in a pipe has moved. Each delay's output is an unknown, and equals its input.
    """

    has_seen_drift = False  # at a point whose residuals alone would pass for a steady state

    def __init__(self, equations: Equations, wanted: Mapping[str, float], free: Sequence[str]) -> None:
        self._equations, delays, travelling = equations, equations.delays, travel_states(equations)
        self._resting = np.array([k for k, name in enumerate(equations.states) if name not in travelling], int)
        self._states, states = np.zeros(len(equations.states)), [equations.states[k] for k in self._resting]
        self._free = [*(delay.output for delay in delays), *free]
        self._first_free = [*equations.values(self._free[: len(delays)])]
        self._first_free += [equations.plant.inputs[name].start or 0.0 for name in free]
        self._unknowns = [*states, *self._free]
        self._residuals = [*(equations.derivatives[k] for k in self._resting), *(one.input for one in delays), *wanted]
        self._targets = np.array([0.0] * (len(states) + len(delays)) + list(wanted.values()))
        self._delayed = np.arange(len(delays)) + len(states)  # the places of the delays, in both lists
        self._refusal = ""
        self._guess, self._totals = np.zeros(len(self._unknowns)), np.zeros((0, len(self._unknowns)))
        variables = equations.plant.variables
        self._nominals = np.array([variables[name].nominal or 1.0 for name in self._unknowns])
        self._unbounded = np.tile([[-np.inf], [np.inf]], len(self._unknowns))
        self._ranges = self._unbounded.copy()
        limits = [variables[name].limits for name in states]
        self._ranges[:, : len(states)] = np.reshape(limits, (-1, 2)).T

    def solve(self, states: Array) -> None:
        """Search from these states, and leave the equations at the steady state."""
        self._states, guess = states.copy(), np.array([*states[self._resting], *self._first_free])
        self._hold_totals(guess)
        point = self._root(guess, self._unbounded)
        if violation := self._range_violation(point):
            try:
                point = self._root_within_ranges(guess)
            except (FmuError, AnalysisError):
                raise AnalysisError(violation) from None
            if self._range_violation(point):
                raise AnalysisError(violation)
        self._move_to(np.clip(point, *self._ranges))

    def _root_within_ranges(self, guess: Array) -> Array:
        return self._root(np.clip(guess, *self._ranges), self._ranges)

    def _hold_totals(self, guess: Array) -> None:
        self._totals = np.zeros((0, len(guess)))
        self._totals, self._guess = self._conserved(guess), guess

    def _conserved(self, guess: Array) -> Array:
        """Find the conservation laws: the rows w for which w x' is 0 around the guess and around another point."""
        from scipy.linalg import lapack, svd

        count, scales = len(self._resting), self._scales(guess)
        if not count:
            return self._totals
        jacobian = self._jacobian(guess)[:count] * scales
        square = jacobian[:, :count] / np.maximum(np.abs(jacobian).max(axis=1, keepdims=True), 1e-300)
        if lapack.dgecon(lapack.dgetrf(square)[0], np.abs(square).sum(axis=0).max())[0] > _CONSERVED:
            return self._totals
        parts = [jacobian, self._residual(guess)[:count, None]]
        other = np.clip(guess + 0.01 * scales * np.random.default_rng(0).uniform(0.5, 1, len(guess)), *self._ranges)
        try:
            parts += [self._jacobian(other)[:count] * scales, self._residual(other)[:count, None]]
        except FmuError:
            return self._totals
        terms = np.hstack(parts)
        sizes = or_one(np.abs(terms).max(axis=1, keepdims=True))
        vectors, values, _ = svd(terms / sizes, full_matrices=False)
        weights = np.where(np.abs(vectors) > _CONSERVED, vectors, 0.0)[:, values < _CONSERVED] / sizes
        return np.pad(weights.T, ((0, 0), (0, len(self._free))))

    def _range_violation(self, point: Array) -> str:
        """Return a message if a state is outside its range, or else an empty string."""
        beyond = np.abs(point - np.clip(point, *self._ranges)) > TOLERANCE * self._scales(point)
        if not beyond.any():
            return ""
        at = int(beyond.argmax())
        lower, upper = self._ranges[:, at]
        return f"The equations hold at {self._unknowns[at]} = {point[at]:g}, outside its range {lower:g} to {upper:g}"

    def _scales(self, point: Array) -> Array:
        return np.asarray(np.maximum(np.abs(point), self._nominals))

    def _root(self, guess: Array, bounds: Array) -> Array:
        # The scales come from the point in hand, so a solution far from the guess is judged by its own.
        first_weights = np.ones(0)
        for searches_left in (3, 2, 1, 0):
            scales = self._scales(guess)
            weights = 1 / or_one(np.abs(self._jacobian(guess)) @ scales)
            residual = self._residual(guess)
            errors = np.abs(residual) * weights
            if np.all(errors <= TOLERANCE):
                return self._refined(guess, scales, weights)
            # Where the terms vanish together at the root, as when a reaction runs out, the first ones must judge.
            first_weights = weights if searches_left == 3 else first_weights
            if not searches_left and np.all(np.minimum(errors, np.abs(residual) * first_weights / 1e-10) <= TOLERANCE):
                return guess
            if searches_left:
                guess = self._search(guess, scales, weights, bounds)
        raise self._failure(errors, residual)

    def _failure(self, errors: Array, residual: Array) -> AnalysisError:
        worst = int(errors[: len(self._targets)].argmax())
        value = residual[worst] + self._targets[worst]
        return AnalysisError(f"At the nearest point, {self._residuals[worst]} = {value:g}{self._refusal}")

    def _search(self, guess: Array, scales: Array, weights: Array, bounds: Array) -> Array:
        from scipy.optimize import least_squares

        def residual(point: Array) -> Array:
            try:
                return self._residual(point) * weights
            except FmuError as error:
                self._refusal = f". The search was held back by: {error}"
                return np.full(len(point), np.inf)  # the trust region shrinks

        # The unknowns are the steps plus one, which gives the first trust region the size of the scales.
        with np.errstate(all="ignore"), suppress(ValueError):  # the model refuses the start, moved inside the bounds
            found = least_squares(
                lambda x: residual(guess + (x - 1) * scales),
                np.ones(len(guess)),
                lambda x: self._jacobian(guess + (x - 1) * scales) * weights[:, None] * scales,
                bounds=tuple(1 + (bounds - guess) / scales),
                xtol=1e-14,
                ftol=1e-12,
                gtol=None,
                max_nfev=200,
            )
            return np.asarray(guess + (found.x - 1) * scales)
        return guess

    def _refined(self, point: Array, scales: Array, weights: Array) -> Array:
        """Take Newton steps while they shrink, since a small residual can hide a slow term or a tiny value."""
        accepted, previous = point, np.inf
        with suppress(FmuError):
            for _ in range(_MOST_REFINEMENTS if len(point) else 0):
                residual = self._residual(point) * weights
                if np.all(np.abs(residual) <= TOLERANCE):
                    accepted = point
                step = self._newton_step(point, residual, scales, weights)
                size = np.abs(step).max()
                if size >= previous or np.all(np.abs(step * scales) <= 1e-3 * TOLERANCE * np.abs(point)):
                    break
                point, previous = point + step * scales, size
        return accepted

    def _newton_step(self, point: Array, residual: Array, scales: Array, weights: Array) -> Array:
        """Return the step in scales, for a residual that has its weights."""
        from scipy.linalg import lstsq

        jacobian = self._jacobian(point) * weights[:, None] * scales
        return np.asarray(lstsq(jacobian, -residual, _RANK_LIMIT, lapack_driver="gelsy")[0])

    def _move_to(self, point: Array) -> None:
        count = len(self._resting)
        self._states[self._resting] = point[:count]
        self._equations.move_to(self._states, dict(zip(self._free, point[count:], strict=True)))

    def _residual(self, point: Array) -> Array:
        self._move_to(point)
        residual = self._equations.values(self._residuals) - self._targets
        residual[self._delayed] -= point[self._delayed]
        return np.append(residual, self._totals @ (point - self._guess))

    def _jacobian(self, point: Array) -> Array:
        self._move_to(point)
        jacobian = self._equations.jacobian(self._residuals, self._unknowns)
        jacobian[self._delayed, self._delayed] -= 1
        return np.vstack([jacobian, self._totals])
