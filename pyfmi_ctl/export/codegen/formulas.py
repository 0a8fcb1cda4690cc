"""What a kernel computes, as straight-line code in which nothing is computed twice."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca

from pyfmi_ctl.export.structure.schedule import Kernel
from pyfmi_ctl.export.structure.shapes import Shape

# As C calls them. The order is that of the table in runtime/batches.c.
FUNCTIONS = ("floor", "ceil", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
CONDITIONS = frozenset(("lt", "le", "eq", "ne", "not", "and", "or"))

_SAME = ("add", "sub", "mul", "div", "neg", "fabs", "sqrt", "pow", "atan2", *CONDITIONS, *FUNCTIONS)
_NAMES = {getattr(ca, f"OP_{name.upper()}"): name for name in _SAME} | {ca.OP_CONSTPOW: "pow"}
_MOST_QUARTERS = 16  # in an exponent that square roots serve for
_ROUNDING = 1.5 * 2**52  # a sum with it has no fraction
_LEAST_POWER, _MOST_POWER = 1e-290, 1e290


class Node(NamedTuple):
    """`operands` are positions of earlier nodes. `detail` is an argument's place, a number's repr, or what is called.

    A node in `CONDITIONS` is an operand only of not, and, or, and as the first of if.
    """

    operation: str
    operands: tuple[int, ...] = ()
    detail: Any = None


class Formula(NamedTuple):
    nodes: tuple[Node, ...]
    results: tuple[int, ...]

    @property
    def arguments(self) -> list[int]:
        return [node.detail for node in self.nodes if node.operation == "argument"]

    def rewritten(self, change: Callable[[Builder, int, list[int]], int | None]) -> Formula:
        """`change` gets a node's position and its new operands, and may give another node for it."""
        builder, moved = Builder(), list[int]()
        for at, (operation, operands, detail) in enumerate(self.nodes):
            given = [moved[operand] for operand in operands]
            other = change(builder, at, given)
            moved.append(builder.node(operation, *given, detail=detail) if other is None else other)
        return builder.formula(moved[result] for result in self.results)


class Builder:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._positions: dict[Node, int] = {}

    def node(self, operation: str, *operands: int, detail: Any = None) -> int:
        node = Node(operation, operands, detail)
        position = self._positions.setdefault(node, len(self.nodes))
        if position == len(self.nodes):
            self.nodes.append(node)
        return position

    def number(self, value: float) -> int:
        return self.node("number", detail=repr(float(value)))

    def as_number(self, at: int) -> int:
        return self.node("if", at, self.number(1), self.number(0)) if self.nodes[at].operation in CONDITIONS else at

    def as_condition(self, at: int) -> int:
        return at if self.nodes[at].operation in CONDITIONS else self.node("ne", at, self.number(0))

    def choice(self, condition: int, then: int, otherwise: int) -> int:
        condition, then, otherwise = self.as_condition(condition), self.as_number(then), self.as_number(otherwise)
        if self.nodes[condition].operation == "not":
            return self.choice(self.nodes[condition].operands[0], otherwise, then)
        return self.node("if", condition, then, otherwise)

    def apply(self, operation: str, *operands: int) -> int:
        if operation in ("not", "and", "or"):
            return self.node(operation, *map(self.as_condition, operands))
        operands = tuple(map(self.as_number, operands))
        if operation in ("add", "sub") and (joined := self._joined(operation, *operands)) is not None:
            return joined
        return self.node(operation, *operands)

    def _joined(self, operation: str, left: int, right: int) -> int | None:
        """CasADi writes an if as a sum of two terms that are zero in turn. As one choice, only one is computed."""
        one, other = self.nodes[left], self.nodes[right]
        if not (one.operation == other.operation == "if" and one.operands[0] == other.operands[0]):
            return None
        zero, branches = self.number(0), []
        for first, second in zip(one.operands[1:], other.operands[1:], strict=True):
            if zero not in (first, second):
                return None
            branches.append(first if second == zero else second if operation == "add" else self.node("neg", second))
        return self.node("if", one.operands[0], *branches)

    def formula(self, results: Iterable[int]) -> Formula:
        return pruned(self.nodes, list(map(self.as_number, results)))


def pruned(nodes: Sequence[Node], results: Sequence[int]) -> Formula:
    """Without the nodes that these results do not need."""
    needed = set(results)
    for at in range(max(results, default=-1), -1, -1):
        if at in needed:
            needed.update(nodes[at].operands)
    moved = {at: position for position, at in enumerate(sorted(needed))}
    kept = map(nodes.__getitem__, moved)
    found = [Node(name, tuple(map(moved.__getitem__, operands)), detail) for name, operands, detail in kept]
    return Formula(tuple(found), tuple(moved[at] for at in results))


class Formulas:
    """Gives a kernel's formula. The partial derivatives of one shape serve for all that select from them."""

    def __init__(self) -> None:
        self._found: dict[Kernel, Formula] = {}
        self._partials: dict[Shape, Formula] = {}

    def __call__(self, kernel: Kernel) -> Formula:
        if kernel not in self._found:
            self._found[kernel] = _with_fewer_powers(self._as_written(*kernel))
        return self._found[kernel]

    def _as_written(self, shape: Shape, kind: str, selected: tuple[int, ...]) -> Formula:
        if kind != "partials":
            return _formula(shape, [shape.solved_for(selected[0]) if kind == "solve" else shape.value])
        if shape not in self._partials:
            self._partials[shape] = _formula(shape, [shape.partials[at] for at in shape.differentiable])
        nodes, results = self._partials[shape]
        by_argument = dict(zip(shape.differentiable, results, strict=True))
        return pruned(nodes, [by_argument[at] for at in selected])


def _formula(shape: Shape, values: list[Any]) -> Formula:
    # The operands of the calls come first, so they are known by the time that a call's symbol is read.
    outputs, first_operand = list[Any](), dict[int, int]()
    for call in shape.calls:
        if first_operand.setdefault(id(call.operands), len(outputs)) == len(outputs):
            outputs += call.operands
    inputs = [shape.symbols, *(call.symbol for call in shape.calls)]
    function = ca.Function("f", inputs, outputs + values, {"live_variables": False})

    builder, nodes, calls = Builder(), dict[int, int](), list[int]()
    found = [builder.number(0)] * (len(outputs) + len(values))
    for k in range(function.n_instructions()):
        operation, operands = function.instruction_id(k), function.instruction_input(k)
        target = function.instruction_output(k)[0]
        if operation == ca.OP_OUTPUT:
            found[target] = nodes[operands[0]]
        elif operation == ca.OP_CONST:
            nodes[target] = builder.number(function.instruction_constant(k))
        elif operation != ca.OP_INPUT:
            nodes[target] = _translated(builder, operation, [nodes[at] for at in operands])
        elif operands[0] == 0:
            nodes[target] = builder.node("argument", detail=operands[1])
        else:
            for call in shape.calls[len(calls) : operands[0]]:
                given = found[first_operand[id(call.operands)] :][: len(call.operands)]
                calls.append(builder.node("call", *map(builder.as_number, given), detail=call.operation))
            nodes[target] = calls[operands[0] - 1]
    return builder.formula(found[len(outputs) :])


def _translated(b: Builder, operation: int, operands: Sequence[int]) -> int:
    if operation in _NAMES:
        return b.apply(_NAMES[operation], *operands)
    x, y = operands[0], operands[-1]
    match operation:
        case ca.OP_IF_ELSE_ZERO:
            return b.choice(x, y, b.number(0))
        case ca.OP_SQ:
            return b.apply("mul", x, x)
        case ca.OP_TWICE:
            return b.apply("add", x, x)
        case ca.OP_INV:
            return b.apply("div", b.number(1), x)
        case ca.OP_FMIN | ca.OP_FMAX:  # unlike C's, these pass a NaN on, so that the fault behind it is reported
            is_first = b.apply("lt", x, y) if operation == ca.OP_FMIN else b.apply("lt", y, x)
            return b.choice(b.apply("or", is_first, b.apply("ne", x, x)), x, y)
        case ca.OP_SIGN:
            zero = b.number(0)
            return b.choice(b.apply("lt", zero, x), b.number(1), b.choice(b.apply("lt", x, zero), b.number(-1), x))
    assert operation == ca.OP_ASSIGN
    return x


def _with_fewer_powers(formula: Formula) -> Formula:
    """pow takes as long as forty multiplications. Roots may serve, and x^(n - 1) may follow from x^n."""
    nodes = formula.nodes
    powers = [node.operands for node in nodes if node.operation == "pow"]
    if not powers:
        return formula
    numbers = {at: float(node.detail) for at, node in enumerate(nodes) if node.operation == "number"}
    above = {(base, numbers[exponent] - 1): numbers[exponent] for base, exponent in powers if exponent in numbers}

    def change(b: Builder, at: int, operands: list[int]) -> int | None:
        if nodes[at].operation != "pow":
            return None
        base, exponent = nodes[at].operands
        value, less_one = numbers.get(exponent, math.nan), nodes[exponent]
        if (4 * value).is_integer() and 0 < abs(4 * value) <= _MOST_QUARTERS:
            return _by_roots(b, operands[0], int(4 * value))
        if 0 < numbers.get(base, 0) < math.inf:
            return _by_exponential(b, numbers[base], operands[1])
        if (base, value) in above:
            higher = b.number(above[base, value])
        elif less_one.operation == "sub" and numbers.get(less_one.operands[1]) == 1:
            if (base, less_one.operands[0]) not in powers:
                return None
            higher = b.nodes[operands[1]].operands[0]
        else:
            return None
        power = b.node("pow", operands[0], higher)
        is_safe = b.apply(
            "and", b.node("lt", b.number(_LEAST_POWER), power), b.node("lt", power, b.number(_MOST_POWER))
        )
        return b.choice(is_safe, b.node("div", power, operands[0]), b.node("pow", *operands))

    return formula.rewritten(change)


def _by_exponential(b: Builder, base: float, exponent: int) -> int:
    """It adds as much error as the exponent's own rounding does. A whole exponent has none, so that keeps pow."""
    rounded = b.node("sub", b.node("add", exponent, b.number(_ROUNDING)), b.number(_ROUNDING))
    quick = b.node("exp", b.node("mul", exponent, b.number(math.log(base))))
    return b.choice(b.node("eq", rounded, exponent), b.node("pow", b.number(base), exponent), quick)


def _by_roots(b: Builder, base: int, quarters: int) -> int:
    whole, rest = divmod(abs(quarters), 4)
    root = b.node("sqrt", base)
    product, *factors = [base] * whole + [root] * (rest // 2) + [b.node("sqrt", root)] * (rest % 2)
    for factor in factors:
        product = b.node("mul", product, factor)
    return product if quarters > 0 else b.node("div", b.number(1), product)
