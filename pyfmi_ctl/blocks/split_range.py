"""The block that shares one signal out among several valves."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyfmi_ctl.analysis.matrices import Matrices
from pyfmi_ctl.blocks.base import Range, RunningBlock, Setting, clipped, one_each, static_model
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.function_block import Readback
from pyfmi_ctl.core.parameters import checked_range, finite_number
from pyfmi_ctl.core.twins import twinned
from pyfmi_ctl.core.variables import Variable
from pyfmi_ctl.fmu.plant import Plant


class _Segment(NamedTuple):
    """An output goes from `lower` to `upper` while the input goes from `shut` to `full`."""

    shut: float
    full: float
    lower: float
    upper: float

    @property
    def span(self) -> Range:
        return min(self.shut, self.full), max(self.shut, self.full)

    @property
    def slope(self) -> float:
        return (self.upper - self.lower) / (self.full - self.shut)

    def output(self, u: float) -> float:
        return clipped(self.lower + self.slope * (u - self.shut), (self.lower, self.upper))

    def input(self, y: float) -> float:
        return clipped(self.shut + (y - self.lower) / self.slope, self.span)

    def inputs(self, y: float) -> Range:
        """Return all the inputs that give this output. At a limit of the output, they go on for ever."""
        if self.lower < y < self.upper:
            return self.input(y), self.input(y)
        end, other = (self.shut, self.full) if y <= self.lower else (self.full, self.shut)
        return (-math.inf, end) if end < other else (end, math.inf)


@twinned
class SplitRange(RunningBlock):
    """A block that moves its outputs `y1`, `y2` and so on one after another, each over a part of the range of `u`.

    Parameters
    ----------
    ranges : sequence of (float, float)
        For each output, the input at which it is at its lower limit, and the input at which it is at its upper limit.
        So `[(0.5, 0), (0.5, 1)]` shuts a cooling valve as the input rises to 0.5, and then opens a heating valve.
        Ranges may overlap or leave a gap.
    limits : sequence of (float, float), optional
        The lower and upper limit of each output. By default, or for None, those of the input that it sets.

    Examples
    --------
    >>> system = fc.System()
    >>> system.add("split", fc.blocks.SplitRange([(0.5, 0), (0.5, 1)], limits=[(0, 100), (0, 100)]))
    >>> result = fc.simulate(system, stop=1, dt=0.25, inputs={"split.u": lambda t: t})
    >>> result["split.y1"], result["split.y2"]
    (array([100.,  50.,   0.,   0.,   0.]), array([  0.,   0.,   0.,  50., 100.]))
    """

    measures = ("u",)
    _twin_law = "split range"

    def _checked_ranges(self, name: str, value: Any) -> tuple[Range, ...]:
        pairs: list[Any] = [(None, None) if pair is None else pair for pair in self._for_each_output(name, value)]
        for pair in (pair for pair in pairs if finite_number(name, pair[0]) == finite_number(name, pair[1])):
            raise UsageError(f"{name} must each have two different ends, not {pair!r}.")
        return tuple((float(shut), float(full)) for shut, full in pairs)

    def _checked_limits(self, name: str, value: Any) -> tuple[Range | None, ...] | None:
        if value is None:
            return None
        return tuple(None if pair is None else checked_range(name, pair) for pair in self._for_each_output(name, value))

    def _for_each_output(self, name: str, value: Any) -> tuple[Any, ...]:
        pairs = one_each(name, value, self.manipulates, "a pair of numbers")
        if any(pair is not None and (not hasattr(pair, "__len__") or len(pair) != 2) for pair in pairs):
            raise UsageError(f"{name} must have a pair of numbers for each output, but is {value!r:.80}.")
        return pairs

    ranges = Setting(_checked_ranges)
    limits = Setting(_checked_limits)

    def __init__(
        self, ranges: Sequence[Range] = ((0.0, 0.5), (0.5, 1.0)), *, limits: Sequence[Range | None] | None = None
    ) -> None:
        self.manipulates = tuple(f"y{k + 1}" for k in range(max(len(ranges), 1) if hasattr(ranges, "__len__") else 2))
        self.ranges, self.limits = ranges, limits

    def start(self, plant: Plant, dt: float) -> None:
        super().start(plant, dt)
        for name, segment in zip(self.manipulates, self._segments(), strict=True):
            if not 0 < segment.upper - segment.lower < math.inf:
                raise UsageError(
                    f"SplitRange: {name} leads to no input with a lower and an upper limit. Give it both in limits."
                )

    def step(self, t: float, y: Sequence[float]) -> tuple[float, ...]:
        self._started().inputs = y
        return self._at_rest(y)

    def input_limits(self) -> Mapping[str, Range]:
        return {name: pair for name, pair in zip(self.manipulates, self.limits or (), strict=False) if pair}

    def _segments(self) -> list[_Segment]:
        own, defaults = self.limits or (None,) * len(self.ranges), self._started().plant_limits
        return [_Segment(*ends, *(a or b)) for ends, a, b in zip(self.ranges, own, defaults, strict=True)]

    def _twin_settings(self) -> Sequence[float]:
        segments = self._segments()
        are_valid = all(0 < abs(one.slope) < math.inf for one in segments)
        return [number for one in segments for number in (*one, one.slope)] * are_valid

    def _at_rest(self, inputs: Sequence[float]) -> tuple[float, ...]:
        return tuple(segment.output(inputs[0]) for segment in self._segments())

    def _input_for(self, place: int, outputs: Sequence[float | None], inputs: Sequence[float]) -> float | None:
        segments = self._segments()
        possible = [segment.inputs(y) for segment, y in zip(segments, outputs, strict=True) if y is not None]
        if not possible:
            return None
        least, most = max(low for low, _ in possible), min(high for _, high in possible)
        return most if least == -math.inf else least if most == math.inf else (least + most) / 2

    def _readback(self, place: int) -> Readback | None:
        """Hold the input back only where no output could follow it further, so that it can pass a valve that sticks."""
        run, least, most = self._started(), math.inf, -math.inf
        u, readbacks = run.inputs[0], [reader() if reader else None for reader in run.readers]
        for segment, held in zip(self._segments(), readbacks, strict=True):
            if held is None or not held.is_open:
                asked = clipped(u, segment.span)
                reached = segment.input(held.value) if held else asked
                least = min(least, reached if reached > asked else segment.span[0])
                most = max(most, reached if reached < asked else segment.span[1])
        if least == math.inf:
            value = self._input_for(0, [held.value if held else None for held in readbacks], run.inputs)
            return Readback(u if value is None else value, True)
        return None if least <= u <= most else Readback(clipped(u, (least, most)))

    def _linearised(self, inputs: Sequence[float], outputs: Sequence[float] | None = None) -> Matrices:
        segments, u = self._segments(), inputs[0]
        # Where one range ends and the next begins, it is the next that moves.
        moving = [one.span[0] <= u < one.span[1] for one in segments]
        moving = moving if any(moving) else [u == one.span[1] for one in segments]
        return static_model(np.c_[[one.slope * moves for one, moves in zip(segments, moving, strict=True)]])

    def _input_like(self, place: int, output: Variable) -> None:
        return None
