"""Newton steps with a sparse Jacobian that may be singular, as it is where the equations conserve a total."""

from __future__ import annotations

import numpy as np

from pyfmi_ctl.analysis.matrices import or_one
from pyfmi_ctl.core.arrays import Array, Flags
from pyfmi_ctl.fmu.sparse_jacobian import SparseJacobian

_SINGULAR = 1e-13  # a mode that is this slow, beside the terms of its equations, is nothing but their rounding
_MARGIN = 25  # times the Jacobian's precision, if that is more
_MOST_PASSES = 10
_FADED, _LASTING = 1e-11, 0.9  # of a random vector after all passes, and in the last one


class NewtonSteps:
    """Solves `jacobian @ step = -residual`, and leaves each total that the Jacobian conserves as it is.

    A plant may have a total in every cell, so no basis of them is made. With a tiny shift s, `s / (s - J)` keeps the
    modes that never decay and takes out all others. Passes through it thus find those modes, and part them from a step.
    `is_conserved` marks the equations that have a part in them, and `terms` is the size of each equation.
    The equations are `masses * x' = residual`.
    """

    def __init__(self, jacobian: SparseJacobian, scales: Array, masses: Array | float = 1.0) -> None:
        terms, share = jacobian.term_sizes(scales), max(_SINGULAR, _MARGIN * jacobian.precision)
        self._scales, self.terms = scales, or_one(terms)
        self._shift = share * self.terms / scales
        self._factors = jacobian.factorised(self._shift, scales)
        self.is_conserved, has_slow_mode = self._lasting_rows()
        if has_slow_mode:
            # Only a shift in proportion to the masses keeps the totals.
            common = share * (np.max(terms / scales, where=self.is_conserved, initial=0.0) or 1.0)
            self._shift = np.where(self.is_conserved & (masses > 0), common * masses, 1e-3 * self._shift)
            self._factors = jacobian.factorised(self._shift, scales, self._factors.order)

    def __call__(self, residual: Array) -> Array:
        return self.without_change_of_totals(self._factors.solve(residual))

    def without_change_of_totals(self, step: Array) -> Array:
        before = np.inf
        for _ in range(_MOST_PASSES if self.is_conserved.any() else 0):
            lasting = self._factors.solve(self._shift * step)
            step, size = step - lasting, np.abs(lasting / self._scales).max()
            if size > before / 5 or size <= _SINGULAR * np.abs(step / self._scales).max():
                break
            before = size
        return step

    def _lasting_rows(self) -> tuple[Flags, bool]:
        """Return the rows of the left null vectors, and whether any mode is so slow that the shift shows in it."""
        weights = np.random.default_rng(0).uniform(0.5, 1, len(self.terms))
        for count in range(_MOST_PASSES):
            before, weights = weights, self._factors.solve_transposed(self._shift * weights / self.terms) * self.terms
            if np.abs(weights).max() < (1e-5 if count == 0 else _FADED):
                return np.zeros(len(weights), bool), count > 2
        return (np.abs(weights) > _FADED) & (np.abs(weights) > _LASTING * np.abs(before)), True
