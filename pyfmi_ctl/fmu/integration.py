"""The states of a Model Exchange FMU between its events: a solver, its tolerances, and the calls that it makes."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from copy import deepcopy
from ctypes import byref, c_double, c_size_t, c_void_p
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.fmu.instance import DISCARD, Instance
from pyfmi_ctl.fmu.scales import Scales
from pyfmi_ctl.fmu.solver import Function, Solver, SolverFailure

if TYPE_CHECKING:
    from pyfmi_ctl.fmu.state_jacobian import StateJacobian

_MOST_DENSE_STATES = 200  # beyond that, a sparse Jacobian is faster
# CVODE takes an indicator of 0 for neither side, and FMI for the negative one.
_JUST_NEGATIVE = -1e-100
# BDF starts again at first order, which damps. With a restart at every row, that adds up unless it is kept this small.
_STARTING_SHARE, _MIN_STARTING_TOLERANCE = 1e-3, 1e-10
_NEGLIGIBLE = 0.01  # of the error that a step may have


class Snapshot(NamedTuple):
    """What an event may change for the solver: the states, their derivatives and the signs of the event indicators."""

    states: list[float]
    rates: Array
    signs: list[bool]


def sizes_of(instance: Instance) -> tuple[int, int]:
    """The numbers of states and of event indicators. An FMU can only be asked for them before initialisation."""
    description = instance.archive.description
    size, indicators = c_size_t(description.numberOfContinuousStates), c_size_t(description.numberOfEventIndicators)
    if instance.resizing:
        instance.call("GetNumberOfContinuousStates", byref(size))
        instance.call("GetNumberOfEventIndicators", byref(indicators))
    return size.value, indicators.value


class Integrator:
    """Integrates an FMU's states. `move_inputs` is called with each time before the FMU is evaluated there."""

    def __init__(
        self,
        instance: Instance,
        size: int,
        indicator_count: int,
        tolerance: float,
        move_inputs: Callable[[float], None],
    ) -> None:
        self._instance, self._tolerance, self._move_inputs = instance, tolerance, move_inputs
        self._size, self._count, self._indicator_count = size, c_size_t(size), indicator_count
        self._time = c_double()
        self._set_time = instance.prepared("SetTime", self._time)
        self._jacobian: StateJacobian | None = None
        if size > _MOST_DENSE_STATES:
            from pyfmi_ctl.fmu import state_jacobian

            self._jacobian = state_jacobian.StateJacobian(instance, size, self._derivatives)
        # A model without states gets one that stays 0.
        self.solver = new_solver(max(size, 1), self._derivatives, indicator_count, self._indicators, self._jacobian)
        self._states = np.frombuffer(self.solver.states)
        self.scales: Scales | None = None
        self._step_size = 0.0  # about the length of the steps
        self._is_starting, self.must_restart = False, True

    def restart(self, time: float) -> None:
        nominals = np.ones(len(self._states))
        if self._size:
            self._instance.call("GetContinuousStates", self.solver.states, self._count)
            self._instance.call("GetNominalsOfContinuousStates", c_void_p(nominals.ctypes.data), self._count)
        self.scales = self.scales or Scales(self._states, nominals)
        self.scales.set_nominals(nominals)
        self.scales.follow(self._states)
        self.solver.restart(time)
        self.must_restart, self._is_starting, self._step_size = False, self.solver.starts_at_first_order, 0.0
        self._set_tolerances(self.scales)

    def step(self, time: float, stalls: bool) -> tuple[float, bool]:
        """Take one solver step, and return the time reached and whether it ends at a zero crossing."""
        scales, before = self.scales, self._states.copy()
        assert scales is not None
        try:
            reached, crossed = self.solver.step()
        except SolverFailure:
            if self._size == 0 or not scales.relax():
                raise
            self._states[:], self.must_restart = before, True
            return time, False
        self._step_size = max(reached - time, self._step_size / 2)
        has_started = self._is_starting and not self.solver.is_starting()
        if (not scales.are_given and (scales.follow(self._states) or (stalls and scales.relax()))) or has_started:
            self._is_starting &= not has_started
            self._set_tolerances(scales)
        return reached, crossed

    def _set_tolerances(self, scales: Scales) -> None:
        starting = min(max(_STARTING_SHARE * self._tolerance, _MIN_STARTING_TOLERANCE), self._tolerance)
        tolerance = starting if self._is_starting else self._tolerance
        self.solver.set_tolerances(tolerance, tolerance * scales.values)

    def save(self) -> tuple[Scales | None, Any]:
        """Return what it keeps through a restart."""
        return deepcopy(self.scales), self._jacobian and self._jacobian.save()

    def restore(self, saved: tuple[Scales | None, Any]) -> None:
        self.scales = deepcopy(saved[0])
        if self._jacobian:
            self._jacobian.restore(saved[1])

    def fmu_states(self) -> list[float]:
        states = (c_double * self._size)()
        if self._size:
            self._instance.call("GetContinuousStates", states, self._count)
        return states[:]

    def has_other_states(self) -> bool:
        """Whether the FMU's states differ from the solver's, as after a reinit."""
        return self.scales is not None and self.fmu_states() != self._states[: self._size].tolist()

    def snapshot(self) -> Snapshot | None:
        """Evaluate the FMU at the present point. Return None if the solver must restart in any case."""
        if self.must_restart:
            return None
        instance, rates, signs = self._instance, np.zeros(len(self._states)), (c_double * self._indicator_count)()
        if self._size and instance.status(instance.derivatives_function, c_void_p(rates.ctypes.data), self._count):
            return None
        if signs and instance.status("GetEventIndicators", signs, c_size_t(len(signs))):
            return None
        return Snapshot(self.fmu_states(), rates, [side > 0 for side in signs])

    def restart_if_changed(self, before: Snapshot | None) -> None:
        """Ask for a restart of the solver, unless the FMU is within its tolerance of the snapshot `before` an event."""
        after = before and self.snapshot()
        if not (before and after and self.scales) or (before.states, before.signs) != (after.states, after.signs):
            self.must_restart = True
            return
        allowed = self._tolerance * np.maximum(np.abs(self._states), self.scales.values)
        self.must_restart = not np.all(np.abs(after.rates - before.rates) * self._step_size <= _NEGLIGIBLE * allowed)

    def move_to(self, time: float, states: Any) -> None:
        self._move_time(time)
        if self._size:
            self._instance.call("SetContinuousStates", states, self._count)

    def _move_time(self, time: float) -> None:
        self._time.value = time
        self._instance.check("SetTime", self._set_time())
        self._move_inputs(time)

    def _derivatives(self, time: float, states: c_void_p, rates: c_void_p) -> int:
        if not self._size:
            ctypes.memset(rates, 0, 8)
            return 0
        return self._evaluate(time, states, self._instance.derivatives_function, rates, self._count)

    def _indicators(self, time: float, states: c_void_p, pointer: c_void_p) -> int:
        outcome = self._evaluate(time, states, "GetEventIndicators", pointer, c_size_t(self._indicator_count))
        values = (c_double * self._indicator_count).from_address(pointer.value or 0)
        if 0.0 in values[:]:
            values[:] = [value or _JUST_NEGATIVE for value in values]
        return outcome

    def _evaluate(self, time: float, states: c_void_p, function: str, *result: Any) -> int:
        self._move_time(time)
        calls = [("SetContinuousStates", (states, self._count))] * bool(self._size) + [(function, result)]
        for name, arguments in calls:
            if (status := self._instance.status(name, *arguments)) == DISCARD:
                return 1
            self._instance.check(name, status)
        return 0


def new_solver(
    size: int, derivatives: Function, indicator_count: int, indicators: Function, jacobian: StateJacobian | None
) -> Solver:
    """Return CVODE, or else Radau's method: FMPy has no CVODE for Intel Macs or for Linux on Arm."""
    try:
        from pyfmi_ctl.fmu.cvode import Cvode
    except (OSError, ImportError):
        from pyfmi_ctl.fmu.radau import Radau

        return Radau(size, derivatives, indicator_count, indicators, jacobian)
    return Cvode(size, derivatives, indicator_count, indicators, jacobian)
