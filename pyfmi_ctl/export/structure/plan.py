"""The plan of computation for a model: what is solved from what, in initialisation and in the run."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TypeGuard

from pyfmi_ctl.export.structure.aliases import Aliases, Hint
from pyfmi_ctl.export.structure.elimination import least_fill_order
from pyfmi_ctl.export.structure.forcing import guards
from pyfmi_ctl.export.structure.hybrid import (
    add_relations,
    continuous_blocks,
    keep_tied_relations,
    may_chatter,
    remembered_symbols,
)
from pyfmi_ctl.export.structure.index import reduce_index, to_first_order
from pyfmi_ctl.export.structure.initialisation import Initialisation
from pyfmi_ctl.export.structure.inverses import with_inverse
from pyfmi_ctl.export.structure.matching import Matching, Pair
from pyfmi_ctl.export.structure.parameters import Parameters
from pyfmi_ctl.export.structure.reselection import Reselection
from pyfmi_ctl.export.structure.schedule import (
    Batch,
    Block,
    Kernel,
    Loop,
    Step,
    batches,
    pairs_in_order,
    pairs_of,
    schedule,
    system,
)
from pyfmi_ctl.export.structure.shapes import Shapes
from pyfmi_ctl.export.structure.tearing import Preferences, solve_block
from pyfmi_ctl.export.structure.transport import break_inlet_loops
from pyfmi_ctl.export.structure.tuning import tunable_parameters
from pyfmi_ctl.export.structure.zeros import drop_idle_derivatives
from pyfmi_ctl.modelica.derivatives import ask_for_derivative
from pyfmi_ctl.modelica.flat import Equation, FlatModel, Role, Scalar
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.terms import Expr, apply, is_number, substitute, symbols_of

_FIXED = (Role.CONSTANT, Role.PARAMETER)
_STEADY_IN_RUN = (Role.PARAMETER, Role.CONSTANT, Role.HELD, Role.PRE)
_STEADY_IN_INITIALISATION = (Role.CONSTANT, Role.HELD)


def _varies_in_run(variable: Scalar) -> bool:
    return variable.role not in _STEADY_IN_RUN


def _varies_in_initialisation(variable: Scalar) -> bool:
    return variable.role not in _STEADY_IN_INITIALISATION


class Plan:
    """Analyses a model, which loses its alias equations on the way.

    The programs, in the order in which they run:

    - `preparation`: dependent parameters, and the start values and `attributes` that depend on parameters
    - `initial`: everything else, with the initial equations
    - `dynamics`: what the derivatives need, given time, states and inputs
    - `remainder`: the other variables
    - `tuning`: the parameters that follow from `tunable` ones, whenever one of those is set
    - `latch`: the held values of the switches
    - `resets`: what reinit makes of `reset_states`

    Without `for_solver` the model gains no memory: the first choice of states holds, and ties get no special care.
    """

    def __init__(self, model: FlatModel, for_solver: bool = True) -> None:
        self.model = model
        self.shapes = Shapes()
        self.parameters = Parameters(model)
        for variable in model.with_role(Role.INPUT):
            # An input's binding is what it has until someone sets it.
            variable.start = variable.start if variable.binding is None else variable.binding
            if not is_number(variable.start or 0):
                raise variable.place.error(
                    f"the input {variable.name} is bound to something that changes. Drop `input`."
                )
        drop_idle_derivatives(model)
        as_written = list(model.equations)
        self.aliases = Aliases(model)
        model.equations = self._separated(model.equations)
        model.initial_equations = [
            e.changed(partial(substitute, replacements=_starting(model))) for e in model.initial_equations
        ]
        demanded = [v for v, hint in self.aliases.hints.items() if hint.must_be_state and not v.derivative]
        if demanded := [variable for variable in demanded if variable.role in (Role.ALGEBRAIC, Role.DERIVATIVE)]:
            for variable in (variable for variable in demanded if variable.continuous):
                ask_for_derivative(variable, model)
            self.aliases.absorb(model)
        higher_order = any(variable.derivative for variable in model.with_role(Role.DERIVATIVE))
        matching = self._match()
        is_singular = not matching.complete and len(matching.rows) == len(matching.unknowns)
        singular = (
            reduce_index(model, self.aliases.hints, self.parameters.default, self.shapes.outlines)
            if is_singular
            else None
        )
        reduced = singular is not None
        self.stand_ins: dict[Scalar, Scalar] = {}
        self.first_rates: list[Scalar] = []
        if not (matching.complete or reduced):
            # The equations as written make the better message, where they show the fault too.
            original = Matching(self.shapes.rows(self._separated(as_written)), _unknowns(model))
            raise (matching if original.complete else original).fault(model, f"the model {model.name}")
        if reduced or higher_order:
            renamed = to_first_order(model, self.aliases)
            self.aliases.absorb(model)
            self.first_rates = model.with_role(Role.DERIVATIVE)
            if singular and (folds := singular.folds) and for_solver:
                self.stand_ins = Reselection(model, self.aliases, folds, renamed, self.parameters.default).stand_ins
            if not (matching := self._match()).complete:
                raise matching.fault(model, f"the model {model.name}")
        if break_inlet_loops(model, self.aliases, matching):
            matching = self._match()
        if for_solver and keep_tied_relations(model, matching):
            matching = self._match()
        self.states = model.with_role(Role.STATE)
        self.first_states = [self.stand_ins.get(state, state) for state in self.states]
        self.hints = self.aliases.hints

        blocks = self._solved(matching, Preferences())
        needed = _needed_for_derivatives(blocks)
        self.dynamics = schedule([block for block in blocks if block in needed])
        self.remainder = schedule([block for block in blocks if block not in needed])
        dynamic_pairs = _pairs(self.dynamics)
        self.integration = system(least_fill_order(dynamic_pairs, True), _varies_in_run)
        self.sensitivity = system(dynamic_pairs + _pairs(self.remainder), _varies_in_run)
        self._plan_constraints(blocks, singular.doubtful if singular else [])
        self._plan_initialisation(
            Initialisation(model, self.aliases, self.shapes, matching, self.first_states, self.parameters, reduced)
        )

        self._plan_latch()
        self._plan_indicators()
        self.instants = self._values(model.instants)
        self._plan_resets()
        self._plan_tuning()
        self._plan_guards()
        self._plan_assertions()

    def uses(self, signal: Scalar) -> bool:
        batches = (*self.sensitivity.partials, *self.initial_sensitivity.partials, *self.violations)
        return any(signal in row.arguments for batch in batches for row in batch.rows)

    def _separated(self, equations: list[Equation]) -> list[Equation]:
        """What holds only in initialisation, or only after it, must not tie variables together at the other time."""
        running: dict[Scalar, Expr] = {self.model.initial: False, self.model.homotopy: 1}
        starting = _starting(self.model)
        signals = {*running, *starting}
        return [
            e
            if signals.isdisjoint(self.shapes.outlines.of(e.residual).variables)
            else replace(e, residual=substitute(e.residual, running), initially=substitute(e.residual, starting))
            for e in equations
        ]

    def _match(self) -> Matching:
        unknowns = [variable for variable in _unknowns(self.model) if variable in self.aliases.hints]
        return Matching(self.shapes.rows(self.model.equations), unknowns)

    def _solved(
        self, matching: Matching, preferences: Preferences, varies: Callable[[Scalar], bool] | None = None
    ) -> list[Block]:
        blocks: list[Block] = []
        when = self.model.initial if varies else apply("not", self.model.initial)
        given = {*self.parameters.independent, *self.parameters.dependent}
        for block in continuous_blocks(matching, self.shapes):
            row, unknown = block[0]
            if len(block) == 1 and row.solves(unknown):
                blocks.append(block[0])
                continue
            pairs, assertions = with_inverse(block, self.shapes, given)
            self.model.assertions += (replace(x, violated=apply("and", when, x.violated)) for x in assertions)
            blocks.append(solve_block(pairs, self.hints, preferences, varies))
        for loop in (block for block in blocks if isinstance(block, Loop)):
            add_relations(loop, self.shapes)
        return blocks

    def _plan_initialisation(self, initialisation: Initialisation) -> None:
        parameters, unknowns = self.parameters, initialisation.matching.unknowns
        self.given_states = initialisation.given_states
        steps = self.dynamics + self.remainder
        loops = [step for step in steps if isinstance(step, Loop)]
        if not loops and (before := self._before_the_run(initialisation.matching)) is not None:
            self.initial = schedule(before) + steps
        else:
            # The run's order leads from the states to all else, so it also turns their guesses into the rest.
            explicit = [step for step in steps if isinstance(step, Batch)] + [s for loop in loops for s in loop.inner]
            torn = {*self.first_states, *(p for p in parameters.solved if p.binding is None)}
            preferences = Preferences(torn.union(*(loop.torn for loop in loops)), dict(_pairs(explicit)))
            self.initial = schedule(self._solved(initialisation.matching, preferences, _varies_in_initialisation))

        dependent = self._assignments((p, p.binding) for p in parameters.dependent if p.binding is not None)
        self.parameter_pairs, solved = dependent, set(parameters.solved)

        def follows_parameters(expr: Expr | None) -> TypeGuard[Expr]:
            symbols = [] if expr is None or is_number(expr) else symbols_of(expr)
            return bool(symbols) and all(symbol.role is Role.PARAMETER and symbol not in solved for symbol in symbols)

        guesses = [(v, start) for v in unknowns if follows_parameters(start := self.hints[v].start)]
        # Only what is integrated or iterated on needs its scale and its limits.
        loops += [step for step in self.initial if isinstance(step, Loop)]
        hints = [self.hints[v] for v in (*self.states, *(v for loop in loops for _, v in loop.system.pairs))]
        self.attributes = {
            expr: Scalar("an attribute", Role.PARAMETER, self.model.place, generated=True)
            for hint in hints
            for expr in (hint.nominal, hint.moving_lower, hint.moving_upper)
            if follows_parameters(expr)
        }
        self.hints |= {holder: Hint() for holder in self.attributes.values()}
        given = guesses + [(holder, expr) for expr, holder in self.attributes.items()]
        self.preparation = schedule(dependent + self._assignments(given))
        self.initial_sensitivity = system(dependent + _pairs(self.initial), _varies_in_initialisation)

    def _before_the_run(self, initial: Matching) -> list[Pair] | None:
        """The assignments of start values, if initialisation is no more than those and the equations of the run."""
        run = dict(self.sensitivity.pairs)
        if not run.items() <= initial.unknown_of.items():
            return None
        others = [(row, unknown) for row, unknown in initial.unknown_of.items() if row not in run]
        for row, unknown in others:
            if not row.solves(unknown) or any(v is not unknown and v in initial.row_of for v in row.arguments):
                return None
        return others

    def _plan_constraints(self, blocks: list[Block], doubtful: list[Scalar]) -> None:
        """The systems that the run watches for singular points, each with whether it is nonlinear."""
        roots = {self.aliases.resolve(variable)[0] for variable in doubtful}
        self.constraints = {
            system(pairs_of(block), _varies_in_run): isinstance(block, Loop) and not block.linear
            for block in (blocks if roots else ())
            if any(unknown in roots for _, unknown in pairs_of(block))
        }

    def _plan_latch(self) -> None:
        """No assignment can read its own target, so a relation that looks at its held value goes through a copy."""
        switches = self.model.switches
        outline_of = self.shapes.outlines.of
        copies = {s.held: replace(s.held) for s in switches if s.held in outline_of(s.live).variables}
        self.hints |= {copy: Hint() for copy in copies.values()}
        self.latch = schedule(self._assignments((copies.get(s.held, s.held), s.live) for s in switches))
        self.latch += schedule(self._assignments(copies.items()))

    def _plan_indicators(self) -> None:
        indicators = [(s.held, s.indicator, s.place) for s in self.model.switches if s.indicator is not None]
        remembered = remembered_symbols(self.model, self.shapes.outlines) if indicators else set()
        remembered.update(s.held for s in self.model.switches if not may_chatter(s, self.model, self.shapes.outlines))
        self.indicators = self._values(
            (indicator, place) for held, indicator, place in indicators if held not in remembered
        )
        self.memoryless_indicators = sum(len(batch.rows) for batch in self.indicators)
        self.indicators += self._values(
            (indicator, place) for held, indicator, place in indicators if held in remembered
        )

    def _plan_resets(self) -> None:
        values = {}
        for variable, (value, place) in self.model.resets.items():
            state, sign = self.aliases.resolve(variable)
            if state.role is not Role.STATE or state in values:
                why = "is set twice, under two names" if state in values else "is no state"
                raise place.error(f"reinit cannot set {variable.name}, which {why}.")
            values[state] = Equation(apply("mul", sign, value), place)
        state_of = dict(zip(self.shapes.rows(list(values.values())), values, strict=True))
        self.resets = batches(state_of)
        self.reset_states = [state_of[row] for batch in self.resets for row in batch.rows]

    def _plan_tuning(self) -> None:
        rows = [row for row, _ in self.sensitivity.pairs]
        rows += (row for batch in (*self.indicators, *self.instants, *self.resets) for row in batch.rows)
        self.tunable = tunable_parameters(self.model, self.parameters, (v for row in rows for v in row.arguments))
        self.tuning = schedule([pair for pair in self.parameter_pairs if pair[1] in self.tunable])

    def _plan_guards(self) -> None:
        watched = self.sensitivity if self.indicators else self.integration
        rows = [*(row for row, _ in watched.pairs), *(row for batch in self.indicators for row in batch.rows)]
        has_time = any(self.model.time in row.arguments for row in rows)
        self.guards = guards(self.model, pairs_in_order(self.dynamics + self.remainder), rows) if has_time else []

    def _plan_assertions(self) -> None:
        assertions = self.model.assertions
        rows = self.shapes.rows([Equation(assertion.violated, assertion.place) for assertion in assertions])
        # Those of parameters alone are checked once, which is also how often a binding may call an impure function.
        fixed = dict.fromkeys(
            row for row in rows if all(v.role in _FIXED and v not in self.tunable for v in row.arguments)
        )
        self.violations_in_run = batches(row for row in rows if row not in fixed)
        self.violations = self.violations_in_run + batches(fixed)
        of_row = dict(zip(rows, assertions, strict=True))
        self.assertions = [of_row[row] for batch in self.violations for row in batch.rows]
        values = [Equation(part, a.place) for a in self.assertions for part in a.message if not isinstance(part, str)]
        self.message_values = [Batch(Kernel(row.shape, "value"), [row]) for row in self.shapes.rows(values)]

    def _assignments(self, values: Iterable[tuple[Scalar, Expr]]) -> list[Pair]:
        listed = list(values)
        rows = self.shapes.rows([Equation(apply("sub", v, value), v.place, generated=True) for v, value in listed])
        return [(row, target) for row, (target, _) in zip(rows, listed, strict=True)]

    def _values(self, expressions: Iterable[tuple[Expr, Place]]) -> list[Batch]:
        return batches(self.shapes.rows([Equation(expr, place) for expr, place in expressions]))


def _unknowns(model: FlatModel) -> list[Scalar]:
    return [variable for variable in model.with_role(Role.DERIVATIVE, Role.ALGEBRAIC) if not variable.derivative]


def _starting(model: FlatModel) -> dict[Scalar, Expr]:
    return {model.initial: True, model.firing: False, model.terminal: False}


def _pairs(steps: Iterable[Step]) -> list[Pair]:
    return list(chain.from_iterable(pairs_in_order(steps)))


def _needed_for_derivatives(blocks: list[Block]) -> set[Block]:
    unseen = {unknown: block for block in blocks for _, unknown in pairs_of(block)}
    derivative, needed = Role.DERIVATIVE, set()
    queue = [unknown for unknown in unseen if unknown.role is derivative]
    for variable in filter(unseen.__contains__, queue):
        needed.add(block := unseen[variable])
        for row, unknown in pairs_of(block):
            del unseen[unknown]
            queue += row.arguments
    return needed
