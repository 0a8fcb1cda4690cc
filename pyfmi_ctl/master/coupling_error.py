"""Estimating the error that comes from holding one FMU's output at another's input over each step."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.fmu.dependencies import is_smooth_state
from pyfmi_ctl.master.layout import Layout
from pyfmi_ctl.master.parts import Port

# As shares of a signal's range: the error that gets a warning, and the one that its advice aims at.
_WARNING_ERROR, _TARGET_ERROR = 0.05, 0.01
_EXTREMA = 4
_BATCH = 8192  # rows. The arrays for more would not stay in the processor's cache.


class _Oscillation:
    """The first and the last few local extrema of a signal, which show whether an oscillation grows."""

    def __init__(self) -> None:
        self._first: list[float] = []
        self._last: list[float] = []
        self._extrema = self._rows = 0

    def take(self, values: Array) -> None:
        """Add new values. The first two repeat the end of those from the last call."""
        rises, falls = values[1:] > values[:-1], values[1:] < values[:-1]
        extrema = values[1:-1][(rises[1:] & falls[:-1]) | (falls[1:] & rises[:-1])].tolist()
        self._first = [*self._first, *extrema[:_EXTREMA]][:_EXTREMA]
        self._last = [*self._last, *extrema[-_EXTREMA:]][-_EXTREMA:]
        self._extrema, self._rows = self._extrema + len(extrema), self._rows + len(values) - 2

    def growth(self) -> float:
        """The logarithm of the last amplitude over the first, or 0 unless each is larger than the one before."""
        if self._extrema < 2 * _EXTREMA:
            return 0.0
        swings = np.abs([*np.diff(self._first), *np.diff(self._last)])
        return float(np.log(swings[-1] / swings[0])) if np.all(np.diff(swings) > 0) else 0.0

    def growth_by_holding(self) -> float:
        """The logarithmic growth that explicit Euler would cause: half the square of the phase angle in each step."""
        return (np.pi * self._extrema) ** 2 / max(self._rows, 1) / 2


class CouplingError:
    """Estimates the coupling error from the recorded rows.

    A held signal is off by half of its change in a step, which is averaged over the signal's whole movement.
    `step_share` is the master's step as a share of the time between rows, and `order` is the master's order.
    """

    def __init__(self, layout: Layout, members: Collection[str], step_share: float, order: int, has_loop: bool) -> None:
        wiring = layout.wiring
        self._layout, self._step_share, self._order = layout, step_share, order
        between = {p: link.origin for p, link in layout.links.items() if {p.part, link.origin.part} <= set(members)}
        smooth = (port for port in between if wiring.is_continuous(port))
        self._targets = [port for port in smooth if not self._jumps(between[port], members, frozenset())]
        origins = [between[port] for port in self._targets]
        self._slots = [layout.slots[origin] for origin in origins]
        self._nominals = np.array([wiring.variable(origin).nominal or 1.0 for origin in origins])
        # A single large change is the jump of an event, and no error. That of a state in a loop is one.
        self._counts_all = np.array(
            [has_loop and is_smooth_state(wiring.plants[one.part], one.name) for one in origins]
        )
        self._squares, self._sums = np.zeros((2, len(origins)))
        self._oscillations = [_Oscillation() for _ in origins] if has_loop and order == 1 else []
        self._last, self._taken_until = np.empty((len(origins), 0)), -np.inf
        self._least, self._most = np.full(len(origins), np.inf), np.full(len(origins), -np.inf)

    def _jumps(self, output: Port, members: Collection[str], seen: frozenset[Port]) -> bool:
        """Whether a sampled signal feeds through to this output. Holding such a jump causes no error."""
        origins = {self._layout.links[port].origin for port in self._layout.wiring.feedthrough(output)} - seen
        return any(one.part not in members or self._jumps(one, members, seen | origins) for one in origins)

    def take_rows(self) -> None:
        """Add the rows that have been recorded since the last call to the estimate."""
        row = self._layout.row
        if not self._slots or not len(row) or row.last_time() <= self._taken_until:
            return
        stored = row.columns()
        for first in range(np.searchsorted(stored[0], self._taken_until, side="right"), len(row), _BATCH):
            self._take(np.array([stored[slot, first : first + _BATCH] for slot in self._slots]))
        self._taken_until = row.last_time()

    def _take(self, new: Array) -> None:
        """Add values that have a row for each signal."""
        signals = np.concatenate([self._last if self._last.size else new[:, :1], new], axis=1)
        with np.errstate(all="ignore"):
            for k, changes in enumerate(np.abs(np.diff(signals))):
                lasting = changes[1:] if self._counts_all[k] else np.minimum(changes[1:], changes[:-1])
                self._squares[k] += np.square(lasting).sum()
                self._sums[k] += lasting.sum()
        self._least, self._most = np.minimum(self._least, new.min(axis=1)), np.maximum(self._most, new.max(axis=1))
        for signal, swings in zip(signals, self._oscillations, strict=False):
            swings.take(signal)
        self._last = signals[:, -2:].copy()

    def warning(self, step: float) -> str:
        """The text of a warning if steps of this length are too long, and otherwise an empty text."""
        self.take_rows()
        if not self._sums.any():
            return ""
        with np.errstate(all="ignore"):
            size = np.maximum(np.abs(self._least), np.abs(self._most))
            span = np.maximum(self._most - self._least, np.maximum(1e-3 * size, 1e-6 * self._nominals))
            changes = np.where(self._sums > 0, np.nan_to_num(self._squares / self._sums / span, nan=1.0), 0.0)
        worst = int(changes.argmax())
        error = min(changes[worst] * self._step_share, 1.0) ** self._order / 2
        if error <= _WARNING_ERROR:
            return self._growth(step)
        target = self._targets[worst]
        # A signal that swings from step to step hides how fast it really is.
        shorter = step * (_TARGET_ERROR / error) ** (1 / self._order) / (4 if changes[worst] > 0.25 else 1)
        return (
            f"{self._layout.links[target].origin} changes too fast for steps of {step:g} s, over which {target} is "
            f"held. That is an error of about {error:.0%} of its range, and more if it makes the coupling unstable. "
            f'Try dt = {shorter:.1g}, or the master "adaptive".'
        )

    def _growth(self, step: float) -> str:
        """The text of a warning if holding explains a growing oscillation, and otherwise an empty text."""
        for target, swings in zip(self._targets, self._oscillations, strict=False):
            grown, explained = swings.growth(), swings.growth_by_holding() * self._step_share
            if grown > 2 * _WARNING_ERROR and explained > grown / 3:
                return (
                    f"{self._layout.links[target].origin} swings ever wider, by a factor of {np.exp(grown):.3g}, "
                    f"and holding {target} over steps of {step:g} s is enough to cause that. "
                    f'Try dt = {step * _TARGET_ERROR / explained:.1g}, or the master "iterative".'
                )
        return ""
