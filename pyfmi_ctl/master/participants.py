"""The calls of controllers, blocks and sources during a run. Each reads its inputs from the row and writes to it."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from ctypes import addressof, c_void_p
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import Error, SimulationError, UsageError, users_line
from pyfmi_ctl.core.signals import Pulse, Step, Table, round_off
from pyfmi_ctl.core.variables import Variable
from pyfmi_ctl.fmu.stepper import Call
from pyfmi_ctl.master.layout import Layout
from pyfmi_ctl.master.parts import HAND, INPUTS, Port, Source
from pyfmi_ctl.master.row import TEXT_TYPES, BadValue, checked_inputs
from pyfmi_ctl.master.scenario import is_known_ahead, values_at
from pyfmi_ctl.master.sensors import Block, DeadTime, SensorNoise
from pyfmi_ctl.master.twins import PlacedTwin, Use
from pyfmi_ctl.master.wiring import Wiring


class UserCodeError(SimulationError):
    """The user's code has raised an exception, which is this one's cause."""

    def __init__(self, origin_name: str, error: Exception) -> None:
        if isinstance(error, Error):  # ours, which has its cause in words
            super().__init__(f"{origin_name} stopped: {str(error).rstrip('.')}")
            return
        super().__init__(f"{origin_name} raised {type(error).__name__}: {str(error).rstrip('.')} ({users_line(error)})")


def output_checker(wiring: Wiring, name: str) -> Callable[[Any], list[Any]]:
    """Return a function that checks and converts the values from a controller or a source."""
    variables = [replace(wiring.variable(port), name=port.name) for port in wiring.outputs_of(name)]
    if name in wiring.controllers:
        origin = "The controller returned" if wiring.lone_plant else f"The controller {name} returned"
    else:
        origin = "The inputs gave" if name in (INPUTS, HAND) else f"The source {name} gave"
    return lambda values: checked_inputs(values, variables, origin)


def _output_writer(layout: Layout, name: str) -> Callable[[Any], None]:
    check, row = output_checker(layout.wiring, name), layout.row
    slots = [layout.slots[port] for port in layout.wiring.outputs_of(name)]

    def store(values: Any) -> None:
        for slot, value in zip(slots, check(values), strict=True):
            row.numbers[slot] = row.encode(value)

    return store


def _outlet(layout: Layout, name: str) -> tuple[Any, bool]:
    """A ctypes array over a participant's output slots, and whether all its outputs are Real."""
    ports = layout.wiring.outputs_of(name)
    all_real = all(layout.wiring.variable(port).type == "Real" for port in ports)
    return layout.row.span(layout.slots[ports[0]] if ports else 0, len(ports)), all_real


def controller_calls(layout: Layout, name: str) -> list[Call]:
    wiring, numbers, now = layout.wiring, layout.row.numbers, layout.row.time
    controller, inputs = wiring.controllers[name], wiring.inputs_of(name)
    wrap_error = partial(UserCodeError, f"the controller {wiring.title(name)}")
    slots, measured = [layout.slots[port] for port in inputs], list(map(wiring.variable, inputs))
    measure, law, isfinite = layout.row.unpacker(slots, measured), controller.step, math.isfinite
    (outlet, all_real), store = _outlet(layout, name), _output_writer(layout, name)
    pack, row = struct.Struct(f"{len(outlet)}d").pack_into, layout.row.bytes
    offset = addressof(outlet) - addressof(now)

    def take(u: Any) -> None:
        try:
            pack(outlet, 0, *u)
            if all_real and all(map(isfinite, outlet)) and isinstance(u, tuple | list | np.ndarray):
                return
        except Exception:
            pass
        store(u)

    def sample() -> None:
        try:
            u = law(now.value, measure(numbers))
        except Exception as error:
            raise wrap_error(error) from error
        try:  # as `take`, which is too slow to call for the usual tuple
            pack(row, offset, *u)
            if type(u) is tuple and all_real and isfinite(sum(u)):
                return
        except Exception:
            pass
        take(u)

    if all_real and all(variable.type in ("Real", "Boolean") for variable in measured):
        vars(sample).update(
            wrap_error=wrap_error, native=("control", law, take, outlet, len(outlet), np.array(slots, "i8"), len(slots))
        )
    recording = [_record_call(layout, name, wrap_error)] if layout.records[name] else []
    return [*layout.row.copier(list(map(layout.move, inputs))), sample, *recording]


def _record_call(layout: Layout, name: str, wrap_error: Callable[[Exception], Exception]) -> Call:
    record, variables = layout.wiring.controllers[name].record, layout.records[name]
    outlet = layout.row.span(layout.record_slots[name].start, len(variables))
    pack = struct.Struct(f"{len(outlet)}d").pack_into

    def take(recorded: Any) -> None:
        try:
            pack(outlet, 0, *recorded)
        except Exception:
            pack(outlet, 0, *_checked_records(recorded, variables))

    def note() -> None:
        try:
            recorded = record()
        except Exception as error:
            raise wrap_error(error) from error
        take(recorded)

    vars(note).update(wrap_error=wrap_error, native=("note", record, take, outlet, len(outlet)))
    return note


def _checked_records(values: Any, variables: Sequence[Variable]) -> list[float]:
    """Unlike inputs, records may be NaN."""
    with suppress(TypeError, ValueError):
        numbers = np.ravel(values)
        if len(numbers) == len(variables) and numbers.dtype.kind in "biuf":
            return list(map(float, numbers))
    names = ", ".join(variable.name for variable in variables)
    raise BadValue(f"The controller's record() returned {values!r:.80}, but should give the values of ({names})")


def block_calls(layout: Layout, name: str, block: Block, period: float, first: float) -> tuple[list[Call], list[Call]]:
    """Return the calls of a block's sample, and those that read its input again after the controllers have acted."""
    wiring, numbers, now = layout.wiring, layout.row.numbers, layout.row.time
    inlet = Port(name, "u", True)
    if isinstance(block, SensorNoise) and wiring.variable(inlet).type != "Real":
        raise UsageError(
            f"{name} adds noise, which needs a Real, and its input is of type {wiring.variable(inlet).type}."
        )
    u, y = layout.slots[inlet], layout.slots[Port(name, "y", False)]
    law = block._law(now.value, first, period, wiring.is_continuous(inlet))

    def sample() -> None:
        numbers[y] = law.sample(now.value, numbers[u])

    def take_again() -> None:
        law.sample(now.value, numbers[u])

    def preview() -> None:
        numbers[y] = law.preview(now.value, numbers[u])

    twin = PlacedTwin(layout, name, law.twin())
    for call, use in ((sample, Use.SAMPLE), (take_again, Use.KEEPS_STATE), (preview, Use.WRITES_ROW)):
        twin.stand_in([call], use)
    vars(sample).update(law=law, preview=preview)
    take = layout.row.copier([layout.move(inlet)])
    return [*take, sample], [*take, take_again] if isinstance(block, DeadTime) else []


def _fits_a_table(signal: Any, variable: Variable) -> bool:
    """Whether the kernel can give a signal's values. It checks only that they are finite."""
    if not is_known_ahead(signal) or variable.type == "Real":
        return is_known_ahead(signal)
    if isinstance(signal, Table) and not signal.interpolate and signal.values.dtype != object:
        levels = signal.values.astype(float)
    elif isinstance(signal, Step | Pulse):
        levels = signal._levels()
    else:
        return False
    lowest, highest = (0, 1) if variable.type == "Boolean" else (-(2**53) + 1, 2**53 - 1)
    return variable.type not in TEXT_TYPES and np.array_equal(levels, levels.round().clip(lowest, highest))


class Feed:
    """A source during a run. `precompute` evaluates it for many instants, and the call `give` writes one to the row."""

    def __init__(self, layout: Layout, name: str, source: Source, start: float) -> None:
        self._name, self._source, self._start = name, source, start
        (self._outlet, self._all_real), self._store = _outlet(layout, name), _output_writer(layout, name)
        self._values: Iterator[tuple[Any, ...]] = iter(())
        self._given: tuple[Any, ...] = ()
        self._next_in_table = (c_void_p * 1)()
        self.give: Any = partial(self._give)
        variables = map(layout.wiring.variable, layout.wiring.outputs_of(name))
        self._is_table = all(map(_fits_a_table, source.functions.values(), variables))
        if self._is_table:
            native = "feed", self._next_in_table, self._outlet, len(self._outlet)
            vars(self.give).update(native=native, check=lambda status: self._store(list(self._outlet)))

    def precompute(self, times: Array, as_table: bool) -> None:
        if as_table and self._is_table:
            signals = self._source.functions.values()
            self._table = np.column_stack([signal(times + round_off(self._start)) for signal in signals]).astype(float)
            self._next_in_table[0] = self._table.ctypes.data
        else:
            self._values = values_at(self._source, self._name, times, self._start)

    def _give(self) -> None:
        if (values := next(self._values)) != self._given:
            self._given = values
            try:
                if self._all_real and math.isfinite(sum(values)):
                    self._outlet[:] = values
                    return
            except TypeError:
                pass
            self._store(values)
