"""A Jacobian from the partial derivatives of the equations in one of our FMUs, as runtime/partials.c gives them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from ctypes import c_size_t

import numpy as np
from numpy.ctypeslib import as_ctypes
from scipy import sparse

from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.fmu.instance import Instance
from pyfmi_ctl.fmu.scalars import Address
from pyfmi_ctl.fmu.sparse_jacobian import SparseJacobian, reached, selection

_FUNCTION = "PyfmiCtlGetPartials"


def has_partials(instance: Instance) -> bool:
    """Whether the FMU is ours, and not from a release without that function."""
    with suppress(UsageError):
        return instance.archive.is_own and bool(instance.function(_FUNCTION))
    return False


class Partials:
    """Gives d(of)/d(by) at the point that an instance is at. The FMU's algebraic variables stay in it."""

    def __init__(self, instance: Instance, of: Sequence[Address], by: Sequence[Address]) -> None:
        self._rows = len(of)
        references = [*(one.reference for one in of), *(one.known_reference for one in by)]
        self._slots, signs = np.zeros((2, len(references)), np.intc)
        located = as_ctypes(np.array(references, np.uintc)), c_size_t(len(references)), as_ctypes(self._slots)
        self._room = instance.status(_FUNCTION, *located, as_ctypes(signs), c_size_t(0), None, None)
        self._factors = signs * np.array([*(one.factor for one in of), *(1 / one.factor for one in by)], float)
        self._used: np.ndarray | None = None

    def jacobian(self, instance: Instance) -> SparseJacobian | None:
        """Return None if the FMU cannot evaluate them here. An infinite slope counts as none."""
        room = max(self._room, 0)
        places, values = np.empty((room + 1, 2), np.intc), np.empty((room + 1, 2))
        buffers = c_size_t(room), as_ctypes(places), as_ctypes(values)
        if self._room < 0 or (count := instance.status(_FUNCTION, None, c_size_t(0), None, None, *buffers)) < 0:
            return None
        (unknowns, slots), (partials, magnitudes) = places[:count].T, values[:count].T
        size, rows = max(places[:count].max(initial=0), self._slots.max()) + 1, self._rows
        if self._used is None:
            links = sparse.csr_array((np.ones(count), (unknowns, slots)), (size, size))
            is_needed = reached(links, np.isin(np.arange(size), self._slots[:rows]))
            self._used = np.flatnonzero(is_needed & (np.diff(links.indptr) > 0))
        partials = np.where(np.isfinite(partials), partials, 0.0)
        equations = sparse.csr_array((partials, (unknowns, slots)), (size, size))[self._used]
        equations.eliminate_zeros()
        sizes = np.ones(size)
        sizes[slots] = np.where(magnitudes > 0, magnitudes, 1.0)
        # These turn a slot into a row, and a column or an algebraic variable of the size 1 into a slot.
        of = selection(self._slots[:rows], size, self._factors[:rows])
        by = selection(self._slots[rows:], size, self._factors[rows:]).T.tocsr()
        algebraic = selection(self._used, size, sizes[self._used]).T.tocsr()
        return SparseJacobian(of @ by, of @ algebraic, equations @ by, equations @ algebraic)
