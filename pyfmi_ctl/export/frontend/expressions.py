"""Evaluating the DAE's array expressions to scalar terms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, Protocol

import numpy as np

from pyfmi_ctl.export.frontend import arrays
from pyfmi_ctl.export.frontend.arrays import NotConstantError, Record, Value, each, elementwise, stack
from pyfmi_ctl.export.frontend.events import Events
from pyfmi_ctl.export.frontend.nodes import Check, Domain, Node
from pyfmi_ctl.export.model import Assertion, Level, Place
from pyfmi_ctl.export.terms import ARITHMETIC, Expr, apply, fold, is_number

# fmt: off
_OPERATIONS = {
    "add": "add", "subtract": "sub", "multiply": "mul", "divide": "div", "power": "pow", "negate": "neg",
    "equal": "eq", "not_equal": "ne", "and": "and", "or": "or", "not": "not",
}
# fmt: on
_RELATIONS = {"less": ("lt", 1), "less_equal": ("le", 1), "greater": ("lt", -1), "greater_equal": ("le", -1)}
_ROUNDINGS = {"floor": "floor", "integer": "floor", "ceil": "ceil"}
_QUOTIENTS = {"div": "trunc", "rem": "trunc", "mod": "floor"}


class Environment(Protocol):
    """What an expression needs from the model around it."""

    events: Events

    def look_up(self, node: Node) -> Value: ...
    def call(self, node: Node, arguments: list[Value], scope: Scope) -> list[Value]: ...
    def stream(self, node: Node, variables: Value, scope: Scope) -> Value: ...
    def homotopy(self, actual: Expr, simplified: Expr) -> Expr: ...
    def derivative(self, expr: Expr, place: Place) -> Expr: ...
    def long_sum(self, terms: list[Expr], place: Place) -> Expr: ...


@dataclass
class Scope:
    """Where an expression stands.

    `guard` is the condition under which it counts, `events` is off inside noEvent() and functions, and
    `assertions` collects those of the functions that it calls. In an algorithm, `assigned` has what variables hold.
    """

    environment: Environment
    assertions: list[Assertion]
    events: bool = False
    split_sums: bool = False
    guard: Expr = True
    assigned: Mapping[Any, Expr] = field(default_factory=dict)
    arguments: list[Value] = field(default_factory=list)
    definitions: dict[int, Value] = field(default_factory=dict)
    indices: dict[tuple[int, int], int] = field(default_factory=dict)
    invariant: dict[Any, Value] = field(default_factory=dict)
    varying: dict[Any, Value] = field(default_factory=dict)

    def iterations(self, domain: Domain | None) -> Iterator[Scope]:
        if domain is None:
            yield self
            return
        for values in itertools.product(*domain.ranges):
            indices = {(domain.key, ordinal): value for ordinal, value in enumerate(values)}
            yield replace(self, indices=self.indices | indices, varying={})

    def under(self, condition: Expr) -> Scope:
        return self if condition is True else replace(self, guard=apply("and", self.guard, condition), split_sums=False)

    def require(self, assertion: Assertion) -> None:
        violated = apply("and", self.guard, assertion.violated)
        if violated is not False:
            self.assertions.append(replace(assertion, violated=violated))

    def check(self, check: Check) -> None:
        scope = replace(self, events=False)
        violated = evaluate(check.violated, scope)
        if violated is not False:
            message = arrays.text_parts(evaluate(check.message, scope.under(violated)))
            self.require(Assertion(violated, message, check.span.place, Level(check.warning)))

    def total(self, terms: list[Expr], node: Node) -> Any:
        return self.environment.long_sum(terms, node.span.place) if self.split_sums else fold("add", terms, 0)

    def discontinuity(self, operation: str, node: Node, *values: Value) -> Value:
        if not self.events:
            return each(operation, *values)
        return elementwise(
            lambda *operands: self.environment.events.switch(operation, operands, node.span.place), *values
        )


def evaluate(node: Node, scope: Scope) -> Value:
    return _remembered(node, node, scope, _compute)


def _remembered(key: object, node: Node, scope: Scope, compute: Callable[[Node, Scope], Value]) -> Value:
    known = scope.varying if node.varies else scope.invariant
    if key not in known:
        try:
            known[key] = compute(node, scope)
        except NotConstantError as error:
            raise node.span.place.unsupported(str(error)) from None
    return known[key]


def _operands(node: Node, scope: Scope) -> list[Value]:
    return [evaluate(child, scope) for child in node.children]


def _compute(node: Node, scope: Scope) -> Value:
    match node.kind:
        case "literal":
            return node.data
        case "index_of_loop":
            return scope.indices[node.data]
        case "argument":
            return scope.arguments[node.data]
        case "definition":
            return scope.definitions[node.data]
        case "operator":
            return _operator(node, scope)
        case "builtin":
            return _builtin(node, scope)
        case "conditional":
            return _conditional(node.children, scope)
        case "array":
            return stack(_operands(node, scope), node.data)
        case "record":
            return Record(tuple(_operands(node, scope)))
        case "field":
            return _field(evaluate(node.children[0], scope), node.data)
        case "range":
            return arrays.inclusive_range(*_operands(node, scope))
        case "comprehension":
            items = [evaluate(node.children[0], inner) for inner in scope.iterations(node.data)]
            return stack(items, tuple(map(len, node.data.ranges)))
        case "index":
            base, *given = _operands(node, scope)
            return _element(base, _subscripts(node, given), node, scope)
        case "array_update":
            base, value, *given = _operands(node, scope)
            return _updated(base, _subscripts(node, given), value, node, scope)
        case "call" | "output":
            return outputs_of(node, scope)[node.data[1]]
        case "variable" if scope.assigned:
            return elementwise(lambda variable: scope.assigned.get(variable, variable), scope.environment.look_up(node))
        case "der":
            operand = evaluate(node.children[0], replace(scope, split_sums=False))
            return elementwise(lambda expr: scope.environment.derivative(expr, node.span.place), operand)
        case "tick":
            start, interval = _operands(node, scope)
            return scope.environment.events.sample(start, interval, node.span.place)
        case "symmetric":
            matrix = evaluate(node.children[0], scope)
            return np.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)
        case "in_stream" | "actual_stream":
            return scope.environment.stream(node, evaluate(node.children[0], scope), scope)
        case "string":
            return arrays.to_text(evaluate(node.children[0], scope))
        case "unsupported":
            raise node.span.place.unsupported(node.data)
    return scope.environment.look_up(node)


def outputs_of(node: Node, scope: Scope) -> Value:
    """All outputs of a call."""
    if node.kind not in ("call", "output"):
        raise node.span.place.error("only the call of a function can give several values.")
    call = node if node.kind == "call" else node.children[0]
    return _remembered((call, "outputs"), call, scope, _call)


def written_variables(target: Node, scope: Scope) -> Value:
    """The variables that the left side of an assignment belongs to, before any subscript."""
    if target.kind == "array":
        return stack([written_variables(child, scope) for child in target.children])
    return written_variables(target.children[0], scope) if target.kind == "index" else evaluate(target, scope)


def assigned(target: Node, value: Value, scope: Scope) -> list[tuple[Any, Expr]]:
    """What an assignment in an algorithm makes of each variable."""
    if target.kind == "array":
        return [
            pair for child, item in zip(target.children, value, strict=True) for pair in assigned(child, item, scope)
        ]
    if target.kind == "index":
        base, *given = _operands(target, scope)
        return assigned(target.children[0], _updated(base, _subscripts(target, given), value, target, scope), scope)
    return list(zip(arrays.scalars(scope.environment.look_up(target)), arrays.scalars(value), strict=True))


def _call(node: Node, scope: Scope) -> Value:
    return scope.environment.call(node, _operands(node, scope), scope)


def _field(value: Value, index: int) -> Value:
    return value.fields[index] if isinstance(value, Record) else stack([_field(item, index) for item in value])


def _operator(node: Node, scope: Scope) -> Value:
    if node.data in ("and", "or"):
        # The right side may index an array that only the left side makes safe.
        left = evaluate(node.children[0], scope)
        if is_number(left) and bool(left) == (node.data == "or"):
            return bool(left)
        needed = True if isinstance(left, np.ndarray) else left if node.data == "and" else apply("not", left)
        return each(node.data, left, evaluate(node.children[1], scope.under(needed)))
    if node.data in ("add", "subtract"):
        return _sum(node, scope)
    operands = _operands(node, scope)
    if node.data == "plus":
        return operands[0]
    if node.data in _RELATIONS:
        operation, order = _RELATIONS[node.data]
        return scope.discontinuity(operation, node, *operands[::order])
    if node.data in ("multiply", "power"):
        function = arrays.product if node.data == "multiply" else arrays.power
        return function(operands[0], operands[1], lambda terms: scope.total(terms, node))
    return each(_OPERATIONS[node.data.removeprefix("elementwise_")], *operands)


def _sum(node: Node, scope: Scope) -> Value:
    """A whole chain a + b - c at once, since rumoca writes out the sum of an array as one."""
    terms = []
    link = node
    while link.kind == "operator" and link.data in ("add", "subtract"):
        term = evaluate(link.children[1], scope)
        terms.append(term if link.data == "add" else each("neg", term))
        link = link.children[0]
    terms = [evaluate(link, scope), *reversed(terms)]
    if any(isinstance(term, str | arrays.Text | np.ndarray | Record) for term in terms):
        return reduce(partial(each, "add"), terms)
    return scope.total(terms, node)


def _builtin(node: Node, scope: Scope) -> Value:
    name = node.data
    if name in ("no_event", "smooth"):
        return evaluate(node.children[-1], replace(scope, events=False))
    operands = _operands(node, scope)
    if name == "homotopy":
        return elementwise(scope.environment.homotopy, *operands)
    if name in _ROUNDINGS:
        return scope.discontinuity(_ROUNDINGS[name], node, *operands)
    if name in _QUOTIENTS:
        whole = scope.discontinuity(_QUOTIENTS[name], node, each("div", *operands))
        return whole if name == "div" else each("sub", operands[0], each("mul", whole, operands[1]))
    if name == "sum":
        return scope.total(arrays.scalars(operands[0]), node)
    if name in arrays.ARRAY_FUNCTIONS:
        return arrays.ARRAY_FUNCTIONS[name](*operands)
    if name in ARITHMETIC:
        return each(name, *operands)
    raise node.span.place.unsupported(f"the built-in function {name}")


def _conditional(branches: tuple[Node, ...], scope: Scope) -> Value:
    if len(branches) == 1:
        return evaluate(branches[0], scope)
    condition = evaluate(branches[0], scope)
    if is_number(condition):
        return evaluate(branches[1], scope) if condition else _conditional(branches[2:], scope)
    then = evaluate(branches[1], scope.under(condition))
    return each("if", condition, then, _conditional(branches[2:], scope.under(apply("not", condition))))


def _subscripts(node: Node, given: list[Value]) -> list[Value]:
    """One subscript for each dimension, with None for a colon."""
    values = iter(given)
    return [next(values) if is_given else None for is_given in node.data]


def _positions(subscript: Expr, size: int, node: Node, scope: Scope) -> list[tuple[int, Expr]]:
    """Each position that a scalar subscript may stand for, with the condition that it does."""
    if isinstance(subscript, int | float):
        # false and true index an array with a Boolean dimension.
        position = int(subscript) + isinstance(subscript, bool)
        if 1 <= position <= size:
            return [(position - 1, True)]
        if scope.guard is True:
            raise node.span.place.error(f"the index {position} is outside the array's range, 1 to {size}.")
    outside = apply("or", apply("lt", subscript, 1), apply("lt", size, subscript))
    scope.require(Assertion(outside, ("The index ", subscript, f" is outside the range 1 to {size}"), node.span.place))
    return [(position, apply("eq", subscript, position + 1)) for position in range(size)]


def _element(base: Value, subscripts: list[Value], node: Node, scope: Scope) -> Value:
    if not subscripts:
        return base
    first, *rest = subscripts
    if first is None:
        return stack([_element(item, rest, node, scope) for item in base])
    if isinstance(first, np.ndarray):
        return stack([_element(base, [item, *rest], node, scope) for item in first])
    result: Value = math.nan
    for position, chosen in _positions(first, len(base), node, scope):
        item = _element(base[position], rest, node, scope)
        result = item if chosen is True else each("if", chosen, item, result)
    return result


def _updated(base: Value, subscripts: list[Value], value: Value, node: Node, scope: Scope) -> Value:
    if not subscripts:
        return value
    first, *rest = subscripts
    if first is None or isinstance(first, np.ndarray):
        for subscript, item in zip(range(1, len(base) + 1) if first is None else first, value, strict=True):
            base = _updated(base, [subscript, *rest], item, node, scope)
        return base
    result = base.copy()
    for position, chosen in _positions(first, len(base), node, scope):
        result[position] = each("if", chosen, _updated(base[position], rest, value, node, scope), base[position])
    return result
