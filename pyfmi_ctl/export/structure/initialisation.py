"""The equations of initialisation: as many as there are unknowns, after section 8.6 of the Modelica specification."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import filterfalse

from pyfmi_ctl.export.structure.aliases import Aliases
from pyfmi_ctl.export.structure.matching import Matching
from pyfmi_ctl.export.structure.parameters import Parameters
from pyfmi_ctl.export.structure.shapes import Row, Shapes
from pyfmi_ctl.modelica.flat import Assertion, Equation, FlatModel, Role, Scalar, assignment_of
from pyfmi_ctl.modelica.terms import Expr, Term, apply, is_number, substitute

# An initial condition that repeats others must hold to this share of its terms.
_AGREEMENT = 1e-6


class Initialisation:
    """`given_states` have a number to start from that an importer can set; `matching` solves for all else."""

    def __init__(
        self,
        model: FlatModel,
        aliases: Aliases,
        shapes: Shapes,
        run: Matching,
        states: Sequence[Scalar],
        parameters: Parameters,
        reduced: bool,
    ) -> None:
        self._model, self._aliases, self._shapes = model, aliases, shapes
        self._default, solved = parameters.default, parameters.solved
        self._states = set(states)  # as first chosen, so without stand-ins
        self.given_states = {state for state in states if state.fixed and is_number(state.start or 0)}
        changed = [row for row in run.rows if row.equation.initially is not None]
        instead = dict(zip(changed, shapes.rows([_at_the_start(row.equation) for row in changed]), strict=True))
        rows = [instead.get(row, row) for row in run.rows]
        rows = [replace(row, equation=replace(row.equation, defines=None)) if _is_copy(row) else row for row in rows]
        rows += shapes.rows([assignment_of(p, p.binding) for p in solved if p.binding is not None])
        conditions = shapes.rows(model.initial_equations + self._fixed_values())
        unknowns = [*run.unknowns, *model.with_role(Role.STATE), *solved, *model.with_role(Role.PRE)]

        def match() -> Matching:
            return Matching(rows + conditions, [unknown for unknown in unknowns if unknown not in self.given_states])

        matching = match()
        for find in (self._repeated if reduced else self._repeated_discrete, self._saying_nothing_new):
            if len(matching.unknown_of) < len(matching.rows) and (repeated := find(matching, conditions)):
                model.assertions += (_agreement(row.equation, model) for row in repeated)
                conditions[:] = filterfalse(set(repeated).__contains__, conditions)
                matching = match()
        if matching.unmatched():
            conditions += shapes.rows(self._complete_with_start_values(matching))
            matching = match()
        if not matching.complete:
            raise matching.fault(model, f"the initialisation of {model.name}")
        self.matching = matching

    def _fixed_values(self) -> list[Equation]:
        equations = []
        for variable in self._model.with_role(Role.STATE, Role.ALGEBRAIC):
            fixed = variable if variable.continuous else variable.pre
            if fixed and variable.fixed and variable not in self.given_states:
                start = variable.default_start if variable.start is None else variable.start
                equations.append(Equation(apply("sub", self._aliases.expression(fixed), start), variable.place))
        return equations

    @staticmethod
    def _repeated(matching: Matching, conditions: list[Row]) -> list[Row]:
        """Two parts that are tied together may each bring a start value. The first one counts."""
        return matching.redundant(conditions)[::-1]

    def _repeated_discrete(self, matching: Matching, conditions: list[Row]) -> list[Row]:
        """A discrete variable may follow from others anyway."""
        return self._repeated(matching, [row for row in conditions if not any(v.continuous for v in row.arguments)])

    def _saying_nothing_new(self, matching: Matching, conditions: list[Row]) -> list[Row]:
        """The conditions that give a variable the value which it has from elsewhere."""
        values = {row: found for row in matching.surplus() if (found := self._value_from(row))}
        giving: dict[Scalar, dict[Row, float]] = defaultdict(dict)
        for row, (variable, value) in values.items():
            giving[variable][row] = value
        repeated = []
        for row in (row for row in reversed(conditions) if row in values):
            variable, value = values[row]
            others = [found for other, found in giving[variable].items() if other is not row]
            others += [self._default(variable.start or 0)] * (variable in self.given_states)
            if any(math.isclose(value, other, rel_tol=_AGREEMENT) for other in others):
                del giving[variable][row]
                repeated.append(row)
        return repeated

    def _value_from(self, row: Row) -> tuple[Scalar, float] | None:
        """For an equation that is linear in its only variable, with the parameters as they are."""
        variables = [v for v in row.arguments if v.role not in (Role.PARAMETER, Role.CONSTANT)]
        if len(variables) != 1 or not row.solves(variables[0]):
            return None
        at_0, at_1 = (self._default(substitute(row.equation.residual, {variables[0]: x})) for x in (0, 1))
        return None if at_0 is None or at_1 is None or at_0 == at_1 else (variables[0], at_0 / (at_0 - at_1))

    def _complete_with_start_values(self, matching: Matching) -> list[Equation]:
        """Where the initial equations leave freedom, variables take their start values, as in other Modelica tools."""
        hints, equations = self._aliases.hints, []
        owners = {variable.pre: variable for variable in self._model.variables if variable.pre}
        preferred = {v for v in matching.unknowns if hints[v].state_rank > 0 and hints[v].start is not None}
        choosy = any(variable not in self._states for variable in preferred)
        # First a pre(), then what stateSelect prefers, and then what has a start value.
        wishes = {
            v: 4 * (v in owners) + 2 * (v in preferred) + (hints[v].start is not None)
            for v in matching.unknowns
            if v in self._states or v.role is Role.PRE or v in preferred
        }
        for chosen in matching.leave_over(wishes, settled=owners if choosy else {*owners, *self._states}):
            start: Expr = hints[chosen].start or chosen.default_start
            if owner := owners.get(chosen):
                follows = owner.continuous or owner.role is Role.INPUT
                start = self._aliases.expression(owner) if follows else owner.start or owner.default_start
            if chosen in self._states and is_number(start):
                self.given_states.add(chosen)
            else:
                equations.append(assignment_of(chosen, start))
        return equations


def _at_the_start(equation: Equation) -> Equation:
    assert equation.initially is not None
    return replace(equation, residual=equation.initially, initially=None)


def _is_copy(row: Row) -> bool:
    """An equation such as v = pre(v) can carry an initial value either way."""
    return row.defines is not None and isinstance(row.equation.value, Scalar)


def _agreement(equation: Equation, model: FlatModel) -> Assertion:
    residual = equation.residual
    right = residual.operands[1] if isinstance(residual, Term) and residual.operation == "sub" else 0
    apart = apply("lt", apply("mul", _AGREEMENT, apply("max", apply("abs", right), 1e-3)), apply("abs", residual))
    message = ("This initial value contradicts the others by ", residual, "")
    return Assertion(apply("and", model.initial, apart), message, equation.place)
