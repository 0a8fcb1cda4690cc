"""A sparse Jacobian from few products with vectors: columns that share no row have one colour, and move together."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from pyfmi_ctl.core.arrays import Array, Flags

# It returns the Jacobian times a direction.
Product = Callable[[Array], Array]

LONG_ROW = 40  # entries. A row takes as many colours as it has entries.


class Pattern:
    """The entries of a Jacobian that may be other than 0. `entries` has them as ones, by column."""

    def __init__(self, matrix: Any) -> None:
        self.entries = sparse.csc_array(matrix != 0, dtype=float)
        self.entries.sort_indices()
        self.row_lengths = np.bincount(self.entries.indices, minlength=matrix.shape[0])
        self.columns = np.repeat(np.arange(matrix.shape[1]), np.diff(self.entries.indptr))

    @cached_property
    def short_rows(self) -> Pattern:
        return Pattern(_only(self.row_lengths <= LONG_ROW, self.entries))

    def filled(self, values: Array) -> Any:
        return sparse.csc_array((values, self.entries.indices, self.entries.indptr), self.entries.shape)

    def values_in(self, matrix: Any) -> Array:
        return np.asarray(sparse.csc_array(matrix)[self.entries.indices, self.columns] if self.columns.size else [])

    def values(self, along: Product, steps: Array) -> Array:
        """Return the value of each entry. A column with a step of 0 is left out, and has zeros."""
        values = np.zeros(self.entries.nnz)
        for places in self._places_by_colour:
            if (places := places[steps[self.columns[places]] != 0]).size:
                columns, direction = self.columns[places], np.zeros(len(steps))
                direction[columns] = steps[columns]
                values[places] = along(direction)[self.entries.indices[places]] / steps[columns]
        return values

    @cached_property
    def _places_by_colour(self) -> list[Any]:
        colours = self._colours()[self.columns]
        order = np.argsort(colours, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(colours[order])) + 1)

    def _colours(self) -> Any:
        """Give each column in turn the first colour that none of its rows has yet."""
        row_count, count = self.entries.shape
        if self.row_lengths.max(initial=0) > count / 2:
            return np.arange(count)
        rows, taken, colours = self.entries.indices.tolist(), [0] * row_count, []
        for start, end in pairwise(self.entries.indptr.tolist()):
            used, own = 0, rows[start:end]
            for row in own:
                used |= taken[row]
            first_free = ~used & (used + 1)
            for row in own:
                taken[row] |= first_free
            colours.append(first_free.bit_length())
        return np.array(colours, int)


class ColouredJacobian:
    """Evaluates a Jacobian again and again, from a pattern that may be wrong or lack the `undeclared` rows.

    Each result is checked by one more product, and the pattern of a row that fails is found by trial. Its attributes
    are replaced and never changed, so a shallow copy keeps what it has learned.
    """

    def __init__(self, declared: Any, undeclared: Flags) -> None:
        self.pattern, self._unknown_rows = Pattern(declared), undeclared
        self._long_rows: Any = None  # their last values
        self._patience = self._wait = 0
        self.agrees = True  # whether the last result has passed its check

    @property
    def is_short(self) -> bool:
        """Whether all rows are known to have few entries."""
        return not self._unknown_rows.any() and bool(self.pattern.row_lengths.max(initial=0) <= LONG_ROW)

    def distrust(self) -> None:
        """Find all of the pattern by trial next time, which also shows entries that are too small for the check."""
        self._unknown_rows, self._long_rows = np.ones(len(self._unknown_rows), bool), None

    def evaluate(self, along: Product, steps: Array, sizes: Array, tolerance: float, noise: Any = 0.0) -> Any:
        """Return the Jacobian from products with `steps`.

        The check moves all columns by about `sizes`, and allows a row the `noise` and that share of its terms.
        """
        direction = sizes * np.random.default_rng(0).uniform(0.5, 1, len(sizes))
        product = along(direction)

        def wrong_rows(matrix: Any) -> Flags:
            return np.asarray(np.abs(matrix @ direction - product) > tolerance * (abs(matrix) @ direction) + noise)

        if (unknown := self._unknown_rows).any():
            matrix = self._searched(unknown, along, steps, direction)
            self._unknown_rows = np.zeros(len(product), bool)
        elif (matrix := self._with_last_long_rows(along, steps)) is None or wrong_rows(matrix).any():
            matrix = self.pattern.filled(self.pattern.values(along, steps))
        if (wrong := wrong_rows(matrix) & ~unknown).any():
            matrix = self._repaired(matrix, wrong, along, steps, direction)
        self.agrees, is_long = not wrong_rows(matrix).any(), self.pattern.row_lengths > LONG_ROW
        self._long_rows = _only(is_long, matrix) if is_long.any() else None
        return matrix

    def _with_last_long_rows(self, along: Product, steps: Array) -> Any:
        """A long row is often a plain sum, whose entries stay as they are."""
        if self._long_rows is None:
            return None
        short = self.pattern.short_rows
        return short.filled(short.values(along, steps)) + self._long_rows

    def _repaired(self, matrix: Any, wrong: Flags, along: Product, steps: Array, direction: Array) -> Any:
        """A kink or noise fails the check too, so searches that find nothing come ever more rarely."""
        if self._wait:
            self._wait -= 1
            return matrix
        before, matrix = self.pattern.entries.nnz, self._searched(wrong, along, steps, direction)
        self._wait = self._patience = 0 if self.pattern.entries.nnz > before else 2 * self._patience + 1
        return matrix

    def _searched(self, rows: Flags, along: Product, steps: Array, direction: Array) -> Any:
        """Add what these rows depend on to the pattern, and return the Jacobian."""
        possible = Pattern(self.pattern.entries + _candidates(rows, along, direction))
        matrix = possible.filled(possible.values(along, steps))
        self.pattern = Pattern(self.pattern.entries + (matrix != 0))
        return matrix


def _candidates(rows: Flags, along: Product, direction: Array) -> Any:
    """Return a pattern that holds all entries of these rows, from twice the root of the columns in products.

    The columns are laid out in a square. An entry can only be where both a line and a file of that move its row.
    """
    count = len(direction)
    width = math.isqrt(count - 1) + 1

    def moved_rows(groups: Any) -> Any:
        hits = [np.flatnonzero(rows & (along(direction * (groups == k)) != 0)) for k in range(groups.max() + 1)]
        indices, ends = np.concatenate(hits), np.cumsum([0, *map(len, hits)])
        return sparse.csc_array((np.ones(len(indices)), indices, ends), (len(rows), len(hits)))

    lines, files = map(moved_rows, np.divmod(np.arange(count), width))
    row, line = lines.nonzero()
    crossing, file = files.tocsr()[row].nonzero()
    row, column = row[crossing], line[crossing] * width + file
    exists = column < count
    return sparse.csc_array((np.ones(exists.sum()), (row[exists], column[exists])), (len(rows), count))


def _only(rows: Flags, matrix: Any) -> Any:
    return sparse.diags_array(rows.astype(float)) @ matrix
