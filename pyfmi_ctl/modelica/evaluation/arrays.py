"""Values: scalar expressions, records of values, and NumPy arrays of either."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from pyfmi_ctl.modelica import limits
from pyfmi_ctl.modelica.terms import Expr, apply, is_number

# A scalar expression, a str, a Record, an external object, or an object array of those.
Value = Any
Shape = tuple[int, ...]
Total = Callable[[list[Expr]], Expr]
_LARGEST_WHOLE = 2**63


@dataclass(frozen=True, eq=False, slots=True)
class Record:
    """With a `function`, it is that function as an argument, and the fields are the inputs that it has been given."""

    fields: dict[str, Value]
    function: Any = None


_COMPOUNDS = (np.ndarray, Record)


class OperandError(Exception):
    """Values that an operation cannot take. Whoever knows the place makes the message."""


class NotConstantError(OperandError):
    """A size, a range or a string depends on something that changes at run time."""


class TooLargeError(OperandError):
    pass


def shape_of(value: Value) -> Shape:
    return value.shape if isinstance(value, np.ndarray) else ()


def checked_shape(shape: Shape) -> Shape:
    if any(size < 0 for size in shape):
        raise OperandError(f"a size cannot be negative, and this is {list(shape)}")
    if len(shape) > limits.DIMENSIONS:
        raise TooLargeError(f"this has more than the limit of {limits.DIMENSIONS} dimensions")
    if math.prod(max(size, 1) for size in shape) > limits.SCALARS:
        raise TooLargeError(f"an array of the size {list(shape)} is beyond the limit of {limits.SCALARS:,} elements")
    return shape


def shaped(items: Iterable[Value], shape: Shape) -> Value:
    """An array of these elements in row-major order, or the one element if there is no dimension."""
    if not shape:
        return next(iter(items))
    return np.fromiter(items, dtype=object, count=math.prod(shape)).reshape(shape)


def as_array(value: Value) -> np.ndarray[Any, Any]:
    return value if isinstance(value, np.ndarray) else shaped([value], (1,)).reshape(())


def elements(value: Value) -> list[Any]:
    return value.ravel().tolist() if isinstance(value, np.ndarray) else [value]


def stack(items: Sequence[Value], rank: int = 1) -> Value:
    """An array with one more dimension than its items. `rank` matters only if there are none."""
    if not items:
        return np.empty((0,) * rank, dtype=object)
    inner = shape_of(items[0])
    if not inner:
        return shaped(items, (len(items),))
    if other := next((item.shape for item in items if item.shape != inner), None):
        raise OperandError(f"the parts of this array differ in size: {list(inner)} and {list(other)}")
    checked_shape((len(items), *inner))
    return np.stack(items)


def filled(value: Value, shape: Shape) -> Value:
    whole = checked_shape(shape + shape_of(value))
    return np.broadcast_to(as_array(value), whole) if whole else value


def scalars(value: Value) -> list[Any]:
    """Every scalar of a value, in row-major and field order."""
    if isinstance(value, np.ndarray):
        items = elements(value)
        return [x for item in items for x in scalars(item)] if items and isinstance(items[0], Record) else items
    if isinstance(value, Record):
        return [scalar for item in value.fields.values() for scalar in scalars(item)]
    return [value]


def same_size(one: Shape, other: Shape) -> bool:
    """The sizes of an empty array need not all be known."""
    return one == other or (len(one) == len(other) and 0 in one and 0 in other)


def elementwise(function: Callable[..., Value], *values: Value) -> Value:
    """Apply a function to the scalars of arrays and records, with a scalar standing for all its like."""
    if len(values) == 1 and not isinstance(values[0], _COMPOUNDS):
        return function(values[0])
    for value in values:
        if isinstance(value, np.ndarray):
            return _over_arrays(function, values, value.shape)
    for value in values:
        if isinstance(value, Record):
            records = [one for one in values if isinstance(one, Record)]
            names = [name for name in value.fields if all(name in record.fields for record in records)]
            columns = {name: [x.fields[name] if isinstance(x, Record) else x for x in values] for name in names}
            return Record({name: elementwise(function, *column) for name, column in columns.items()}, value.function)
    return function(*values)


def _over_arrays(function: Callable[..., Value], values: Sequence[Value], shape: Shape) -> Value:
    columns: list[Iterable[Value]] = []
    nested = False
    for value in values:
        if isinstance(value, np.ndarray) and not same_size(value.shape, shape):
            raise OperandError(f"the sizes {list(shape)} and {list(value.shape)} do not match")
        items = elements(value)
        nested |= bool(items) and isinstance(items[0], Record)
        columns.append(items if isinstance(value, np.ndarray) else repeat(value))
    return shaped(map((lambda *items: elementwise(function, *items)) if nested else function, *columns), shape)


def each(operation: str, *values: Value) -> Value:
    for value in values:
        if isinstance(value, _COMPOUNDS):
            return elementwise(partial(apply, operation), *values)
    return apply(operation, *values)


def bounded(scalar: Value) -> Value:
    """Python's whole numbers and strings would grow until the memory is full."""
    if type(scalar) is int and abs(scalar) > _LARGEST_WHOLE:
        return apply("div", scalar, 1)
    if type(scalar) is str and len(scalar) > limits.STRING_LENGTH:
        raise TooLargeError(f"this string is longer than the limit of {limits.STRING_LENGTH:,} characters")
    return scalar


def copied(value: Value) -> Value:
    """A value that shares no array with another, so that its elements can be assigned."""
    if isinstance(value, Record):
        return Record({name: copied(item) for name, item in value.fields.items()}, value.function)
    if isinstance(value, np.ndarray):
        has_records = value.size and isinstance(value.flat[0], Record)
        return shaped(map(copied, elements(value)), value.shape) if has_records else value.copy()
    return value


def constant(value: Value, what: str) -> Any:
    if not is_number(value):
        raise NotConstantError(f"{what} must be known at export, and this one changes during a run")
    return value


def whole_number(value: Value, what: str) -> int:
    number = constant(value, what)
    if not math.isfinite(number) or number != int(number):
        raise OperandError(f"{what} must be a whole number, and this is {number}")
    return int(number)


def inclusive_range(*bounds: Value) -> Value:
    start, *steps, stop = (constant(bound, "a range") for bound in bounds)
    step = steps[0] if steps else 1
    if isinstance(start, bool):
        return stack([value for value in (False, True) if start <= value <= stop])
    if not step or not math.isfinite(span := (stop - start) / step):
        raise OperandError(f"the range {':'.join(map(str, bounds))} has no end")
    shape = checked_shape((max(math.floor(span + 1e-12) + 1, 0),))
    return shaped((start + k * step for k in range(shape[0])), shape)


def product(left: Value, right: Value, total: Total) -> Value:
    """That of vectors and matrices."""
    if left.shape[-1] != right.shape[0]:
        raise OperandError(f"arrays of the sizes {list(left.shape)} and {list(right.shape)} cannot be multiplied")
    shape = checked_shape(left.shape[:-1] + right.shape[1:])
    if math.prod(shape) * right.shape[0] > 4 * limits.SCALARS:
        raise TooLargeError(f"this product has more than {4 * limits.SCALARS:,} terms")
    rows = left.tolist() if left.ndim == 2 else [left.tolist()]
    columns = right.T.tolist() if right.ndim == 2 else [right.tolist()]
    pairs = (zip(row, column, strict=True) for row in rows for column in columns)
    return shaped((bounded(total([apply("mul", a, b) for a, b in factors])) for factors in pairs), shape)


def power(base: Value, exponent: Value, total: Total) -> Value:
    count = whole_number(exponent, "the power of a matrix")
    if count < 0 or base.shape[0] != base.shape[1]:
        raise OperandError("only a square matrix has a power, and only of zero or more")
    result = diagonal(filled(1, base.shape[:1]))
    for bit in f"{count:b}":
        result = product(result, result, total)
        result = product(result, base, total) if bit == "1" else result
    return result


def diagonal(items: Value) -> Value:
    matrix = np.zeros(checked_shape((len(items), len(items))), dtype=object)
    np.fill_diagonal(matrix, items)
    return matrix


def promoted(value: Value, rank: int) -> Value:
    array = as_array(value)
    return array.reshape(array.shape + (1,) * (rank - array.ndim))


def concatenated(axis: int, arrays: Sequence[Value]) -> Value:
    if not 0 <= axis < arrays[0].ndim:
        raise OperandError(f"arrays with {arrays[0].ndim} dimensions cannot be joined along dimension {axis + 1}")
    arrays = [array for array in arrays if array.shape[axis]] or arrays[:1]
    if len({array.shape[:axis] + array.shape[axis + 1 :] for array in arrays}) > 1:
        sizes = " and ".join(dict.fromkeys(str(list(array.shape)) for array in arrays))
        raise OperandError(f"arrays of the sizes {sizes} cannot be joined along dimension {axis + 1}")
    checked_shape((sum(array.size for array in arrays),))
    return np.concatenate(arrays, axis)
