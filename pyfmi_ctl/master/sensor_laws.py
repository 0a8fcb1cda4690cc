"""The sensor blocks during a run. `native/sensors.c` has their twins."""

from __future__ import annotations

import math
from array import array
from ctypes import Structure, c_bool, c_double, c_size_t

import numpy as np

from pyfmi_ctl.core.signals import NOISE_BLOCK, ROUNDING, Noise, round_off
from pyfmi_ctl.core.twins import Mirrored, Twin

_FIRST_CAPACITY = 16


class Law(Structure):
    """The output for the time and the input. By itself, it passes the input on."""

    def sample(self, t: float, u: float) -> float:
        return self.preview(t, u)

    def preview(self, t: float, u: float) -> float:
        """Return what `sample` would, with no effect on later samples."""
        return u

    def twin(self) -> Twin:
        return Twin("hold")


class NoiseLaw(Law):
    """`values` is one block of the noise, which starts with its value number `first`."""

    _fields_ = (
        *((name, c_double) for name in ("hold", "round_off", "rounding", "first")),
        ("values", c_double * NOISE_BLOCK),
    )
    first: float

    def __init__(self, noise: Noise, start: float) -> None:
        super().__init__(noise.hold, round_off(start), ROUNDING, math.inf)
        self._noise = noise

    def preview(self, t: float, u: float) -> float:
        count = (t + self.round_off) / self.hold
        block, place = divmod(math.floor(count + ROUNDING * abs(count)), NOISE_BLOCK)
        if block * NOISE_BLOCK != self.first:
            np.frombuffer(self.values)[:], self.first = self._noise._block(block), block * NOISE_BLOCK
        return u + self.values[place]  # type: ignore[no-any-return]

    def twin(self) -> Twin:
        return Twin("noise", self)


class DelayLaw(Law):
    """`points` is a ring of times and values. Those with the numbers from `oldest` until `end` are still needed."""

    _fields_ = (
        *(("seconds", c_double), ("period", c_double), ("is_continuous", c_bool)),
        *((name, c_size_t) for name in ("oldest", "end", "capacity", "points_in_c")),
    )
    capacity: int
    points = Mirrored["array[float]"](lambda points: points.buffer_info()[0])

    def __init__(self, seconds: float, period: float, is_continuous: bool, first: float) -> None:
        super().__init__(seconds, period, is_continuous, 0, 1, _FIRST_CAPACITY)
        self.points = array("d", [-math.inf, first] * _FIRST_CAPACITY)

    def sample(self, t: float, u: float) -> float:
        value, self.oldest = self._delayed(t, u)
        self.end += 1
        return value

    def preview(self, t: float, u: float) -> float:
        return self._delayed(t, u)[0]

    def twin(self) -> Twin:
        return Twin("dead time", self)

    def _delayed(self, t: float, u: float) -> tuple[float, int]:
        """Put the point after the `end`, and return the output and the oldest point that is needed from now on."""
        oldest, end, seconds = self.oldest, self.end, self.seconds
        if end - oldest == self.capacity:  # in a ring that comes twice, each point has its place in the larger one
            self.points, self.capacity = self.points * 2, self.capacity * 2
        points, size = self.points, 2 * self.capacity
        points[2 * end % size], points[2 * end % size + 1] = t, u
        wanted = t - seconds
        rounding = 1e-9 * self.period + 4 * math.ulp(max(abs(t), seconds))
        while oldest < end and points[(2 * oldest + 2) % size] <= wanted + rounding:
            oldest += 1
        at, following = 2 * oldest % size, (2 * oldest + 2) % size
        before, value = points[at], points[at + 1]
        if not self.is_continuous or before == -math.inf or wanted - before <= rounding:
            return value, oldest
        return value + (wanted - before) / (points[following] - before) * (points[following + 1] - value), oldest
