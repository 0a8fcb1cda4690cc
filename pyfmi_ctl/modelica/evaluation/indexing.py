"""Subscripts, also those that are known only during a run (section 10.5 of the specification)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyfmi_ctl.modelica.evaluation import expressions
from pyfmi_ctl.modelica.evaluation.arrays import (
    OperandError,
    Value,
    each,
    elements,
    elementwise,
    same_size,
    shape_of,
    stack,
    whole_number,
)
from pyfmi_ctl.modelica.evaluation.context import Context
from pyfmi_ctl.modelica.flat import Assertion
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.terms import Expr, apply, is_number
from pyfmi_ctl.modelica.types.typed import Subscripts


def subscript_values(subscripts: Subscripts, context: Context) -> list[Value]:
    """They count from 1, also over Boolean. None stands for a colon."""
    found: list[Value] = []
    for node in subscripts:
        value = None if node is None else expressions.evaluate(node, context.unsplit())
        if node is not None and (type(value) is not int or node.type.kind == "Boolean"):
            value = each("add", context.fixed(value), int(node.type.kind == "Boolean"))
            value = elementwise(lambda x: whole_number(x, "a subscript") if is_number(x) else x, value)
        found.append(value)
    return found


def are_in_range(array: Value, subscripts: list[Value]) -> bool:
    for size, subscript in zip(shape_of(array), subscripts, strict=False):
        if type(subscript) is int:
            if not 0 < subscript <= size:
                return False
        elif subscript is not None and not all(type(x) is int and 0 < x <= size for x in elements(subscript)):
            return False
    return True


def selected(array: Value, subscripts: list[Value], context: Context, place: Place) -> Value:
    if not subscripts:
        return array
    if not are_in_range(array, subscripts):
        return _chosen(array, subscripts, context, place)
    if all(type(subscript) is int for subscript in subscripts):
        return array[tuple([subscript - 1 for subscript in subscripts])]
    return array[_mesh(array, subscripts)].reshape(_selected_shape(array, subscripts))


def _mesh(array: Value, subscripts: list[Value]) -> Any:
    rows = (
        range(size) if x is None else [at - 1 for at in elements(x)]
        for size, x in zip(array.shape, subscripts, strict=False)
    )
    return np.ix_(*(np.array(row, dtype=int) for row in rows))


def _selected_shape(array: Value, subscripts: list[Value]) -> tuple[int, ...]:
    kept = ((size,) if x is None else shape_of(x) for size, x in zip(array.shape, subscripts, strict=False))
    return (*(size for sizes in kept for size in sizes), *array.shape[len(subscripts) :])


def _positions(subscript: Expr, size: int, context: Context, place: Place) -> list[tuple[int, Expr]]:
    """Each position that a scalar subscript may stand for, with the condition that it does."""
    if isinstance(subscript, int):
        if 1 <= subscript <= size:
            return [(subscript - 1, True)]
        if not size or context.variables.constants.is_parametric(context.guard):
            hint = ". Subscripts are one-based" * (subscript == 0)
            raise OperandError(f"the index {subscript} is outside its array, which has {size} elements{hint}")
    outside = apply("or", apply("lt", subscript, 1), apply("lt", size, subscript))
    context.require(Assertion(outside, ("The index ", subscript, f" is outside the range 1 to {size}"), place))
    return [(position, apply("eq", subscript, position + 1)) for position in range(size)]


def _chosen(array: Value, subscripts: list[Value], context: Context, place: Place) -> Value:
    if not subscripts:
        return array
    first, *rest = subscripts
    if first is None:
        return stack([_chosen(item, rest, context, place) for item in array])
    if isinstance(first, np.ndarray):
        return stack([_chosen(array, [item, *rest], context, place) for item in first])
    result: Value = None
    for position, is_it in _positions(first, len(array), context, place):
        item = _chosen(array[position], rest, context, place)
        result = item if result is None else each("if", is_it, item, result)
    return math.nan if result is None else result


def assign(array: Value, subscripts: list[Value], value: Value, context: Context, place: Place) -> None:
    """Change elements of an array in place."""
    shape = _selected_shape(array, subscripts)
    if not same_size(shape, shape_of(value)):
        raise OperandError(f"the two sides differ in size: {list(shape)} and {list(shape_of(value))}")
    if not are_in_range(array, subscripts):
        _assign_chosen(array, subscripts, value, context, place)
    elif not shape:
        array[tuple([subscript - 1 for subscript in subscripts])] = value
    elif 0 not in shape:
        mesh = _mesh(array, subscripts)
        array[mesh] = value.reshape(array[mesh].shape)


def _assign_chosen(array: Value, subscripts: list[Value], value: Value, context: Context, place: Place) -> None:
    first, *rest = subscripts
    if first is None or isinstance(first, np.ndarray):
        for subscript, item in zip(range(1, len(array) + 1) if first is None else first, value, strict=True):
            _assign_chosen(array, [subscript, *rest], item, context, place)
        return
    for position, is_it in _positions(first, len(array), context, place):
        new = value
        if rest:
            new = array[position].copy()
            _assign_chosen(new, rest, value, context, place)
        array[position] = each("if", is_it, new, array[position])
