"""The sampled form of a linear system with internal delays.

Each delayed signal is kept in a shift register. What drives the states is kept as its means over cells of time, which
is exact for a held input. What an output shows directly is kept as its value at the one instant of each sample that
will be read, which is always exact. So only a delay between two sets of states is approximated, to the second order in
the cells' width.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from pyfmi_ctl.analysis.matrices import Matrices, or_one, product, zero_order_hold
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError

MOST_DELAY_STATES = 3000
_CELLS_A_DELAY, _MOST_CELLS_A_SAMPLE = 24, 16
_DIGITS = 9  # of a time in samples. What differs less is the same instant.


@dataclass(eq=False)
class _Register:
    """The past of the signal z number `source`, with the newest value first.

    It has the means over `cells` cells a sample, or else the values at `instant`, a share of the sample.
    """

    source: int
    cells: int
    instant: float | None
    length: int = 0
    start: int = 0  # the column of its newest value
    coming: int = 0  # the column of the mean over the present sample's first cell


def sampled(system: Matrices, delays: Array, dt: float) -> Matrices:
    """Sample the `matrices` and the `delays` of a `LinearModel`, as `LinearModel.sampled` describes."""
    return _Sampling(system, delays, dt).matrices()


class _Sampling:
    """Works with linear forms in the states, the registers, the inputs, and the present sample's unknown means."""

    def __init__(self, system: Matrices, delays: Array, dt: float) -> None:
        a, b, c, d = system
        self._dt, self._samples = dt, np.round(delays / dt, _DIGITS).clip(10.0**-_DIGITS)
        self._n, self._p, self._m = n, p, m = len(a), len(d) - len(delays), d.shape[1] - len(delays)
        # Signals that differ by a factor become equal, so that they share a register.
        rows = np.hstack([c[p:], d[p:]])
        factors = np.array([row[np.abs(row).argmax()] or 1.0 for row in rows])
        by_row, by_column = np.append(np.ones(p), 1 / factors)[:, None], np.append(np.ones(m), factors)
        self._system = a, b, c, d = Matrices(a, b * by_column, c * by_row, d * by_row * by_column)
        rows = np.hstack([c[p:], d[p:]])

        registers: dict[tuple[int, int, float | None], _Register] = {}

        def register(k: int, cells: int, instant: float | None) -> _Register:
            source = int(np.isclose(rows, rows[k], rtol=1e-13, atol=0).all(axis=1).argmax())
            found = registers.setdefault((source, cells, instant), _Register(source, cells, instant))
            found.length = max(found.length, math.ceil(round(self._samples[k] * cells, _DIGITS)))
            return found

        self._means, self._values = {}, {}
        for k, samples in enumerate(self._samples):
            is_held = not (c[p + k].any() or d[p + k, m:].any())
            if b[:, m + k].any() or d[p:, m + k].any() or is_held:
                cells = 1 if is_held else min(math.ceil(_CELLS_A_DELAY / samples), _MOST_CELLS_A_SAMPLE)
                self._means[k] = register(k, cells, None)
            if d[:p, m + k].any():
                self._values[k] = self._means[k] if is_held else register(k, 1, round(-samples % 1, _DIGITS))
        self._registers, column = list(registers.values()), n
        for one in self._registers:
            one.start, column = column, column + one.length
        if column - n > MOST_DELAY_STATES:
            raise AnalysisError(
                f"Its dead time of {delays.max():g} s takes {column - n} states at a sample time of {dt:g} s, and "
                f"{MOST_DELAY_STATES} is the most. Sample less often."
            )
        self._size, column = column, column + m
        for one in self._registers:
            one.coming, column = column, column + one.cells
        self._width = column

    def matrices(self) -> Matrices:
        (_, _, c, d), n, p, m, size = self._system, self._n, self._p, self._m, self._size
        states, coming = self._through_a_sample()
        known = size + m
        coming = np.asarray(np.linalg.solve(np.eye(len(coming)) - coming[:, known:], coming[:, :known]), float)
        after = np.zeros((size, known))
        after[:n] = states[:, :known] + states[:, known:] @ coming
        for one in self._registers:
            newest = coming[one.coming - known :][: one.cells][::-1][: one.length]
            after[one.start : one.start + len(newest)] = newest
            older = np.arange(one.start + len(newest), one.start + one.length)
            after[older, older - one.cells] = 1.0
        outputs = np.pad(c[:p], ((0, 0), (0, size - n)))
        for k, one in self._values.items():
            outputs[:, one.start + math.ceil(self._samples[k]) - 1] += d[:p, m + k]
        return Matrices(after[:, :size], after[:, size:], outputs, d[:p, :m])

    def _through_a_sample(self) -> tuple[Array, Array]:
        """Return the states at the sample's end, and what the registers take in, in the order of their columns."""
        (a, b, c, d), n, p, m = self._system, self._n, self._p, self._m
        count, known = len(self._samples), self._size + m
        # The integrals of z are further states. The hold is linear in B, whose size would cost it accuracy.
        rates, drive = np.pad(np.vstack([a, c[p:]]), ((0, 0), (0, count))), np.vstack([b, d[p:]])
        lengths = or_one(np.linalg.norm(drive, axis=0) * self._dt)

        @cache
        def hold(share: float) -> Array:
            with np.errstate(all="ignore"):
                held = zero_order_hold(np.hstack([rates, drive / lengths]), share * self._dt)[: n + count]
            if not np.isfinite(held).all():
                raise AnalysisError(f"The plant runs away within a sample of {self._dt:g} s.")
            return np.hstack([held[:, :n], held[:, n + count :] * lengths])

        states, coming = np.eye(n, self._width), np.zeros((self._width - known, self._width))
        for start, end in pairwise(self._instants()):
            middle = (start + end) / 2
            now = np.vstack([states, np.eye(m, self._width, self._size), self._delayed_signals(middle)])
            states, integrals = np.split(product(hold(round(end - start, 14)), now), [n])
            for one in self._registers:
                if one.instant is None:
                    coming[one.coming - known + int(middle * one.cells)] += integrals[one.source] * one.cells / self._dt
                elif one.instant == start:
                    coming[one.coming - known] = np.append(c[p + one.source], d[p + one.source]) @ now
        return states, coming

    def _instants(self) -> list[float]:
        """Return the shares of a sample at which a cell ends, a delayed cell ends, or a value is taken."""
        instants = [one.instant for one in self._registers if one.instant is not None]
        for k, one in self._means.items():
            edges = np.arange(one.cells) / one.cells
            instants += [*edges, *((edges + self._samples[k]) % 1)]
        return sorted({0.0, 1.0, *(round(float(instant), _DIGITS) for instant in instants)})

    def _delayed_signals(self, instant: float) -> Array:
        signals = np.zeros((len(self._samples), self._width))
        for k, one in self._means.items():
            cell = max(math.floor((instant - self._samples[k]) * one.cells), -one.length)
            signals[k, one.coming + cell if cell >= 0 else one.start - cell - 1] = 1.0
        return signals
