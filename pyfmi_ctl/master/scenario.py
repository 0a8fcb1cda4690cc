"""The inputs that no controller moves: disturbances, and the test signals of an open loop."""

from __future__ import annotations

import itertools
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyfmi_ctl.errors import ModelWarning, UsageError
from pyfmi_ctl.fmu.plant import Plant
from pyfmi_ctl.master.grid import Grid
from pyfmi_ctl.signals import Pulse, Signal, Table, as_signal, is_pandas, slack


class Scenario:
    """`constants` and `varying` together hold the inputs that the user has given."""

    def __init__(self, inputs: Any, plant: Plant, manipulated: Sequence[str]) -> None:
        self.constants: dict[str, Any] = {}
        self.varying: dict[str, Callable[[float], Any]] = {}
        for name, value in _by_name(inputs, plant).items():
            plant.inputs[name]
            if isinstance(value, Real | np.bool_ | str):
                self.constants[name] = value.item() if isinstance(value, np.generic) else value
            elif name in manipulated:
                raise UsageError(
                    f"The controller manipulates {name}, so inputs can give it only a number, to start from."
                )
            elif is_pandas(value, "Series"):
                self.varying |= _by_name(value.to_frame(name), plant)
            else:
                self.varying[name] = value if callable(value) else as_signal(value, f"The input {name}")

    @property
    def end(self) -> float | None:
        """The time of the tables' last row."""
        return max((float(part.times[-1]) for _, part in self._signals() if isinstance(part, Table)), default=None)

    def warn_of_missed_signals(self, grid: Grid) -> None:
        for name, part in self._signals():
            if message := _missed(part, name, grid):
                warnings.warn(message, ModelWarning, stacklevel=3)

    def _signals(self) -> Iterator[tuple[str, Signal]]:
        for name, source in self.varying.items():
            yield from ((name, part) for part in as_signal(source)._parts())

    def rows(self, times: NDArray[np.float64], start: float) -> Iterator[tuple[Any, ...]]:
        """The varying inputs at each time. A user's function is called only when its row is reached."""
        if not self.varying:
            return itertools.repeat(())
        listed = times.tolist()
        columns = (
            source(times + slack(start)).tolist()
            if isinstance(source, Signal) and not source._has_function
            else _calls(name, source, listed)
            for name, source in self.varying.items()
        )
        return zip(*columns, strict=True)


def _missed(signal: Signal, name: str, grid: Grid) -> str:
    # A table's ends are held, which would hide a wrong time unit or origin.
    if isinstance(signal, Table) and len(signal.times) > 1:
        first, last = signal.times[[0, -1]]
        if first > grid.stop or last < grid.start:
            return (
                f"The table for {name} covers {first:g} to {last:g} s, and the run {grid.start:g} to {grid.stop:g} s."
            )
    if isinstance(signal, Pulse) and grid.start < signal.at < grid.stop and signal.during != signal.base:
        before = int((signal.at - grid.start) / grid.dt)
        if signal.during not in signal(grid.times(before, min(before + 3, grid.rows)) + slack(grid.start)):
            return f"The pulse on {name} at {signal.at:g} s falls between two samples, and is lost. Shorten dt."
    return ""


class InputError(Exception):
    """A function in `inputs` that failed."""


def _calls(name: str, function: Callable[[float], Any], times: list[float]) -> Iterator[float]:
    for t in times:
        try:
            value = float(function(t))
        except Exception as error:
            raise InputError(f"The function for the input {name} raised {type(error).__name__}: {error}") from error
        yield value


def _by_name(inputs: Any, plant: Plant) -> Mapping[str, Any]:
    if inputs is None or isinstance(inputs, Mapping):
        return inputs or {}
    from pyfmi_ctl.input_files import read_input_file, read_input_frame

    if isinstance(inputs, str | os.PathLike):
        return read_input_file(inputs, plant.variables)
    if is_pandas(inputs, "DataFrame"):
        return read_input_frame(inputs, plant.variables)
    raise UsageError(f"inputs must be a mapping from names to values, a DataFrame or a file, not {inputs!r}.")
