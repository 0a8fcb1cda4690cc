"""The step loop. Each kind of instant is prepared once as a list of calls, most of them bound FMI functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from ctypes import c_double
from functools import cache, partial
from time import perf_counter

import numpy as np

from pyfmi_ctl.core.errors import Error, SimulationError
from pyfmi_ctl.fmu.plant import fmu_of
from pyfmi_ctl.fmu.stepper import Call, ModelEnded, Stepper, perform
from pyfmi_ctl.master.coupling import Coupling, Master
from pyfmi_ctl.master.exchanges import Exchanges
from pyfmi_ctl.master.executor import Executor, PythonExecutor
from pyfmi_ctl.master.grid import ROW, Chunk, Schedule
from pyfmi_ctl.master.interpolation import slope_call
from pyfmi_ctl.master.kernel import KernelExecutor, load_kernel
from pyfmi_ctl.master.layout import Layout
from pyfmi_ctl.master.participants import Feed, UserCodeError
from pyfmi_ctl.master.parts import Port
from pyfmi_ctl.master.twins import add_twins

_CALLS_OF_A_LAW = 8  # a sample of a controller or a block takes Python about as long


class Loop:
    """Steps an initialised system. `bits` has the schedule's bit for each participant that is not always due."""

    def __init__(
        self,
        layout: Layout,
        exchanges: Exchanges,
        steppers: Mapping[str, Stepper],
        bits: Mapping[str, int],
        master: Master,
        interpolated: Mapping[str, list[Port]],
        schedule: Schedule,
        feeds: Mapping[str, Feed],
    ) -> None:
        self._layout, self._exchanges, self._steppers = layout, exchanges, steppers
        self._bits, self._master, self._schedule, self._feeds = bits, master, schedule, feeds
        self._row, self._step = layout.row, c_double()
        members = {name: stepper for name, stepper in steppers.items() if name not in bits}
        self.coupling = Coupling(layout, exchanges, members, master.needs_rollback)
        self._flat_calls = master._calls(self.coupling, self._row.time, self._step)
        self._is_flat = False
        self._sampled = {name: self._sampled_step(name) for name in steppers if name in bits}
        self._slopes = [slope_call(layout, steppers[name], ports, self._step) for name, ports in interpolated.items()]
        self._last_times = dict.fromkeys(self._sampled, schedule.grid.start)
        self._cached_exchange, self._cached_program = cache(self._exchange), cache(self._program)
        laws = len(layout.wiring.parts) - len(steppers) - len(feeds)
        calls = 2 + 3 * len(steppers) + _CALLS_OF_A_LAW * laws + layout.converted_readings
        self._kernel = load_kernel(schedule.finest.rows * calls)
        if self._kernel:
            add_twins(layout, exchanges.python)
        are_own = all(fmu_of(plant).is_own for plant in layout.wiring.plants.values())
        self.executor: Executor = (
            KernelExecutor(self._kernel, self._row, self._step, are_own)
            if self._kernel
            else PythonExecutor(self._row, self._step)
        )
        self._chunks = schedule.chunks()
        self._chunk: Chunk | None = None
        self._steps, self._instant_cost = 0, math.inf

    @property
    def steps(self) -> int:
        return self._steps + self._flat_steps() + sum(member._steps for member in self.coupling.members)

    def run(self, after_chunk: Callable[[], None], resume: Callable[[], int] | None = None) -> None:
        """Execute the instants until the run ends or pauses. `resume` stands for the executor's first call."""
        executor = self.executor
        while self._chunk or self._load(next(self._chunks, None)):
            try:
                executor.play(resume or executor.resume)
            except ModelEnded as ended:
                self._leave_chunk()
                return self._end(ended.time, executor.rest)
            if executor.is_paused:
                return
            assert self._chunk is not None
            self._instant_cost, resume = (perf_counter() - self._loaded_at) / len(self._chunk.times), None
            self._leave_chunk()
            after_chunk()

    def _load(self, chunk: Chunk | None, is_paused: bool = False) -> bool:
        """Give the executor a chunk, and return whether there was one. At a pause, the sources have given already."""
        if chunk is None:
            return False
        times, due = chunk.times[is_paused:], chunk.due[is_paused:-1]
        for name, feed in self._feeds.items():
            own = times[due & self._bits[name] != 0] if name in self._bits else self._schedule.past_breakpoints(times)
            feed.precompute(own, bool(self._kernel))
        self._is_flat = self._flat_calls is not None and self._master._prefers_flat_calls(self._instant_cost)
        self.executor.expect(self._instant_cost)
        self.executor.load(chunk.times, chunk.steps, chunk.due, partial(self._cached_program, self._is_flat), is_paused)
        self._chunk, self._loaded_at = chunk, perf_counter()
        return True

    def _leave_chunk(self) -> None:
        self._steps, self._chunk = self._steps + self._flat_steps(), None

    def _flat_steps(self) -> int:
        """The steps in this chunk that no `Member` has counted."""
        if self._chunk is None or not self._is_flat:
            return 0
        begun = np.searchsorted(self._chunk.times, self._row.time.value, side="right") - self.executor.is_paused
        return len(self.coupling.members) * int(np.count_nonzero(self._chunk.steps[:begun]))

    def _exchange(self, due: int) -> list[Call]:
        return self._exchanges.at_instant(self._due_names(due)) + [self._row.recorder()] * (due & ROW)

    def _due_names(self, due: int) -> set[str]:
        return {name for name in self._layout.wiring.parts if due & self._bits.get(name, due)}

    def _program(self, is_flat: bool, due: int, following: int) -> list[Call]:
        return self._cached_exchange(due) + self._stepping(is_flat, following)

    def _stepping(self, is_flat: bool, following: int) -> list[Call]:
        # An FMU with its own sample time catches up when its next sample is near, so it is never ahead of the others.
        sampled = [call for name, calls in self._sampled.items() if following & self._bits[name] for call in calls]
        advance = (self._flat_calls or []) if is_flat else [self._advance_by_master]
        return [*self._slopes, *advance, *sampled] if following else []

    def _sampled_step(self, name: str) -> list[Call]:
        since, period = c_double(), c_double(self._layout.wiring.parts[name].sample_time or 0.0)
        advance = [self._steppers[name].stepping(since, period)]

        def step_to_sample() -> None:
            since.value, self._last_times[name] = self._last_times[name], self._row.time.value + self._step.value
            self._steps += 1
            perform(advance)

        return [step_to_sample, *self._exchanges.reading(name)]

    def _advance_by_master(self) -> None:
        t, h, members = self._row.time.value, self._step.value, self.coupling.members
        try:
            self._master.advance(self.coupling, t, h)
        except Error:
            raise
        except Exception as error:
            raise UserCodeError(f"the master {type(self._master).__name__}", error) from error
        for member in members:
            if member._has_ended:
                raise ModelEnded(min(one._time for one in members if one._has_ended))
        for member in members:
            if not abs(member._time - (t + h)) <= self._schedule.rounding + 1e-6 * h:
                raise SimulationError(
                    f"The master {type(self._master).__name__} has not taken {member.name} to t = {t + h:.9g} s"
                )
            if self._master.needs_rollback:
                member._stepper.accept()

    def _end(self, time: float, rest: Sequence[Call]) -> None:
        """Finish a run that a model has ended at `time`, with a last row if the other FMUs are there too."""
        for call in rest:
            try:
                perform([call])
            except ModelEnded as ended:
                time = min(time, ended.time)
        now, members, rounding = self._row.time.value, self.coupling.members, self._schedule.rounding
        reached = [now + self._step.value if self._is_flat else member._time for member in members]
        all_arrived = len(self._steppers) == 1 or all(abs(one - time) <= rounding for one in reached)
        # An FMU with its own sample time tells of its end only at its next sample.
        while len(self._row) > 1 and self._row.last_time() > time + rounding:
            del self._row.stored[-len(self._row.bytes) :]
        last = self._row.last_time()
        if all_arrived and time > last + rounding and time >= now - rounding:
            arrival = now + self._step.value
            self._row.time.value = arrival if abs(time - arrival) <= rounding else time
            self._row.stored.extend(self._row.bytes)
