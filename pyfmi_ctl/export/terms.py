"""Scalar expressions: light trees that fold constants as they are built."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any, TypeAlias


class Symbol:
    """A leaf that stands for a value not known yet."""

    __slots__ = ()


@dataclass(frozen=True, eq=False)
class Subroutine:
    """One scalar output of a Modelica function. It is an operation of its own, so its body stands once."""

    arguments: tuple[Symbol, ...]
    body: Expr

    @cached_property
    def size(self) -> int:
        """The operations in it, with every call written out."""
        operations = (item.operation for item in postorder(self.body) if isinstance(item, Term))
        return sum(operation.size if isinstance(operation, Subroutine) else 1 for operation in operations)


@dataclass(eq=False, slots=True)
class Term:
    operation: str | Subroutine
    operands: tuple[Expr, ...]


Number: TypeAlias = bool | int | float
Expr: TypeAlias = Term | Symbol | Number

# The operation "held" takes (is live, held value, live value): between events a relation keeps its value.
ARITHMETIC: Mapping[str, Callable[..., Number]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "lt", "le", "eq", "ne")},
    **{name: getattr(math, name) for name in ("sqrt", "exp", "log", "log10", "pow", "floor", "ceil", "trunc")},
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: getattr(math, name) for name in ("sinh", "cosh", "tanh")},
    "div": operator.truediv,
    "abs": abs,
    "min": min,
    "max": max,
    "sign": lambda x: (x > 0) - (x < 0),
    "not": operator.not_,
    "and": lambda a, b: bool(a and b),
    "or": lambda a, b: bool(a or b),
}


def is_number(expr: object) -> bool:
    return isinstance(expr, int | float)


def apply(operation: str | Subroutine, *operands: Any) -> Any:
    """Build an expression. A constant outside a function's domain folds to NaN, as it would in C."""
    if operation == "if":
        condition, then, otherwise = operands
        if is_number(condition):
            return then if condition else otherwise
        return then if then is otherwise else Term(operation, operands)
    if operation == "held":
        return operands[2 if operands[0] else 1] if is_number(operands[0]) else Term(operation, operands)
    constants = sum(map(is_number, operands))
    if constants == len(operands):
        if isinstance(operation, Subroutine):
            return _value_of(operation, *operands)
        try:
            return ARITHMETIC[operation](*operands)
        except (ArithmeticError, ValueError):
            return math.nan
    if constants and isinstance(operation, str) and len(operands) == 2:
        simpler = _without_neutral_operand(operation, *operands)
        if simpler is not None:
            return simpler
    return Term(operation, operands)


@lru_cache(maxsize=100_000, typed=True)
def _value_of(function: Subroutine, *arguments: Number) -> Any:
    """Each output of a function repeats the calls that they share."""
    return substitute(function.body, dict(zip(function.arguments, arguments, strict=True)))


def _without_neutral_operand(operation: str, left: Expr, right: Expr) -> Expr | None:
    constant, other = (left, right) if is_number(left) else (right, left)
    match operation:
        case "add" if constant == 0:
            return other
        case "sub" if constant == 0:
            return left if other is left else Term("neg", (right,))
        case "mul" if constant == 0:
            return 0
        case "mul" if constant == 1:
            return other
        case "div" | "pow" if right == 1:
            return left
        case "and":
            return other if constant else False
        case "or":
            return True if constant else other
    return None


def fold(operation: str, operands: Iterable[Any], empty: Number) -> Any:
    """Join operands with one binary operation; `empty` is the result when there are none."""
    items = list(operands)
    return reduce(lambda a, b: apply(operation, a, b), items) if items else empty


def postorder(root: Expr, opaque: str | None = None) -> list[Term | Symbol]:
    """Each distinct term and symbol once, operands first. Terms of the operation `opaque` are left out."""
    order: list[Term | Symbol] = []
    seen: set[Term | Symbol] = set()
    stack: list[tuple[Expr, bool]] = [(root, False)]
    while stack:
        item, expanded = stack.pop()
        if isinstance(item, Term):
            if expanded:
                order.append(item)
            elif item not in seen and item.operation != opaque:
                seen.add(item)
                stack.append((item, True))
                stack += [(operand, False) for operand in reversed(item.operands)]
        elif isinstance(item, Symbol) and item not in seen:
            seen.add(item)
            order.append(item)
    return order


def symbols_of(root: Expr, opaque: str | None = None) -> list[Any]:
    return [item for item in postorder(root, opaque) if isinstance(item, Symbol)]


def substitute(root: Expr, replacements: Mapping[Any, Expr]) -> Any:
    new: dict[Any, Expr] = {}
    for item in postorder(root):
        if isinstance(item, Symbol):
            new[item] = replacements.get(item, item)
        else:
            operands = tuple(new.get(operand, operand) for operand in item.operands)
            new[item] = item if operands == item.operands else apply(item.operation, *operands)
    return new.get(root, root)
