"""Which constraints can turn singular for the states that index reduction has chosen, as a pendulum's does for x."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyfmi_ctl._support.graphs import assignment, connected, strong_components
from pyfmi_ctl.export.structure.aliases import Hint
from pyfmi_ctl.export.structure.outlines import Outlines
from pyfmi_ctl.modelica.flat import Equation, FlatModel, Role, Scalar
from pyfmi_ctl.modelica.terms import Expr, is_number, substitute, symbols_of

_SAMPLES = 24
_DECADES = 2  # above and below a variable's usual size


@dataclass
class Fold:
    """Constraints that give their variables from `states`, but not everywhere. `alternatives` can be states
    instead of those that are `free`."""

    jacobian: dict[Equation, dict[Scalar, Expr]]
    states: list[Scalar]
    free: list[Scalar]
    dependents: list[Scalar]
    alternatives: dict[Scalar, Scalar]  # each with its derivative


@dataclass
class Singularities:
    """The run must watch the constraints that give `doubtful`: they showed no fold where they were sampled, or have
    one for a state that must stay."""

    folds: list[Fold] = field(default_factory=list)
    doubtful: list[Scalar] = field(default_factory=list)


class FoldFinder:
    """`differentiated` has each new equation with the one it came from. The dummies must still be derivatives."""

    def __init__(
        self,
        model: FlatModel,
        differentiated: Mapping[Equation, Equation],
        dummies: Sequence[Scalar],
        hints: Mapping[Scalar, Hint],
        default: Callable[[Expr | None], float | None],
        outlines: Outlines,
    ) -> None:
        self._outlines = outlines
        self._hints, self._default, self._dummies = hints, default, set(dummies)
        self._derivative_of = {old: new for new, old in differentiated.items()}
        self._differentiated, self._found = differentiated, Singularities()
        self._rates = set(model.with_role(Role.DERIVATIVE))
        pairs = [found for e in model.equations if len(found := outlines.of(e.residual).variables) == 2]
        self._rates.update(*(pair for pair in pairs if any(one.role is Role.DERIVATIVE for one in pair)))

    def singularities(self) -> Singularities:
        # Positions are solved for apart from velocities: an equation gives what is differentiated as often as it is.
        incidence = {
            e: [v for v in self._outlines.smooth_symbols(e.residual) if _order(v) == self._times(e)]
            for e in self._derivative_of
        }
        for group in connected(incidence):
            if not all(v.derivative in self._dummies for found in group.values() for v in found):
                self._search(group)
        return self._found

    def _times(self, equation: Equation) -> int:
        return 1 + self._times(self._derivative_of[equation]) if equation in self._derivative_of else 0

    def _search(self, group: Mapping[Equation, list[Scalar]]) -> None:
        gives = assignment({e: [v for v in found if v.derivative in self._dummies] for e, found in group.items()})
        giver = {variable: equation for equation, variable in gives.items()}
        jacobian = {e: self._outlines.gradient(e.residual, group[e]) for e in gives}
        sources = {e: [giver[v] for v in group[e] if v in giver] for e in gives}
        critical: dict[Equation, None] = {}
        for block in strong_components(sources):
            unknowns = [gives[equation] for equation in block]
            is_mechanical = self._times(block[0]) > 1 or block[0] in self._differentiated
            changes = self._changes_sign([jacobian[e] for e in block], unknowns, is_mechanical)
            if changes:
                critical |= dict.fromkeys(block)
            elif changes is None:
                self._doubt({equation: gives[equation] for equation in block})
        needed = dict(critical)
        for equation in (queue := list(needed)):
            queue += (more := [source for source in sources[equation] if source not in needed])
            needed.update(dict.fromkeys(more))
        for part in connected({equation: group[equation] for equation in needed}):
            states = list(dict.fromkeys(v for found in part.values() for v in found if v not in giver))
            folding = {equation: gives[equation] for equation in part if equation in critical}
            alternatives = self._best(list(folding.values()))
            free = [state for state in states if alternatives and not self._hints.get(state, Hint()).must_be_state]
            if free:
                fold = Fold({e: jacobian[e] for e in part}, states, free, [gives[e] for e in part], alternatives)
                self._found.folds.append(fold)
            if free != states:
                self._doubt(folding)

    def _doubt(self, gives: Mapping[Equation, Scalar]) -> None:
        """Velocities mostly have the same matrix as their positions, which is watched once."""
        if not all(e in self._differentiated and variable in self._dummies for e, variable in gives.items()):
            self._found.doubtful += gives.values()

    def _best(self, variables: Sequence[Scalar]) -> dict[Scalar, Scalar]:
        """Those that stateSelect prefers, such as the angles of a loop of joints, or else all that it allows."""
        preferred = [v for v in variables if self._hints.get(v, Hint()).state_rank > 0]
        allowed = [v for v in variables if self._hints.get(v, Hint()).may_be_state]
        return {variable: variable.derivative for variable in preferred or allowed if variable.derivative}

    def _changes_sign(
        self, rows: Sequence[Mapping[Scalar, Expr]], unknowns: Sequence[Scalar], is_mechanical: bool
    ) -> bool | None:
        """Whether the determinant takes both signs. None if it varies, and scattered points showed only one."""
        column = {unknown: index for index, unknown in enumerate(unknowns)}
        entries = {(at, column[v]): entry for at, row in enumerate(rows) for v, entry in row.items() if v in column}
        symbols = list(dict.fromkeys(symbol for entry in entries.values() for symbol in symbols_of(entry)))
        if not any(symbol.continuous for symbol in symbols):
            return False
        # A mass or a density that multiplies an unknown keeps its sign. What multiplies a velocity need not.
        moving = not self._rates.isdisjoint(unknowns)
        chance, signs = random.Random(0), set()
        for _ in range(_SAMPLES):
            point = {symbol: self._sample(symbol, moving or symbol in column, chance) for symbol in symbols}
            matrix = np.zeros((len(rows), len(rows)))
            for at, entry in entries.items():
                matrix[at] = value if is_number(value := substitute(entry, point)) else math.nan
            if np.isfinite(matrix).all():
                signs.add(np.linalg.slogdet(matrix).sign)
            if signs >= {-1, 1}:
                return True
        # A compiled function has no value here. A mechanism mostly has folds, and a fluid would only be slowed down.
        return True if is_mechanical and not signs else None

    def _sample(self, variable: Scalar, either_sign: bool, chance: random.Random) -> float:
        hint = self._hints.get(variable, Hint())
        usual = self._default(variable if variable.role is Role.PARAMETER else hint.start)
        if not variable.continuous:
            return usual if usual is not None else 1
        size = abs(usual or self._default(hint.nominal) or 1) * 10 ** chance.uniform(-_DECADES, _DECADES)
        value = size * (chance.choice((-1, 1)) if either_sign or (usual is not None and usual <= 0) else 1)
        if hint.lower <= value <= hint.upper:
            return value
        if math.isfinite(hint.upper - hint.lower):
            return chance.uniform(hint.lower, hint.upper)
        return hint.lower + size if value < hint.lower else hint.upper - size


def _order(variable: Scalar) -> int:
    return 1 + _order(variable.derivative) if variable.derivative else 0
