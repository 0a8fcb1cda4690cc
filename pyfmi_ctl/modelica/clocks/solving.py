"""Which equation of a clocked partition gives which variable, so that each can keep its value between ticks."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from pyfmi_ctl._support.graphs import assignment, strong_components
from pyfmi_ctl.core.errors import listing
from pyfmi_ctl.modelica.flat import Equation, Scalar
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.terms import Expr, Term, postorder, symbols_of

_JUMPS = ("lt", "le", "eq", "ne", "and", "or", "not", "floor", "ceil", "trunc", "sign")


def solved(
    equations: Sequence[Equation], unknowns: Sequence[Scalar], place: Place
) -> Iterator[tuple[Equation, Scalar, Expr | None]]:
    """Each equation with its variable, and with the value if it gives that outright."""
    given = matched(equations, unknowns)
    if left := [unknown.name for unknown in unknowns if unknown not in given]:
        first = next(unknown for unknown in unknowns if unknown not in given)
        raise first.place.error(f"too few equations on the clock at {place} determine {listing(left)}.")
    for surplus in set(equations).difference(given.values()):
        raise surplus.place.error(f"the clock at {place} has more equations than variables, and this is one of them.")
    groups = strong_components({unknown: symbols_of(given[unknown].residual) for unknown in unknowns})
    alone = {group[0] for group in groups if len(group) == 1}
    for unknown in unknowns:
        equation = given[unknown]
        if equation.defines and unknown.type != "Real":
            yield equation, unknown, equation.value
        else:
            yield equation, unknown, _value(equation.residual, unknown) if unknown in alone else None


def matched(equations: Sequence[Equation], unknowns: Sequence[Scalar]) -> dict[Scalar, Equation]:
    """As many unknowns as possible, each with an equation of its own."""
    free = set(unknowns).difference(equation.defines for equation in equations)
    candidates = {e: [e.defines] if e.defines else _solvable(e.residual, free) for e in equations}
    known = set(unknowns).__contains__
    given = assignment({equation: list(filter(known, found)) for equation, found in candidates.items()})
    return {unknown: equation for equation, unknown in given.items()}


def _solvable(residual: Expr, free: Collection[Scalar]) -> list[Scalar]:
    """An equation cannot give a variable that it only switches on."""
    order = postorder(residual)
    reached: set[Any] = {residual}
    for item in reversed(order):
        if item in reached and isinstance(item, Term) and item.operation not in _JUMPS:
            reached.update(item.operands[item.operation == "if" :])
    return [item for item in order if isinstance(item, Scalar) and item in reached and item in free]


def _value(residual: Expr, unknown: Scalar) -> Expr | None:
    if residual is unknown:
        return 0
    if isinstance(residual, Term) and residual.operation == "sub":
        for side, other in (residual.operands, residual.operands[::-1]):
            if side is unknown and unknown not in symbols_of(other):
                return other
    return None
