"""What the blocks share: checked settings, the state of a run, and an output with limits."""

from __future__ import annotations

import math
from abc import abstractmethod
from array import array
from collections.abc import Callable, Mapping, Sequence
from ctypes import Structure, c_bool, c_double, c_size_t
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pyfmi_ctl.analysis.matrices import Matrices
from pyfmi_ctl.control.base import NotStarted
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.function_block import Readback, ReadbackReader, SignalBlock, Start
from pyfmi_ctl.core.parameters import checked_range, finite_number
from pyfmi_ctl.core.twins import Mirrored, Twin, shared
from pyfmi_ctl.fmu.plant import Plant

T = TypeVar("T")
Range = tuple[float, float]


class Setting(Generic[T]):
    """An attribute that is checked whenever it is assigned. `check` takes the block, the name and the value."""

    def __init__(self, check: Callable[[Any, str, Any], T]) -> None:
        self._check = check

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, block: Any, owner: type) -> T:
        value: T = self if block is None else vars(block)[self._name]  # type: ignore[assignment]
        return value

    def __set__(self, block: Any, value: Any) -> None:
        vars(block)[self._name] = self._check(block, f"{type(block).__name__}: {self._name}", value)
        if isinstance(run := block._run, SharedRun):
            run.settings = block._twin_settings()


@dataclass
class Run:
    """All that a run changes. `wanted` is the output before its limits, and `state` is NaN until it is known."""

    dt: float
    plant_limits: Sequence[Range]
    readers: Sequence[ReadbackReader | None]
    inputs: Sequence[float] = ()
    wanted: float = math.nan
    output: float = math.nan
    state: float = math.nan
    start: Start | None = None
    has_twin: bool = False


class SharedRun(Structure, Run):
    """A run in the memory that it shares with its twin in `master/native/blocks.c`, which alone uses `settings`."""

    _fields_ = (
        *((name, c_double) for name in ("dt", "wanted", "output", "state")),
        *(("has_twin", c_bool), ("inputs_in_c", c_size_t * 2), ("settings_in_c", c_size_t * 2)),
    )
    inputs = Mirrored[Sequence[float]](array.buffer_info, partial(array, "d"))
    settings = Mirrored[Sequence[float]](array.buffer_info, partial(array, "d"))


class RunningBlock(SignalBlock):
    """A block whose `start` puts a new run in `_run`. Copies and pickles leave that out."""

    _run: Run | None = None
    _twin_law = ""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_run"}

    def __repr__(self) -> str:
        settings = (name for name in vars(self) if isinstance(getattr(type(self), name, None), Setting))
        given = ", ".join(f"{name}={value!r}" for name in settings if (value := getattr(self, name)) is not None)
        return f"{type(self).__name__}({given})"

    def start(self, plant: Plant, dt: float) -> None:
        limits = [plant.inputs[name].limits for name in self.manipulates]
        if self._run is not None:
            self._run.has_twin = False
        self._run = Run(finite_number("dt", dt, positive=True), limits, [None] * len(limits))

    def _join(self, start: Start) -> None:
        run = self._started()
        run.start, run.inputs, run.readers = start, start.inputs, start.readers
        run.wanted = run.output = start.outputs[0]

    def _twin(self) -> Twin | None:
        self._run = run = shared(self._started(), SharedRun)
        run.settings, run.has_twin = self._twin_settings(), True
        sizes = len(self.measures), len(self.manipulates), int(self._selects)
        return Twin(self._twin_law, run, sizes, run.readers)

    def _twin_settings(self) -> Sequence[float]:
        """Return the settings as the twin takes them, or none if only Python can tell what comes of them."""
        return ()

    def _started(self) -> Run:
        if self._run is None:
            raise NotStarted(f"{type(self).__name__} needs a call of start first.")
        return self._run


class SingleOutput(RunningBlock):
    """A block with the one output `y`, which stays within `limits`, or else within those of the input that it sets."""

    measures: Sequence[str] = ("u",)
    manipulates = ("y",)
    limits = Setting(lambda block, name, value: None if value is None else checked_range(name, value))

    @abstractmethod
    def _steady(self, inputs: Sequence[float]) -> float:
        """Return the output at rest, before its limits."""

    @abstractmethod
    def _inverse(self, place: int, output: float, inputs: Sequence[float]) -> float | None:
        """As `_input_for`, for the one output."""

    @abstractmethod
    def _free_model(self, inputs: Sequence[float], output: float | None) -> Matrices:
        """As `_linearised`, for an output that is within its limits."""

    def _next(self, run: Run, inputs: Sequence[float]) -> float:
        """Return the output at this sample, before its limits, and move the state on."""
        return self._steady(inputs)

    def step(self, t: float, y: Sequence[float]) -> tuple[float]:
        run = self._started()
        run.inputs, run.wanted = y, (wanted := self._next(run, y))
        run.output = output = self._limited(run, wanted)
        return (output,)

    def input_limits(self) -> Mapping[str, Range]:
        return {"y": self.limits} if self.limits else {}

    def _twin_settings(self) -> Sequence[float]:
        own = self._own_twin_settings()
        return own and (*(self.limits or self._started().plant_limits[0]), *own)

    def _own_twin_settings(self) -> Sequence[float]:
        """As `_twin_settings`, apart from the limits."""
        return ()

    def _limited(self, run: Run, value: float) -> float:
        return clipped(value, self.limits or run.plant_limits[0])

    def _at_rest(self, inputs: Sequence[float]) -> Sequence[float] | None:
        return (clipped(self._steady(inputs), self.limits or self._started().plant_limits[0]),)

    def _input_for(self, place: int, outputs: Sequence[float | None], inputs: Sequence[float]) -> float | None:
        return None if outputs[0] is None else self._inverse(place, outputs[0], inputs)

    def _output_readback(self, run: Run) -> Readback | None:
        downstream = run.readers[0]() if run.readers[0] else None
        return downstream or (None if run.output == run.wanted else Readback(run.output))

    def _readback(self, place: int) -> Readback | None:
        run = self._started()
        if (held := self._output_readback(run)) is None:
            return None
        value = self._inverse(place, held.value, run.inputs)
        # An input without any effect is held where it is.
        return Readback(run.inputs[place] if value is None else value, held.is_open or value is None)

    def _linearised(self, inputs: Sequence[float], outputs: Sequence[float] | None = None) -> Matrices:
        model, steady = self._free_model(inputs, outputs[0] if outputs else None), self._steady(inputs)
        lower, upper = self.limits or self._started().plant_limits[0]
        return model._replace(c=0 * model.c, d=0 * model.d) if steady < lower or steady > upper else model


def clipped(value: float, limits: Range) -> float:
    return limits[0] if value < limits[0] else limits[1] if value > limits[1] else value


def static_model(gains: ArrayLike) -> Matrices:
    d = np.atleast_2d(np.asarray(gains, dtype=float))
    return Matrices(np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0)), d)


def one_each(name: str, values: Any, ports: Sequence[str], what: str) -> tuple[Any, ...]:
    """Return `values` as a tuple, if they are a sequence with one entry for each of the ports."""
    if not (isinstance(values, list | tuple) or np.ndim(values) > 0) or len(values) != len(ports):
        raise UsageError(f"{name} must have {what} for each of {', '.join(ports)}, but is {values!r:.80}.")
    return tuple(values)
