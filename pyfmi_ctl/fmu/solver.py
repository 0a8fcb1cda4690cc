"""What Model Exchange needs of an integrator."""

from __future__ import annotations

from collections.abc import Callable
from ctypes import c_void_p
from typing import Any, Protocol

from pyfmi_ctl.core.arrays import Array

# It takes the time and pointers to the states and to its result. It returns 0, or 1 to ask for a shorter step.
Function = Callable[[float, c_void_p, c_void_p], int]


class SolverFailure(Exception):
    pass


class Solver(Protocol):
    """An ODE solver with zero-crossing detection. `states` is a ctypes array, to be filled before `restart`."""

    name: str
    starts_at_first_order: bool
    states: Any

    def is_starting(self) -> bool:
        """Whether its order is still low after a restart."""

    def set_tolerances(self, relative: float, absolute: Array) -> None: ...

    def restart(self, time: float) -> None: ...

    def stop_at(self, time: float, longest_step: float) -> None:
        """Set the time that no step may pass, and the longest step, or 0 for no limit."""

    def step(self) -> tuple[float, bool]:
        """Take one step, and return the time reached and whether it ends at a zero crossing."""

    def close(self) -> None: ...
