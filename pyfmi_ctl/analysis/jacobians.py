"""The Jacobian of some of a plant's variables by others, in the cheapest way that its FMU allows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyfmi_ctl.analysis.differences import Differences
from pyfmi_ctl.analysis.equations import has_derivatives
from pyfmi_ctl.analysis.matrices import MOST_DENSE_UNKNOWNS
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.fmu.colouring import ColouredJacobian, Pattern
from pyfmi_ctl.fmu.dependencies import declared_pattern
from pyfmi_ctl.fmu.directional import DirectionalDerivatives
from pyfmi_ctl.fmu.partials import Partials, has_partials
from pyfmi_ctl.fmu.plant import fmu_of
from pyfmi_ctl.fmu.sparse_jacobian import SparseJacobian

if TYPE_CHECKING:
    from pyfmi_ctl.analysis.movable import MovableInstance

_EXACT_TOLERANCE = 1e-11  # of a row's terms, in the check of directional derivatives
_MARGIN = 250  # times the precision of differences, in their check


class Jacobian:
    """Evaluates d(of)/d(by) wherever the model is, from directional derivatives or else from central differences."""

    def __init__(self, model: MovableInstance, of: Sequence[str], by: Sequence[str]) -> None:
        plant, self._model, self._of, self._by = model.plant, model, of, by
        fmu, self._is_large = fmu_of(plant), len(by) > MOST_DENSE_UNKNOWNS
        self._addresses = [fmu.addresses[name] for name in of], [fmu.addresses[name] for name in by]
        self._nominals = np.array([plant.variables[name].nominal or 1.0 for name in by])
        takes_any = fmu.is_own and not fmu.setup.moved
        self._is_smooth = np.array([takes_any or plant.variables[name].variability == "continuous" for name in by])
        is_exact = has_derivatives(plant, True, of) and self._is_smooth.all()
        self._differences = None if is_exact else Differences(model, of, by)

    def dense(self) -> Array:
        """Return it with no entry left out, however small."""
        if not (self._of and self._by):
            return np.zeros((len(self._of), len(self._by)))
        if self._parts:
            return np.hstack([part.dense() for part in self._parts])[:, self._order]
        if self._is_large and not self._partials:
            self._coloured.distrust()
            matrix = self._by_colours()
            # If the check still fails, the FMU may be wrong for several seeds at once.
            if self._differences or self._coloured.agrees:
                return np.asarray(matrix.toarray(order="C"))
        if not (differences := self._differences):
            return self._directional.by_columns(self._model.instance)
        pattern = self._whole
        values = differences.refined(pattern, pattern.values(differences.along, differences.begin()))
        return values.reshape(len(self._by), -1).T.copy()

    def sparse(self) -> SparseJacobian:
        if self._parts:
            return SparseJacobian.side_by_side([part.sparse() for part in self._parts], self._order)
        precision = {"precision": self._differences.precision} if self._differences else {}
        if not (self._is_large and self._of):
            return SparseJacobian.of(self.dense(), **precision)
        if self._partials:
            # This fails, and names the cause, if the equations are singular or an infinite slope matters.
            self._directional.along(self._model.instance, np.random.default_rng(0).uniform(0.5, 1, len(self._by)))
            if jacobian := self._partials.jacobian(self._model.instance):
                return jacobian
        return SparseJacobian.of(self._by_colours(), **precision)

    def _by_colours(self) -> Any:
        if differences := self._differences:
            steps = differences.begin()
            matrix = self._coloured.evaluate(differences.along, steps, steps, _MARGIN * differences.precision)
            pattern = self._coloured.pattern
            return pattern.filled(differences.refined(pattern, pattern.values_in(matrix)))
        sizes, instance = np.maximum(np.abs(self._model.values(self._by)), self._nominals), self._model.instance
        return self._coloured.evaluate(
            lambda direction: self._directional.along(instance, direction), np.ones(len(sizes)), sizes, _EXACT_TOLERANCE
        )

    @cached_property
    def _parts(self) -> list[Jacobian]:
        """The continuous columns and the others apart, so that a tunable parameter does not slow down many states."""
        if not self._is_large or self._is_smooth.all() or not self._is_smooth.any():
            return []
        groups = np.flatnonzero(self._is_smooth), np.flatnonzero(~self._is_smooth)
        self._order = np.argsort(np.concatenate(groups))
        return [Jacobian(self._model, self._of, [self._by[k] for k in group.tolist()]) for group in groups]

    @cached_property
    def _whole(self) -> Pattern:
        return Pattern(np.ones((len(self._of), len(self._by))))

    @cached_property
    def _directional(self) -> DirectionalDerivatives:
        return DirectionalDerivatives(*self._addresses)

    @cached_property
    def _coloured(self) -> ColouredJacobian:
        return ColouredJacobian(*declared_pattern(fmu_of(self._model.plant).archive, *self._addresses))

    @cached_property
    def _partials(self) -> Partials | None:
        instance = self._model.instance
        is_better = not self._differences and has_partials(instance) and not self._coloured.is_short
        return Partials(instance, *self._addresses) if is_better else None
