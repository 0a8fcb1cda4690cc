"""Taking out of a formula what only parameters decide, so that it is computed when they change and not in each step."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from pyfmi_ctl.export.codegen.costs import node_cost
from pyfmi_ctl.export.codegen.formulas import CONDITIONS, Builder, Formula, pruned

_LEAST_COST = 3  # which two arguments and an operation have


class Part(NamedTuple):
    """A formula of its own, whose arguments are `arguments` of the whole."""

    formula: Formula
    arguments: tuple[int, ...]


def hoisted(formula: Formula, arity: int, fixed: Collection[int]) -> tuple[Formula, list[Part]]:
    """The rest of the formula, which has the parts as further arguments."""
    nodes, costs = formula.nodes, dict[int, int]()  # of the nodes that depend on `fixed` arguments alone
    for at, node in enumerate(nodes):
        if node.operation == "argument" and node.detail not in fixed:
            continue
        if node.operation != "call" and all(operand in costs for operand in node.operands):
            costs[at] = min(node_cost(node) + sum(costs[operand] for operand in node.operands), _LEAST_COST)
    read = {operand for at, node in enumerate(nodes) if at not in costs for operand in node.operands}
    chosen = sorted(at for at in read.union(formula.results) if costs.get(at) == _LEAST_COST)
    if not chosen:
        return formula, []
    places = {at: place for place, at in enumerate(chosen, arity)}

    def change(builder: Builder, at: int, _: list[int]) -> int | None:
        if at not in places:
            return None
        argument = builder.node("argument", detail=places[at])
        return builder.as_condition(argument) if nodes[at].operation in CONDITIONS else argument

    return formula.rewritten(change), [_part(formula, at) for at in chosen]


def _part(formula: Formula, root: int) -> Part:
    nodes, results = pruned(formula.nodes, [root])
    arguments = [node.detail for node in nodes if node.operation == "argument"]
    places = {argument: place for place, argument in enumerate(arguments)}
    builder = Builder()
    for operation, operands, detail in nodes:
        builder.node(operation, *operands, detail=places[detail] if operation == "argument" else detail)
    return Part(builder.formula(results), tuple(arguments))


def with_reciprocal(formula: Formula, fixed: Collection[int]) -> Formula:
    """A last division by parameters, such as a heat capacity, as a product. That may change the last bit."""
    nodes, result = formula.nodes, formula.results[0]
    while nodes[result].operation == "neg":
        (result,) = nodes[result].operands
    if nodes[result].operation != "div":
        return formula
    divisor = _part(formula, nodes[result].operands[1])
    if any(node.operation == "call" for node in divisor.formula.nodes) or not set(divisor.arguments) <= set(fixed):
        return formula

    def change(b: Builder, at: int, operands: list[int]) -> int | None:
        return b.node("mul", operands[0], b.node("div", b.number(1), operands[1])) if at == result else None

    return formula.rewritten(change)
