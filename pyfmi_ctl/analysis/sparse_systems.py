"""Responses of a linear system that has many states and a sparse matrix A, without a dense factorisation."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial
from scipy import integrate, sparse
from scipy.sparse.linalg import splu

from pyfmi_ctl.analysis.matrices import Complex
from pyfmi_ctl.core.arrays import Array

_PADE = 4, 6  # degrees. The lower numerator damps the fast modes.
_STEP_COUNTS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
_TOLERANCE, _ROUNDING = 1e-12, 2e-15  # the second times the matrix's norm, which a dense exponential loses too
_DENSE_SPEED = 100  # products in a dense multiplication that take as long as one in a sparse solve
_BLOCK = 32  # columns, which stay in the processor's cache
_REDUCING_POINTS = 60


def frequency_response(a: Array, b: Array, c: Array, points: Complex) -> Complex:
    """Return C (s I - A)^-1 B by point, output and input. A point at a pole raises `LinAlgError`."""
    matrix = sparse.csc_array(a)
    return np.reshape([c @ _shifted(matrix, s).solve(b + 0j) for s in points], (len(points), len(c), b.shape[1]))


def dominant_poles(a: Array, b: Array, lowest: float, highest: float) -> Complex:
    """Return the poles of a small model that has the system's response at many frequencies between these two."""
    random, matrix = np.random.default_rng(0), sparse.csc_array(a)
    drive = b / (np.abs(b).max(axis=0) + 1e-300) @ random.uniform(0.5, 1, b.shape[1]) + 0j
    points = np.geomspace(lowest, max(highest, lowest), _REDUCING_POINTS) * (1e-3 + 1j)
    states = np.column_stack([_shifted(matrix, s).solve(drive) for s in points])
    basis = np.linalg.qr(np.hstack([states.real, states.imag]))[0]
    return np.asarray(np.linalg.eigvals(basis.T @ (matrix @ basis)), complex)


def step_states(a: Array, drive: Array, times: Array) -> Array:
    """Return the states of `x' = a x + drive` from rest at each of some rising times, to about five digits."""
    matrix, (distinct, places) = sparse.csc_array(a), np.unique(times, return_inverse=True)
    states = np.full((len(distinct), len(a)), np.nan)  # stays where the system has run away
    sizes = np.abs(_shifted(matrix, (1 + 1j) / times[-1]).solve(drive + 0j))
    options = {"jac": matrix, "rtol": 1e-5, "atol": 1e-6 * sizes + 1e-9 * sizes.max() + 1e-100, "t_eval": distinct}
    run = integrate.solve_ivp(lambda _, x: matrix @ x + drive, (0, times[-1]), 0 * drive, "Radau", **options)
    states[: len(run.t)] = np.transpose(run.y).reshape(-1, len(a))
    return states[places]


def exponential(square: Array) -> Array | None:
    """Return the exponential by a few steps of a Padé approximant, or None if the dense method would be faster."""
    matrix, size = sparse.csc_array(square), len(square)
    norm = float(abs(matrix).sum(axis=0).max())
    if not math.isfinite(norm):
        return None
    dense_work, solve_work = (6 + math.log2(norm + 1)) * size**2 / _DENSE_SPEED, _PADE[1] * (matrix.nnz + size)
    try:
        for count in (count for count in _STEP_COUNTS if count * solve_work < dense_work):
            if _is_enough(matrix, norm, count):
                advance = _steps(matrix, count)
                return np.hstack([advance(np.eye(size, min(_BLOCK, size - k), -k)) for k in range(0, size, _BLOCK)])
    except np.linalg.LinAlgError:
        pass
    return None


def _is_enough(matrix: Any, norm: float, count: int) -> bool:
    """Compare with twice the steps, over shorter times too: a fast oscillation would be damped away by both."""
    probes, share = np.random.default_rng(0).normal(size=(matrix.shape[0], 2)), 1.0
    while share == 1 or share * norm > 1:
        coarse, fine = (_steps(matrix * share, steps)(probes) for steps in (count, 2 * count))
        allowed = _TOLERANCE + _ROUNDING * norm if share == 1 else 1e-6
        if not np.all(np.abs(coarse - fine) <= allowed * (1 + np.abs(fine).max(axis=1, keepdims=True))):
            return False
        share /= 4
    return True


def _steps(matrix: Any, count: int) -> Callable[[Array], Array]:
    parts = [(weight, _shifted(matrix / count, pole)) for weight, pole in _partial_fractions()]

    def advance(columns: Array) -> Array:
        for _ in range(count):
            right = np.asfortranarray(columns, dtype=complex)
            columns = sum(((weight * factors.solve(right)).real for weight, factors in parts), np.zeros(()))
        return columns

    return advance


@cache
def _partial_fractions() -> list[tuple[complex, complex]]:
    """Return the w and p for which the approximant of exp(z) is the real part of the sum of w / (p - z)."""
    above, below = (
        Polynomial([sign**k * math.comb(degree, k) / math.perm(sum(_PADE), k) for k in range(degree + 1)])
        for sign, degree in zip((1, -1), _PADE, strict=True)
    )
    poles = [pole - below(pole) / below.deriv()(pole) for pole in np.asarray(below.roots(), complex) if pole.imag > 0]
    return [(-2 * above(pole) / below.deriv()(pole), pole) for pole in poles]


def _shifted(matrix: Any, s: complex) -> Any:
    """Return the factors of s I - matrix."""
    try:
        return splu(sparse.csc_array(s * sparse.eye_array(matrix.shape[0]) - matrix), relax=1, panel_size=1)
    except RuntimeError:
        raise np.linalg.LinAlgError("Singular matrix") from None
