"""The times of a run's rows."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pyfmi_ctl.errors import UsageError

_MOST_ROWS = 10**10
_CHUNK_ROWS = 4096
_FIRST_CHUNK_ROWS = 16


class Grid:
    """Row k is at ``start + k * dt``, and the last row is at `stop`. If that is no sample time, `even` is false."""

    def __init__(self, start: float, stop: float, dt: float) -> None:
        self.start, self.stop, self.dt = start, stop, dt
        if stop < start:
            raise UsageError(f"stop ({stop:g}) lies before start ({start:g}).")
        steps = (stop - start) / dt
        rounding = 4 * math.ulp(max(abs(start), abs(stop)))
        if steps > _MOST_ROWS or dt <= 2 * rounding:
            raise UsageError(f"dt ({dt:g}) is too short for a run from {start:g} to {stop:g}.")
        self.even = abs(start + round(steps) * dt - stop) <= rounding + 1e-9 * min(dt, stop - start)
        self.rows = 1 + (round(steps) if self.even else math.ceil(steps))

    def times(self, first: int, end: int) -> NDArray[np.float64]:
        times = np.arange(first, end, dtype=float)
        times *= self.dt
        times += self.start
        if first < end == self.rows:
            times[-1] = self.stop
        return times

    def chunks(self) -> Iterator[tuple[NDArray[np.float64], float | None]]:
        """Runs of rows, each with the step that follows its rows: None after the last row."""
        first, regular = 0, self.rows - 2
        while first < regular:
            # Short at first, so that the progress of a slow plant shows.
            end = min(first + min(max(first // 8, _FIRST_CHUNK_ROWS), _CHUNK_ROWS), regular)
            yield self.times(first, end), self.dt
            first = end
        if regular >= 0:
            times = self.times(regular, regular + 1)
            yield times, self.stop - float(times[0])
        yield self.times(self.rows - 1, self.rows), None
