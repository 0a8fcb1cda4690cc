"""What a master needs of a running FMU, whatever its version, its interface and its process."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from ctypes import c_double
from typing import Any, NamedTuple, Self

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import SimulationError

EVENT_MODE, TRIAL_STEPS, HELD = "event mode", "trial steps", "held inputs"  # modes of Co-Simulation

# A piece of a step with its arguments in place. It returns nothing or 0 if all is well, and otherwise an FMI status
# for `check_status`. In this form an FMI function can be a piece by itself, with no Python around it.
# One that has `native`, a kind and arguments as in master/native/kernel.c, can also be carried out in C.
Call = Callable[[], int | None]
Getter = Callable[[], list[Any]]
Setter = Callable[[Sequence[Any]], None]


class Buffered(NamedTuple):
    """An FMI call that moves the `buffer`, whose C type `form` is one of `FORMS`.

    Each variable has its index there, and its factor and offset as in `Address`.
    """

    call: Call
    buffer: Any
    form: str
    cells: list[tuple[int, float, float]]


FORMS = ("double", "int", "Boolean int", "Boolean byte")


class FmuError(SimulationError):
    """A failed call of the FMU `owner`, in its words. Callers turn it into the error that suits their work."""

    def __init__(self, cause: str, owner: str = "") -> None:
        super().__init__(cause)
        self.owner = owner


class FmuLost(FmuError):
    """An FMU that can do nothing more, not even go back to a saved state."""


class ModelEnded(Exception):
    """The model has ended the run, as terminate() does."""

    def __init__(self, time: float) -> None:
        super().__init__(time)
        self.time = time


def check_status(call: Call, status: int) -> None:
    """Raise the error for the FMI status that a call has returned, unless that is only a warning."""
    call.check(status)  # type: ignore[attr-defined]


def perform(calls: Sequence[Call]) -> None:
    for call in calls:
        if status := call():
            check_status(call, status)


class Stepper(ABC):
    """An instantiated FMU with the plant's settings in place. Names and values are the plant's."""

    name: str
    # Whether its steps leave Python, so that a thread gains something.
    runs_in_parallel = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @abstractmethod
    def enter_initialisation(self, start: float, stop: float | None, tolerance: float | None) -> None: ...

    @abstractmethod
    def exit_initialisation(self) -> None: ...

    @abstractmethod
    def getter(self, names: Sequence[str]) -> Getter: ...

    @abstractmethod
    def setter(self, names: Sequence[str]) -> Setter: ...

    def direct(self, verb: str, names: Sequence[str], numbers: Any) -> Call | None:
        """Return one FMI call that can "Get" into or "Set" from a ctypes array of doubles, or None if it takes more."""
        return None

    def buffered(self, verb: str, names: Sequence[str]) -> Buffered | None:
        """Return the one FMI call that can "Get" or "Set" these variables, if the kernel can convert them."""
        return None

    def slope_setter(self, names: Sequence[str]) -> Setter:
        """Return a function that sets the time derivatives of these inputs for the next step."""
        raise NotImplementedError

    def defer_events(self) -> bool:
        """Let a time event at the end of a step wait for new inputs or `finish_instant`. False if there is no need."""
        return False

    def finish_instant(self) -> bool:
        """Whether a deferred event has happened since the last step."""
        return False

    def awaits_inputs(self) -> bool:
        """Whether a deferred event is waiting, which the next new input would set off."""
        return False

    @abstractmethod
    def stepping(self, time: c_double, step: c_double) -> Call:
        """Return a call that steps from `time` by `step`, read when it is called. The call may raise `ModelEnded`."""

    @abstractmethod
    def save(self, depth: int) -> None:
        """Save the present state under the number `depth`, in place of an earlier one."""

    @abstractmethod
    def restore(self, depth: int) -> None: ...

    def checkpoint(self, depth: int) -> bool:
        """Just before a step, `save` if that has no effect on the run and `rewind` will be exact. Return whether."""
        self.save(depth)
        return True

    def rewind(self, depth: int) -> None:
        self.restore(depth)

    def jacobian(self, of: Sequence[str], by: Sequence[str]) -> Array:
        """The Jacobian of the variables `of` with respect to `by`, from the FMU's directional derivatives."""
        raise NotImplementedError

    def accept(self) -> None:  # noqa: B027
        """Tell the FMU that no state from before the present time will be restored."""

    @abstractmethod
    def terminate(self) -> list[str]:
        """End the run, and give the FMU's warnings."""

    @abstractmethod
    def close(self) -> None: ...

    def initialise(self, start: float, stop: float | None = None, tolerance: float | None = None) -> None:
        self.enter_initialisation(start, stop, tolerance)
        self.exit_initialisation()

    def get(self, names: Sequence[str]) -> list[Any]:
        return self.getter(names)()

    def advance(self, time: float, step: float) -> None:
        perform([self.stepping(c_double(time), c_double(step))])

    def trace(self, names: Sequence[str], time: float, step: float, count: int) -> list[list[Any]]:
        """The values after each of several steps. In isolation, that is one call."""
        now, get, rows = c_double(), self.getter(names), []
        advance = [self.stepping(now, c_double(step))]
        for k in range(count):
            now.value = time + k * step
            perform(advance)
            rows.append(get())
        return rows
