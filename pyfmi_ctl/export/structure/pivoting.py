"""Which columns of a sparse matrix are independent."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Mapping, Sequence

Matrix = Mapping[tuple[int, int], float]  # by row and column

# An entry that elimination has shrunk to this share of what went into it is a rounding error.
_DEPENDENT = 1e-9
# A column in more rows than this gives way to an equally good one. Rigidly joined parts would take quadratic time.
_CROWDED = 300


def independent_columns(matrix: Matrix, order: Sequence[tuple[int, ...]], least: float = 0) -> list[int]:
    """Gaussian elimination that takes the columns of lowest order first, and among equals the largest pivot.

    A pivot must be above `least`, with each row scaled to a largest entry of 1.
    """
    rows: dict[int, dict[int, float]] = defaultdict(dict)
    rows_with: list[set[int]] = [set() for _ in order]
    for (row, column), value in matrix.items():
        if value:
            rows[row][column] = value
            rows_with[column].add(row)
    # What has been added into each entry tells a small number from a rounding error, whatever the units.
    sizes: dict[int, dict[int, float]] = {}
    for row, entries in rows.items():
        largest = max(*map(abs, entries.values()), 1e-300)
        rows[row] = {column: value / largest for column, value in entries.items()}
        sizes[row] = {column: abs(value) for column, value in rows[row].items()}
    rank_of = {key: rank for rank, key in enumerate(sorted(set(order)))}
    ranks = [rank_of[key] for key in order]

    def best_pivot(row: int) -> tuple[int, float, int, int] | None:
        options = ((ranks[column], -abs(value), row, column) for column, value in rows[row].items())
        return min((option for option in options if -option[1] > least and option[0] >= reached), default=None)

    picked, reached = [], 0
    best = {row: best_pivot(row) for row in rows}
    heap = sorted(filter(None, best.values()))
    while heap:
        reached, negated_size, pivot_row, pivot_column = pivot = heapq.heappop(heap)
        if best[pivot_row] is not pivot:
            continue
        best[pivot_row], subtracted = None, rows.pop(pivot_row)
        if len(rows_with[pivot_column]) > _CROWDED:
            equals = (at for at, value in subtracted.items() if (ranks[at], -abs(value)) == (reached, negated_size))
            pivot_column = min(equals, key=lambda at: len(rows_with[at]))
        picked.append(pivot_column)
        for column in subtracted:
            rows_with[column].remove(pivot_row)
        for row in list(rows_with[pivot_column]):
            entries, size = rows[row], sizes[row]
            factor = entries[pivot_column] / subtracted[pivot_column]
            for column, value in subtracted.items():
                size[column] = size.get(column, 0.0) + abs(factor * value)
                left = entries.pop(column, 0.0) - factor * value
                if abs(left) > _DEPENDENT * size[column]:
                    entries[column] = left
                    rows_with[column].add(row)
                else:
                    rows_with[column].discard(row)
            best[row] = option = best_pivot(row)
            if option:
                heapq.heappush(heap, option)
    return picked
