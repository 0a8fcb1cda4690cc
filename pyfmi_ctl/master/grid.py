"""The times of a run's rows and samples."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import UsageError

ROW = 1

_MAX_ROWS = 10**14
_CHUNK_ROWS = 8192
_FIRST_CHUNK_ROWS = 16
_CHUNK_SECONDS = 0.1
_FASTEST_GROWTH = 32


def step_to(time: float, end: float) -> float:
    """The step from `time` to `end`, rounded down: an FMU may refuse to pass its stop time by a rounding error."""
    step = end - time
    while time + step > end:
        step = math.nextafter(step, 0)
    return step


class Grid:
    """Row k is at ``start + k * dt``, and the last row is at `stop`. If that is no sample time, `even` is false.

    A run that is stepped by hand may have an infinite `stop`.
    """

    def __init__(self, start: float, stop: float, dt: float) -> None:
        self.start, self.stop, self.dt = start, stop, dt
        if stop < start:
            raise UsageError(f"stop ({stop:g}) lies before start ({start:g}).")
        self.is_endless = stop == math.inf
        steps = _MAX_ROWS if self.is_endless else (stop - start) / dt
        rounding = 4 * math.ulp(max(abs(start), 0 if self.is_endless else abs(stop)))
        if steps > _MAX_ROWS or dt <= 8 * rounding:
            raise UsageError(f"dt ({dt:g}) is too short for a run from {start:g} to {stop:g}.")
        self.even = self.is_endless or abs(start + round(steps) * dt - stop) <= rounding + 1e-9 * min(dt, stop - start)
        self.rows = 1 + (round(steps) if self.even else math.ceil(steps))

    def times(self, first: int, end: int) -> Array:
        times = np.arange(first, end, dtype=float)
        times *= self.dt
        times += self.start
        if first < end == self.rows:
            times[-1] = self.stop
        return times


class _Listed:
    """A grid of arbitrary rising times."""

    even = True

    def __init__(self, times: Array) -> None:
        self._times, self.rows = times, len(times)

    def times(self, first: int, end: int) -> Array:
        return self._times[first:end]


class Chunk(NamedTuple):
    """Instants as their times, the steps that follow them, and the masks of what is due.

    There is one more mask than there are times, for the instant after the chunk. At the end of the run it is 0.
    `passed` has the number of earlier instants of each bit.
    """

    times: Array
    steps: Array
    due: NDArray[Any]
    passed: Sequence[int]

    def passed_before(self, instant: int) -> list[int]:
        due = self.due[:instant]
        return [count + int(np.count_nonzero(due & (1 << place))) for place, count in enumerate(self.passed)]


class Schedule:
    """The instants of a run: its rows, the samples of each period and the breakpoints, merged where they coincide.

    What is due at an instant is a bit mask of `ROW` and `bit(period)`. Each entry of `shifted` is a period and a delay,
    for the instants at which a sampled signal leaves a dead time. `breakpoints` are the times at which inputs jump or
    bend.
    """

    def __init__(
        self,
        grid: Grid,
        periods: Iterable[float],
        shifted: Iterable[tuple[float, float]] = (),
        breakpoints: ArrayLike = (),
    ) -> None:
        self.grid = grid
        self._samples = [Grid(grid.start, grid.stop, period) for period in dict.fromkeys(periods)]
        self.finest = min([grid, *self._samples], key=lambda one: one.dt)
        self.rounding = float(self._rounding_at(grid.start))
        shifts = ((period, delay % period) for period, delay in dict.fromkeys(shifted))
        self._shifted = [
            Grid(grid.start + shift, grid.stop, period)
            for period, shift in shifts
            if shift < grid.stop - grid.start - self.rounding and not self._is_on_finest(period, shift)
        ]
        self._breakpoints = self.off_grid_breakpoints = times = np.asarray(breakpoints, dtype=float)
        if len(times):
            self._breakpoints = times = np.sort(times[(times > grid.start) & (times < grid.stop - self.rounding)])
            times = times[np.diff(times, prepend=-np.inf) > self._rounding_at(times)]
            nearest = grid.start + self.finest.dt * np.round((times - grid.start) / self.finest.dt)
            self.off_grid_breakpoints = times[np.abs(times - nearest) > self._rounding_at(times)]

    def _rounding_at(self, times: ArrayLike) -> Any:
        """How far apart two times may be and still count as one. Only without a stop time does it depend on them."""
        grid = self.grid
        size = np.maximum(abs(grid.start), np.abs(times if grid.is_endless else grid.stop))
        return 8 * np.spacing(size) + 1e-9 * min(self.finest.dt, grid.stop - grid.start)

    def _is_on_finest(self, period: float, shift: float) -> bool:
        return all(abs(math.remainder(time, self.finest.dt)) <= self.rounding for time in (period, shift))

    def past_breakpoints(self, times: Array) -> Array:
        """The times at which to read signals: one that is a rounding error short of a breakpoint is moved onto it."""
        if not len(self._breakpoints):
            return times
        following = np.searchsorted(self._breakpoints, times + self.rounding, side="right")
        last = self._breakpoints[np.maximum(following - 1, 0)]
        return np.where((last > times) & (last <= times + self.rounding), last, times)

    def bit(self, period: float) -> int:
        return 2 << [sample.dt for sample in self._samples].index(period)

    @property
    def lengths(self) -> list[float]:
        """Intervals that every instant's distance from the start is a sum of, to compare with an FMU's fixed step."""
        start, periodic = self.grid.start, (self.grid, *self._samples, *self._shifted)
        firsts = [*(one.start for one in self._shifted), self.grid.stop, *self.off_grid_breakpoints[:1000].tolist()]
        return [*(one.dt for one in periodic), *(first - start for first in firsts if first < math.inf)]

    @property
    def is_even(self) -> bool:
        """Whether all steps have one length."""
        ratios = [one.dt / self.finest.dt for one in (self.grid, *self._samples)]
        ratios += [(samples.start - self.grid.start) / self.finest.dt for samples in self._shifted]
        ratios += [samples.dt / self.finest.dt for samples in self._shifted]
        is_regular = self.finest.even and not len(self.off_grid_breakpoints)
        return is_regular and all(math.isclose(ratio, round(ratio), rel_tol=1e-9) for ratio in ratios)

    def chunks(self, passed: Sequence[int] = ()) -> Iterator[Chunk]:
        """Yield the instants in chunks, from the start or from the instant that `Chunk.passed_before` has described."""
        grids: list[Grid | _Listed] = [self.grid, *self._samples, *self._shifted, _Listed(self.off_grid_breakpoints)]
        counts = [self.grid.rows, *(sample.rows - (not sample.even) for sample in grids[1:])]
        firsts, size = passed or [0] * len(grids), _FIRST_CHUNK_ROWS
        while True:
            parts = [
                grid.times(at, min(at + size + 1, count)) for grid, at, count in zip(grids, firsts, counts, strict=True)
            ]
            unfinished = [
                part[-1] for part, at, count in zip(parts, firsts, counts, strict=True) if at + len(part) < count
            ]
            if self.grid.is_endless:
                self.rounding = float(self._rounding_at(min(unfinished)))
            times, due = self._merged(
                [part[part <= min(unfinished, default=math.inf) + self.rounding] for part in parts]
            )
            steps = np.zeros(len(times))
            np.subtract(times[1:], times[:-1], out=steps[:-1])
            steps[np.abs(steps - self.finest.dt) <= self.rounding] = self.finest.dt
            if not unfinished:
                if len(times) > 1:
                    steps[-2] = step_to(times[-2], times[-1])
                yield Chunk(times, steps, np.append(due, 0), firsts)
                return
            began = perf_counter()
            yield (chunk := Chunk(times[:-1], steps[:-1], due, firsts))
            firsts = chunk.passed_before(-1)
            # Short while the run is slow, so that its progress shows.
            growth = int(_CHUNK_SECONDS / max(perf_counter() - began, _CHUNK_SECONDS / _FASTEST_GROWTH))
            size = min(max(growth, 1) * size, _CHUNK_ROWS)

    def _merged(self, parts: list[Array]) -> tuple[Array, NDArray[Any]]:
        rows, present = parts[0], [place for place, part in enumerate(parts) if len(part)]
        are_apart = len(rows) > 1 and rows[-1] - rows[-2] > self.rounding and len(parts) < 63
        if are_apart and all(np.array_equal(rows, parts[place]) for place in present[1:]):
            return rows, np.full(len(rows), sum(1 << place for place in present), np.int64)
        joined = np.sort(np.concatenate(parts))
        firsts = joined[np.diff(joined, prepend=-np.inf) > self.rounding]
        times, due = firsts.copy(), np.zeros(len(firsts), np.int64 if len(parts) < 63 else object)
        for place, part in reversed(list(enumerate(parts))):  # the rows' own times win
            at = np.searchsorted(firsts, part, side="right") - 1
            times[at] = part
            due[at] |= 1 << place
        return times, due
