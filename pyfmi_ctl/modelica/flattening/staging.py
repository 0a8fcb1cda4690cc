"""Calls with many operands or outputs, as of a spectrum from a buffer, in equations that have few operands each.

Each output of a call lists all its operands. Where no derivative is needed, a chain of equations hands the operands
to the routine a few at a time instead, and each output names only the last link. The work is then a sum, not a product.
"""

from __future__ import annotations

from copy import copy
from typing import Any

from pyfmi_ctl.modelica.evaluation.routines import MOST_OPERANDS, STAGED_AT_ONCE, Compiled, Routine, Staged
from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.flat import Equation, Role
from pyfmi_ctl.modelica.terms import Term, apply, substitute, with_operands


class Staging:
    """Changes the terms of a `Rewriter`. `equations` are those of the chains."""

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._chains: dict[tuple[Any, ...], tuple[Routine, Any]] = {}
        self._latest: tuple[Any, Any, Any] = None, None, None
        self.equations: list[Equation] = []

    def __call__(self, term: Term, operands: tuple[Any, ...]) -> Any:
        call = term.operation
        if type(call) is not Compiled or len(operands) * max(len(call.routine.kinds_out), 1) <= MOST_OPERANDS:
            return with_operands(term, operands)
        guard = operands[0]
        # The outputs come one after the other with the same tuple, which is too long to hash for each.
        if self._latest[0] is not call.routine or self._latest[1] is not operands:
            if call.by or substitute(guard, {self._variables.model.firing: False}) is not False:
                return with_operands(term, operands)
            if (key := (call.routine, operands)) not in self._chains:
                routine = copy(call.routine)  # with a place of its own for the operands
                self._chains[key] = routine, self._chain(routine, guard, operands[1:])
            self._latest = *key, self._chains[key]
        routine, last = self._latest[2]
        return Term(Staged(routine, Staged.TAKE), (guard, last, call.position))

    def _chain(self, routine: Routine, guard: Any, operands: tuple[Any, ...]) -> Any:
        last: Any = 0
        for first in range(0, len(operands), STAGED_AT_ONCE):
            some = (*operands[first : first + STAGED_AT_ONCE], *[0] * STAGED_AT_ONCE)[:STAGED_AT_ONCE]
            put = Term(Staged(routine, Staged.PUT), (guard, last, first, *some))
            last = self._variables.events.generated("operands of a call", Role.ALGEBRAIC, routine.place)
            self.equations.append(Equation(apply("sub", last, put), routine.place, generated=True))
        return last
