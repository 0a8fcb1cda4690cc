"""Discrete variables and relations in algebraic loops."""

from __future__ import annotations

import graphlib
from collections.abc import Sequence
from dataclasses import replace

from pyfmi_ctl.errors import listing
from pyfmi_ctl.export.structure.matching import Matching, Pair
from pyfmi_ctl.export.structure.schedule import Loop, batches
from pyfmi_ctl.export.structure.shapes import Shapes
from pyfmi_ctl.modelica.flat import Equation, Scalar
from pyfmi_ctl.modelica.terms import Expr, Term, postorder, substitute, symbols_of


def continuous_blocks(matching: Matching, shapes: Shapes) -> list[list[Pair]]:
    """The blocks, with each discrete variable that is caught in a loop replaced there by its definition."""
    blocks = []
    for block in matching.blocks():
        values = _definitions([row.equation for row, _ in block]) if any(row.defines for row, _ in block) else {}
        if len(block) == 1 or not values:
            blocks.append(block)
            continue
        rest = [(row.equation, unknown) for row, unknown in block if not row.defines]
        rows = shapes.rows([replace(equation, residual=substitute(equation.residual, values)) for equation, _ in rest])
        blocks += Matching(rows, [unknown for _, unknown in rest]).blocks()
        blocks += [[(row, unknown)] for row, unknown in block if row.defines]
    return blocks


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


def add_relations(loop: Loop, shapes: Shapes) -> None:
    """If a loop's relations depend on its unknowns, an event must search for the values that they agree on."""
    unknowns = {unknown for _, unknown in loop.system.pairs}
    found = {
        item.operands[1]: Equation(item.operands[2], row.place)
        for row, _ in loop.system.pairs
        for item in postorder(row.equation.residual)
        if isinstance(item, Term) and item.operation == "held"
    }
    if any(not unknowns.isdisjoint(symbols_of(relation.residual)) for relation in found.values()):
        held = dict(zip(shapes.rows(list(found.values())), found, strict=True))
        loop.relations = batches(held)
        loop.held = [held[row] for batch in loop.relations for row in batch.rows]  # type: ignore[misc]
