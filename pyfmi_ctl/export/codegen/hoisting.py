"""Taking out of a formula the parts that depend only on arguments that stay fixed (see invariants.py)."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from pyfmi_ctl.export.codegen.costs import FUNCTION_COST, node_cost
from pyfmi_ctl.export.codegen.formulas import CONDITIONS, Builder, Formula

_LEAST_COST = 3  # which an operation on two arguments has


class Part(NamedTuple):
    """A formula of its own, whose arguments are `arguments` of the whole."""

    formula: Formula
    arguments: tuple[int, ...]


def hoisted(formula: Formula, arity: int, fixed: Collection[int], only_costly: bool) -> tuple[Formula, list[Part]]:
    """The rest of the formula, which has the parts as further arguments. A costly part has a function such as exp."""
    nodes, costs = formula.nodes, dict[int, int]()  # of the nodes that depend on `fixed` arguments alone
    for at, node in enumerate(nodes):
        if node.operation == "argument" and node.detail not in fixed:
            continue
        if node.operation != "call" and all(operand in costs for operand in node.operands):
            own = node_cost(node) if node_cost(node) >= FUNCTION_COST or not only_costly else 0
            costs[at] = min(own + sum(costs[operand] for operand in node.operands), _LEAST_COST)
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
    """Its nodes are in the order of its tree, so that it is the same from whatever formula it is taken."""
    builder, moved, arguments, stack = Builder(), dict[int, int](), list[int](), [root]
    while stack:
        operation, operands, detail = formula.nodes[stack[-1]]
        if waiting := [operand for operand in operands if operand not in moved]:
            stack += reversed(waiting)
        elif (at := stack.pop()) not in moved:
            if operation == "argument":
                arguments.append(detail)
                detail = len(arguments) - 1
            moved[at] = builder.node(operation, *(moved[operand] for operand in operands), detail=detail)
    return Part(builder.formula([moved[root]]), tuple(arguments))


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
