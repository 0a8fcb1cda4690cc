"""Scalar expressions: light trees that fold constants as they are built."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial, reduce
from itertools import chain
from typing import Any, TypeAlias

from pyfmi_ctl.modelica.strings import formatted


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


class Opaque:
    """An operation without a formula: a call, or an operator with a memory."""

    __slots__ = ()

    def value(self, operands: tuple[Any, ...]) -> Any:
        """For known operands; None if only a run can tell."""
        return None

    def is_smooth_in(self, operand: int) -> bool:
        return False

    def partial(self, operand: int) -> Opaque:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class WithPartials(Opaque):
    """Has the value of its first operand. `partials` gives its derivatives, as functions of the other operands."""

    partials: Mapping[int, Subroutine]

    def value(self, operands: tuple[Any, ...]) -> Any:
        return operands[0]

    def is_smooth_in(self, operand: int) -> bool:
        return operand in self.partials


@dataclass(eq=False, slots=True)
class Term:
    """Until the calls are written out, an operand may also be a string or an external object."""

    operation: str | Subroutine | Opaque
    operands: tuple[Expr, ...]


Number: TypeAlias = bool | int | float
Expr: TypeAlias = Term | Symbol | Number

# The operation "held" takes (is live, held value, live value): between events a relation keeps its value.
ARITHMETIC: Mapping[str, Callable[..., Any]] = {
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
    "join": operator.add,
    "format": formatted,
}


def is_number(expr: object) -> bool:
    return isinstance(expr, _NUMBERS)


def is_known(expr: object) -> bool:
    return not isinstance(expr, _UNKNOWNS)


_NUMBERS, _UNKNOWNS = (int, float), (Term, Symbol)
_LONGEST_CHAIN = 64  # of terms that `fold` joins one by one
_DEEPEST = 60  # levels of an expression that one recursion goes down
_MANY = 64  # operands. The outputs of a call share theirs, and so many are worth walking only once.


def apply(operation: str | Subroutine | Opaque, *operands: Any) -> Any:
    """Build an expression. A constant outside a function's domain folds to NaN, as it would in C."""
    constants = 0
    for operand in operands:
        if type(operand) is not Term and not isinstance(operand, Symbol):
            constants += 1
    if not isinstance(operation, str):
        if constants < len(operands):
            return Term(operation, operands)
        if isinstance(operation, Subroutine):
            return _value_of(operation, *operands)
        found = operation.value(operands)
        return Term(operation, operands) if found is None else found
    if operation == "if":
        condition, then, otherwise = operands
        if isinstance(condition, _NUMBERS):
            return then if condition else otherwise
        return then if then is otherwise else Term(operation, operands)
    if not constants and operands:
        return Term(operation, operands)
    if operation == "held":
        return operands[2 if operands[0] else 1] if is_number(operands[0]) else Term(operation, operands)
    if constants == len(operands):
        try:
            return ARITHMETIC[operation](*operands)
        except (ArithmeticError, ValueError):
            return math.nan
    if len(operands) == 2 and (simpler := _without_neutral_operand(operation, *operands)) is not None:
        return simpler
    return Term(operation, operands)


def with_operands(term: Term, operands: tuple[Any, ...]) -> Any:
    """As `apply`, but the outputs of a call go on sharing their operands."""
    if isinstance(term.operation, Opaque) and not all(map(is_known, operands)):
        return term if operands is term.operands else Term(term.operation, operands)
    return apply(term.operation, *operands)


@lru_cache(maxsize=100_000, typed=True)
def _value_of(function: Subroutine, *arguments: Number) -> Any:
    """Each output of a function repeats the calls that they share."""
    return substitute(function.body, dict(zip(function.arguments, arguments, strict=True)))


def _without_neutral_operand(operation: str, left: Expr, right: Expr) -> Expr | None:
    constant, other = (right, left) if isinstance(left, _UNKNOWNS) else (left, right)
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
    while len(items) > _LONGEST_CHAIN:  # a tree, since all that follows walks an expression to its depth
        items = [fold(operation, items[at : at + 8], empty) for at in range(0, len(items), 8)]
    return reduce(partial(apply, operation), items) if items else empty


def postorder(root: Expr, opaque: str | None = None) -> list[Term | Symbol]:
    """Each distinct term and symbol once, operands first. Terms of the operation `opaque` are left out."""
    if not isinstance(root, Term):
        return [root] if isinstance(root, Symbol) else []
    if opaque and root.operation == opaque:
        return []
    order: list[Term | Symbol] = []
    seen: set[Term | Symbol] = set()
    shared: set[int] = set()
    stack: list[tuple[Term, Iterator[Expr]]] = []
    term, rest = root, iter(root.operands)
    while True:
        for item in rest:
            if type(item) is Term:
                if item in seen or (opaque and item.operation == opaque):
                    continue
                seen.add(item)
                operands = item.operands
                if len(operands) > _MANY:
                    if id(operands) in shared:
                        order.append(item)
                        continue
                    shared.add(id(operands))
                stack.append((term, rest))
                term, rest = item, iter(operands)
                break
            if isinstance(item, Symbol) and item not in seen:
                seen.add(item)
                order.append(item)
        else:
            order.append(term)
            if not stack:
                return order
            term, rest = stack.pop()


def absent_from(roots: Iterable[Expr], symbols: Iterable[Any]) -> set[Any]:
    """Those of the symbols that none of the expressions has. It looks no deeper than it must."""
    absent = set(symbols)
    for level in _levels(roots) if absent else ():
        absent.difference_update([item for item in level if type(item) is not Term and isinstance(item, Symbol)])
        if not absent:
            break
    return absent


def _levels(roots: Iterable[Expr]) -> Iterator[list[Any]]:
    """The roots, then the operands of all of them, and so on. Each term gives its operands once."""
    seen: set[Term] = set()
    level: list[Any] = list(roots)
    while level:
        yield level
        terms = {item for item in level if type(item) is Term} - seen
        seen |= terms
        operands = [term.operands for term in terms]
        if max(map(len, operands), default=0) > _MANY:
            operands = list({id(some): some for some in operands}.values())
        level = list(chain.from_iterable(operands))


def breadth_first(root: Any) -> Iterator[Term | Symbol]:
    """A search in a large expression can end early with this."""
    yield root
    seen, queue = {root}, [root] * isinstance(root, Term)
    for term in queue:
        if len(term.operands) > _MANY:
            if id(term.operands) in seen:
                continue
            seen.add(id(term.operands))
        for operand in term.operands:
            if isinstance(operand, _UNKNOWNS) and operand not in seen:
                yield operand
                seen.add(operand)
                if type(operand) is Term:
                    queue.append(operand)


def symbols_of(root: Expr, opaque: str | None = None) -> list[Any]:
    return [item for item in postorder(root, opaque) if isinstance(item, Symbol)]


def substitute(root: Expr, replacements: Mapping[Any, Expr]) -> Any:
    if not isinstance(root, Term):
        return replacements.get(root, root) if isinstance(root, Symbol) else root
    new: dict[Any, Expr] = {}
    for item in postorder(root):
        if isinstance(item, Symbol):
            new[item] = replacements.get(item, item)
        else:
            operands = tuple([new[x] if isinstance(x, _UNKNOWNS) else x for x in item.operands])
            new[item] = item if operands == item.operands else apply(item.operation, *operands)
    return new[root]


class Rewriter:
    """Rewrites many expressions that share terms, each term once. `change` gets a term with its new operands."""

    def __init__(self, replacements: Mapping[Any, Any], change: Callable[[Term, tuple[Any, ...]], Any] | None = None):
        self._replacements, self._change = replacements, change
        self._new: dict[Term, Any] = {}
        self._shared: dict[int, tuple[Any, ...]] = {}  # by the identity of the old operands, which `_new` keeps alive

    def __call__(self, root: Any) -> Any:
        if type(root) is not Term:
            return self._replacements.get(root, root) if isinstance(root, Symbol) else root
        if root in self._new:
            return self._new[root]
        waiting = [root]
        while waiting:
            try:
                self._rewritten(waiting[-1], _DEEPEST)
                waiting.pop()
            except _TooDeepError as error:
                waiting.append(error.args[0])
        return self._new[root]

    def _rewritten(self, term: Term, room: int) -> Any:
        if not room:
            raise _TooDeepError(term)
        new, operation, operands = self._new, term.operation, term.operands
        is_plain = type(operation) is str
        if is_plain and operation == "if" and is_number(test := self._of(operands[0], room)):
            # A branch that is never taken need not even be possible.
            new[term] = found = self._of(operands[1 if test else 2], room)
            return found
        at = len(operands)
        if at > _MANY and id(operands) in self._shared:
            operands = self._shared[id(operands)]
        else:
            changed = None
            while at:
                at -= 1
                item = operands[at]
                if type(item) is Term:
                    found = new[item] if item in new else self._rewritten(item, room - 1)
                elif isinstance(item, Symbol) and item in self._replacements:
                    found = self._replacements[item]
                else:
                    continue
                if found is not item:
                    changed = changed or list(operands)
                    changed[at] = found
            if changed:
                operands = tuple(changed)
            if not is_plain and len(operands) > _MANY:
                self._shared[id(term.operands)] = operands
        if not is_plain and self._change and isinstance(operation, Opaque):
            found = self._change(term, operands)
        elif operands is term.operands:
            found = term
        else:
            found = apply(operation, *operands) if is_plain else with_operands(term, operands)
        new[term] = found
        return found

    def _of(self, item: Any, room: int) -> Any:
        if type(item) is Term:
            return self._new[item] if item in self._new else self._rewritten(item, room - 1)
        return self._replacements.get(item, item) if isinstance(item, Symbol) else item


class _TooDeepError(Exception):
    """Its term is to be rewritten first, from a fresh stack."""
