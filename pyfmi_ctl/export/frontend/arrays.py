"""Modelica's operators and built-in functions on values: scalar expressions, or NumPy arrays of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyfmi_ctl.export.terms import Expr, apply, fold, is_number

# A scalar expression, a str, a Text, a Record, or an object array of those.
Value = Any


@dataclass(frozen=True, eq=False)
class Record:
    fields: tuple[Value, ...]


@dataclass(frozen=True, eq=False)
class Text:
    """A string with values in it. The parts alternate, and start and end with a str."""

    parts: tuple[str | Expr, ...]


class NotConstantError(Exception):
    """A size, a range or a string depends on something that changes at run time."""


def as_array(value: Value) -> np.ndarray[Any, Any]:
    return value if isinstance(value, np.ndarray) else np.full((), value, dtype=object)


def stack(items: Sequence[Value], shape: tuple[int, ...] | None = None) -> Value:
    if not items:
        return np.empty(shape or (0,), dtype=object)
    array = np.stack([as_array(item) for item in items])
    return array if shape is None else array.reshape(shape + array.shape[1:])


def scalars(value: Value) -> list[Any]:
    """Every scalar of a value, in row-major and field order."""
    if isinstance(value, np.ndarray):
        return [scalar for item in value.flat for scalar in scalars(item)]
    if isinstance(value, Record):
        return [scalar for item in value.fields for scalar in scalars(item)]
    return [value]


def elementwise(function: Callable[..., Value], *values: Value) -> Value:
    """Apply a function to the scalars of arrays and records, with a scalar standing for all its like."""
    if any(isinstance(value, np.ndarray) for value in values):
        # Folding a constant may raise a floating-point flag, which NumPy would report.
        with np.errstate(all="ignore"):
            return np.frompyfunc(lambda *items: elementwise(function, *items), len(values), 1)(*map(as_array, values))
    if records := [value for value in values if isinstance(value, Record)]:
        columns = [value.fields if isinstance(value, Record) else [value] * len(records[0].fields) for value in values]
        return Record(tuple(elementwise(function, *row) for row in zip(*columns, strict=True)))
    return function(*values)


def each(operation: str, *values: Value) -> Value:
    return elementwise(lambda *items: _scalar_operation(operation, items), *values)


def _scalar_operation(operation: str, items: tuple[Value, ...]) -> Value:
    if not any(isinstance(item, str | Text) for item in items):
        return apply(operation, *items)
    if operation == "add":
        left, right = (text_parts(item) for item in items)
        joined = (*left[:-1], f"{left[-1]}{right[0]}", *right[1:])
        return joined[0] if len(joined) == 1 else Text(joined)
    if operation in ("eq", "ne", "lt", "le") and all(isinstance(item, str) for item in items):
        return apply(operation, (items[0] > items[1]) - (items[0] < items[1]), 0)
    if operation == "if" and is_number(items[0]):
        return items[1] if items[0] else items[2]
    if operation == "if":  # a Text can only be shown, and a message may give both
        then, otherwise = map(text_parts, items[1:])
        return Text(
            then
            if then == otherwise or len(then) + len(otherwise) > 8
            else (*then[:-1], f"{then[-1]} or {otherwise[0]}", *otherwise[1:])
        )
    raise NotConstantError("strings that change during a run")


def text_parts(value: str | Text) -> tuple[str | Expr, ...]:
    return value.parts if isinstance(value, Text) else (value,)


def to_text(value: Value) -> str | Text:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if is_number(value) else Text(("", value, ""))


def constant(value: Value, what: str) -> Any:
    if not is_number(value):
        raise NotConstantError(f"{what} that changes during a run")
    return value


def inclusive_range(*bounds: Value) -> Value:
    start, *steps, stop = (constant(bound, "a range") for bound in bounds)
    step = steps[0] if steps else 1
    return stack([start + k * step for k in range(math.floor((stop - start) / step + 1e-12) + 1)])


def product(left: Value, right: Value, total: Callable[[list[Expr]], Expr]) -> Value:
    """The operator *: scaling, or the product of vectors and matrices."""
    if not (isinstance(left, np.ndarray) and isinstance(right, np.ndarray)):
        return each("mul", left, right)
    if left.ndim == 2:
        return stack([product(row, right, total) for row in left])
    if right.ndim == 2:
        return stack([product(left, column, total) for column in right.T])
    return total([apply("mul", a, b) for a, b in zip(left, right, strict=True)])


def power(base: Value, exponent: Value, total: Callable[[list[Expr]], Expr]) -> Value:
    if not isinstance(base, np.ndarray):
        return each("pow", base, exponent)
    result = _diagonal([1] * len(base))
    for _ in range(int(constant(exponent, "a matrix power"))):
        result = product(result, base, total)
    return result


def _filled(value: Value, *sizes: Value) -> Value:
    shape = tuple(int(constant(size, "a size")) for size in sizes)
    return np.broadcast_to(as_array(value), shape + as_array(value).shape)


def _diagonal(items: Value) -> Value:
    matrix = np.zeros((len(items), len(items)), dtype=object)
    np.fill_diagonal(matrix, items)
    return matrix


def _linspace(first: Value, last: Value, size: Value) -> Value:
    count = int(constant(size, "a size"))
    return each("add", first, each("mul", apply("sub", last, first), stack([k / (count - 1) for k in range(count)])))


def _skew(v: Value) -> Value:
    n = each("neg", v)
    return stack([0, n[2], v[1], v[2], 0, n[0], n[1], v[0], 0], (3, 3))


def _concatenation(axis: int, *values: Value) -> Value:
    arrays = [as_array(value) for value in values]
    rank = max(2, *(array.ndim for array in arrays))
    return np.concatenate([array.reshape(array.shape + (1,) * (rank - array.ndim)) for array in arrays], axis)


def _extreme(operation: str, empty: float, *values: Value) -> Value:
    return each(operation, *values) if len(values) == 2 else fold(operation, scalars(values[0]), empty)


ARRAY_FUNCTIONS: dict[str, Any] = {
    "size": lambda array, axis=None: stack(list(array.shape)) if axis is None else array.shape[axis - 1],
    "zeros": lambda *sizes: _filled(0, *sizes),
    "ones": lambda *sizes: _filled(1, *sizes),
    "fill": _filled,
    "linspace": _linspace,
    "identity": lambda size: _diagonal(_filled(1, size)),
    "diagonal": _diagonal,
    "vector": lambda value: as_array(value).reshape(-1),
    "transpose": lambda matrix: matrix.swapaxes(0, 1),
    "outer_product": lambda a, b: each("mul", a[:, None], b[None, :]),
    "skew": _skew,
    "cross": lambda a, b: product(_skew(a), b, lambda terms: fold("add", terms, 0)),
    "promoted_cat1": lambda *values: _concatenation(0, *values),
    "promoted_cat2": lambda *values: _concatenation(1, *values),
    "product": lambda array: fold("mul", scalars(array), 1),
    "min": lambda *values: _extreme("min", math.inf, *values),
    "max": lambda *values: _extreme("max", -math.inf, *values),
}
