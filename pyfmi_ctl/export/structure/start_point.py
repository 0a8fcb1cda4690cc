"""Where the first states are chosen: at the start values, and at the nearest point where the constraints hold."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from pyfmi_ctl.export.structure.aliases import Hint
from pyfmi_ctl.export.structure.pivoting import Matrix
from pyfmi_ctl.modelica.derivatives import partial_derivative, smooth_symbols
from pyfmi_ctl.modelica.flat import Equation, Role, Scalar
from pyfmi_ctl.modelica.terms import Expr, Rewriter, Term, is_number, symbols_of

_MOST_ROUNDS, _MOST_EQUATIONS = 40, 1000
# How readily a variable moves. One that has no start value and enters only linearly follows the others.
_FIXED, _GUESSED, _FREE = 0.0, 1e-5, 1.0
# The least singular value that a step uses. Until the followers have caught up, their errors must move no others.
_FOLLOWERS_ONLY, _ALL = 1e-3, 1e-12
_MOVABLE = (Role.ALGEBRAIC, Role.STATE, Role.DERIVATIVE)

_Entries = Mapping[tuple[int, int], Expr]


class StartPoint:
    def __init__(
        self,
        constraints: Sequence[Equation],
        hints: Mapping[Scalar, Hint],
        default: Callable[[Expr | None], float | None],
    ) -> None:
        self._constraints, self._hints, self._default = constraints, hints, default

    @cached_property
    def solution(self) -> dict[Scalar, float]:
        return _nearest_solution(self._constraints, self._hints, self._value)

    def matrix(self, entries: _Entries, generic: bool) -> Matrix:
        return _filled(entries, lambda variable: self._value(variable, generic), generic)

    def matrix_at_solution(self, entries: _Entries, columns: Sequence[Scalar]) -> Matrix:
        """Each column is scaled to the size of its variable."""
        matrix = _filled(entries, lambda variable: self.solution.get(variable, self._value(variable)), 0)
        nominals = (self._default(self._hints.get(variable, Hint()).nominal) or 1 for variable in columns)
        scales = [max(abs(self.solution.get(v, 0)), abs(size)) for v, size in zip(columns, nominals, strict=True)]
        return {(row, column): value * scales[column] for (row, column), value in matrix.items()}

    def _value(self, variable: Scalar, generic: bool = False) -> float:
        """The start value. Where there is none, or it is a special case, a value that is none."""
        hint = self._hints.get(variable, Hint())
        known = self._default(variable if variable.role is Role.PARAMETER else hint.start)
        known = 0 if known is None and hint.fixed and variable.continuous else known
        if known is not None and not (generic and variable.continuous):
            return known
        return abs(known or self._default(hint.nominal) or 1.0) * random.Random(variable.name).uniform(0.7, 1.0)


def _filled(entries: _Entries, value_of: Callable[[Scalar], float], unknown: float) -> Matrix:
    change = Rewriter({symbol: value_of(symbol) for symbol in symbols_of(Term("all", tuple(entries.values())))})
    return {
        at: float(value if is_number(value := change(entry)) and math.isfinite(value) else unknown)
        for at, entry in entries.items()
    }


def _nearest_solution(
    equations: Sequence[Equation], hints: Mapping[Scalar, Hint], start_of: Callable[[Scalar], float]
) -> dict[Scalar, float]:
    """By the Gauss-Newton method. Empty if that finds none, or an equation has no value before the run."""
    if len(equations) > _MOST_EQUATIONS:
        return {}
    residuals = [equation.residual for equation in equations]
    point = {symbol: start_of(symbol) for symbol in symbols_of(Term("all", tuple(residuals)))}
    column = {v: at for at, v in enumerate(v for v in point if v.continuous and v.role in _MOVABLE)}
    jacobian = {
        (row, column[variable]): partial_derivative(residual, variable)
        for row, residual in enumerate(residuals)
        for variable in smooth_symbols(residual)
        if variable in column
    }
    variables = list(column)
    curved = {variables[at] for (_, at), entry in jacobian.items() if variables[at] in symbols_of(entry)}
    weights = np.full(len(column), _FREE)
    for variable, at in column.items():
        hint = hints.get(variable, Hint())
        if hint.fixed or hint.start is not None or variable in curved:
            weights[at] = _FIXED if hint.fixed else _GUESSED
        if hint.start is None:
            point[variable] = 0  # as in the run
    cutoff = _FOLLOWERS_ONLY
    for done in range(_MOST_ROUNDS):
        values = list(map(Rewriter(point), [*residuals, *jacobian.values()]))
        if not all(is_number(value) and math.isfinite(value) for value in values):
            return {}
        errors, matrix = np.array(values[: len(residuals)], float), np.zeros((len(residuals), len(column)))
        matrix[tuple(zip(*jacobian, strict=True))] = values[len(residuals) :]
        sizes = np.abs(matrix) @ [max(abs(point[variable]), 1) for variable in column]
        if (np.abs(errors) <= 1e-13 * sizes).all():
            return point
        scales = 1 / np.where(sizes > 0, sizes, 1)
        step = weights * np.linalg.lstsq(matrix * weights * scales[:, None], errors * scales, rcond=cutoff)[0]
        if done >= _MOST_ROUNDS // 2 or np.abs(step).max() < 1e-6:
            cutoff = _ALL
        point |= {variable: float(point[variable] - step[at]) for variable, at in column.items()}
    return {}
