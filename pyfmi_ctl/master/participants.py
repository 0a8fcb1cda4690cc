"""Controllers, blocks and sources during a run. Each is one call, which takes from the row and gives to it."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyfmi_ctl.errors import SimulationError, UsageError, users_line
from pyfmi_ctl.fmu.stepper import Call
from pyfmi_ctl.master.layout import Layout
from pyfmi_ctl.master.parts import INPUTS, Port, Source
from pyfmi_ctl.master.row import ValueFault, checked_inputs
from pyfmi_ctl.master.scenario import values_at
from pyfmi_ctl.master.sensors import Block, SensorNoise
from pyfmi_ctl.master.wiring import Wiring
from pyfmi_ctl.variables import Variable


class UsersFault(SimulationError):
    """The user's code raised the exception that is this one's cause."""

    def __init__(self, culprit: str, error: Exception) -> None:
        super().__init__(f"{culprit} raised {type(error).__name__}: {str(error).rstrip('.')} ({users_line(error)})")


def output_checker(wiring: Wiring, name: str) -> Callable[[Any], list[Any]]:
    """A function that says what is wrong with the values that a controller or a source gives."""
    variables = [replace(wiring.variable(port), name=port.name) for port in wiring.outputs_of(name)]
    if name in wiring.controllers:
        origin = "The controller returned" if wiring.is_bare else f"The controller {name} returned"
    else:
        origin = "The inputs gave" if name == INPUTS else f"The source {name} gave"
    return lambda values: checked_inputs(values, variables, origin)


def _storer(layout: Layout, name: str) -> Callable[[Any], None]:
    check, row = output_checker(layout.wiring, name), layout.row
    slots = [layout.slots[port] for port in layout.wiring.outputs_of(name)]

    def store(values: Any) -> None:
        for slot, value in zip(slots, check(values), strict=True):
            row.numbers[slot] = row.encode(value)

    return store


def _packer(layout: Layout, name: str) -> tuple[Any, int, bool]:
    """What stores a participant's outputs at once, where, and whether finite numbers need no further check."""
    ports = layout.wiring.outputs_of(name)
    all_real = all(layout.wiring.variable(port).type == "Real" for port in ports)
    return struct.Struct(f"{len(ports)}d").pack_into, 8 * layout.slots[ports[0]] if ports else 0, all_real


def controller_calls(layout: Layout, name: str) -> list[Call]:
    wiring, row, numbers, now = layout.wiring, layout.row.bytes, layout.row.numbers, layout.row.time
    controller, inputs = wiring.controllers[name], wiring.inputs_of(name)
    culprit = f"the controller {wiring.title(name)}"
    measure = layout.row.unpacker([layout.slots[port] for port in inputs], list(map(wiring.variable, inputs)))
    law, isfinite, store = controller.step, math.isfinite, _storer(layout, name)
    pack, offset, all_real = _packer(layout, name)
    records, slots = layout.records[name], layout.record_slots[name]
    pack_records, records_offset = struct.Struct(f"{len(slots)}d").pack_into, 8 * slots.start

    def sample() -> None:
        try:
            u = law(now.value, measure(numbers))
        except Exception as error:
            raise UsersFault(culprit, error) from error
        try:
            pack(row, offset, *u)
            if all_real and isfinite(sum(u)) and (type(u) is tuple or isinstance(u, list | np.ndarray)):
                return
        except Exception:
            pass
        store(u)

    def note() -> None:
        try:
            noted = controller.record()
        except Exception as error:
            raise UsersFault(culprit, error) from error
        try:
            pack_records(row, records_offset, *noted)
        except Exception:
            pack_records(row, records_offset, *_checked_records(noted, records))

    return [*layout.row.copier(list(map(layout.move, inputs))), sample, *[note] * bool(records)]


def _checked_records(values: Any, variables: Sequence[Variable]) -> list[float]:
    """Unlike inputs, records may be NaN."""
    with suppress(TypeError, ValueError):
        numbers = np.ravel(values)
        if len(numbers) == len(variables) and numbers.dtype.kind in "biuf":
            return list(map(float, numbers))
    names = ", ".join(variable.name for variable in variables)
    raise ValueFault(f"The controller's record() returned {values!r:.80}, but should give the values of ({names})")


def block_calls(layout: Layout, name: str, block: Block, period: float) -> list[Call]:
    """The row must hold the block's initial input."""
    wiring, numbers, now = layout.wiring, layout.row.numbers, layout.row.time
    inlet = Port(name, "u", True)
    if isinstance(block, SensorNoise) and wiring.variable(inlet).type != "Real":
        raise UsageError(
            f"{name} adds noise, which needs a Real, and its input is of type {wiring.variable(inlet).type}."
        )
    u, y = layout.slots[inlet], layout.slots[Port(name, "y", False)]
    law = block._law(numbers[u], period, wiring.is_continuous(inlet))

    def sample() -> None:
        numbers[y] = law(now.value, numbers[u])

    return [*layout.row.copier([layout.move(inlet)]), sample]


class Feed:
    """A source. It works out its values for many instants at once."""

    def __init__(self, layout: Layout, name: str, source: Source, start: float) -> None:
        self._name, self._source, self._start = name, source, start
        self._row, self._store, self._packer = layout.row.bytes, _storer(layout, name), _packer(layout, name)
        self._values: Iterator[tuple[Any, ...]] = iter(())
        self._given: tuple[Any, ...] = ()

    def look_ahead(self, times: NDArray[np.float64]) -> None:
        self._values = values_at(self._source, self._name, times, self._start)

    def give(self) -> None:
        if (values := next(self._values)) != self._given:
            self._given = values
            pack, offset, all_real = self._packer
            try:
                if all_real and math.isfinite(sum(values)):
                    return pack(self._row, offset, *values)  # type: ignore[no-any-return]
            except TypeError:
                pass
            self._store(values)
