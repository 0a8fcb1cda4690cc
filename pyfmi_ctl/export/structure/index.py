"""Index reduction: Pantelides (1988) finds the equations to differentiate, and the dummy derivatives of Mattsson and
Söderlind (1993) take the surplus states away. The first choice of states is made at the start values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from pyfmi_ctl._support.graphs import assignment, augment, connected
from pyfmi_ctl.core.errors import listing
from pyfmi_ctl.export.structure.aliases import Aliases, Hint
from pyfmi_ctl.export.structure.folds import FoldFinder, Singularities
from pyfmi_ctl.export.structure.outlines import Outlines
from pyfmi_ctl.export.structure.pivoting import Matrix, independent_columns
from pyfmi_ctl.export.structure.start_point import StartPoint
from pyfmi_ctl.modelica.derivatives import derivative_of, time_derivative
from pyfmi_ctl.modelica.flat import Equation, FlatModel, Role, Scalar
from pyfmi_ctl.modelica.terms import Expr, apply, is_number, symbols_of

# At a point that was itself found by iteration, a pivot below this share of its row counts as none.
_LEAST_PIVOT = 1e-7
_UNKNOWN = (Role.ALGEBRAIC, Role.STATE, Role.DERIVATIVE)


def reduce_index(
    model: FlatModel, hints: Mapping[Scalar, Hint], default: Callable[[Expr | None], float | None], outlines: Outlines
) -> Singularities | None:
    """Where the choice can turn singular. None, with the model unchanged, if no differentiation makes it solvable."""
    unknowns = {equation: _unknowns_in(equation, outlines) for equation in model.equations if not equation.defines}
    if not _can_be_reduced(unknowns):
        return None
    written = set(model.variables)
    differentiated = _pantelides(unknowns, model, outlines)
    model.equations += differentiated
    integral = {variable.derivative: variable for variable in model.variables if variable.derivative}

    def wish(derivative: Scalar) -> tuple[int, bool, bool, bool]:
        """How much its variable should stay a state."""
        variable = integral[derivative]
        hint = hints.get(variable, Hint())
        # A derivative has a stateSelect by an alias, as in v = der(s).
        unnatural = (variable.role is Role.DERIVATIVE and hint.state_rank <= 0) or variable.generated
        return -2 if unnatural else hint.state_rank, hint.fixed, derivative in written, hint.start is not None

    constraints = [equation for equation in differentiated.values() if equation not in differentiated]
    start = StartPoint(constraints, hints, default)
    highest = set(differentiated) - set(differentiated.values())
    level = [equation for equation in differentiated if equation in highest]
    candidates = {
        v
        for equation in level
        for v in outlines.smooth_symbols(equation.residual)
        if v in integral and not v.derivative
    }
    dummies: list[Scalar] = []
    while level:
        chosen = _choose_dummies({e: outlines.gradient(e.residual, candidates) for e in level}, wish, start, integral)
        dummies += chosen
        level = [differentiated[equation] for equation in level if differentiated[equation] in differentiated]
        candidates = {integral[dummy] for dummy in chosen if integral[dummy] in integral}
    singularities = FoldFinder(model, differentiated, dummies, hints, default, outlines).singularities()
    for dummy in dummies:
        variable = integral[dummy]
        variable.derivative, dummy.role = None, Role.ALGEBRAIC
        variable.role = Role.ALGEBRAIC if variable.role is Role.STATE else variable.role
        dummy.generated |= dummy not in written
    return singularities


def to_first_order(model: FlatModel, aliases: Aliases) -> dict[Scalar, Scalar]:
    """A derivative that has one itself gets a state to stand for it, and every state a name for the FMU."""
    state_for = {}
    wished = [v for v in model.with_role(Role.ALGEBRAIC) if v.state_select in ("prefer", "always") or v in model.resets]
    named = {aliases.resolve(variable): variable for variable in reversed(wished)}
    twice = [variable for variable in model.with_role(Role.DERIVATIVE) if variable.derivative]
    aliases.detach(named[variable, 1] for variable in twice if (variable, 1) in named)
    for variable in twice:
        if not (state := named.get((variable, 1))):
            model.variables.append(state := Scalar(variable.name, Role.STATE, variable.place, generated=True))
        state.role, state.derivative = Role.STATE, variable.derivative
        variable.derivative, state_for[variable] = None, state
        model.equations.append(Equation(apply("sub", state, variable), variable.place))
    taken = {variable.name for variable in model.variables}
    names = (name for number in range(1, 2 * len(taken) + 1) if (name := f"state{number}") not in taken)
    standing_in = set(state_for.values())
    for state in model.with_role(Role.STATE):
        if state.derivative and (state.generated or state in standing_in):
            if state.generated:
                state.description, state.name = state.name, next(names)
            state.derivative.name = f"der({state.name})"
            state.generated = state.derivative.generated = False
    return state_for


def _unknowns_in(equation: Equation, outlines: Outlines) -> list[Scalar]:
    return [v for v in outlines.smooth_symbols(equation.residual) if v.role in _UNKNOWN and v.continuous]


def _can_be_reduced(unknowns: Mapping[Equation, list[Scalar]]) -> bool:
    """Whether each equation can have a variable of its own, when a variable and its derivatives count as one."""

    def highest(variable: Scalar) -> Scalar:
        return highest(variable.derivative) if variable.derivative else variable

    return len(assignment({e: list(map(highest, found)) for e, found in unknowns.items()})) == len(unknowns)


def _pantelides(
    unknowns: dict[Equation, list[Scalar]], model: FlatModel, outlines: Outlines
) -> dict[Equation, Equation]:
    """Each new equation, with the one that it is the derivative of. It is also added to `unknowns`."""
    equations = list(unknowns)
    matched = assignment({e: [v for v in found if not v.derivative] for e, found in unknowns.items()})
    giver = {variable: equation for equation, variable in matched.items()}
    differentiated: dict[Equation, Equation] = {}

    def highest_in(equation: Equation) -> list[Scalar]:
        return [variable for variable in unknowns[equation] if not variable.derivative]

    for equation in (equation for equation in equations if equation not in matched):
        while (reached := augment(equation, highest_in, giver)) is not None:
            higher = {}
            for old in [equation, *(giver[variable] for variable in reached)]:
                new = higher[old] = Equation(time_derivative(old.residual, model, old.place), old.place, old.generated)
                differentiated[new], unknowns[new] = old, _unknowns_in(new, outlines)
            giver |= {derivative_of(variable, model): higher[giver[variable]] for variable in reached}
            equation = higher[equation]
            if len(differentiated) > 10 * len(equations) or is_number(equation.residual):
                raise equation.place.error("no derivative of this equation determines a variable.")
    return differentiated


def _choose_dummies(
    gradients: Mapping[Equation, Mapping[Scalar, Expr]],
    wish: Callable[[Scalar], tuple[int, ...]],
    start: StartPoint,
    integral: Mapping[Scalar, Scalar],
) -> list[Scalar]:
    """As many derivatives as there are equations, which those can be solved for."""
    chosen: list[Scalar] = []
    for group in connected({equation: list(gradient) for equation, gradient in gradients.items()}):
        columns = list(dict.fromkeys(variable for found in group.values() for variable in found))
        position = {variable: index for index, variable in enumerate(columns)}
        jacobian = {
            (row, position[variable]): gradients[equation][variable]
            for row, (equation, found) in enumerate(group.items())
            for variable in found
        }
        # An entry that changes may reach zero in a run, so a constant one goes first.
        changing = {column for (_, column), entry in jacobian.items() if any(s.continuous for s in symbols_of(entry))}
        order = [(*wish(variable), index in changing) for index, variable in enumerate(columns)]
        for generic in (False, True):
            if len(picked := independent_columns(start.matrix(jacobian, generic), order)) == len(group):
                break
        else:
            names = listing([variable.name for variable in columns])
            raise next(iter(group)).place.error(f"the constraints on {names} are not independent of each other.")
        left = set(range(len(columns))).difference(picked)
        is_open = any(order[at][0] <= 0 for at in left)  # stateSelect has not decided
        if changing and is_open and start.solution:
            matrix = start.matrix_at_solution(jacobian, [integral[derivative] for derivative in columns])
            picked = _revised(picked, matrix, order)
        chosen += [columns[index] for index in picked]
    return chosen


def _revised(picked: list[int], matrix: Matrix, order: Sequence[tuple[int, ...]]) -> list[int]:
    """Start values need not fit the constraints. Where these hold, what was left as a state may be tied down."""
    first = set(picked)
    if set(independent_columns(matrix, [(at not in first,) for at in range(len(order))], _LEAST_PIVOT)) == first:
        return picked
    others = independent_columns(matrix, order, _LEAST_PIVOT)
    return others if len(others) == len(picked) else picked
