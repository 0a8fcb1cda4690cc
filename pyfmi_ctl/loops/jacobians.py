"""The Jacobian of a network's residuals in the search for a steady state: dense, or sparse for large plants.

Its unknowns are the states, the signals and the `free` settings. For each of those last there is a row of a `wanted`
signal. `is_needed` marks the unknowns but for those of the `is_plants` states that nothing in the loops depends on.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import sparse

from pyfmi_ctl.analysis.newton_steps import NewtonSteps
from pyfmi_ctl.core.arrays import Array, Flags
from pyfmi_ctl.core.errors import AnalysisError
from pyfmi_ctl.fmu.sparse_jacobian import SparseJacobian, selection
from pyfmi_ctl.loops.network import Network
from pyfmi_ctl.master.parts import Port

_ROUNDING = 1e-14  # of an equation's terms


class DenseNetworkJacobian:
    def __init__(self, network: Network, z: Array, wanted: list[int], free: Sequence[Port], is_plants: Flags) -> None:
        n, count, size = len(network.states), len(z), len(is_plants)
        jacobian, by_inputs = np.zeros((size, size)), np.zeros((size, len(network.inputs)))
        for (element, point), (states, inputs, outputs) in zip(network.points(z), network.places, strict=True):
            own, rows = element.jacobian(point), np.r_[states, outputs]
            jacobian[rows, states], by_inputs[rows, inputs] = np.hsplit(own, [len(point.x)])
        if not (np.isfinite(jacobian).all() and np.isfinite(by_inputs).all()):
            raise AnalysisError("a derivative is not finite")
        jacobian[:, n:count] += by_inputs @ network.feeding - np.eye(size)[:, n:count]
        jacobian[:, count:] = by_inputs[:, [network.inputs.index(port) for port in free]]
        jacobian[np.arange(count, size), wanted] = 1.0
        self._matrix, self.is_needed = jacobian, jacobian[_acting(network, wanted)].any(axis=0) | ~is_plants

    def term_sizes(self, sizes: Array) -> Array:
        return np.asarray(np.abs(self._matrix) @ sizes)

    def move(self, inertia: Array, sizes: Array, weights: Array, miss: Array, first_terms: Array) -> Array:
        """Return the Newton step of the needed unknowns, whose residuals with their `weights` are `miss`."""
        needed = self.is_needed
        matrix = ((np.diag(inertia) - self._matrix) * weights[:, None] * sizes)[np.ix_(needed, needed)]
        try:
            return np.asarray(np.linalg.solve(matrix, miss) * sizes[needed])
        except np.linalg.LinAlgError:
            return np.asarray(np.linalg.lstsq(matrix, miss)[0] * sizes[needed])


class SparseNetworkJacobian:
    def __init__(self, network: Network, z: Array, wanted: list[int], free: Sequence[Port], is_plants: Flags) -> None:
        n, count, size = len(network.states), len(z), len(is_plants)
        apart = SparseJacobian.block_diagonal([element.sparse_jacobian(point) for element, point in network.points(z)])
        if not apart.is_finite():
            raise AnalysisError("a derivative is not finite")
        rows = np.concatenate([np.r_[states, outputs] for states, _, outputs in network.places])
        columns = np.concatenate([np.append(np.r_[states], n + np.r_[inputs]) for states, inputs, _ in network.places])
        set_free = selection([network.inputs.index(port) for port in free], len(network.inputs)).T
        states_and_inputs = sparse.block_diag(
            [sparse.eye_array(n), sparse.hstack([sparse.csr_array(network.feeding), set_free])]
        )
        jacobian = apart.between(
            selection(rows, size).T, selection(columns, n + len(network.inputs)) @ states_and_inputs
        )
        signals = np.arange(n, count)
        self._jacobian = jacobian.plus(signals, signals, -1.0).plus(np.arange(count, size), wanted, 1.0)
        self.is_needed = self._jacobian.acts_on(_acting(network, wanted)) | ~is_plants

    def term_sizes(self, sizes: Array) -> Array:
        return self._jacobian.term_sizes(sizes)

    @np.errstate(all="ignore")  # the search rejects what overflows
    def move(self, inertia: Array, sizes: Array, weights: Array, miss: Array, first_terms: Array) -> Array:
        needed = self.is_needed
        jacobian, inertia, sizes, residual = (
            self._jacobian.keeping(needed),
            inertia[needed],
            sizes[needed],
            miss / weights[needed],
        )
        try:
            move = jacobian.factorised(inertia, sizes).solve(residual)
        except np.linalg.LinAlgError:
            diagonal = np.arange(len(sizes))
            return NewtonSteps(jacobian.plus(diagonal, diagonal, -inertia), sizes)(residual)
        # A long step turns the rounding of large terms into a change of the totals. The first terms judge that, since
        # a true drift may make them as large as it likes.
        with suppress(np.linalg.LinAlgError):
            steps = NewtonSteps(jacobian, sizes, inertia / (inertia.max() or 1.0))
            rounding = _ROUNDING * np.minimum(steps.terms, first_terms[needed])
            conserving = steps.without_change_of_totals(move)
            return conserving if np.all(inertia * np.abs(move - conserving) <= rounding) else move
        return move


def _acting(network: Network, wanted: list[int]) -> Flags:
    """Mark the rows but for those of the signals that feed nothing and are not wanted."""
    acting = np.ones(len(network.start) + len(wanted), bool)
    acting[len(network.states) : len(network.start)] = network.feeding.any(axis=0)
    acting[wanted] = True
    return acting
