"""Typed expressions to values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyfmi_ctl.modelica.evaluation import arrays, calls, indexing, operations, shortcuts
from pyfmi_ctl.modelica.evaluation.arrays import OperandError, Record, TooLargeError, Value, each, elementwise, stack
from pyfmi_ctl.modelica.evaluation.context import Context, Mode
from pyfmi_ctl.modelica.flat import Scalar
from pyfmi_ctl.modelica.instantiation.tree import Element
from pyfmi_ctl.modelica.places import LimitError, ModelError, Place
from pyfmi_ctl.modelica.terms import Symbol, Term, apply, fold, is_number
from pyfmi_ctl.modelica.types import typed
from pyfmi_ctl.modelica.types.typed import Node

_STATEMENTS_OF_A_CALL = 4  # they take about as long
_OF_NUMBERS = frozenset(("add", "sub", "mul", "div", "pow"))
_UNKNOWNS = frozenset((Term, Scalar, Symbol))
_SCALARS = _UNKNOWNS | {int, float}
_ORDERINGS = {"lt": ("lt", 1), "le": ("le", 1), "gt": ("lt", -1), "ge": ("le", -1)}


def evaluate(node: Node, context: Context) -> Value:
    try:
        return _RULES[type(node)](node, context)
    except OperandError as error:
        raise _at(node.place, error) from None


class located:
    """Gives its place to the `OperandError` of a with-block."""

    __slots__ = ("_place",)

    def __init__(self, place: Place) -> None:
        self._place = place

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, OperandError):
            raise _at(self._place, error) from None


def _at(place: Place, error: OperandError) -> ModelError:
    return (LimitError if isinstance(error, TooLargeError) else ModelError)(place, f"{error}.")


def _local(node: typed.Local, context: Context) -> Value:
    try:
        return context.store[node.variable]
    except KeyError:
        assert isinstance(node.variable, Element)
        return calls.initialised(node.variable, context)


def _reference(node: typed.Reference, context: Context) -> Value:
    if context.assigning:
        return variables_named(node, context, lambda scalar: context.store.get(scalar, scalar))
    if (found := shortcuts.variable(node, context)) is None:
        found = variables_named(node, context)
    if context.in_function and type(found) is not float:  # a function is the same wherever it is called
        return context.variables.constants.fixed(found, node.place, "what a function reads outside itself")
    return found


def variables_named(node: typed.Reference, context: Context, change: Callable[[Any], Any] | None = None) -> Value:
    """The scalars that a reference names, each put through `change`."""
    try:
        return _unless_empty(node, _from_step(node, 0, node.steps[0][0], context, change))
    except ModelError as error:
        raise error.reached_from(node.place) from None


def _from_step(
    node: typed.Reference, step: int, element: Element, context: Context, change: Callable[[Any], Any] | None
) -> Value:
    variables = context.variables
    if not variables.is_present(element):
        raise node.place.error(f"{element.path} is not there, since the condition of its declaration is false.")
    subscripts = indexing.subscript_values(node.steps[step][1], context)
    is_last = step + 1 == len(node.steps)
    whole = variables.value(element) if is_last else variables.instances(element)
    if is_last and not change:
        return indexing.selected(whole, subscripts, context, node.place)

    def further(part: Value) -> Value:
        if change and is_last:
            return elementwise(change, part)
        name = node.steps[step + 1][0].name
        items = [_from_step(node, step + 1, x.find(name).target, context, change) for x in arrays.elements(part)]
        if not isinstance(part, np.ndarray):
            return items[0]
        inner = stack(items).shape[1:] if items else _inner_shape(node, step + 1, context)
        return stack(items).reshape(part.shape + inner)

    if indexing.are_in_range(whole, subscripts):
        return further(indexing.selected(whole, subscripts, context, node.place))
    return indexing.selected(further(whole), subscripts, context, node.place)


def _inner_shape(node: typed.Reference, first: int, context: Context) -> arrays.Shape:
    """The sizes that the elements of an empty array of components would have."""
    shape: arrays.Shape = ()
    for element, written in node.steps[first:]:
        sizes = [0] * len(element.dimensions)
        with suppress(ModelError):
            sizes = list(context.variables.shape(element))
        subscripts = [*indexing.subscript_values(written, context), *[None] * len(sizes)]
        for size, subscript in zip(sizes, subscripts, strict=False):
            shape += (size,) if subscript is None else arrays.shape_of(subscript)
    return shape


def _index(node: typed.Index, context: Context) -> Value:
    array = evaluate(node.array, context)
    if (found := shortcuts.element_at(array, node.subscripts, context)) is not None:
        return found
    subscripts = indexing.subscript_values(node.subscripts, context)
    return _unless_empty(node, indexing.selected(array, subscripts, context, node.place))


def _unless_empty(node: Node, found: Value) -> Value:
    """NaN stands for an element of an empty array, but only for a scalar one."""
    if found is math.nan and (node.type.rank or node.type.kind == "Record"):
        raise node.place.error("this takes an element of an empty array.")
    return found


def _field(node: typed.Field, context: Context) -> Value:
    def taken(value: Value) -> Value:
        if not isinstance(value, Record):
            return stack([taken(item) for item in value], node.type.rank)
        if node.name not in value.fields:
            raise OperandError(f"this record has no value for {node.name}")
        return value.fields[node.name]

    return taken(evaluate(node.record, context))


def _chain(node: typed.Chain, context: Context) -> Value:
    first = node.rest[0][0]
    if node.type.kind != "Real":
        context = context.unsplit()
    value = evaluate(node.first, context)
    if first in ("add", "sub") and len(node.rest) > 1 and not node.type.rank:
        terms = [value]
        for name, operand, _ in node.rest:
            term = evaluate(operand, context)
            terms.append(term if name == "add" else apply("neg", term))
        return context.total(terms, node.place)
    for name, operand, place in node.rest:
        if name in ("and", "or"):
            value = _logical(name, value, operand, context)
            continue
        right = evaluate(operand, context)
        if name in _OF_NUMBERS and type(value) in _SCALARS and type(right) in _SCALARS:
            is_open = type(value) in _UNKNOWNS and type(right) in _UNKNOWNS
            value = Term(name, (value, right)) if is_open else arrays.bounded(apply(name, value, right))
            continue
        try:
            if operand.type.kind == "String" and name != "join":
                value = _strings_compared(name, value, right, context, place)
            else:
                value = _binary(name, value, right, context, place)
        except OperandError as error:
            raise _at(place, error) from None
    return value


def _binary(name: str, left: Value, right: Value, context: Context, place: Place) -> Value:
    if name in _ORDERINGS:
        operation, order = _ORDERINGS[name]
        return context.discontinuity(operation, place, *(left, right)[::order])
    if name == "matrix_product":
        return arrays.product(left, right, lambda terms: context.total(terms, place))
    if name == "matrix_power":
        return arrays.power(left, context.fixed(right), lambda terms: context.total(terms, place))
    found = each(name, left, right)
    if not isinstance(found, np.ndarray):
        return arrays.bounded(found)
    context.charge(found.size, place)
    return elementwise(arrays.bounded, found) if name in ("mul", "join") else found


def _strings_compared(name: str, left: Value, right: Value, context: Context, place: Place) -> Value:
    if name in _ORDERINGS:
        name, order = _ORDERINGS[name]
        left, right = (left, right)[::order]
    found = compared(name, context.fixed(left), context.fixed(right))
    if found is None and context.in_function:
        raise place.unsupported("comparing strings that change during a run")
    return Term(context.variables.operator(f"String {name}", place), (left, right)) if found is None else found


def compared(relation: str, left: Any, right: Any) -> Any:
    """A relation of strings as one of the conditions that choose them; None if they are not just chosen."""
    for at, text in enumerate((left, right)):
        if isinstance(text, Term) and text.operation == "if":
            both = [compared(relation, *((left, x) if at else (x, right))) for x in text.operands[1:]]
            return None if None in both else apply("if", text.operands[0], *both)
    return apply(relation, left, right) if isinstance(left, str) and isinstance(right, str) else None


def _logical(name: str, left: Value, operand: Node, context: Context) -> Value:
    """The right side may index an array that only the left side makes safe."""
    if isinstance(left, np.ndarray):
        return each(name, left, evaluate(operand, context))
    if not is_number(left := context.variables.constants.settled(left)):
        try:
            return apply(name, left, evaluate(operand, context.under(left if name == "and" else apply("not", left))))
        except LimitError:
            raise
        except ModelError:
            if not is_number(left := context.fixed(left)):
                raise
    return bool(left) if bool(left) == (name == "or") else evaluate(operand, context)


def _conditional(node: typed.Conditional, context: Context) -> Value:
    """A parameter that chooses stays settable, unless the branches cannot both be had."""
    conditions: list[Any] = []
    try:
        return _branches(node, context, conditions, fixing=False)
    except LimitError:
        raise
    except (ModelError, OperandError):
        if not any(is_number(context.fixed(condition)) for condition in conditions):
            raise
    return _branches(node, context, [], fixing=True)


def _branches(node: typed.Conditional, context: Context, conditions: list[Any], fixing: bool) -> Value:
    values, last, before = [], node.otherwise, len(context.effects)
    try:
        for test, branch in node.branches:
            condition = evaluate(test, context.unsplit())
            condition = context.fixed(condition) if fixing else context.variables.constants.settled(condition)
            if not is_number(condition):
                conditions.append(condition)
                values.append(evaluate(branch, context.under(condition)))
                context = context.under(apply("not", condition))
            elif condition:
                last = branch
                break
        result = evaluate(last, context)
        for condition, value in zip(reversed(conditions), reversed(values), strict=True):
            result = each("if", condition, value, result)
    except (ModelError, OperandError):
        del context.effects[before:]
        raise
    return result


def _array(node: typed.Array, context: Context) -> Value:
    return stack([item.value if type(item) is typed.Constant else evaluate(item, context) for item in node.items])


def range_values(index: typed.LoopIndex, context: Context) -> list[Value]:
    values = arrays.elements(evaluate(index.range, context.unsplit()))
    context.charge(len(values), index.range.place)
    return values


def iterations(indices: Sequence[typed.LoopIndex], context: Context) -> Iterator[None]:
    """Gives the indices each of their values in turn, in `context.store`."""
    if not indices:
        yield None
        return
    index, *inner = indices
    values = range_values(index, context)
    if context.in_function:
        context.budget.spend(len(values) // 4, index.range.place)
    for value in context.operations.rounds(values, index.range.place):
        context.store[index] = value
        yield from iterations(inner, context) if inner else (None,)
    context.store.pop(index, None)


def _comprehension(node: typed.Comprehension, context: Context) -> Value:
    items: list[Value] = []
    values = range_values(node.index, context)
    for value in context.operations.rounds(values, node.place):
        context.store[node.index] = value
        items.append(evaluate(node.item, context))
        if len(items) == 1:
            arrays.checked_shape((len(values), *arrays.shape_of(items[0])))
    context.store.pop(node.index, None)
    return stack(items, node.type.rank)


def _reduction(node: typed.Reduction, context: Context) -> Value:
    if node.type.kind != "Real":
        context = context.unsplit()
    items = [evaluate(node.item, context) for _ in iterations(node.indices, context)]
    if not isinstance(node.operation, str):
        return calls.sum_of_records(node, items, context)
    if node.operation == "sum" and node.type.rank:
        empty = np.empty((0,) * node.type.rank, dtype=object)
        return elementwise(lambda *terms: context.total(list(terms), node.place), *items) if items else empty
    if node.operation == "sum":
        return context.total(items, node.place)
    return (
        fold("mul", items, 1) if node.operation == "product" else operations.extreme(node.operation, items, node.type)
    )


def _shared(node: typed.Shared, context: Context) -> Value:
    if type(node.value) is typed.Constant:
        return node.value.value
    if node.uses_locals or context.in_function:
        return evaluate(node.value, context)
    key = context.mode is Mode.SIZES, context.events
    if key not in node.known:
        effects: list[Any] = []
        unguarded = context.copy()
        unguarded.effects, unguarded.guard, unguarded.assigning = effects, True, False
        value = evaluate(node.value, unguarded)
        node.known[key] = value, effects, None
    value, effects, told = node.known[key]
    if effects and told is not context.effects:
        context.effects += effects
        node.known[key] = value, effects, context.effects
    return value


def _call(node: typed.Call, context: Context) -> Value:
    if context.in_function:
        context.budget.spend(_STATEMENTS_OF_A_CALL, node.place)
    return calls.first_output(node, context)


def _faulty(node: typed.Faulty, context: Context) -> Value:
    raise node.error


_RULES: dict[type, Callable[[Any, Context], Value]] = {
    typed.Constant: lambda node, _: node.value,
    typed.Local: _local,
    typed.Reference: _reference,
    typed.Index: _index,
    typed.Field: _field,
    typed.Operation: lambda node, context: operations.OPERATIONS[node.name](node, context),
    typed.Chain: _chain,
    typed.Conditional: _conditional,
    typed.Array: _array,
    typed.Comprehension: _comprehension,
    typed.Reduction: _reduction,
    typed.Call: _call,
    typed.Closure: lambda node, context: calls.closure(node, context),
    typed.Shared: _shared,
    typed.Faulty: _faulty,
}
