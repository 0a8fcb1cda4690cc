"""One row of doubles in which all participants exchange their values, and the calls that move them."""

from __future__ import annotations

import math
import struct
import threading
from collections.abc import Callable, Sequence
from ctypes import c_double
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyfmi_ctl._support.garbage import collection_paused
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import SimulationError
from pyfmi_ctl.core.variables import Variable
from pyfmi_ctl.fmu.plant import Plant, fmu_of
from pyfmi_ctl.fmu.stepper import FORMS, Buffered, Call, Stepper, check_status

TEXT_TYPES = ("String", "Binary")

# What a double cannot hold (text, and whole numbers from here up) stands in the row as this plus twice its number.
_FIRST_CODE = 2**53
_NUMBER = float | int | np.floating | np.integer | np.bool_


class BadValue(SimulationError):
    """A controller or a source has given a value that its target cannot take."""


class Row:
    """The current values of a run as doubles, with the time in slot 0.

    `stored` has a copy for each row of the result.
    """

    def __init__(self, size: int) -> None:
        self.bytes = bytearray(8 * size)
        self.numbers: Any = memoryview(self.bytes).cast("d")
        self.array: Array = np.frombuffer(self.bytes)
        self.time = c_double.from_buffer(self.bytes)
        self.stored = bytearray()
        self._coded: list[Any] = []
        self._codes: dict[Any, float] = {}
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self.stored) // len(self.bytes)

    def last_time(self) -> float:
        return float(struct.unpack_from("d", self.stored, len(self.stored) - len(self.bytes))[0])

    def encode(self, value: Any) -> float:
        if isinstance(value, float) or (isinstance(value, int) and abs(value) < _FIRST_CODE):
            return float(value)
        with self._lock:
            if value not in self._codes:
                self._codes[value] = float(_FIRST_CODE + 2 * len(self._coded))
                self._coded.append(value)
            return self._codes[value]

    def decode(self, number: float, variable: Variable) -> Any:
        is_code = number >= _FIRST_CODE and variable.type != "Real"
        return self._coded[(int(number) - _FIRST_CODE) // 2] if is_code else number

    def columns(self) -> Array:
        """The stored numbers, by slot. While any of them is kept, no row can be added."""
        return np.frombuffer(self.stored).reshape(len(self), len(self.numbers)).T

    def decoded(self, numbers: Array, variable: Variable) -> NDArray[Any]:
        if variable.type == "Real" or (variable.type not in TEXT_TYPES and not np.any(numbers >= _FIRST_CODE)):
            return numbers
        return column_of([self.decode(number, variable) for number in numbers.tolist()], variable)

    def span(self, first: int, count: int) -> Any:
        """A ctypes array over these slots."""
        return (c_double * count).from_buffer(self.bytes, 8 * first)

    def recorder(self) -> Call:
        record = partial(self.stored.extend, self.bytes)
        record.native = ("record",)  # type: ignore[attr-defined]
        return record

    def unpacker(self, slots: Sequence[int], variables: Sequence[Variable]) -> Callable[[Any], tuple[Any, ...]]:
        """Return a function that takes `numbers`, and gives a tuple of the decoded values in these slots."""
        if any(variable.type not in ("Real", "Boolean") for variable in variables):
            pairs = list(zip(slots, variables, strict=True))
            return lambda numbers: tuple(self.decode(numbers[slot], variable) for slot, variable in pairs)
        if len(slots) > 1:
            return itemgetter(*slots)
        return struct.Struct("".join(f"{8 * slot}xd" for slot in slots)).unpack_from

    def copier(self, moves: Sequence[tuple[int, int, float, float]]) -> list[Call]:
        """The calls that copy between slots. Each move is a target slot, an origin slot, a factor and an offset."""
        numbers = self.numbers
        moves = [move for move in moves if move[0] != move[1]]

        def copy() -> None:
            for target, origin, factor, offset in moves:
                numbers[target] = factor * numbers[origin] + offset

        copy.native = "copy", np.array(moves, dtype="i8, i8, f8, f8"), len(moves)  # type: ignore[attr-defined]
        return [copy] * bool(moves)

    @collection_paused()
    def transfers(self, verb: str, stepper: Stepper, plant: Plant, slots: dict[str, int]) -> list[Call]:
        """The calls that "Get" an FMU's variables into their slots, or "Set" them from there."""
        calls: list[Call] = []
        names: list[str] = []
        ordered, variables = sorted(slots, key=slots.__getitem__), plant.variables
        # Adjacent slots have the same distance from their place in the order.
        kinds, done = ((slots[name] - at, variables[name].type == "Real") for at, name in enumerate(ordered)), 0
        for (_, is_real), run in groupby(kinds):
            adjacent = ordered[done : (done := done + len(list(run)))]
            if is_real and (call := stepper.direct(verb, adjacent, self.span(slots[adjacent[0]], len(adjacent)))):
                calls.append(call)
            else:
                names += adjacent
        by_type: dict[str, list[str]] = {}
        for name in names:
            by_type.setdefault(variables[name].type, []).append(name)
        groups = [(own, stepper.buffered(verb, own)) for own in by_type.values()]
        if names and not any(way for _, way in groups):  # as in isolation, where each call is costly
            groups = [(names, None)]
        for own, way in groups:
            at = [slots[name] for name in own]
            call = self._reader(stepper, own, at) if verb == "Get" else self._writer(stepper, plant, own, at)
            calls.append(_converted_in_kernel(call, verb, way, at) if way else call)
        return calls

    def _reader(self, stepper: Stepper, names: list[str], slots: list[int]) -> Call:
        get, numbers, encode = stepper.getter(names), self.numbers, self.encode

        def read() -> None:
            for slot, value in zip(slots, get(), strict=True):
                numbers[slot] = encode(value)

        return read

    def _writer(self, stepper: Stepper, plant: Plant, names: list[str], slots: list[int]) -> Call:
        set_, unpack = stepper.setter(names), self.unpacker(slots, [plant.variables[name] for name in names])
        ranges = [(at, name, *fmu_of(plant).addresses[name].range) for at, name in enumerate(names)]
        ranges = [entry for entry in ranges if math.isfinite(entry[-1])]

        def write() -> None:
            values = unpack(self.numbers)
            for at, name, least, most in ranges:
                if values[at] < least or values[at] > most:
                    raise BadValue(f"{name} of {stepper.name} holds {least} to {most}, and was given {values[at]}")
            set_(values)

        return write


def _converted_in_kernel(call: Call, verb: str, way: Buffered, slots: Sequence[int]) -> Call:
    """Give a reader or a writer the operations that do its work in C."""
    cells = np.array([(slot, *cell) for slot, cell in zip(slots, way.cells, strict=True)], dtype="i8, i8, f8, f8")
    transfer, conversion = vars(way.call)["native"], (cells, len(cells), way.buffer, FORMS.index(way.form))
    vars(call).update(
        operations=[transfer, ("widen", *conversion)] if verb == "Get" else [("narrow", *conversion), transfer],
        check=lambda status: check_status(way.call, status) if status else call(),  # which says what does not fit
    )
    return call


def column_of(values: Sequence[Any], variable: Variable) -> NDArray[Any]:
    if variable.type in TEXT_TYPES:
        return np.array(values, dtype=object)
    if variable.type in ("Integer", "Enumeration"):
        return np.array(list(map(int, values)), dtype=np.uint64 if max(values, default=0) >= 2**63 else np.int64)
    return np.array(values, dtype=float)


def checked_inputs(values: Any, variables: Sequence[Variable], origin: str) -> list[Any]:
    """Convert each value to its variable's type, or raise `BadValue`. `origin` starts the message."""
    names = ", ".join(variable.name for variable in variables)
    if isinstance(values, _NUMBER | np.ndarray):
        values = np.ravel(values).tolist()  # a lone number, or a column from a matrix product
    elif hasattr(values, "tolist"):
        values = values.tolist()
    if values is None and not variables:
        return []
    if not isinstance(values, list | tuple):
        raise BadValue(f"{origin} {values!r:.80}, but should return a tuple with the values of ({names})")
    if len(values) != len(variables):
        raise BadValue(f"{origin} {len(values)} values, but manipulates {len(variables)} ({names})")
    return [_checked_input(given, variable, origin) for given, variable in zip(values, variables, strict=True)]


def _checked_input(given: Any, variable: Variable, origin: str) -> Any:
    if variable.type in TEXT_TYPES:
        kind = str if variable.type == "String" else bytes
        if not isinstance(given, kind) or (isinstance(given, str) and "\0" in given):
            raise BadValue(f"{origin} {given!r:.80} for {variable.name}, which needs {kind.__name__}")
        return given
    if not isinstance(given, _NUMBER):
        raise BadValue(f"{origin} {given!r:.80} for {variable.name}, which needs a number")
    if not math.isfinite(value := float(given)):
        raise BadValue(f"{origin} {'NaN' if math.isnan(value) else value} for {variable.name}, which must be finite")
    if variable.type == "Boolean" and value not in (0, 1):
        raise BadValue(f"{origin} {value} for {variable.name}, which needs true or false")
    if variable.type != "Real" and not value.is_integer():
        raise BadValue(f"{origin} {value} for {variable.name}, which needs a whole number")
    return value if variable.type == "Real" else int(given)
