"""The matrices of a linear system: their checks, their discretisation and their frequency response."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyfmi_ctl.core.arrays import Array, Flags
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.parameters import finite_number

Complex = NDArray[np.complex128]

MOST_DENSE_UNKNOWNS = 100  # beyond that, the Jacobians of a plant are sparse
MANY_STATES = 150  # as a long dead time gives
_MOST_DENSE_STATES, _MOST_ENTRIES_A_STATE = 500, 20
_SPARSE = 0.1  # the share of entries that are not 0


class Matrices(NamedTuple):
    """x' = a x + b u and y = c x + d u."""

    a: Array
    b: Array
    c: Array
    d: Array


def or_one(sizes: Array) -> Array:
    """Replace each size that is not positive by 1, so that it can divide."""
    return np.where(sizes > 0, sizes, 1.0)


def closure(links: Flags, marked: Flags) -> Flags:
    """Mark all that is reached from what is marked. A link leads from its row to its column."""
    new = marked
    while new.any():
        new = np.asarray(links[new].any(axis=0)) & ~marked
        marked = marked | new
    return marked


def zero_order_hold(rates: Array, time: float | Array) -> Array:
    """Discretise `x' = rates @ (x, u)`: return the square matrix that takes (x, u) through a time with u held.

    `rates` is [A B]. An array of times gives a matrix for each.
    """
    from scipy.linalg import expm

    square = np.zeros((rates.shape[1],) * 2)
    square[: len(rates)] = rates
    if np.ndim(time) == 0 and needs_sparse_methods(square):
        from pyfmi_ctl.analysis.sparse_systems import exponential

        if (held := exponential(time * square)) is not None:
            return held
    return np.asarray(expm(np.multiply.outer(time, square)))


def matrix(name: str, value: Any, shape: tuple[int, int] | None = None) -> Array:
    """Return a value as a real, finite matrix. A vector may stand for a single row or column."""
    try:
        array = np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise UsageError(f"{name} must be a matrix of real numbers, not {value!r:.80}.") from None
    if not np.isfinite(array).all():
        raise UsageError(f"{name} must be finite.")
    if shape and array.ndim < 2 and min(shape) <= 1 and array.size == shape[0] * shape[1]:
        array = array.reshape(shape)
    array = np.atleast_2d(array)
    if array.ndim > 2 or (shape and array.shape != shape):
        wanted = f"{shape[0]} by {shape[1]}" if shape else "a matrix"
        raise UsageError(f"{name} must be {wanted}, but is {' by '.join(map(str, array.shape))}.")
    return array


def matrices_of(system: Any) -> tuple[Matrices, float]:
    """Return the matrices and the sample time, or 0, of a python-control system or a tuple (A, B, C, D[, dt])."""
    if not isinstance(system, tuple | list):
        converted = state_space(system)
        system = converted.A, converted.B, converted.C, converted.D, float(converted.dt or 0)
    if len(system) not in (4, 5):
        raise UsageError(f"A system's matrices are A, B, C and D, but {len(system)} are given.")
    n, m, p = len(matrix("A", system[0])), matrix("B", system[1]).shape[1], len(matrix("C", system[2]))
    d = np.zeros((p, m)) if isinstance(system[3], int | float) and system[3] == 0 else system[3]
    shapes = (n, n), (n, m), (p, n), (p, m)
    dt = finite_number("dt", system[4], positive=True) if len(system) == 5 and system[4] else 0.0
    return Matrices(*map(matrix, "ABCD", (*system[:3], d), shapes)), dt


def strictly_proper(system: Any) -> tuple[Array, Array, Array, float]:
    """Return A, B, C and the sample time of a system, which must have no direct term."""
    (a, b, c, d), dt = matrices_of(system)
    if d.any() or not len(a):
        raise UsageError("The system must have states, and no direct term D.")
    return a, b, c, dt


def instability(poles: NDArray[Any], dt: float) -> Array:
    """Return how far each pole lies beyond the imaginary axis, or the unit circle if there is a sample time."""
    return np.asarray(np.abs(poles) - 1 if dt else poles.real)


def complex_frequencies(frequencies: ArrayLike, dt: float) -> Complex:
    """Return s, or z if there is a sample time, for frequencies in rad/s."""
    s = 1j * matrix("frequencies", frequencies).ravel()
    return np.asarray(np.exp(s * dt) if dt else s)


def is_large_and_sparse(a: Array) -> bool:
    return len(a) > MANY_STATES and bool(np.count_nonzero(a) < _SPARSE * a.size)


def needs_sparse_methods(a: Array) -> bool:
    """Whether a dense factorisation would take much longer than many sparse ones."""
    return len(a) > _MOST_DENSE_STATES and bool(np.count_nonzero(a) < _MOST_ENTRIES_A_STATE * len(a))


def sparse_if_large(a: Array) -> Any:
    """Return the matrix in the form that multiplies faster."""
    if not is_large_and_sparse(a):
        return a
    from scipy import sparse

    return sparse.csr_array(a)


def product(left: Array, right: Array) -> Array:
    """Return `left @ right`, fast also where one of them is large and nearly empty, as an identity is."""
    from scipy import sparse

    if min(*left.shape, *right.shape) > _MOST_DENSE_STATES:
        if np.count_nonzero(left) < _MOST_ENTRIES_A_STATE * len(left):
            return np.asarray(sparse.csr_array(left) @ right)
        if np.count_nonzero(right) < _MOST_ENTRIES_A_STATE * len(right):
            return np.asarray(left @ sparse.csr_array(right))
    return left @ right


def frequency_response(a: Array, b: Array, c: Array, points: Complex) -> Complex:
    """Return C (s I - A)^-1 B by point, output and input. One Schur form serves all points."""
    from scipy import linalg

    if is_large_and_sparse(a) and np.allclose(np.abs(points), 1):
        from pyfmi_ctl.analysis.shift_registers import register_response

        with suppress(np.linalg.LinAlgError):  # at a pole
            if (response := register_response(a, b, c, points)) is not None:
                return response
    if needs_sparse_methods(a):
        from pyfmi_ctl.analysis import sparse_systems

        with suppress(np.linalg.LinAlgError):
            return sparse_systems.frequency_response(a, b, c, points)
    triangle, basis = linalg.rsf2csf(*linalg.schur(a))
    left, right, poles = c @ basis, basis.conj().T @ b, triangle.diagonal().copy()
    values = []
    try:
        for s in points:
            np.fill_diagonal(triangle, poles - s)
            values.append(-left @ linalg.solve_triangular(triangle, right, check_finite=False))
    except np.linalg.LinAlgError:
        raise UsageError("One of the frequencies is a pole, where the response is infinite.") from None
    return np.reshape(values, (len(points), len(c), b.shape[1]))


def state_space(system: Any) -> Any:
    import control

    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise UsageError(
            f"The system must be a StateSpace or a TransferFunction of python-control, not {system!r:.80}."
        )
    try:
        converted = control.ss(system)
    except (ValueError, NotImplementedError) as error:
        raise UsageError(f"The system has no state-space form: {str(error).rstrip('.')}.") from error
    if not all(np.isfinite(one).all() for one in (converted.A, converted.B, converted.C, converted.D)):
        raise UsageError("The system's matrices must be finite.")
    return converted
