"""The CVODE that FMPy ships. FMPy's own class cannot stop at a time, and loses its memory and a callback's errors."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from ctypes import POINTER, byref, c_double, c_int, c_long, c_void_p
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from fmpy.sundials import libraries
from fmpy.sundials.cvode import CV_BDF, CV_ROOT_RETURN
from fmpy.sundials.sundials_types import SUNErrHandlerFn

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.fmu.solver import Function, SolverFailure

if TYPE_CHECKING:
    from pyfmi_ctl.fmu.state_jacobian import StateJacobian

_ONE_STEP = 2
_USUAL_ORDER, _MAX_STARTING_STEPS = 3, 12
_RIGHT_SIDE = ctypes.CFUNCTYPE(c_int, c_double, c_void_p, c_void_p, c_void_p)
_WEIGHTS = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
_CORE, _CVODE, _VECTOR = libraries.sundials_core, libraries.sundials_cvode, libraries.sundials_nvecserial


def _constructor(library: Any, name: str) -> Callable[..., c_void_p]:
    # Indexing gives a pointer of our own, without the argument conversion that FMPy has set up on its.
    function = library[name]
    function.restype = c_void_p
    return lambda *arguments: c_void_p(function(*arguments))


_NEW_VECTOR, _DATA = _constructor(_VECTOR, "N_VNew_Serial"), _constructor(_VECTOR, "N_VGetArrayPointer_Serial")
_NEW_MATRIX = _constructor(libraries.sundials_sunmatrixdense, "SUNDenseMatrix")
_NEW_SOLVER = _constructor(libraries.sundials_sunlinsoldense, "SUNLinSol_Dense")
_NEW_EMPTY_SOLVER = _constructor(_CORE, "SUNLinSolNewEmpty")
_NEW_MEMORY, _STEP = _constructor(_CVODE, "CVodeCreate"), _CVODE["CVode"]


class Cvode:
    """CVODE's BDF method as a `Solver`. Without a `jacobian` it takes a dense one by differences."""

    name, starts_at_first_order = "CVODE", True

    def __init__(
        self,
        size: int,
        derivatives: Function,
        indicator_count: int,
        indicators: Function,
        jacobian: StateJacobian | None,
    ) -> None:
        self._starting_steps = 0
        self._raised: BaseException | None = None
        self._message = ""
        # CVODE's vectors live as long as it does, so their data stay where they are.
        self._pointer = cache(lambda vector: _DATA(c_void_p(vector)))
        self._array = cache(self._as_array)
        self._context = c_void_p()
        _CORE["SUNContext_Create"](0, byref(self._context))
        self._callbacks = (
            SUNErrHandlerFn(self._note),
            _RIGHT_SIDE(self._guarded(lambda t, x, rates, _: derivatives(t, self._pointer(x), self._pointer(rates)))),
            _RIGHT_SIDE(self._guarded(lambda t, x, values, _: indicators(t, self._pointer(x), c_void_p(values)))),
            _WEIGHTS(self._error_weights),
        )
        _CORE["SUNContext_ClearErrHandlers"](self._context)
        _CORE["SUNContext_PushErrHandler"](self._context, self._callbacks[0], None)
        length = ctypes.c_int64(size)
        self._vector = _NEW_VECTOR(length, self._context)
        self.states = ctypes.cast(_DATA(self._vector), POINTER(c_double * size)).contents
        self.states[:] = [0.0] * size
        self._memory = _NEW_MEMORY(CV_BDF, self._context)
        self._call("CVodeInit", self._callbacks[1], c_double(0), self._vector)
        self._call("CVodeWFtolerances", self._callbacks[3])
        self._call("CVodeRootInit", indicator_count, self._callbacks[2])
        self._set_linear_solver(jacobian)
        self._call("CVodeSetNoInactiveRootWarn")
        self._call("CVodeSetMaxHnilWarns", -1)
        self._call("CVodeSetMaxNumSteps", c_long(-1))
        self._reached = c_double()

    def _set_linear_solver(self, jacobian: StateJacobian | None) -> None:
        # A direct solver must have a matrix, even if it makes no use of it.
        length = ctypes.c_int64(1 if jacobian else len(self.states))
        self._matrix = _NEW_MATRIX(length, length, self._context)
        if jacobian is None:
            self._solver = _NEW_SOLVER(self._vector, self._matrix, self._context)
            return self._call("CVodeSetLinearSolver", self._solver, self._matrix)
        from pyfmi_ctl.fmu.cvode_sparse import SparseLinearSolver

        self._solver = _NEW_EMPTY_SOLVER(self._context)
        self._sparse = SparseLinearSolver(jacobian.at, self._array, self._scales, self._guarded)
        self._sparse.fill(self._solver)
        self._call("CVodeSetLinearSolver", self._solver, self._matrix)
        self._call("CVodeSetLinSysFn", self._sparse.linear_system)

    def _scales(self, states: Array) -> Array:
        return np.asarray(np.abs(states) + self._absolute / self._relative)

    def restart(self, time: float) -> None:
        self._call("CVodeReInit", c_double(time), self._vector)
        self._starting_steps = _MAX_STARTING_STEPS

    def is_starting(self) -> bool:
        if self._starting_steps:
            self._call("CVodeGetLastOrder", byref(order := c_int()))
            self._starting_steps = 0 if order.value >= _USUAL_ORDER else self._starting_steps - 1
        return self._starting_steps > 0

    def set_tolerances(self, relative: float, absolute: Array) -> None:
        self._relative, self._absolute = relative, absolute

    def _error_weights(self, states: int, weights: int, _: int) -> int:
        """Compute the error weights in a callback, since CVODE's own tolerances cannot change without a restart."""
        np.reciprocal(self._relative * np.abs(self._array(states)) + self._absolute, out=self._array(weights))
        return 0

    def _as_array(self, vector: int) -> Array:
        return np.ctypeslib.as_array(ctypes.cast(self._pointer(vector), POINTER(c_double)), (len(self.states),))

    def stop_at(self, time: float, longest_step: float) -> None:
        self._stop = c_double(time)
        self._call("CVodeSetStopTime", self._stop)
        self._call("CVodeSetMaxStep", c_double(longest_step))

    def step(self) -> tuple[float, bool]:
        flag = _STEP(self._memory, self._stop, self._vector, byref(self._reached), _ONE_STEP)
        self._check(flag)
        return self._reached.value, flag == CV_ROOT_RETURN

    def close(self) -> None:
        if self._memory:
            _CVODE["CVodeFree"](byref(self._memory))
            _CORE["SUNLinSolFree"](self._solver)
            _CORE["SUNMatDestroy"](self._matrix)
            _CORE["N_VDestroy"](self._vector)
            _CORE["SUNContext_Free"](byref(self._context))

    def _guarded(self, function: Callable[..., int]) -> Callable[..., int]:
        def callback(*arguments: Any) -> int:
            try:
                return function(*arguments)
            except BaseException as error:
                self._raised = error
                return -1

        return callback

    def _note(self, line: int, function: bytes, file: bytes, message: bytes | None, *_: object) -> None:
        self._message = (message or b"").decode(errors="replace").rstrip(". \n")

    def _call(self, name: str, *arguments: Any) -> None:
        self._check(_CVODE[name](self._memory, *arguments))

    def _check(self, flag: int) -> None:
        if raised := self._raised:
            self._raised = None
            raise raised
        if flag < 0:
            raise SolverFailure(self._message or f"CVODE returned {flag}")
