"""One run of a system, from its settings to its result."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import ExitStack

from pyfmi_ctl.errors import ModelWarning, SimulationError
from pyfmi_ctl.fmu.running import chosen_interface, open_stepper
from pyfmi_ctl.fmu.stepper import FmuError, Stepper
from pyfmi_ctl.master.coupling import Master
from pyfmi_ctl.master.echoes import echoes
from pyfmi_ctl.master.exchanges import Exchanges
from pyfmi_ctl.master.grid import Grid, Schedule
from pyfmi_ctl.master.layout import Layout
from pyfmi_ctl.master.loop import Loop
from pyfmi_ctl.master.participants import UsersFault
from pyfmi_ctl.master.start import Start
from pyfmi_ctl.master.wiring import Wiring
from pyfmi_ctl.progress import progress
from pyfmi_ctl.result import Result

_STREAMED_ROWS = 1000


class Run:
    def __init__(self, start: Start, grid: Grid, master: Master) -> None:
        self._start, self._grid, self._master, self._periods = start, grid, master, start.periods
        self.schedule = Schedule(grid, self._periods.values(), echoes(self._wiring, self._periods, grid.dt))
        self._loop: Loop | None = None

    @property
    def _layout(self) -> Layout:
        return self._start.layout

    @property
    def _wiring(self) -> Wiring:
        return self._layout.wiring

    @property
    def time(self) -> float:
        return self._grid.start if self._loop is None else self._layout.row.time.value

    def result(self) -> Result:
        return self._layout.result(self._start.limits, self._loop.steps if self._loop else 0)

    def describe(self, fault: SimulationError) -> str:
        when = f"t = {self.time:.9g} s"
        if isinstance(fault, FmuError):
            stage = f"failed at the sample {when}" if self._loop else f"could not be initialised at {when}"
            return f"{fault.owner} {stage}. {fault}."
        return f"At {when}, {fault}." if isinstance(fault, UsersFault) else f"At {when}: {str(fault).rstrip('.')}."

    def carry_out(self, tolerance: float | None, hand_over: Callable[[Result], None] | None) -> None:
        """`hand_over` takes the rows from time to time. All but the last are then forgotten."""
        interfaces = self._interfaces()
        self._start.prepare()
        wiring, grid, master = self._wiring, self._grid, self._master
        with ExitStack() as stack:
            report = stack.enter_context(progress(f"Running {wiring.name}", grid.rows))
            steppers: dict[str, Stepper] = {}
            for name, plant in wiring.plants.items():
                rollback = master.needs_rollback and name not in self._periods
                steppers[name] = stack.enter_context(
                    open_stepper(plant, wiring.title(name), interfaces[name], rollback)
                )
            exchanges = Exchanges(self._layout, steppers, master._feedthrough)
            feeds = self._start.finish(steppers, exchanges, tolerance)
            bits = {name: self.schedule.bit(period) for name, period in self._periods.items()}
            loop = Loop(self._layout, exchanges, steppers, bits, master)
            stack.callback(master.finish)
            master.start(loop.coupling)
            self._loop = loop

            def after_chunk() -> None:
                report(int((self.time - grid.start) / grid.dt))
                row = self._layout.row
                if hand_over and len(row) > _STREAMED_ROWS:
                    hand_over(self.result())
                    del row.stored[: -len(row.bytes)]

            loop.run(self.schedule, feeds, after_chunk)
            for stepper in steppers.values():
                for text in stepper.terminate():
                    warnings.warn(f"{stepper.name}: {text}", ModelWarning, stacklevel=3)

    def _interfaces(self) -> dict[str, str]:
        master, chosen = self._master, {}
        for name, plant in self._wiring.plants.items():
            is_member = name not in self._periods
            rollback = type(master).__name__ * (master.needs_rollback and is_member)
            is_even = not is_member or (self.schedule.is_even and not master.varies_step)
            chosen[name] = chosen_interface(plant, self._wiring.title(name), rollback, is_even)
        return chosen
