"""Removing the equations a = b and a = -b, of which connections make many."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pyfmi_ctl.modelica.flat import FlatModel, Role, Scalar
from pyfmi_ctl.modelica.terms import Expr, Term, apply, substitute

_STATE_RANKS = {"never": -3, "avoid": -1, "default": 0, "prefer": 1, "always": 2}
_RESET_RANK = 3
_SIGNS: dict[Any, tuple[int, ...]] = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}


@dataclass(slots=True)
class Hint:
    """What a variable and its aliases tell a solver. `lower` and `upper` are the literal bounds."""

    start: Expr | None = None
    nominal: Expr | None = None
    lower: float = -math.inf
    upper: float = math.inf
    moving_lower: Expr | None = None  # from parameters
    moving_upper: Expr | None = None
    fixed: bool = False
    state_rank: int = 0  # above 0 if it should be a state, and below if it should not

    @property
    def must_be_state(self) -> bool:
        return self.state_rank >= _STATE_RANKS["always"]

    @property
    def may_be_state(self) -> bool:
        return self.state_rank > _STATE_RANKS["never"]


class Aliases:
    """Takes the alias equations out of a model, and remembers which variable stands for which."""

    def __init__(self, model: FlatModel) -> None:
        self._parent: dict[Scalar, tuple[Scalar, int]] = {}
        self.absorb(model)

    def absorb(self, model: FlatModel) -> None:
        model.equations = [e for e in model.equations if e.initially is not None or not self._merge(e.residual)]
        replacements = {alias: self.expression(alias) for alias in list(self._parent)}
        if replacements:
            model.rewrite(lambda expr: substitute(expr, replacements))
        self.hints: dict[Scalar, Hint] = {v: Hint() for v in model.variables if v not in self._parent}
        for variable in sorted(model.variables, key=lambda v: (not v.fixed, v.start_of_type, v in self._parent)):
            self._add_hint(variable)
        # Where min = 0 stands on a flow and on its negative, neither can be meant.
        for hint in (hint for hint in self.hints.values() if hint.lower >= hint.upper):
            hint.lower, hint.upper = -math.inf, math.inf
        for state in model.resets:
            self.hints[self.resolve(state)[0]].state_rank = _RESET_RANK

    def resolve(self, variable: Scalar) -> tuple[Scalar, int]:
        """The variable that is kept for this one, and the sign between them."""
        parent, root, sign = self._parent, variable, 1
        while root in parent:
            root, step = parent[root]
            sign *= step
        # All on the way get the root as their parent, or a long chain of aliases would be walked from each.
        on_the_way, left = variable, sign
        while on_the_way is not root:
            (following, step), parent[on_the_way] = parent[on_the_way], (root, left)
            on_the_way, left = following, left * step
        return root, sign

    def detach(self, aliases: Iterable[Scalar]) -> None:
        """Let them be variables of their own again. The caller gives them their equations."""
        for variable in list(self._parent):
            self.resolve(variable)
        for alias in aliases:
            del self._parent[alias]

    def expression(self, variable: Scalar) -> Expr:
        root, sign = self.resolve(variable)
        return root if sign > 0 else Term("neg", (root,))

    def _merge(self, residual: Expr) -> bool:
        terms: list[tuple[Scalar, int]] = []
        if not _is_short_sum(residual, 1, 3, terms) or len(terms) != 2:
            return False
        if not all(variable.continuous and variable.role is not Role.TIME for variable, _ in terms):
            return False
        (kept, kept_sign), (dropped, dropped_sign) = self.resolve(terms[0][0]), self.resolve(terms[1][0])
        if _precedence(dropped) < _precedence(kept):
            kept, dropped = dropped, kept
        # An equation between two states or inputs is a constraint, for index reduction.
        if kept is dropped or dropped.role is not Role.ALGEBRAIC:
            return False
        self._parent[dropped] = kept, -kept_sign * dropped_sign * terms[0][1] * terms[1][1]
        return True

    def _add_hint(self, variable: Scalar) -> None:
        root, sign = self.resolve(variable)
        hint = self.hints[root]
        if hint.start is None and variable.start is not None:
            hint.start = apply("mul", sign, variable.start)
        hint.fixed |= variable.fixed
        if rank := _STATE_RANKS[variable.state_select]:
            hint.state_rank = max(hint.state_rank or rank, rank)
        if hint.nominal is None:
            hint.nominal = variable.nominal
        if variable.min is not None or variable.max is not None:
            self._add_bounds(hint, variable, sign)

    @staticmethod
    def _add_bounds(hint: Hint, variable: Scalar, sign: int) -> None:
        for bound, side in ((variable.min, -sign), (variable.max, sign)):
            if isinstance(bound, int | float) and side < 0:
                hint.lower = max(hint.lower, sign * bound)
            elif isinstance(bound, int | float):
                hint.upper = min(hint.upper, sign * bound)
            elif bound is not None and side < 0:
                hint.moving_lower = _joined("max", hint.moving_lower, apply("mul", sign, bound))
            elif bound is not None:
                hint.moving_upper = _joined("min", hint.moving_upper, apply("mul", sign, bound))


def _joined(operation: str, earlier: Expr | None, bound: Expr) -> Any:
    return bound if earlier is None else apply(operation, earlier, bound)


def _precedence(variable: Scalar) -> tuple[bool, bool, bool, int]:
    """Of two aliases, keep the one that reads best in a message."""
    return variable.role is Role.ALGEBRAIC, variable.generated, variable.protected, variable.name.count(".")


def _is_short_sum(expr: Expr, sign: int, depth: int, terms: list[tuple[Scalar, int]]) -> bool:
    """Whether it only adds and subtracts variables. Those go into `terms`, with their signs."""
    if isinstance(expr, Scalar):
        terms.append((expr, sign))
        return True
    if not isinstance(expr, Term) or depth == 0 or expr.operation not in _SIGNS:
        return False
    for operand, inner in zip(expr.operands, _SIGNS[expr.operation], strict=True):
        if not _is_short_sum(operand, sign * inner, depth - 1, terms):
            return False
    return True
