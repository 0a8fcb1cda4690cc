"""Discrete variables and relations in algebraic loops."""

from __future__ import annotations

import graphlib
from collections.abc import Sequence
from dataclasses import replace

from pyfmi_ctl._support.graphs import strong_components
from pyfmi_ctl.core.errors import listing
from pyfmi_ctl.export.structure.matching import Matching, Pair
from pyfmi_ctl.export.structure.outlines import Outlines
from pyfmi_ctl.export.structure.schedule import Loop, batches
from pyfmi_ctl.export.structure.shapes import Row, Shapes
from pyfmi_ctl.modelica.derivatives import partial_derivative
from pyfmi_ctl.modelica.flat import Equation, FlatModel, Role, Scalar, Switch
from pyfmi_ctl.modelica.terms import Expr, Term, apply, postorder, substitute, symbols_of

# Two sides of a relation in a loop are tied within this share of their size, or this amount.
_RELATIVE_TIE, _ABSOLUTE_TIE = 1e-11, 1e-14


def keep_tied_relations(model: FlatModel, matching: Matching) -> bool:
    """Let a relation that its own loop decides keep its value at a tie. False if the model has no such relation.

    Of two brakes on a shaft at rest, the weaker one slips at zero speed with its torque just at the limit. Were that
    to count as below the limit, it would stick again, and then be above it.
    """
    in_loops = set()
    for block in matching.blocks() if model.switches else ():
        if len(block) == 1 and block[0][0].solves(block[0][1]):  # so its unknown reaches no relation
            continue
        unknowns = {unknown for _, unknown in block}
        in_loops |= {
            term.operands[1]
            for row, _ in block
            for term in _held_terms(row.equation.residual)
            if not unknowns.isdisjoint(symbols_of(term.operands[2]))
        }
    if not in_loops:
        return False
    lives: dict[Expr, Expr] = {}

    def change(root: Expr) -> Expr:
        if lives.keys().isdisjoint(symbols_of(root)):
            return root
        new: dict[Expr, Expr] = {}
        for term in (item for item in postorder(root) if isinstance(item, Term)):
            operands = tuple(new.get(operand, operand) for operand in term.operands)
            if term.operation == "held" and operands[1] in lives:
                operands = (*operands[:2], lives[operands[1]])
            new[term] = term if operands == term.operands else Term(term.operation, operands)
        return new.get(root, root)

    for at, switch in enumerate(model.switches):  # inner relations come first
        live = change(switch.live)
        if switch.held in in_loops and isinstance(live, Term) and live.operation in ("lt", "le"):
            model.switches[at] = _with_tie(switch, live, model.firing)
            lives[switch.held] = model.switches[at].live
    if lives:
        model.equations = [equation.changed(change) for equation in model.equations]
    return bool(lives)


def _with_tie(switch: Switch, relation: Term, firing: Scalar) -> Switch:
    left, right = relation.operands
    size = apply("add", apply("abs", left), apply("abs", right))
    tie = apply("add", apply("mul", _RELATIVE_TIE, size), _ABSOLUTE_TIE)
    side = apply("if", switch.held, 1, -1)
    gap = apply("sub", right, left)
    live = apply(relation.operation, 0, apply("add", gap, apply("if", firing, apply("mul", side, tie), 0)))
    return replace(switch, live=live, indicator=apply("add", apply("mul", side, gap), apply("mul", 2, tie)))


def _held_terms(expr: Expr) -> list[Term]:
    return [item for item in postorder(expr) if isinstance(item, Term) and item.operation == "held"]


def continuous_blocks(matching: Matching, shapes: Shapes) -> list[list[Pair]]:
    """The blocks, with each discrete variable that is caught in a loop replaced there by its definition."""
    blocks = []
    for block in matching.blocks():
        equation = block[0][0].equation
        if len(block) == 1 and not (equation.defines and shapes.outlines.of(equation.residual).form.repeats_first_leaf):
            blocks.append(block)
            continue
        block = _with_real_cycles_open(block)
        values = _definitions([row.equation for row, _ in block]) if any(row.defines for row, _ in block) else {}
        if len(block) == 1 or not values:
            blocks.append(block)
            continue
        rest = [(row.equation, unknown) for row, unknown in block if not row.defines]
        rows = shapes.rows([replace(equation, residual=substitute(equation.residual, values)) for equation, _ in rest])
        blocks += Matching(rows, [unknown for _, unknown in rest]).blocks()
        blocks += [[(row, unknown)] for row, unknown in block if row.defines]
    return blocks


def _with_real_cycles_open(block: list[Pair]) -> list[Pair]:
    """Real variables of when-clauses that need each other are solved for together, as continuous ones are."""
    reals = {unknown: row for row, unknown in block if row.defines and unknown.type == "Real"}
    if not reals:
        return block
    cycles = strong_components({v: [x for x in row.arguments if x in reals] for v, row in reals.items()})
    opened = {variable for cycle in cycles for variable in cycle if cycle[1:] or _is_implicit(reals[variable])}
    return [(replace(row, equation=replace(row.equation, defines=None)) if v in opened else row, v) for row, v in block]


def _is_implicit(row: Row) -> bool:
    """Whether it has its variable on both sides, and not as in x = x + 1, where pre() has been forgotten."""
    assert row.defines is not None
    if row.defines not in symbols_of(row.equation.value):
        return False
    derivative = partial_derivative(row.equation.value, row.defines)
    return isinstance(derivative, Term) and derivative.operands[1:] != (1, 0)


def _definitions(equations: Sequence[Equation]) -> dict[Scalar, Expr]:
    """The value of each defined variable, in terms of none of the others."""
    defining = {equation.defines: equation for equation in equations if equation.defines}
    graph = {variable: [s for s in symbols_of(e.value) if s in defining] for variable, e in defining.items()}
    values: dict[Scalar, Expr] = {}
    try:
        for variable in graphlib.TopologicalSorter(graph).static_order():
            values[variable] = substitute(defining[variable].value, values)
    except graphlib.CycleError as error:
        cycle = [variable for variable in error.args[1][1:] if not variable.generated] or error.args[1]
        raise defining[cycle[0]].place.error(
            f"{listing([v.name for v in cycle])} would have to be known to be given. Use pre() for the old value."
        ) from None
    return values


def may_chatter(switch: Switch, model: FlatModel, outlines: Outlines) -> bool:
    """A rounding, or a relation of the time, means each of its changes."""
    is_relation = isinstance(switch.live, Term) and switch.live.operation in ("lt", "le")
    return is_relation and model.time not in outlines.of(switch.live).variables


def remembered_symbols(model: FlatModel, outlines: Outlines) -> set[Scalar]:
    """What a when-clause or a pre() may react to. For any other relation, only its effect on the states lasts."""
    definitions: dict[Scalar, Expr] = {e.defines: e.residual for e in model.equations if e.defines}
    definitions |= {variable.pre: variable for variable in model.variables if variable.pre and not variable.continuous}
    roots = [value for value, _ in model.resets.values()]
    memories = {model.firing, *model.with_role(Role.PRE)}
    for expr in (*(e.residual for e in model.equations), *(a.violated for a in model.assertions)):
        symbols = outlines.of(expr).variables
        if not memories.isdisjoint(symbols) and not memories.isdisjoint(symbols_of(expr, opaque="held")):
            roots.append(expr)
    found: set[Scalar] = set()
    for root in roots:
        new = set(outlines.of(root).variables) - found
        found |= new
        roots += [definitions[symbol] for symbol in new if symbol in definitions]
    return found


def add_relations(loop: Loop, shapes: Shapes) -> None:
    """If a loop's relations depend on its unknowns, an event must search for the values that they agree on."""
    unknowns = {unknown for _, unknown in loop.system.pairs}
    found = {
        item.operands[1]: Equation(item.operands[2], row.place)
        for row, _ in loop.system.pairs
        if shapes.outlines.of(row.equation.residual).form.holds_relations
        for item in _held_terms(row.equation.residual)
    }
    if any(not unknowns.isdisjoint(symbols_of(relation.residual)) for relation in found.values()):
        held = dict(zip(shapes.rows(list(found.values())), found, strict=True))
        loop.relations = batches(held)
        loop.held = [held[row] for batch in loop.relations for row in batch.rows]  # type: ignore[misc]
