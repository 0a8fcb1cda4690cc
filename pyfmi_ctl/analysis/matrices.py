"""The matrices of a linear system, from whatever form it is given in."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyfmi_ctl.analysis.equations import Array
from pyfmi_ctl.analysis.linear import Matrices
from pyfmi_ctl.errors import UsageError


def matrix(name: str, value: Any, shape: tuple[int, int] | None = None) -> Array:
    """Checked to be real and finite. A vector may stand for a single row or column."""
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
    """Of a python-control system or a tuple (A, B, C, D), with the sample time, which is 0 for a continuous one."""
    dt = 0.0
    if not isinstance(system, tuple | list):
        converted = state_space(system)
        system, dt = (converted.A, converted.B, converted.C, converted.D), float(converted.dt or 0)
    if len(system) != 4:
        raise UsageError(f"A system's matrices are A, B, C and D, but {len(system)} are given.")
    n, m, p = len(matrix("A", system[0])), matrix("B", system[1]).shape[1], len(matrix("C", system[2]))
    d = np.zeros((p, m)) if isinstance(system[3], int | float) and system[3] == 0 else system[3]
    shapes = (n, n), (n, m), (p, n), (p, m)
    return Matrices(*map(matrix, "ABCD", (*system[:3], d), shapes)), dt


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
