"""The LAPACK routines behind Modelica.Math.Matrices, for values that are known at export. SciPy has them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyfmi_ctl.modelica.evaluation.arrays import Value

# The result, and the new values of the arguments by their position in the Fortran call.
_Outcome = tuple[None, dict[int, Value]]


def _routine(name: str) -> Any:
    from scipy.linalg import lapack

    return getattr(lapack, name)


def _numbers(array: Value, kind: type = float) -> Any:
    return np.array(array, dtype=kind)


def _changed(values: dict[int, Any], like: dict[int, Value] | None = None) -> _Outcome:
    shapes = {position: value.shape for position, value in (like or {}).items()}
    return None, {
        position: np.reshape(value, shapes.get(position, value.shape)).astype(object) if np.ndim(value) else int(value)
        for position, value in values.items()
    }


def _columns(b: Value) -> Any:
    return _numbers(b).reshape(len(b), -1)


def _dgesv(_n: int, _count: int, a: Value, _lda: int, _pivots: Value, b: Value, *_: Any) -> _Outcome:
    lu, pivots, x, info = _routine("dgesv")(_numbers(a), _columns(b))
    return _changed({2: lu, 4: pivots + 1, 5: x, 7: info}, {5: b})


def _dgetrf(_m: int, _n: int, a: Value, *_: Any) -> _Outcome:
    lu, pivots, info = _routine("dgetrf")(_numbers(a))
    return _changed({2: lu, 4: pivots + 1, 5: info})


def _dgetrs(trans: str, _n: int, _count: int, lu: Value, _lda: int, pivots: Value, b: Value, *_: Any) -> _Outcome:
    x, info = _routine("dgetrs")(_numbers(lu), _numbers(pivots, int) - 1, _columns(b), trans=int(trans != "N"))
    return _changed({6: x, 8: info}, {6: b})


def _dgetri(_n: int, lu: Value, _lda: int, pivots: Value, *_: Any) -> _Outcome:
    inverse, info = _routine("dgetri")(_numbers(lu), _numbers(pivots, int) - 1)
    return _changed({1: inverse, 6: info})


def _dgelsy(
    _m: int, n: int, _count: int, a: Value, _lda: int, b: Value, _ldb: int, _pivots: Value, rcond: float, *_: Any
) -> _Outcome:
    work = 4 * (a.size + b.size) + 64
    _, x, _, rank, info = _routine("dgelsy")(_numbers(a), _columns(b), np.zeros(n, dtype=np.int32), rcond, work)
    return _changed({5: x, 9: rank, 12: info}, {5: b})


def _dgeev(left: str, right: str, _n: int, a: Value, *_: Any) -> _Outcome:
    real, imaginary, vl, vr, info = _routine("dgeev")(_numbers(a), int(left == "V"), int(right == "V"))
    vectors = {position: found for position, found, job in ((7, vl, left), (9, vr, right)) if job == "V"}
    return _changed({5: real, 6: imaginary, 13: info} | vectors)


ROUTINES: dict[str, Callable[..., _Outcome]] = {
    "dgesv": _dgesv,
    "dgetrf": _dgetrf,
    "dgetrs": _dgetrs,
    "dgetri": _dgetri,
    "dgelsy": _dgelsy,
    "dgeev": _dgeev,
}
# The runtime has C for the others.
AT_EXPORT_ONLY = ("dgelsy", "dgeev")
