"""The order in which the runtime eliminates the unknowns of a sparse system."""

from __future__ import annotations

import heapq
from collections.abc import Collection, Sequence

import casadi as ca

from pyfmi_ctl.export.structure.matching import Pair
from pyfmi_ctl.modelica.flat import Role

# A pivot with at most so many updates adds no more entries than it takes away.
_FREE_UPDATES = 4
# Where every pivot has more, the rest is nearly dense, and a search in Python would be slow.
_MOST_UPDATES = 150
# A loop this small has no chain worth breaking.
_SMALL_LOOP = 30


def least_fill_order(pairs: Sequence[Pair], states_with_derivatives: bool = False) -> list[Pair]:
    """An order of elimination that keeps the factors sparse, and their chains of operations short."""
    column = {unknown: index for index, (_, unknown) in enumerate(pairs)}
    algebraic = set[int]()
    if states_with_derivatives:
        algebraic = {index for unknown, index in column.items() if unknown.role is not Role.DERIVATIVE}
        states = {v for row, _ in pairs for v in row.arguments if v.role is Role.STATE}
        column |= {state: column[state.derivative] for state in states if state.derivative in column}
    graph = _Graph(
        [{column[v] for i in row.shape.differentiable if (v := row.arguments[i]) in column} for row, _ in pairs]
    )
    if states_with_derivatives or len(pairs) > _SMALL_LOOP:
        graph.substitute(algebraic)
        graph.eliminate_in_rounds()
    return [pairs[index] for index in graph.order + graph.rest_by_minimum_degree()]


class _Graph:
    """The pattern of what is left of a matrix, without its diagonal."""

    def __init__(self, reads: list[set[int]]) -> None:
        self.order: list[int] = []
        self._left = [True] * len(reads)
        self._reads = reads
        self._readers: list[set[int]] = [set() for _ in reads]
        for row, columns in enumerate(reads):
            columns.discard(row)
            for column in columns:
                self._readers[column].add(row)

    def _updates(self, pivot: int) -> int:
        """The count of Markowitz (1957)."""
        return len(self._reads[pivot]) * len(self._readers[pivot])

    def _eliminate(self, pivot: int) -> set[int]:
        """Gives the pivot's neighbours."""
        columns, rows = self._reads[pivot], self._readers[pivot]
        for ends, sets, others in ((rows, self._reads, columns), (columns, self._readers, rows)):
            for end in ends:
                found = sets[end]
                found |= others
                found.discard(end)
                found.discard(pivot)
        self._left[pivot] = False
        self.order.append(pivot)
        return columns | rows

    def _adds_entries(self, pivot: int) -> bool:
        columns, rows = self._reads[pivot], self._readers[pivot]
        removed = len(columns) + len(rows)
        if self._updates(pivot) <= removed:
            return False
        if self._updates(pivot) > _MOST_UPDATES * removed:
            return True
        return sum(len(columns - self._reads[row]) for row in rows) - len(columns & rows) > removed

    def substitute(self, pivots: Collection[int]) -> None:
        """Eliminate those of the pivots that leave the rest no denser.

        An implicit step neither has a right-hand side for algebraic variables nor asks for them, so its solutions
        skip those that come first.
        """
        waiting = {pivot: self._updates(pivot) for pivot in pivots}
        heap = sorted((updates, pivot) for pivot, updates in waiting.items())
        while heap:
            updates, pivot = heapq.heappop(heap)
            if waiting.get(pivot) != updates:
                continue
            del waiting[pivot]
            if self._adds_entries(pivot):
                continue
            for other in self._eliminate(pivot):
                if other in pivots and waiting.get(other) != (updates := self._updates(other)):
                    waiting[other] = updates
                    heapq.heappush(heap, (updates, other))

    def eliminate_in_rounds(self) -> None:
        """Each round takes cheap pivots that do not touch each other, so that their operations can overlap.

        That is cyclic reduction for a tridiagonal matrix, and works from both ends of a wider band.
        """
        heap = sorted((self._updates(pivot), pivot) for pivot, is_left in enumerate(self._left) if is_left)
        while heap and heap[0][0] <= _MOST_UPDATES:
            limit, touched = max(heap[0][0], _FREE_UPDATES), set[int]()
            while heap and heap[0][0] <= limit:
                updates, pivot = heapq.heappop(heap)
                if self._left[pivot] and pivot not in touched and updates == self._updates(pivot):
                    touched |= self._eliminate(pivot)
            for pivot in touched:
                heapq.heappush(heap, (self._updates(pivot), pivot))

    def rest_by_minimum_degree(self) -> list[int]:
        rest = [pivot for pivot, is_left in enumerate(self._left) if is_left]
        index = {pivot: at for at, pivot in enumerate(rest)}
        rows = [at for at, pivot in enumerate(rest) for _ in self._reads[pivot]]
        columns = [index[column] for pivot in rest for column in self._reads[pivot]]
        diagonal = list(range(len(rest)))
        pattern = ca.Sparsity.triplet(len(rest), len(rest), rows + columns + diagonal, columns + rows + diagonal)
        return [rest[at] for at in pattern.amd()] if rest else []
