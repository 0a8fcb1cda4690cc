"""One run of a system, from its settings to its result."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from weakref import WeakValueDictionary

from pyfmi_ctl._support.progress import progress
from pyfmi_ctl._support.windows import crash_name, crash_status
from pyfmi_ctl.core.errors import Interrupted, SimulationError, warn
from pyfmi_ctl.core.result import Result
from pyfmi_ctl.fmu.dependencies import direct_inputs
from pyfmi_ctl.fmu.plant import fmu_of
from pyfmi_ctl.fmu.running import Needs, chosen_interface, needs_even_steps, open_stepper
from pyfmi_ctl.fmu.stepper import FmuError, Stepper
from pyfmi_ctl.master.algorithms import GaussSeidel, Jacobi
from pyfmi_ctl.master.breakpoints import breakpoints_of
from pyfmi_ctl.master.coupling import Master
from pyfmi_ctl.master.coupling_error import CouplingError
from pyfmi_ctl.master.exchanges import Exchanges
from pyfmi_ctl.master.grid import Grid, Schedule
from pyfmi_ctl.master.initialisation import Initialisation
from pyfmi_ctl.master.interpolation import interpolable_inputs
from pyfmi_ctl.master.layout import Layout
from pyfmi_ctl.master.loop import Loop
from pyfmi_ctl.master.participants import UserCodeError
from pyfmi_ctl.master.scenario import warn_of_missed_signals
from pyfmi_ctl.master.sensors import Block
from pyfmi_ctl.master.system import System
from pyfmi_ctl.master.wiring import Wiring

STREAMED_ROWS = 1000

# The run that has last used each controller or master, by its id.
_users: WeakValueDictionary[int, Run] = WeakValueDictionary()


class Run:
    _loop_class: type[Loop] = Loop
    _reads_any_time = False  # whether variables are read after inputs have been set

    def __init__(self, start: Initialisation, grid: Grid, master: Master, interpolate: bool) -> None:
        self._initialisation, self._grid, self._master, self._periods = start, grid, master, start.periods
        self._interpolated = interpolable_inputs(self._wiring, self._periods) if interpolate else {}
        self.schedule = self._schedule()
        self._steppers: dict[str, Stepper] = {}
        self._loop: Loop | None = None
        self._coupling_error: CouplingError | None = None

    def _schedule(self) -> Schedule:
        grid, periods, wiring = self._grid, self._periods, self._wiring
        shifted, noises, breakpoints = breakpoints_of(wiring, periods, grid)
        whole = Schedule(grid, periods.values(), shifted + noises, breakpoints)
        plain = Schedule(grid, periods.values(), shifted)
        fixed_step = [name for name, plant in wiring.plants.items() if name not in periods and needs_even_steps(plant)]
        if whole.is_even or not fixed_step or not plain.is_even:
            return whole
        when = f"at t = {whole.off_grid_breakpoints[0]:g} s" if len(whole.off_grid_breakpoints) else "as noise"
        warn(
            f"An input changes {when} between two rows, and {wiring.title(fixed_step[0])} takes only steps of one "
            "length. So it sees that change late, or not at all. Choose a dt that meets all changes."
        )
        return plain

    def warn_of_inputs(self, system: System) -> None:
        wiring = self._wiring
        members = (port for name in wiring.plants if name not in self._periods for port in wiring.inputs_of(name))
        links = wiring.links(members, Block).items()
        origins = {port: link.origin for port, link in links if link.origin.part not in self._periods}
        able = {port for ports in interpolable_inputs(wiring, self._periods).values() for port in ports}
        held = {origin: port in able for port, origin in origins.items() if not (self._interpolated and port in able)}
        warn_of_missed_signals(system, self.schedule.finest, set(origins.values()), held)

    def coupling_warning(self) -> str:
        """The text of a warning if the rows so far show a large coupling error, and otherwise an empty text."""
        return self._coupling_error.warning(self.schedule.finest.dt) if self._coupling_error else ""

    @property
    def _layout(self) -> Layout:
        return self._initialisation.layout

    @property
    def _wiring(self) -> Wiring:
        return self._layout.wiring

    @property
    def time(self) -> float:
        return self._grid.start if self._loop is None else self._layout.row.time.value

    def result(self) -> Result:
        return self._layout.result(self._initialisation.limits, self._loop.steps if self._loop else 0)

    def _describe(self, fault: SimulationError) -> str:
        when = f"t = {self.time:.9g} s"
        if isinstance(fault, FmuError):
            stage = f"failed at the sample {when}" if self._loop else f"could not be initialised at {when}"
            return f"{fault.owner} {stage}. {fault}."
        return f"At {when}, {fault}." if isinstance(fault, UserCodeError) else f"At {when}: {str(fault).rstrip('.')}."

    def failure(self, fault: BaseException) -> SimulationError | Interrupted | None:
        """The error for the user, with the time and the rows. None if the fault is no failure of the run."""
        if isinstance(fault, KeyboardInterrupt):
            return Interrupted(f"Interrupted at t = {self.time:.9g} s.", self.time, self.result())
        if isinstance(fault, SimulationError):
            failure = SimulationError(self._describe(fault), self.time, self.result())
            failure.__cause__ = fault.__cause__
            if coupling_warning := self.coupling_warning():
                failure.add_note(coupling_warning)
            return failure
        if isinstance(fault, OSError) and (crash := crash_name(crash_status(fault))):
            cause = f"An FMU crashed at t = {self.time:.9g} s: {crash}. Restart Python, and run it in isolation."
            failure = SimulationError(cause, self.time, self.result())
            failure.__cause__ = fault
            return failure
        return None

    def execute(self, tolerance: float | None, on_rows: Callable[[Result], None] | None) -> None:
        """Open the FMUs, initialise them and run. `on_rows` gets the rows in batches, and only the last row is kept."""
        grid, interfaces = self._grid, self._prepare()
        with ExitStack() as stack:
            report = stack.enter_context(progress(f"Running {self._wiring.name}", grid.rows))
            loop = self._open(stack, interfaces, tolerance)
            stack.callback(self._master.finish)
            self._master.start(loop.coupling)
            self._begin(loop)

            def after_chunk() -> None:
                report(int((self.time - grid.start) / grid.dt))
                if on_rows and len(self._layout.row) > STREAMED_ROWS:
                    self._hand_on_rows(on_rows)

            loop.run(after_chunk)
            self._terminate()

    def _prepare(self) -> dict[str, str]:
        """Do what comes before the FMUs are opened, and return the interface of each."""
        self._claim()
        self._initialisation.prepare()
        plants, title = self._wiring.plants, self._wiring.title
        return {name: chosen_interface(plant, title(name), self._needs(name)) for name, plant in plants.items()}

    def _claim(self) -> None:
        """Take the controllers and the master over from a paused run that has them too."""
        for shared in (*self._wiring.controllers.values(), self._master):
            if (user := _users.get(id(shared))) and user is not self:
                user.park()
            _users[id(shared)] = self

    def park(self) -> None:
        """Keep the controllers' state while another run uses them. Only a run that pauses can."""

    def _open(self, stack: ExitStack, interfaces: Mapping[str, str], tolerance: float | None) -> Loop:
        """Open and initialise the FMUs, and start the other participants. `stack` closes the FMUs."""
        master, steppers = self._master, self._steppers
        for name, interface in interfaces.items():
            rollback = master.needs_rollback and name not in self._periods
            steppers[name] = stack.enter_context(self._open_stepper(name, interface, rollback))
        exchanges = Exchanges(self._layout, steppers, master._feedthrough)
        feeds = self._initialisation.finish(steppers, exchanges, tolerance)
        bits = {name: self.schedule.bit(period) for name, period in self._periods.items()}
        return self._loop_class(
            self._layout, exchanges, steppers, bits, master, self._interpolated, self.schedule, feeds
        )

    def _open_stepper(self, name: str, interface: str, rollback: bool) -> Stepper:
        return open_stepper(self._wiring.plants[name], self._wiring.title(name), interface, rollback)

    def _begin(self, loop: Loop) -> None:
        self._loop, master, coupling = loop, self._master, loop.coupling
        if not master.varies_step:
            members = self._wiring.plants.keys() - self._periods.keys()
            share = self.schedule.finest.dt / self._grid.dt
            self._coupling_error = CouplingError(self._layout, members, share, master.order, len(coupling.feedback) > 0)

    def _hand_on_rows(self, on_rows: Callable[[Result], None]) -> None:
        row = self._layout.row
        on_rows(self.result())
        if self._coupling_error:
            self._coupling_error.take_rows()
        del row.stored[: -len(row.bytes)]

    def _terminate(self) -> None:
        for stepper in self._steppers.values():
            for text in stepper.terminate():
                warn(f"{stepper.name}: {text}")

    def _needs(self, name: str) -> Needs:
        master, layout, is_member = self._master, self._layout, name not in self._periods
        links = {port.name: link for port, link in layout.links.items() if port.part == name}
        fed_through = [
            one for one, link in links.items() if master._feedthrough or link.origin.part not in self._wiring.plants
        ]
        plant, readings = self._wiring.plants[name], (port.name for port in layout.readings[name])
        is_in_doubt = fed_through and not fmu_of(plant).is_own  # ours show a new input at once
        direct = direct_inputs(plant, readings, fed_through, False) if is_in_doubt else {}
        return Needs(
            rollback=type(master).__name__ * (master.needs_rollback and is_member),
            even_steps=not is_member or (self.schedule.is_even and not master.varies_step),
            steps=self.schedule.lengths if is_member else [self._periods[name]],
            feedthrough=[reading for reading, inputs in direct.items() if inputs],
            late_readings=self._reads_any_time or (is_member and type(master) not in (GaussSeidel, Jacobi)),
            interpolates_inputs=name in self._interpolated,
        )
