"""Algebraic loops: choosing the few unknowns to iterate on, so that the others need no start values."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from pyfmi_ctl.export.structure.aliases import Hint
from pyfmi_ctl.export.structure.elimination import least_fill_order
from pyfmi_ctl.export.structure.matching import Pair
from pyfmi_ctl.export.structure.schedule import Block, Loop, batches, schedule, system
from pyfmi_ctl.export.structure.shapes import Row
from pyfmi_ctl.modelica.flat import Role, Scalar


@dataclass
class Preferences:
    """Unknowns to iterate on in any case, and the direction in which equations are known to solve well."""

    torn: Collection[Scalar] = ()
    direction: Mapping[Row, Scalar] = field(default_factory=dict)


def solve_block(
    pairs: Sequence[Pair],
    hints: Mapping[Scalar, Hint],
    preferences: Preferences,
    varies: Callable[[Scalar], bool] | None = None,
) -> Block:
    """An assignment if the block is one equation that can be rearranged, and otherwise a loop."""
    if len(pairs) == 1 and pairs[0][0].solves(pairs[0][1]):
        return pairs[0]
    unknowns = dict.fromkeys(unknown for _, unknown in pairs)
    rows = [row for row, _ in pairs]
    matrix = system(least_fill_order(pairs), varies or unknowns.__contains__)
    linear = all(row.shape.is_linear_in({i for i, v in enumerate(row.arguments) if v in unknowns}) for row in rows)
    whole = Loop(matrix, linear, list(unknowns), [], batches(rows))
    if linear:
        return whole
    torn, inner = _tear(rows, list(unknowns), hints, preferences)
    if not inner:
        return whole
    solved = {row for row, _ in inner}
    # A long chain of inner equations can magnify errors beyond repair, which iterating on all unknowns does not.
    return Loop(matrix, False, torn, schedule(inner), batches(row for row in rows if row not in solved), whole)


def _tear(
    rows: list[Row], unknowns: list[Scalar], hints: Mapping[Scalar, Hint], preferences: Preferences
) -> tuple[list[Scalar], list[Pair]]:
    unresolved = set(unknowns)
    open_in = {row: {v for v in row.arguments if v in unresolved} for row in rows}
    users: dict[Scalar, list[Row]] = defaultdict(list)
    for row in rows:
        for variable in open_in[row]:
            users[variable].append(row)
    preferred: list[Pair] = []
    possible: list[Pair] = []

    def resolve(variable: Scalar) -> None:
        unresolved.remove(variable)
        for row in users[variable]:
            open_in[row].remove(variable)
            if len(open_in[row]) == 1:
                (last,) = open_in[row]
                if preferences.direction.get(row) is last:
                    preferred.append((row, last))
                elif row.solves(last) and _has_constant_coefficient(row, last):
                    possible.append((row, last))

    torn = [unknown for unknown in unknowns if unknown in preferences.torn]
    inner: list[Pair] = []
    for variable in torn:
        resolve(variable)
    candidates = iter(sorted(unknowns, key=lambda v: (hints[v].start is None, v.generated, -len(users[v]))))
    while unresolved:
        if preferred or possible:
            row, variable = (preferred or possible).pop()
            if variable not in unresolved:
                continue
            inner.append((row, variable))
        else:
            variable = next(candidate for candidate in candidates if candidate in unresolved)
            torn.append(variable)
        resolve(variable)
    return torn, inner


def _has_constant_coefficient(row: Row, variable: Scalar) -> bool:
    """Any other coefficient might be zero in some run, although the loop as a whole has a solution."""
    arguments = row.shape.coefficient_arguments(row.arguments.index(variable))
    return all(row.arguments[i].role is Role.CONSTANT and row.arguments[i].binding != 0 for i in arguments)
