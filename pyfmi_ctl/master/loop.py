"""The step loop. Everything is prepared beforehand, so that a step costs three FMI calls and the controller."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from ctypes import c_double
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyfmi_ctl.control.controller import Controller
from pyfmi_ctl.fmu.instance import WARNING, Call, Instance
from pyfmi_ctl.variables import Variable

_NUMBER = float | int | np.floating | np.integer | np.bool_


class ValueFault(Exception):
    """Values for inputs that the plant cannot take."""


class ControllerFault(Exception):
    """The controller raised the exception that is this one's cause."""


class ModelEnded(Exception):
    """The model has ended the run, as terminate() does."""

    def __init__(self, time: float) -> None:
        self.time = time


class Rows:
    """One row in which the FMU and the controller exchange values, and a copy of it for every step so far.

    The row holds `read` (measurements first), then `manipulated`, `varying`, and the controller's `records`.
    """

    def __init__(
        self,
        read: Sequence[Variable],
        manipulated: Sequence[Variable],
        varying: Sequence[Variable],
        records: Sequence[Variable],
    ) -> None:
        self.read, self.manipulated, self.varying, self.records = read, manipulated, varying, records
        self.variables = [*read, *manipulated, *varying, *records]
        self.current = bytearray(8 * len(self.variables))
        self.stored = bytearray()
        self.count = 0

    def part(self, first: int, variables: Sequence[Variable]) -> tuple[list[str], Any]:
        """The names of neighbouring columns, and a ctypes array over their place in the row."""
        return [variable.name for variable in variables], (c_double * len(variables)).from_buffer(
            self.current, 8 * first
        )

    def columns(self) -> dict[str, NDArray[np.float64]]:
        """An input that is also measured appears with the value that was applied."""
        table = np.frombuffer(self.stored).reshape(len(self), len(self.variables))
        return {variable.name: table[:, index] for index, variable in enumerate(self.variables)}

    def __len__(self) -> int:
        return len(self.stored) // len(self.current) if self.current else self.count


class Loop:
    """Steps an initialised instance. `time` is that of the row in hand."""

    def __init__(self, instance: Instance, rows: Rows, measured: int) -> None:
        self._instance, self._rows = instance, rows
        self.time = math.nan
        first_manipulated = len(rows.read)
        first_varying = first_manipulated + len(rows.manipulated)
        self._get = instance.reader(*rows.part(0, rows.read))
        self._measurements = struct.Struct(f"{measured}d").unpack_from
        self._manipulated = _Inputs(instance, rows, first_manipulated, rows.manipulated, "The controller returned")
        self._varying = _Inputs(instance, rows, first_varying, rows.varying, "The inputs gave")
        self._pack_records = struct.Struct(f"{len(rows.records)}d").pack_into
        self._records_offset = 8 * (first_varying + len(rows.varying))
        self._held: Any = tuple(variable.start for variable in rows.manipulated)
        self._now, self._step = c_double(), c_double()
        self._do_step = instance.prepared("fmi2DoStep", self._now, self._step, 1)

    def record_end(self) -> None:
        """A last row with the outputs as they are. No input may be set any more."""
        self._instance.check("Getting outputs", self._get())
        self._rows.stored.extend(self._rows.current)
        self._rows.count += 1

    def _hold(self, t: float, y: Sequence[float]) -> Any:
        """The law of no controller: the inputs stay as they are."""
        return self._held

    def run(
        self, times: list[float], scenario: Iterator[tuple[Any, ...]], controller: Controller | None, step: float | None
    ) -> None:
        """Record a row at each time, and advance by `step` after it unless that is None."""
        law: Callable[[float, Sequence[float]], Any] = self._hold if controller is None else controller.step
        records = controller.record if controller is not None and self._rows.records else None
        pack_records, records_offset = self._pack_records, self._records_offset
        row, record, now = self._rows.current, self._rows.stored.extend, self._now
        get, measurements, isfinite = self._get, self._measurements, math.isfinite
        manipulated, varying = self._manipulated, self._varying
        pack, offset, apply, all_real = manipulated.pack, manipulated.offset, manipulated.apply, manipulated.all_real
        advance: Call = int if step is None else self._do_step
        self._step.value = step or 0.0
        applied: tuple[Any, ...] = ()
        u: Any = self._held
        t = self.time
        try:
            for t in times:
                if (values := next(scenario)) != applied:
                    varying.store(applied := values)
                    self._instance.check("Setting inputs", varying.apply())
                if (status := get()) > WARNING:
                    raise self._instance.failure("Getting outputs", status)
                try:
                    u = law(t, measurements(row))
                    noted = records and records()
                except Exception as error:
                    raise ControllerFault from error
                try:
                    pack(row, offset, *u)
                    plain = all_real and isfinite(sum(u))
                except Exception:
                    plain = False
                if not plain or type(u) is not tuple:
                    u = manipulated.store(u, plain)
                if records:
                    try:
                        pack_records(row, records_offset, *noted)  # type: ignore[misc]
                    except Exception:
                        pack_records(row, records_offset, *_checked_records(noted, self._rows.records))
                if (status := apply()) > WARNING:
                    raise self._instance.failure("Setting inputs", status)
                record(row)
                now.value = t
                if (status := advance()) > WARNING:
                    end = self._instance.ended_at(status)
                    if end is None:
                        raise self._instance.failure("fmi2DoStep", status)
                    self._rows.count += times.index(t) + 1
                    raise ModelEnded(end)
        finally:
            self.time = t
        self._held = u
        self._rows.count += len(times)


class _Inputs:
    """Neighbouring input columns of the row."""

    def __init__(self, instance: Instance, rows: Rows, first: int, variables: Sequence[Variable], origin: str) -> None:
        names, self._numbers = rows.part(first, variables)
        self._variables, self._origin = variables, origin
        self.all_real = all(variable.type == "Real" for variable in variables)
        self.offset = 8 * first
        self.pack = struct.Struct(f"{len(variables)}d").pack_into
        self.apply = instance.writer(names, self._numbers)

    def store(self, values: Any, packed: bool = False) -> tuple[float, ...]:
        """Put values into the row, or say what is wrong with them."""
        if packed and isinstance(values, list | np.ndarray):
            return tuple(values)
        numbers = checked_inputs(values, self._variables, self._origin)
        self._numbers[:] = numbers
        return numbers


def _checked_records(values: Any, variables: Sequence[Variable]) -> list[float]:
    """Unlike inputs, records may be NaN."""
    with suppress(TypeError, ValueError):
        numbers = np.ravel(values)
        if len(numbers) == len(variables) and numbers.dtype.kind in "biuf":
            return list(map(float, numbers))
    names = ", ".join(variable.name for variable in variables)
    raise ValueFault(f"The controller's record() returned {values!r:.80}, but should give the values of ({names})")


def checked_inputs(values: Any, variables: Sequence[Variable], origin: str) -> tuple[float, ...]:
    names = ", ".join(variable.name for variable in variables)
    if isinstance(values, _NUMBER | np.ndarray):
        values = np.ravel(values).tolist()  # a lone number, or a column from a matrix product
    elif hasattr(values, "tolist"):
        values = values.tolist()
    if values is None and not variables:
        return ()
    if not isinstance(values, list | tuple):
        raise ValueFault(f"{origin} {values!r:.80}, but should return a tuple with the values of ({names})")
    if len(values) != len(variables):
        raise ValueFault(f"{origin} {len(values)} values, but manipulates {len(variables)} ({names})")
    for variable, given in zip(variables, values, strict=True):
        if not isinstance(given, _NUMBER):
            raise ValueFault(f"{origin} {given!r:.80} for {variable.name}, which needs a number")
        if not math.isfinite(value := float(given)):
            raise ValueFault(
                f"{origin} {'NaN' if math.isnan(value) else value} for {variable.name}, which must be finite"
            )
        if variable.type == "Boolean" and value not in (0, 1):
            raise ValueFault(f"{origin} {value} for {variable.name}, which needs true or false")
        if variable.type != "Real" and (value != int(value) or abs(value) >= 2**31):
            raise ValueFault(f"{origin} {value} for {variable.name}, which needs a whole number")
    return tuple(map(float, values))
