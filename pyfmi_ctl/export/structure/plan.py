"""The plan of computation for a model: what is solved from what, in initialisation and in the run."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from pyfmi_ctl.export.model import Equation, FlatModel, Place, Role, Scalar
from pyfmi_ctl.export.structure.aliases import Aliases
from pyfmi_ctl.export.structure.matching import Matching, Pair
from pyfmi_ctl.export.structure.parameters import Parameters
from pyfmi_ctl.export.structure.schedule import (
    Batch,
    Block,
    Kernel,
    Loop,
    Step,
    batches,
    least_fill_order,
    pairs_in_order,
    pairs_of,
    schedule,
    system,
)
from pyfmi_ctl.export.structure.shapes import Row, Shapes
from pyfmi_ctl.export.structure.tearing import Preferences, solve_block
from pyfmi_ctl.export.terms import Expr, apply, is_number, symbols_of

_UNKNOWN_ROLES = (Role.DERIVATIVE, Role.ALGEBRAIC)


def _varies_in_run(variable: Scalar) -> bool:
    return variable.role not in (Role.CONSTANT, Role.PARAMETER, Role.HELD)


def _varies_in_initialisation(variable: Scalar) -> bool:
    return variable.role not in (Role.CONSTANT, Role.HELD)


class Plan:
    """Analyses a model, which loses its alias equations on the way.

    The programs, in the order in which they run:

    - `preparation`: dependent parameters, and the start values that depend on parameters
    - `initial`: everything else, with the initial equations
    - `dynamics`: what the derivatives need, given time, states and inputs
    - `remainder`: the other variables
    - `latch`: the held values of the switches
    """

    def __init__(self, model: FlatModel) -> None:
        self.model = model
        self.shapes = Shapes()
        self.parameters = Parameters(model)
        self.states = model.with_role(Role.STATE)
        for variable in model.with_role(Role.INPUT):
            # An input's binding is what it has until someone sets it.
            variable.start = variable.start if variable.binding is None else variable.binding
            if not is_number(variable.start or 0):
                raise variable.place.error(
                    f"the input {variable.name} is bound to something that changes. Drop `input`."
                )
        as_written = list(model.equations)
        # A state with a fixed number for a start value is given, not solved, so that an importer can set it.
        self.given_states = {state for state in self.states if state.fixed and is_number(state.start or 0)}
        model.initial_equations += [
            _assignment(variable, variable.start or 0)
            for variable in model.with_role(Role.STATE, Role.ALGEBRAIC)
            if variable.fixed and variable.continuous and variable not in self.given_states
        ]
        self.aliases = Aliases(model)
        self.hints = self.aliases.hints

        rows = self.shapes.rows(model.equations)
        unknowns = [variable for variable in model.with_role(*_UNKNOWN_ROLES) if variable in self.hints]
        matching = Matching(rows, unknowns)
        if not matching.complete:
            # The equations as written make the better message, where they show the fault too.
            original = Matching(self.shapes.rows(as_written), model.with_role(*_UNKNOWN_ROLES))
            raise (matching if original.complete else original).fault(model, f"the model {model.name}")
        blocks = [solve_block(pairs, self.hints, Preferences()) for pairs in matching.blocks()]
        needed = _needed_for_derivatives(blocks)
        self.dynamics = schedule([block for block in blocks if block in needed])
        self.remainder = schedule([block for block in blocks if block not in needed])
        self.integration = system(least_fill_order(_pairs(self.dynamics), True), _varies_in_run)
        self.sensitivity = system(_pairs(self.dynamics + self.remainder), _varies_in_run)
        self._plan_initialisation(rows, unknowns)

        switches = model.switches
        self.latch = schedule(self._assignments((switch.held, switch.live) for switch in switches))
        self.margins = self._values((s.margin, s.place) for s in switches if s.margin is not None)
        self.instants = self._values((s.instant, s.place) for s in switches if s.instant is not None)
        self._plan_assertions()

    def _plan_initialisation(self, rows: list[Row], unknowns: list[Scalar]) -> None:
        model, parameters = self.model, self.parameters
        bound = [_assignment(p, p.binding) for p in parameters.solved if p.binding is not None]
        rows = rows + self.shapes.rows(model.initial_equations + bound)
        unknowns = unknowns + [state for state in self.states if state not in self.given_states] + parameters.solved
        matching = Matching(rows, unknowns)
        if matching.unmatched():
            rows += self.shapes.rows(self._complete_with_start_values(matching))
            unknowns = [unknown for unknown in unknowns if unknown not in self.given_states]
            matching = Matching(rows, unknowns)
        if not matching.complete:
            raise matching.fault(model, f"the initialisation of {model.name}")

        # The run's own order leads from the states to everything else, so it also turns their guesses into the rest.
        steps = self.dynamics + self.remainder
        loops = [step for step in steps if isinstance(step, Loop)]
        explicit = [step for step in steps if isinstance(step, Batch)] + [s for loop in loops for s in loop.inner]
        torn = {*self.states, *(p for p in parameters.solved if p.binding is None)}
        preferences = Preferences(torn.union(*(loop.torn for loop in loops)), dict(_pairs(explicit)))
        self.initial = schedule(
            [solve_block(pairs, self.hints, preferences, _varies_in_initialisation) for pairs in matching.blocks()]
        )

        dependent = self._assignments((p, p.binding) for p in parameters.dependent if p.binding is not None)
        solved = set(parameters.solved)
        guesses = self._assignments(
            (unknown, start)
            for unknown in unknowns
            if (start := self.hints[unknown].start) is not None
            and not is_number(start)
            and all(symbol.role is Role.PARAMETER and symbol not in solved for symbol in symbols_of(start))
        )
        self.preparation = schedule(dependent + guesses)
        self.initial_sensitivity = system(dependent + _pairs(self.initial), _varies_in_initialisation)

    def _complete_with_start_values(self, matching: Matching) -> list[Equation]:
        """Where the initial equations leave freedom, states take their start values, as in other Modelica tools."""
        equations = []
        for unknown in matching.unmatched():
            reached = {unknown: None} if unknown.role is Role.STATE else matching.undetermined([unknown])
            states = [variable for variable in reached if variable.role is Role.STATE]
            if not states:
                continue
            state = min(states, key=lambda variable: self.hints[variable].start is None)
            matching.release(state, dict(reached))
            start = self.hints[state].start or 0
            if is_number(start):
                self.given_states.add(state)
            else:
                equations.append(_assignment(state, start))
        return equations

    def _plan_assertions(self) -> None:
        assertions = self.model.assertions
        rows = self.shapes.rows([Equation(assertion.violated, assertion.place) for assertion in assertions])
        self.violations = batches(rows)
        of_row = dict(zip(rows, assertions, strict=True))
        self.assertions = [of_row[row] for batch in self.violations for row in batch.rows]
        values = [Equation(part, a.place) for a in self.assertions for part in a.message if not isinstance(part, str)]
        self.message_values = [Batch(Kernel(row.shape, "value"), [row]) for row in self.shapes.rows(values)]

    def _assignments(self, values: Iterable[tuple[Scalar, Expr]]) -> list[Pair]:
        listed = list(values)
        rows = self.shapes.rows([replace(_assignment(target, value), generated=True) for target, value in listed])
        return [(row, target) for row, (target, _) in zip(rows, listed, strict=True)]

    def _values(self, expressions: Iterable[tuple[Expr, Place]]) -> list[Batch]:
        return batches(self.shapes.rows([Equation(expr, place) for expr, place in expressions]))


def _assignment(variable: Scalar, value: Expr) -> Equation:
    return Equation(apply("sub", variable, value), variable.place)


def _pairs(steps: Iterable[Step]) -> list[Pair]:
    return [pair for block in pairs_in_order(steps) for pair in block]


def _needed_for_derivatives(blocks: list[Block]) -> set[Block]:
    writer = {unknown: block for block in blocks for _, unknown in pairs_of(block)}
    needed = {block for unknown, block in writer.items() if unknown.role is Role.DERIVATIVE}
    for block in (queue := list(needed)):
        sources = {writer[v] for row, _ in pairs_of(block) for v in row.arguments if v in writer} - needed
        needed |= sources
        queue += sources
    return needed
