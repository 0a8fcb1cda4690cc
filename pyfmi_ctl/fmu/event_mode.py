"""FMI 3 Co-Simulation with Event Mode, in which outputs may be read after inputs have been set."""

from __future__ import annotations

import math
from collections.abc import Sequence
from ctypes import byref, c_bool, c_double
from functools import cached_property
from typing import Any

from pyfmi_ctl.fmu.instance import DISCARD
from pyfmi_ctl.fmu.step_end_events import StepEndEvents
from pyfmi_ctl.fmu.stepper import Buffered, Call, ModelEnded, Setter
from pyfmi_ctl.fmu.versions import Fmi3

_MAX_RETURNS = 1_000_000  # in one communication step


class Fmi3WithEvents(Fmi3):
    uses_event_mode = True
    _is_initialised = _has_ended = False

    def exit_initialisation(self) -> None:
        super().exit_initialisation()
        self._is_initialised = True
        self._step_end.first()

    @cached_property
    def _step_end(self) -> StepEndEvents:
        return StepEndEvents(self, self.archive.description.coSimulation.canGetAndSetFMUstate, self._finish_event)

    def defer_events(self) -> bool:
        self._step_end.defers = not self.archive.description.coSimulation.canGetAndSetFMUstate
        return self._step_end.defers

    def finish_instant(self) -> bool:
        return self._step_end.finish_instant()

    def awaits_inputs(self) -> bool:
        return self._step_end.is_waiting

    def direct(self, verb: str, names: Sequence[str], numbers: Any) -> Call | None:
        return super().direct(verb, names, numbers) if verb == "Get" else None

    def buffered(self, verb: str, names: Sequence[str]) -> Buffered | None:
        return super().buffered(verb, names) if verb == "Get" else None

    def setter(self, names: Sequence[str]) -> Setter:
        set_, get = super().setter(names), self.getter(names)

        def set_in_event(values: Sequence[Any]) -> None:
            if not self._is_initialised:
                set_(values)
            elif not self._has_ended and list(values) != get():
                self._step_end.set(set_, values)

        return set_in_event

    def stepping(self, time: c_double, step: c_double) -> Call:
        return lambda: self._step(time.value, step.value)

    def _step(self, time: float, step: float) -> None:
        end, flags, reached = time + step, [c_bool() for _ in range(3)], c_double()
        wants_event, ends, is_early = flags
        self._step_end.close()
        for _ in range(_MAX_RETURNS):
            if self._has_ended:
                raise ModelEnded(time)
            if step <= 8 * math.ulp(end):
                return
            reached.value = end
            status = self.status(
                "DoStep", c_double(time), c_double(step), not self.rollback, *map(byref, flags), byref(reached)
            )
            self.check("DoStep", 0 if ends and status == DISCARD else status)
            time, self._has_ended = reached.value if is_early or ends else end, ends.value
            step = end - time
            if wants_event and not ends and not is_early:
                self._step_end.at_step_end()
            elif wants_event and not ends:
                self.call("EnterEventMode")
                self._finish_event()
        raise self.fault(f"It is at t = {time:.9g} after {_MAX_RETURNS:,} early returns from one step")

    def save(self, depth: int) -> None:
        if depth >= 0:
            self._step_end.close()
        super().save(depth)

    def restore(self, depth: int) -> None:
        if depth >= 0:
            self._step_end.close()
        self._has_ended = False
        super().restore(depth)

    def _finish_event(self, again: bool = False) -> None:
        self._has_ended = self.finish_event("EnterStepMode").ended
