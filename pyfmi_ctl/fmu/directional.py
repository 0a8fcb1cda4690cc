"""An FMU's directional derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from ctypes import c_double, c_size_t, c_uint
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.ctypeslib import as_ctypes

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.fmu.scalars import Address

if TYPE_CHECKING:
    from pyfmi_ctl.fmu.instance import Instance


class DirectionalDerivatives:
    """The derivatives of some scalars by others, in the plant's units, at the point that an instance is at."""

    def __init__(self, of: Sequence[Address], by: Sequence[Address]) -> None:
        self._of, self._by = _Side(of, [one.reference for one in of]), _Side(by, [one.known_reference for one in by])
        self._changes = np.zeros(self._of.length)
        self._unknowns = as_ctypes(self._of.references), c_size_t(len(self._of.references))
        self._result = as_ctypes(self._changes)

    def along(self, instance: Instance, direction: Array) -> Array:
        """Return the Jacobian times a direction."""
        by = self._by
        knowns, seeds = by.references, np.bincount(by.places, direction / by.factors, by.length)
        if by.length == len(knowns) and seeds.any():  # no arrays, so the others can be left out
            knowns, seeds = knowns[seeds != 0], seeds[seeds != 0]
        return np.asarray(self._call(instance, as_ctypes(knowns), as_ctypes(seeds)) * self._of.factors)

    def by_columns(self, instance: Instance) -> Array:
        jacobian = np.zeros((len(self._of.places), len(self._by.places)))
        for column, known in enumerate(self._by.addresses if jacobian.size else ()):
            seeds = (c_double * known.size)()
            seeds[known.index] = 1 / known.factor
            jacobian[:, column] = self._call(instance, (c_uint * 1)(known.known_reference), seeds)
        jacobian *= self._of.factors[:, None]
        return jacobian

    def _call(self, instance: Instance, knowns: Any, seeds: Any) -> Array:
        values = [seeds, self._result]
        if instance.archive.version == 3:
            values = [seeds, c_size_t(len(seeds)), self._result, c_size_t(len(self._result))]
        instance.call("GetDirectionalDerivative", *self._unknowns, knowns, c_size_t(len(knowns)), *values)
        return np.asarray(self._changes[self._of.places])


class _Side:
    """Where some scalars are in a buffer that holds each of their variables whole."""

    def __init__(self, addresses: Sequence[Address], references: Sequence[int]) -> None:
        starts, self.length = dict[int, int](), 0
        for address, reference in zip(addresses, references, strict=True):
            if reference not in starts:
                starts[reference], self.length = self.length, self.length + address.size
        self.addresses, self.references = addresses, np.array(list(starts), np.uintc)
        self.places = np.array([starts[k] + one.index for one, k in zip(addresses, references, strict=True)], int)
        self.factors = np.array([one.factor for one in addresses], float)
