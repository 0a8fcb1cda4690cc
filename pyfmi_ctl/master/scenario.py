"""The inputs that no controller moves: disturbances, and the test signals of an open loop."""

from __future__ import annotations

import itertools
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyfmi_ctl.errors import ModelWarning, UsageError
from pyfmi_ctl.fmu.plant import Plant
from pyfmi_ctl.signals import Signal, Table, as_signal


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
            elif _is_pandas(value, "Series"):
                self.varying |= _by_name(value.to_frame(name), plant)
            else:
                self.varying[name] = value if callable(value) else as_signal(value, f"The input {name}")

    def warn_of_missed_tables(self, start: float, stop: float) -> None:
        """A table's ends are held, which would hide a wrong time unit or origin."""
        for name, source in self.varying.items():
            if (
                isinstance(source, Table)
                and len(source.times) > 1
                and (source.times[0] > stop or source.times[-1] < start)
            ):
                covered = f"{source.times[0]:g} to {source.times[-1]:g} s"
                message = f"The table for {name} covers {covered}, and the run {start:g} to {stop:g} s."
                warnings.warn(message, ModelWarning, stacklevel=4)

    def rows(self, times: NDArray[np.float64]) -> Iterator[tuple[Any, ...]]:
        """The varying inputs at each time. A user's function is called only when its row is reached."""
        if not self.varying:
            return itertools.repeat(())
        listed = times.tolist()
        columns = (
            source(times).tolist()
            if isinstance(source, Signal) and not source._has_function
            else _calls(name, source, listed)
            for name, source in self.varying.items()
        )
        return zip(*columns, strict=True)


class InputError(Exception):
    """A function in `inputs` that failed."""


def _calls(name: str, function: Callable[[float], Any], times: list[float]) -> Iterator[float]:
    for t in times:
        try:
            value = float(function(t))
        except Exception as error:
            raise InputError(f"The function for the input {name} raised {type(error).__name__}: {error}") from error
        yield value


def _is_pandas(value: object, kind: str) -> bool:
    """Without importing pandas, which is slow: no one can have its objects before it is imported."""
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))


def _by_name(inputs: Any, plant: Plant) -> Mapping[str, Any]:
    if inputs is None or isinstance(inputs, Mapping):
        return inputs or {}
    from pyfmi_ctl.input_files import read_input_file, read_input_frame

    if isinstance(inputs, str | os.PathLike):
        return read_input_file(inputs, plant.variables)
    if _is_pandas(inputs, "DataFrame"):
        return read_input_frame(inputs, plant.variables)
    raise UsageError(f"inputs must be a mapping from names to values, a DataFrame or a file, not {inputs!r}.")
