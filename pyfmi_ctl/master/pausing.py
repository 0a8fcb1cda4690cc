"""The step loop with a pause at every row, at which the user reads values and sets inputs."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyfmi_ctl._support.snapshot import Snapshot
from pyfmi_ctl.fmu.stepper import Call, perform
from pyfmi_ctl.master.executor import pause
from pyfmi_ctl.master.grid import ROW, Chunk
from pyfmi_ctl.master.loop import Loop
from pyfmi_ctl.master.preview import Preview


class Position(NamedTuple):
    """All that the loop itself needs to go on from a pause."""

    passed: Sequence[int]
    shown: bytes
    pending: bytes
    steps: int
    last_times: dict[str, float]
    member_times: list[float]
    parameters: dict[str, dict[str, Any]]
    solvers: list[list[Snapshot]]


class PausingLoop(Loop):
    """At a pause the sources have given their values, and the row shows what a controller would see.

    The instant then starts from `pending`, the row before that preview, into which the user's inputs are written. So it
    makes the same calls with the same values as in a run without pauses.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        exchanges, row = self._exchanges, self._row
        self.pending = bytearray(len(row.bytes))
        self._keep_row, self._take_row = _duplicator(row.bytes, self.pending), _duplicator(self.pending, row.bytes)
        self._preview = Preview(self._layout, self._steppers, self._master._feedthrough, exchanges.python)
        self._previews: dict[int, list[Call]] = {}
        self._sources = {name: exchanges.python[name] for name in self._feeds}
        exchanges.python |= {name: [] for name in self._sources}
        # The new parameters of each FMU with a sample time, until its next sample.
        self._parameters: dict[str, dict[str, Any]] = {}
        self._setters: dict[tuple[str, ...], Any] = {}

    def _program(self, is_flat: bool, due: int, following: int) -> list[Call]:
        names = self._due_names(due)
        calls = [call for name, give in self._sources.items() if name in names for call in give]
        if due & ROW and following:
            if due not in self._previews:
                self._previews[due] = self._preview.at_instant(names)
            calls += [self._keep_row, *self._previews[due], pause, self._take_row]
        return calls + super()._program(is_flat, due, following)

    def _exchange(self, due: int) -> list[Call]:
        tuning = [partial(self._tune, name) for name in self._sampled if due & self._bits[name]]
        return [*tuning, *super()._exchange(due)]

    def set_parameters(self, part: str, values: dict[str, Any]) -> None:
        """Set variables of an FMU that have no slot in the row."""
        self._parameters.setdefault(part, {}).update(values)
        if part not in self._sampled:
            self._take_row()
            self._tune(part)
            self._keep_row()

    def _tune(self, part: str) -> None:
        if values := self._parameters.pop(part, None):
            if (key := (part, *values)) not in self._setters:
                self._setters[key] = self._steppers[part].setter(list(values)), self._exchanges.reading(part)
            set_, reading = self._setters[key]
            set_(list(values.values()))
            perform(reading)

    def finish_instant(self) -> None:
        """Execute the paused instant up to its row, as if the run stopped here."""
        chunk, instant = self._place()
        self.executor.store_rows()
        perform([self._take_row, *self._cached_exchange(int(chunk.due[instant]))])

    def sensor_laws(self) -> list[Any]:
        """The objects that hold the sensor blocks' state."""
        return [
            vars(call)["law"] for calls in self._exchanges.python.values() for call in calls if hasattr(call, "law")
        ]

    def position(self) -> Position:
        chunk, instant = self._place()
        return Position(
            chunk.passed_before(instant),
            bytes(self._row.bytes),
            bytes(self.pending),
            self.steps,
            dict(self._last_times),
            [member._time for member in self.coupling.members],
            {part: dict(values) for part, values in self._parameters.items()},
            [[Snapshot([loop.solver]) for loop in one.loops] for one in (self._exchanges, self._preview)],
        )

    def go_to(self, position: Position, has_moved: bool = True) -> None:
        """Return to a position. The schedule is wound back only if the loop `has_moved` from that pause."""
        if has_moved:
            self._steps, self._last_times = position.steps, dict(position.last_times)
            for member, time in zip(self.coupling.members, position.member_times, strict=True):
                member._time, member._has_ended, member._steps = time, False, 0
            self._chunks = self._schedule.chunks(position.passed)
            self._load(next(self._chunks), is_paused=True)
        self._row.bytes[:], self.pending[:] = position.shown, position.pending
        self._parameters = {part: dict(values) for part, values in position.parameters.items()}
        for exchanges, solvers in zip((self._exchanges, self._preview), position.solvers, strict=True):
            for solver in solvers:
                solver.restore()
            for loop in exchanges.loops[len(solvers) :]:
                loop.solver.forget()

    def _place(self) -> tuple[Chunk, int]:
        assert self._chunk is not None
        return self._chunk, int(np.searchsorted(self._chunk.times, self._row.time.value))


def _duplicator(origin: bytearray, target: bytearray) -> Call:
    call = partial(target.__setitem__, slice(None), origin)
    vars(call)["native"] = "duplicate", np.frombuffer(target), np.frombuffer(origin), len(origin)
    return call
