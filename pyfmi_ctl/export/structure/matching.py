"""Which equation gives which unknown, and what is at fault when there is no such assignment."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from functools import cached_property

from pyfmi_ctl._support.graphs import assignment, augment, strong_components
from pyfmi_ctl.core.errors import ExportError, listing
from pyfmi_ctl.export.structure.shapes import Row
from pyfmi_ctl.modelica.flat import FlatModel, Scalar

Pair = tuple[Row, Scalar]

_MOST_LINES = 8


class Matching:
    """A largest assignment of equations to unknowns. An equation cannot give an unknown that it only switches on."""

    def __init__(self, rows: Sequence[Row], unknowns: Sequence[Scalar]) -> None:
        self.rows = list(rows)
        self.unknowns = list(unknowns)
        free = set(unknowns).difference(row.equation.defines for row in rows)
        self._candidates = {row: _candidates(row, free) for row in rows}
        self.unknown_of = assignment(self._candidates)
        self.row_of = dict(zip(self.unknown_of.values(), self.unknown_of, strict=True))

    @cached_property
    def _users(self) -> dict[Scalar, list[Row]]:
        users: dict[Scalar, list[Row]] = {unknown: [] for unknown in self.unknowns}
        for row, candidates in self._candidates.items():
            for candidate in candidates:
                users[candidate].append(row)
        return users

    @property
    def complete(self) -> bool:
        return len(self.rows) == len(self.unknowns) == len(self.row_of)

    def unmatched(self) -> list[Scalar]:
        return [unknown for unknown in self.unknowns if unknown not in self.row_of]

    def undetermined(self) -> list[Scalar]:
        """The unknowns that could be left over."""
        reached = set(queue := self.unmatched())
        for unknown in queue:
            for row in self._users[unknown]:
                if (other := self.unknown_of.get(row)) is not None and other not in reached:
                    reached.add(other)
                    queue.append(other)
        return queue

    def leave_over(self, wishes: Mapping[Scalar, int], settled: Container[Scalar]) -> list[Scalar]:
        """Shift equations, so that what is left over is among the `wishes`, and give those unknowns.

        Each that is left over now, and is not `settled`, gives way to the nearest with the greatest wish.
        """
        ceilings: dict[Scalar, int] = {}  # for the wishes that can be reached from each, which spares repeated searches
        chosen = []
        for start in self.unmatched():
            best, wish = start, wishes.get(start, -1)
            reached: dict[Scalar, Scalar] = {start: start}
            for unknown in (queue := [start] * (start not in settled)):
                for row in self._users[unknown] if ceilings.get(unknown, math.inf) > wish else ():
                    if (other := self.unknown_of.get(row)) is not None and other not in reached:
                        reached[other] = unknown
                        queue.append(other)
                        if wishes.get(other, -1) > wish:
                            best, wish = other, wishes[other]
            ceilings.update((unknown, min(wish, ceilings.get(unknown, wish))) for unknown in queue)
            if wish >= 0:
                chosen.append(best)
                self._release(best, reached)
        return chosen

    def _release(self, unknown: Scalar, reached_from: Mapping[Scalar, Scalar]) -> None:
        row = self.row_of.pop(unknown, None)
        while row is not None:
            self.unknown_of[row] = unknown = reached_from[unknown]
            self.row_of[unknown], row = row, self.row_of.get(unknown)

    def redundant(self, rows: Sequence[Row]) -> list[Row]:
        """Those of some of its equations for which no unknown is left by the others, and by those before them."""
        tried = set(rows)
        others = assignment({row: found for row, found in self._candidates.items() if row not in tried})
        owner = {unknown: row for row, unknown in others.items()}
        exhausted: set[Scalar] = set()

        def open_to(row: Row) -> list[Scalar]:
            return [unknown for unknown in self._candidates[row] if unknown not in exhausted]

        found = []
        for row in rows:
            if (reached := augment(row, open_to, owner)) is not None:
                exhausted.update(reached)
                found.append(row)
        return found

    def surplus(self) -> list[Row]:
        """The equations among which there are too many."""
        found = dict.fromkeys(row for row in self.rows if row not in self.unknown_of)
        for row in (queue := list(found)):
            more = [self.row_of[v] for v in self._candidates[row] if self.row_of[v] not in found]
            found.update(dict.fromkeys(more))
            queue += more
        return queue

    def blocks(self) -> list[list[Pair]]:
        """The smallest sets of equations that must be solved together, each after those that it needs."""
        row_of, unknown_of = self.row_of, self.unknown_of
        groups = strong_components({unknown_of[row]: row.arguments for row in self.rows})
        return [[(row_of[unknown], unknown) for unknown in group] for group in groups]

    def fault(self, model: FlatModel, subject: str) -> ExportError:
        """The error for an incomplete matching. It names the unknowns and the equations at fault."""
        equations = sum(not row.generated for row in self.rows)
        unknowns = sum(not unknown.generated for unknown in self.unknowns)
        undetermined = [v for v in self.undetermined() if not v.generated]
        surplus = [row for row in self.surplus() if not row.generated]
        if len(self.rows) == len(self.unknowns):
            lines = [f"{model.place}: {subject} is structurally singular."]
        else:
            lines = [f"{model.place}: {subject} is unbalanced: {equations} equations for {unknowns} unknowns."]
        if undetermined:
            lines.append(f"Too few equations determine {listing([v.name for v in undetermined], 12)}:")
            lines += _quoted(f"{v.place}: {v.place.text}" for v in undetermined)
        if surplus:
            known = set(self.unknowns)
            names = list(
                dict.fromkeys(v.name for row in surplus for v in row.arguments if v in known and not v.generated)
            )
            lines.append(f"Too many equations determine {listing(names, 12)}:" if names else "No unknown is left for:")
            lines += _quoted(f"{row.place}: {row.place.text}" for row in surplus)
        return ExportError("\n".join(lines))


def _candidates(row: Row, free: Container[Scalar]) -> list[Scalar]:
    if defined := row.equation.defines:
        return [defined]
    arguments = row.arguments
    return [arguments[at] for at in row.shape.differentiable if arguments[at] in free]


def _quoted(lines: Iterable[str]) -> list[str]:
    distinct = list(dict.fromkeys(lines))
    more = [f"and {len(distinct) - _MOST_LINES} more lines"] if len(distinct) > _MOST_LINES else []
    return [f"    {line}" for line in distinct[:_MOST_LINES] + more]
