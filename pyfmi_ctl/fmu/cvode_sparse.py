"""A linear solver for CVODE that factorises with SciPy's SuperLU. FMPy's SUNDIALS has no sparse direct solver."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from ctypes import POINTER, c_double, c_int, c_void_p
from typing import Any

import numpy as np
from fmpy.sundials import libraries

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.fmu.sparse_jacobian import Factors, SparseJacobian

_DIRECT, _TRY_SHORTER_STEP = 0, 1
_TYPE = ctypes.CFUNCTYPE(c_int, c_void_p)
_SOLVE = ctypes.CFUNCTYPE(c_int, *[c_void_p] * 4, c_double)
_LINEAR_SYSTEM = ctypes.CFUNCTYPE(c_int, c_double, *[c_void_p] * 3, c_int, POINTER(c_int), c_double, *[c_void_p] * 4)


class SparseLinearSolver:
    """Solves with `I - gamma J`. `linear_system` is the callback for `CVodeSetLinSysFn`.

    `array` gives the data of one of CVODE's vectors, `scales` the sizes of some states, and `guarded` keeps the
    errors of a callback.
    """

    def __init__(
        self,
        jacobian: Callable[[float, Array, Array, float], SparseJacobian | None],
        array: Callable[[int], Array],
        scales: Callable[[Array], Array],
        guarded: Callable[[Callable[..., int]], Callable[..., int]],
    ) -> None:
        self._evaluate, self._array, self._scales = jacobian, array, scales
        self._jacobian: SparseJacobian | None = None
        self._factors: Factors
        self._order: Any = None
        self.linear_system = _LINEAR_SYSTEM(guarded(self._factorise))
        self._operations = _TYPE(lambda _: _DIRECT), _SOLVE(guarded(self._solve))

    def fill(self, empty: c_void_p) -> None:
        """Put its operations into a solver from `SUNLinSolNewEmpty`, whose second field is their table."""
        has_options = hasattr(libraries.sundials_core, "SUNLinSolSetOptions")  # a newer entry, before that of `solve`
        table = ctypes.cast(empty, POINTER(POINTER(c_void_p)))[1]
        table[0], table[8 + has_options] = (ctypes.cast(one, c_void_p) for one in self._operations)

    def _factorise(
        self, time: float, vector: int, _: int, __: int, may_keep: int, is_new: Any, gamma: float, *___: int
    ) -> int:
        states = self._array(vector)
        scales = self._scales(states)
        is_new[0] = not (may_keep and self._jacobian)
        if is_new[0]:
            self._jacobian, self._order = self._evaluate(time, states, scales, gamma), None
        if self._jacobian is None:
            return _TRY_SHORTER_STEP
        try:
            self._factors = self._jacobian.factorised(np.full(len(states), 1 / gamma), scales, self._order)
        except np.linalg.LinAlgError:
            return _TRY_SHORTER_STEP
        self._gamma, self._order = gamma, self._factors.order
        return 0

    def _solve(self, _: int, __: int, solution: int, right: int, ___: float) -> int:
        np.divide(self._factors.solve(self._array(right)), self._gamma, out=self._array(solution))
        return 0
