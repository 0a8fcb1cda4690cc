"""Executing a chunk of instants, each of which is a list of calls. The kernel does the same in C."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from ctypes import c_double
from itertools import chain
from typing import Any

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.fmu.stepper import Call, ModelEnded, check_status
from pyfmi_ctl.master.row import Row

PAUSED = 1001  # as in native/kernel.c

# The calls of an instant, from what is due at it and at the next.
Program = Callable[[int, int], Sequence[Call]]


def pause() -> int:
    """The call at which an executor stops, until it is resumed."""
    return PAUSED


vars(pause)["native"] = ("pause",)


class Executor(ABC):
    """`resume` executes the loaded instants until they end, fail or pause, and returns `PAUSED` for a pause.

    After `ModelEnded`, `rest` has the calls of that instant which have not been made.
    """

    resume: Callable[[], int]
    rest: Sequence[Call] = ()

    @abstractmethod
    def load(self, times: Array, steps: Array, due: Any, program: Program, is_paused: bool) -> None:
        """Take a chunk of instants. `is_paused` says that the first has been executed up to its pause."""

    @abstractmethod
    def play(self, resume: Callable[[], int]) -> None:
        """Call `resume`, or a function that repeats its outcome. Then store the rows, and raise for a failure."""

    @property
    @abstractmethod
    def is_paused(self) -> bool: ...

    def expect(self, instant_cost: float) -> None:  # noqa: B027
        """Take note of the seconds that an instant has lately taken."""

    def store_rows(self) -> None:  # noqa: B027
        """Add the rows that have been recorded to those of the `Row`."""


class PythonExecutor(Executor):
    def __init__(self, row: Row, step: c_double) -> None:
        self._now, self._step, self._is_paused = row.time, step, False
        self.resume = self._resume

    def load(self, times: Array, steps: Array, due: Any, program: Program, is_paused: bool) -> None:
        kinds = due.tolist()
        self._instants = zip(times.tolist(), steps.tolist(), map(program, kinds, kinds[1:]), strict=True)
        self._is_paused = is_paused
        if is_paused:
            self._now.value, self._step.value, calls = next(self._instants)
            self.rest = calls[calls.index(pause) + 1 :]

    def play(self, resume: Callable[[], int]) -> None:
        resume()

    @property
    def is_paused(self) -> bool:
        return self._is_paused

    def _resume(self) -> int:
        now, step = self._now, self._step
        unfinished = [(now.value, step.value, self.rest)] * self._is_paused
        self._is_paused = False
        try:
            for now.value, step.value, calls in chain(unfinished, self._instants):
                for call in calls:
                    if status := call():
                        if call is pause:
                            self.rest, self._is_paused = calls[calls.index(call) + 1 :], True
                            return PAUSED
                        check_status(call, status)
        except ModelEnded:
            self.rest = calls[calls.index(call) + 1 :]
            raise
        return 0
