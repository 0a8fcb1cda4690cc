"""The Jacobian of a large model, and the linear equations of Newton's method with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from pyfmi_ctl.core.arrays import Array, Flags

_ROUNDING = 2.2e-16
_SIZE_SAMPLES = 8
# A pivot in a dense row would fill the factors, so such a row is scaled down until it is the last resort.
_DENSE_ROW, _DENSE_ROW_WEIGHT = 200, 1e-4


@dataclass(frozen=True, eq=False)
class SparseJacobian:
    """The matrix `direct - through @ inverse(inner) @ into`, of four sparse ones.

    The columns of `inner` are algebraic variables, and its rows are their equations. Eliminating them could make the
    whole dense. There may be none. `precision` is the relative error of the entries.
    """

    direct: Any
    through: Any
    into: Any
    inner: Any
    precision: float = _ROUNDING

    @classmethod
    def of(cls, matrix: Any, precision: float = _ROUNDING) -> SparseJacobian:
        """Return a dense or a sparse matrix as a Jacobian without algebraic variables."""
        (rows, columns), empty = matrix.shape, sparse.csr_array
        return cls(sparse.csr_array(matrix), empty((rows, 0)), empty((0, columns)), empty((0, 0)), precision)

    @classmethod
    def block_diagonal(cls, parts: Sequence[SparseJacobian]) -> SparseJacobian:
        groups = zip(*(part._blocks for part in parts), strict=True)
        direct, through, into, inner = (sparse.csr_array(sparse.block_diag(group)) for group in groups)
        return cls(direct, through, into, inner, max(part.precision for part in parts))

    @classmethod
    def side_by_side(cls, parts: Sequence[SparseJacobian], order: Any) -> SparseJacobian:
        """Join the columns of Jacobians that have the same rows, and take them in this order."""
        rows = sparse.hstack([sparse.eye_array(len(part)) for part in parts], format="csr")
        return cls.block_diagonal(parts).between(rows, selection(order, len(order)).T)

    @property
    def _blocks(self) -> tuple[Any, Any, Any, Any]:
        return self.direct, self.through, self.into, self.inner

    def __len__(self) -> int:
        return int(self.direct.shape[0])

    def __matmul__(self, changes: Array) -> Array:
        if not self.inner.shape[0]:
            return np.asarray(self.direct @ changes)
        return np.asarray(self.direct @ changes - self.through @ self._inner_factors.solve(self.into @ changes))

    @cached_property
    def _inner_factors(self) -> Factors:
        return Factors(sparse.csc_array(self.inner), np.ones(self.inner.shape[0]))

    def between(self, left: Any, right: Any) -> SparseJacobian:
        """Return `left @ self @ right` for sparse matrices."""
        return replace(self, direct=left @ self.direct @ right, through=left @ self.through, into=self.into @ right)

    def plus(self, rows: Any, columns: Any, value: float | Array) -> SparseJacobian:
        """Return it with a value added at each of these places."""
        added = sparse.csr_array((np.full(len(rows), value), (rows, columns)), self.direct.shape)
        return replace(self, direct=sparse.csr_array(self.direct + added)) if len(rows) else self

    def keeping(self, kept: Flags) -> SparseJacobian:
        """Return a square Jacobian with only the rows and the columns that are marked."""
        chosen = selection(np.flatnonzero(kept), len(kept))
        return self if kept.all() else self.between(chosen, chosen.T)

    def is_finite(self) -> bool:
        return all(np.isfinite(block.data).all() for block in self._blocks)

    def term_sizes(self, scales: Array) -> Array:
        """Return `abs(self) @ scales`. With algebraic variables it is an estimate, which tends to be less."""
        if not self.inner.shape[0]:
            return np.asarray(abs(self.direct) @ scales)
        samples = np.random.default_rng(0).normal(size=(len(scales), _SIZE_SAMPLES))
        changes = self @ (scales[:, None] * np.column_stack([samples, np.ones(len(scales))]))
        return np.asarray(np.maximum(np.sqrt(np.mean(changes[:, :-1] ** 2, axis=1)), np.abs(changes[:, -1])))

    def acts_on(self, rows: Flags) -> Flags:
        """Return for each column whether any of the marked rows depends on it."""
        used = reached(abs(self.inner), rows @ abs(self.through) > 0)
        return np.asarray(rows @ abs(self.direct) + used @ abs(self.into) > 0)

    def factorised(self, shift: Array, scales: Array, order: Any = None) -> Factors:
        """Factorise `diag(shift) - self`, for unknowns of about the size of `scales`."""
        template, diagonal = self._template
        matrix = sparse.csc_array((template.data.copy(), template.indices, template.indptr), template.shape)
        matrix.data[diagonal] += shift
        return Factors(matrix, scales, order)

    @cached_property
    def _template(self) -> tuple[Any, Any]:
        """The four blocks as one negated matrix that has room on the diagonal of `direct`, and the places of that."""
        count, size = len(self), len(self) + self.inner.shape[0]
        entries = [(np.zeros(count), np.arange(count), np.arange(count))]
        for block, (top, left) in zip(self._blocks, ((0, 0), (0, count), (count, 0), (count, count)), strict=True):
            if block.nnz:
                part = block.tocoo()
                entries.append((-part.data, part.row + top, part.col + left))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csc_array((values, (rows.astype(np.intc), columns.astype(np.intc))), (size, size))
        return matrix, np.flatnonzero(matrix.indices == np.repeat(np.arange(size), np.diff(matrix.indptr)))[:count]


class Factors:
    """The LU factors of a matrix, which is used up. It raises `LinAlgError` if that is singular.

    `scales` are the sizes of the first unknowns. Any further ones have the size 1 and right sides of 0, and are not
    returned. The `order` of the columns from earlier factors of the same pattern saves half of the work.
    """

    def __init__(self, matrix: Any, scales: Array, order: Any = None) -> None:
        self._count, self._size = len(scales), matrix.shape[0]
        sizes = np.repeat(np.append(scales, np.ones(self._size - self._count)), np.diff(matrix.indptr))
        terms = np.bincount(matrix.indices, np.abs(matrix.data) * sizes, self._size)
        is_dense = np.bincount(matrix.indices, minlength=self._size) > _DENSE_ROW
        weights = np.where(is_dense, _DENSE_ROW_WEIGHT, 1.0) / np.where(terms > 1e-300, terms, 1.0)
        self._weights, matrix.data = weights[: self._count], matrix.data * weights[matrix.indices]
        try:
            ordered, method = (matrix, "COLAMD") if order is None else (matrix[:, order], "NATURAL")
            self._lu = splu(ordered, method, relax=1, panel_size=1)
        except RuntimeError:
            raise np.linalg.LinAlgError("Singular matrix") from None
        self._columns = slice(None) if order is None else order
        self.order = np.argsort(self._lu.perm_c) if order is None else order

    def solve(self, right: Array) -> Array:
        solution = np.empty((self._size, *right.shape[1:]))
        solution[self._columns] = self._lu.solve(self._padded((right.T * self._weights).T))
        return solution[: self._count]

    def solve_transposed(self, right: Array) -> Array:
        return np.asarray(self._lu.solve(self._padded(right)[self._columns], "T")[: self._count] * self._weights)

    def _padded(self, right: Array) -> Array:
        return np.concatenate([right, np.zeros((self._size - self._count, *right.shape[1:]))])


def selection(places: Any, size: int, factors: Array | None = None) -> Any:
    """Return the sparse matrix that takes these places out of a vector of that size, each times its factor."""
    count = len(places)
    values = np.ones(count) if factors is None else factors
    return sparse.csr_array((values, np.asarray(places, int), np.arange(count + 1)), (count, size))


def reached(links: Any, marked: Flags) -> Flags:
    """Mark all that is reached from what is marked. A link leads from the row of an entry to its column."""
    count, (rows, columns), starts = len(marked), links.nonzero(), np.flatnonzero(marked)
    edges = np.append(rows, np.full(len(starts), count)).astype(np.intc), np.append(columns, starts).astype(np.intc)
    graph, found = sparse.csr_array((np.ones(len(edges[0])), edges), (count + 1, count + 1)), np.zeros(count + 1, bool)
    found[breadth_first_order(graph, count, return_predecessors=False)] = True
    return found[:count]
