"""Which equation gives which discrete variable. Unlike a continuous one, it must stand alone on one side."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from pyfmi_ctl.export.model import Equation, FlatModel, Place, Role, Scalar
from pyfmi_ctl.export.terms import Expr, apply

Sides = tuple[Expr, Expr, Place]


def equations_from(equalities: Iterable[Sides], model: FlatModel) -> list[Equation]:
    equations: list[Equation] = []
    defined = {equation.defines: equation.place for equation in model.equations if equation.defines}
    links: list[Sides] = []

    def define(variable: Scalar, value: Expr, place: Place) -> None:
        if variable in defined:
            raise place.error(f"{variable.name} is given both here and at {defined[variable]}.")
        defined[variable] = place
        equations.append(Equation(apply("sub", variable, value), place, defines=variable))

    for left, right, place in equalities:
        if isinstance(left, Scalar) and left.discrete and not isinstance(right, Scalar):
            define(left, right, place)
        elif any(isinstance(side, Scalar) and side.type == "Real" and side.role in _UNKNOWN for side in (left, right)):
            equations.append(Equation(apply("sub", left, right), place))
        elif _is_open(left) and _is_open(right):
            links.append((left, right, place))
        elif isinstance(left, Scalar) and _is_open(left):
            define(left, right, place)
        elif isinstance(right, Scalar) and _is_open(right) and (right.type != "Integer" or isinstance(left, Scalar)):
            define(right, left, place)
        else:
            equations.append(Equation(apply("sub", left, right), place))

    # An equation a = b, as from a connection, leads away from the end that has a definition.
    ends: dict[Expr, list[tuple[int, Expr]]] = defaultdict(list)
    for number, (left, right, _) in enumerate(links):
        ends[left].append((number, right))
        ends[right].append((number, left))
    used: set[int] = set()
    for known in (queue := list(defined)):
        for number, other in ends.get(known, ()):
            if number not in used and isinstance(other, Scalar):
                used.add(number)
                define(other, known, links[number][2])
                queue.append(other)
    for variable in model.variables:
        if _is_open(variable) and variable not in defined:
            raise variable.place.error(
                f"no equation gives {variable.name}. A discrete variable needs one with it alone on one side."
            )
    return equations


_UNKNOWN = (Role.ALGEBRAIC, Role.STATE, Role.DERIVATIVE)


def _is_open(side: Expr) -> bool:
    return isinstance(side, Scalar) and side.role is Role.ALGEBRAIC and side.type != "Real"
