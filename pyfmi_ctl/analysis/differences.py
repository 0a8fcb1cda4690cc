"""Derivatives by central differences, for an FMU that gives none."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyfmi_ctl.analysis.cut_delays import delays_of
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.fmu.plant import fmu_of
from pyfmi_ctl.fmu.stepper import FmuError, FmuLost

if TYPE_CHECKING:
    from pyfmi_ctl.analysis.movable import MovableInstance
    from pyfmi_ctl.fmu.colouring import Pattern

_STEP = 6e-6  # the cube root of the rounding error, which suits a central difference
_LEAST_SCALE = 1e-2  # of a variable near zero that has no nominal value
_SETTLED = 1e-7  # a derivative that changes by this share with a shorter step


class Differences:
    """Differentiates some variables by states and inputs, at the point that the model is at.

    `precision` is the error that rounding leaves, as a share of a row's terms.
    """

    def __init__(self, model: MovableInstance, of: Sequence[str], by: Sequence[str]) -> None:
        plant, self._model, self._of, self._by = model.plant, model, of, by
        inputs = [name for name, variable in plant.inputs.items() if variable.type not in ("String", "Binary")]
        self._inputs, self._count = [*inputs, *(delay.output for delay in delays_of(plant))], len(plant.states)
        self._names = [*plant.states, *self._inputs]
        places, addresses = {name: k for k, name in enumerate(self._names)}, fmu_of(plant).addresses
        self._places = np.array([places[name] for name in by], int)
        has_single = any(addresses[name].accessor == "Float32" for name in of)
        is_single = np.array([has_single or addresses[name].accessor == "Float32" for name in by], bool)
        self._shares, self.precision = _STEP * np.where(is_single, 1e3, 1), 1e-5 if is_single.any() else 4e-11
        self._nominals = np.array([plant.variables[name].nominal or _LEAST_SCALE for name in by])

    def begin(self) -> Array:
        """Take the point that the model is at, and return the step for each column."""
        self._point, self._here = self._model.values(self._names), self._model.values(self._of)
        self._scales = np.maximum(np.abs(self._point[self._places]), self._nominals)
        return self._steps(self._scales)

    def along(self, direction: Array) -> Array:
        """Return the Jacobian times a small direction."""
        above, below, moved = self._at(direction), self._at(-direction), np.flatnonzero(direction)
        if above is not None and below is not None:
            return (above - below) / 2
        # At the edge of what the model takes, one side has to do.
        sign, side = (1, above) if below is None else (-1, below)
        if side is not None:
            further = self._at(2 * sign * direction) if len(moved) > 1 else None
            change = side - self._here
            return sign * (change if further is None else 2 * change - (further - self._here) / 2)
        if len(moved) > 1:
            first = np.where(np.arange(len(direction)) < moved[len(moved) // 2], direction, 0.0)
            return self.along(first) + self.along(direction - first)
        raise FmuError(f"It takes no value of {self._by[moved[0]]} near {self._point[self._places[moved[0]]]:g}")

    def refined(self, pattern: Pattern, values: Array) -> Array:
        """Return the entries with shorter steps where that helps: a small value may be a trace with its own scale."""
        sizes, scales = np.abs(self._point[self._places]), self._scales
        changes, goes_on = np.full(len(sizes), np.inf), sizes > 0
        while (goes_on := goes_on & (10 * sizes < scales)).any():
            scales = scales / 10
            finer, before, changes = pattern.values(self.along, goes_on * self._steps(scales)), changes, 0 * sizes
            np.maximum.at(changes, pattern.columns, np.abs(finer - values) / (np.abs(finer) + 1e-300))
            goes_on &= (changes > _SETTLED) & (changes < before)
            values = np.where(goes_on[pattern.columns], finer, values)
        return values

    def _steps(self, scales: Array) -> Array:
        """Return steps that the sum with each value keeps exactly."""
        sizes = np.abs(self._point[self._places])
        return np.asarray((sizes + self._shares * scales) - sizes)

    def _at(self, direction: Array) -> Array | None:
        """Return the values at a point nearby, or None if the model refuses it. The model is then where it was."""
        point, count = self._point.copy(), self._count
        np.add.at(point, self._places, direction)
        moved = np.flatnonzero(point[count:] != self._point[count:])

        def nudge(to: Array) -> None:
            self._model.nudge(to[:count], {self._inputs[k]: float(to[count + k]) for k in moved})

        try:
            nudge(point)
            values = self._model.values(self._of)
            nudge(self._point)
        except FmuLost:
            raise
        except FmuError:
            self._model.move_to(self._point[:count], dict(zip(self._inputs, self._point[count:].tolist(), strict=True)))
            return None
        return values if np.isfinite(values).all() else None
