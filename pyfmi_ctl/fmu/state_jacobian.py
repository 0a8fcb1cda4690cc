"""The sparse Jacobian of a large FMU's states, for the solver of Model Exchange."""

from __future__ import annotations

from copy import copy
from ctypes import c_void_p

import numpy as np
from scipy import sparse

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.fmu.colouring import ColouredJacobian
from pyfmi_ctl.fmu.dependencies import declared_pattern
from pyfmi_ctl.fmu.instance import Instance
from pyfmi_ctl.fmu.partials import Partials, has_partials
from pyfmi_ctl.fmu.scalars import Address
from pyfmi_ctl.fmu.solver import Function
from pyfmi_ctl.fmu.sparse_jacobian import SparseJacobian

_ROUNDING = 2.2e-16
_STEP = 1.5e-8  # the root of the rounding error, which suits a forward difference
_TOLERANCE = 1e-4  # of a row's terms. Newton's method needs no more, and the result does not depend on it.


class _Refused(Exception):
    pass


class StateJacobian:
    """It comes from our FMUs' partials, or from differences: a directional derivative that fails would end the run."""

    def __init__(self, instance: Instance, size: int, derivatives: Function) -> None:
        self._instance, self._derivatives, (of, by) = instance, derivatives, _rates_and_states(instance)
        if len(of) == len(by) == size:
            self._coloured = ColouredJacobian(*declared_pattern(instance.archive, of, by))
        else:
            self._coloured = ColouredJacobian(sparse.csr_array((size, size)), np.ones(size, bool))
        self._partials = Partials(instance, of, by) if has_partials(instance) and not self._coloured.is_short else None

    def save(self) -> ColouredJacobian:
        """Return what it has learned of the FMU, on which the last digits of a run depend."""
        return copy(self._coloured)

    def restore(self, saved: ColouredJacobian) -> None:
        self._coloured = copy(saved)

    def at(self, time: float, states: Array, scales: Array, step: float) -> SparseJacobian | None:
        """Return the Jacobian for a solver's step of about that length, or None if the FMU refuses the point."""
        exact = None
        if self._partials and self._rates(time, states) is not None:
            exact = self._partials.jacobian(self._instance)
        return exact or self.by_differences(time, states, scales, step)

    def by_differences(self, time: float, states: Array, scales: Array, step: float) -> SparseJacobian | None:
        if (rates := self._rates(time, states)) is None:
            return None

        def along(direction: Array) -> Array:
            for sign in (1, -1):
                if (moved := self._rates(time, states + sign * direction)) is not None:
                    return sign * (moved - rates)
            raise _Refused

        # The rounding of the rates must not show in the matrix of a step.
        share = max(_STEP, min(1e3 * _ROUNDING * step * np.abs(rates / scales).sum(), 1e-3))
        steps = (states + share * scales) - states
        try:
            noise = 100 * _ROUNDING * np.abs(rates)
            return SparseJacobian.of(self._coloured.evaluate(along, steps, steps, _TOLERANCE, noise))
        except _Refused:
            return None

    def _rates(self, time: float, states: Array) -> Array | None:
        rates = np.empty(len(states))
        is_refused = self._derivatives(time, c_void_p(states.ctypes.data), c_void_p(rates.ctypes.data))
        return None if is_refused or not np.isfinite(rates).all() else rates


def _rates_and_states(instance: Instance) -> tuple[list[Address], list[Address]]:
    """The addresses of the solver's own variables: in the FMU's order and units, whatever the plant calls them."""
    scalars = instance.fmu.scalars
    rates = [one.variable for one in instance.archive.description.derivatives if one.variable.derivative is not None]
    of, by = (
        [scalars.addresses[name] for entry in entries for name in scalars.elements[entry.name]]
        for entries in (rates, [entry.derivative for entry in rates])
    )
    return of, by
