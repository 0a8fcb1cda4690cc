"""The built-in functions and operators, on numbers and on terms alike (sections 3.7 and 10.3 of the specification)."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyfmi_ctl.modelica import strings
from pyfmi_ctl.modelica.derivatives import derivative_of
from pyfmi_ctl.modelica.evaluation import arrays, expressions, transport
from pyfmi_ctl.modelica.evaluation.arrays import OperandError, Value, each, elements, elementwise, shaped, whole_number
from pyfmi_ctl.modelica.evaluation.context import Context, Mode
from pyfmi_ctl.modelica.flat import Assertion, Level, Role, Scalar
from pyfmi_ctl.modelica.instantiation.modifiers import FirstPosition
from pyfmi_ctl.modelica.instantiation.tree import breach
from pyfmi_ctl.modelica.terms import Expr, Term, apply, fold, is_number, substitute, symbols_of
from pyfmi_ctl.modelica.types import typed
from pyfmi_ctl.modelica.types.builtins import CLOCKED, MATHEMATICS
from pyfmi_ctl.modelica.types.typed import Operation, Type

_Rule = Callable[[Operation, Context], Value]
_LARGEST_INTEGER = 2**31 - 1
# Where nothing flows, a mix of semiLinear terms has no solution of its own. This much exchange makes it their mean.
_LEAST_FLOW = 1e-25


def _operands(node: Operation, context: Context) -> list[Value]:
    values = [expressions.evaluate(operand, context) for operand in node.operands]
    count = 0
    for value in values:
        count += value.size if isinstance(value, np.ndarray) else 0
    if count:
        context.charge(count, node.place)
    return values


def _fixed(node: typed.Node, context: Context, what: str) -> Any:
    value = expressions.evaluate(node, context.unsplit().quiet())
    return value if is_number(value) else context.variables.constants.fixed(value, node.place, what)


def _size_argument(node: typed.Node, context: Context) -> int:
    return whole_number(_fixed(node, context, "a size"), "a size")


def _on_values(function: Callable[..., Value]) -> _Rule:
    return lambda node, context: function(*_operands(node, context))


def _elementary(node: Operation, context: Context) -> Value:
    return each(node.name, *_operands(node, context))


def _rounding(operation: str, node: Operation, context: Context) -> Value:
    return context.discontinuity(operation, node.place, *_operands(node, context))


def _quotient(node: Operation, context: Context) -> Value:
    dividend, divisor = _operands(node, context)
    whole = context.discontinuity(
        "floor" if node.name == "mod" else "trunc", node.place, each("div", dividend, divisor)
    )
    return whole if node.name == "div" else each("sub", dividend, each("mul", whole, divisor))


def _whole(node: Operation, context: Context) -> Value:
    """A number as an Integer or as an enumeration value, which it must fit."""

    def checked(value: Any) -> Any:
        wrong = apply("ne", value, apply("floor", value))
        if count := len(node.type.literals):
            wrong = apply("or", wrong, apply("or", apply("lt", value, 1), apply("lt", count, value)))
        if wrong is True and context.guard is True:
            raise OperandError(f"{value} is no value of the type {node.type.with_rank(0)}")
        context.require(Assertion(wrong, ("", value, f" is no value of the type {node.type.with_rank(0)}"), node.place))
        return int(value) if wrong is False else value

    return elementwise(checked, *_operands(node, context))


def extreme(operation: str, items: list[Any], of: Type) -> Any:
    ends: tuple[Any, Any] = {
        "Real": (-sys.float_info.max, sys.float_info.max),
        "Integer": (-_LARGEST_INTEGER, _LARGEST_INTEGER),
        "Boolean": (False, True),
    }.get(of.kind, (1, len(of.literals)))
    return fold(operation, items, ends[operation == "min"])


def _extreme_element(node: Operation, context: Context) -> Value:
    return extreme(node.name[:3], elements(*_operands(node, context)), node.type)


def _sum(node: Operation, context: Context) -> Value:
    context = context if node.type.kind == "Real" else context.unsplit()
    return context.total(elements(*_operands(node, context)), node.place)


def _size(node: Operation, context: Context) -> Value:
    array, variables = node.operands[0], context.variables
    wanted = [_size_argument(node.operands[1], context) - 1] if node.operands[1:] else range(array.type.rank)
    if any(not 0 <= dimension < array.type.rank for dimension in wanted):
        raise OperandError(f"this has {array.type.rank} dimensions, and so no dimension {wanted[0] + 1}")
    if isinstance(array, typed.Reference) and not (array.steps[1:] or array.steps[0][1]):
        sizes = [variables.size(array.steps[0][0], dimension) for dimension in wanted]
    else:
        sizing = replace(context, effects=[], events=False, split_sums=False, mode=Mode.SIZES)
        shape = arrays.shape_of(expressions.evaluate(array, context if context.in_function else sizing))
        sizes = [shape[dimension] for dimension in wanted]
    return sizes[0] if node.operands[1:] else arrays.stack(sizes)


def _range(node: Operation, context: Context) -> Value:
    return arrays.inclusive_range(*(_fixed(bound, context, "a range") for bound in node.operands))


def _same_range(first: Value, *others: Value) -> Value:
    if other := next((len(other) for other in others if len(other) != len(first)), None):
        raise OperandError(f"this index has no range of its own, and its arrays have {len(first)} and {other} elements")
    return first


def _for_components(node: Operation, context: Context) -> Value:
    """A modifier's value, of which each element of an array of components takes its part."""
    value, (index, what) = (expressions.evaluate(operand, context) for operand in node.operands)
    for at, size in zip(index, value.shape, strict=False):
        if isinstance(at, FirstPosition) and at.size != size:
            raise OperandError(f"{at.array} has the size [{at.size}], but {what} [{size}]")
    return value


def _fill(node: Operation, context: Context) -> Value:
    shape = tuple(_size_argument(size, context) for size in node.operands[1:])
    return arrays.filled(expressions.evaluate(node.operands[0], context), shape)


def _linspace(node: Operation, context: Context) -> Value:
    first, last = (expressions.evaluate(end, context) for end in node.operands[:2])
    if (count := _size_argument(node.operands[2], context)) < 2:
        raise OperandError(f"linspace needs at least 2 points, and is given {count}")
    shares = shaped((k / (count - 1) for k in range(count)), arrays.checked_shape((count,)))
    return each("add", first, each("mul", apply("sub", last, first), shares))


def _reshaped(node: Operation, context: Context) -> Value:
    """scalar(), vector() and matrix(), which may drop only dimensions of the size 1."""
    array, rank = arrays.promoted(_operands(node, context)[0], 2), node.type.rank
    shape = array.shape[:2] if rank == 2 else (array.size,) * rank
    if np.prod(shape) != array.size or (rank == 1 and sum(size > 1 for size in array.shape) > 1):
        raise OperandError(f"an array of the size {list(array.shape)} is no {node.name}")
    return shaped(elements(array), shape)


def _joined(axis: int, node: Operation, context: Context) -> Value:
    return arrays.concatenated(axis, [arrays.promoted(value, node.type.rank) for value in _operands(node, context)])


def _cat(node: Operation, context: Context) -> Value:
    parts = [expressions.evaluate(operand, context) for operand in node.operands[1:]]
    return arrays.concatenated(_size_argument(node.operands[0], context) - 1, parts)


def _skew(vector: Value) -> Value:
    if len(vector) != 3:
        raise OperandError(f"a vector of 3 elements is needed, and this has {len(vector)}")
    negative = each("neg", vector)
    return shaped([0, negative[2], vector[1], vector[2], 0, negative[0], negative[1], vector[0], 0], (3, 3))


def _symmetric(matrix: Value) -> Value:
    if matrix.shape[0] != matrix.shape[1]:
        raise OperandError(f"symmetric needs a square matrix, and this has the size {list(matrix.shape)}")
    return np.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)


def _outer_product(left: Value, right: Value) -> Value:
    shape = arrays.checked_shape((len(left), len(right)))
    return shaped((apply("mul", a, b) for a in left for b in right), shape)


def _semi_linear(x: Expr, positive: Expr, negative: Expr) -> Any:
    value = apply("if", apply("le", 0, x), apply("mul", x, positive), apply("mul", x, negative))
    return (
        value
        if is_number(x) and x
        else apply("add", value, apply("mul", _LEAST_FLOW, apply("sub", positive, negative)))
    )


def _homotopy(node: Operation, context: Context) -> Value:
    if context.in_function:
        return expressions.evaluate(node.operands[0], context)
    share = context.variables.model.homotopy

    def blended(actual: Expr, simplified: Expr) -> Any:
        if context.variables.constants.is_parametric(actual):
            return actual
        blend = apply("add", apply("mul", share, actual), apply("mul", apply("sub", 1, share), simplified))
        return apply("if", apply("lt", share, 1), apply("if", apply("lt", 0, share), blend, simplified), actual)

    return elementwise(blended, *_operands(node, context))


def _string(node: Operation, context: Context) -> Value:
    value, of = expressions.evaluate(node.operands[0], context), node.operands[0].type
    digits, length, left, form = (_fixed(option, context, "an option of String") for option in node.operands[1:])
    if (form and not strings.FORMAT.fullmatch(form)) or not (0 <= digits < 1000 and length < 10_000):
        raise OperandError(f"String cannot write a number as {form or f'{length}.{digits}g'!r}")
    width = f"{'-' * left}{length}" if length > 0 else ""
    words = {"Boolean": ("false", "true")}.get(of.kind, of.literals)

    def written(item: Any) -> Any:
        if not words:
            return apply("format", item, form or width + {"Real": f".{digits}g", "Integer": "d"}.get(of.kind, "s"))
        text = apply("format", words[0], f"{width}s")
        for number, word in enumerate(words[1:], 1 + (of.kind != "Boolean")):
            text = apply("if", apply("eq", item, number), apply("format", word, f"{width}s"), text)
        return text

    return elementwise(written, value)


def _assert(node: Operation, context: Context) -> None:
    context = context.quiet().unsplit()
    is_assert = node.name == "assert"
    violated = apply("not", expressions.evaluate(node.operands[0], context)) if is_assert else True
    if violated is False:
        return
    message = expressions.evaluate(node.operands[is_assert], context.under(violated))
    ordinal = context.fixed(expressions.evaluate(node.operands[2], context)) if node.operands[2:] else 2
    if not is_number(ordinal):
        breach(node.place, "the level of an assertion should be a parameter expression.")
    for level, number in ((Level.WARNING, 1), (Level.ERROR if is_assert else Level.TERMINATE, 2)):
        if level is Level.ERROR and ordinal == number and context.mode is Mode.RUNNING:
            raise node.place.error(f"an assertion fails: {message}")
        context.require(
            Assertion(apply("and", violated, apply("eq", ordinal, number)), ("", message, ""), node.place, level)
        )


def _der(node: Operation, context: Context) -> Value:
    def derivative(expr: Any) -> Any:
        if context.mode is Mode.SIZES or context.variables.constants.is_parametric(expr):
            return 0
        if not isinstance(expr, Scalar) or expr.role in (Role.INPUT, Role.TIME):
            return Term(context.variables.operator("der", node.place), (expr,))
        return derivative_of(expr, context.variables.model) if expr.continuous else 0

    inner = replace(context, assigning=False) if context.assigning else context
    return elementwise(derivative, expressions.evaluate(node.operands[0], inner.unsplit()))


def _pre(node: Operation, context: Context) -> Value:
    operand = node.operands[0]
    if context.mode is Mode.SIZES:
        return expressions.evaluate(operand, context)
    pre = context.variables.events.pre
    if isinstance(operand, typed.Reference):
        return expressions.variables_named(operand, context, pre)
    breach(node.place, f"{node.name}() should be given a variable.")
    value = expressions.evaluate(operand, replace(context, assigning=False, events=False, split_sums=False))
    return elementwise(lambda expr: substitute(expr, {symbol: pre(symbol) for symbol in symbols_of(expr)}), value)


def _edge(node: Operation, context: Context) -> Value:
    return each("and", *_operands(node, context), each("not", _pre(node, context)))


def _sample(node: Operation, context: Context) -> Value:
    start, interval = _operands(node, context.unsplit())
    return context.mode is not Mode.SIZES and context.variables.events.sample(start, interval, node.place)


def _reinit(node: Operation, context: Context) -> None:
    if not isinstance(target := node.operands[0], typed.Reference):
        raise node.place.error("the first argument of reinit must be a state.")
    value = expressions.evaluate(node.operands[1], context)
    reinit = partial(context.variables.events.reinit, context.guard, node.place)
    elementwise(reinit, expressions.variables_named(target, context), value)


def _with_memory(node: Operation, context: Context) -> Value:
    """An operator that the back end must know by its name."""
    if node.name in CLOCKED or node.name == "sampleOnClock":  # the argument is on another clock than the guard
        context = replace(context, guard=True)
    operands = _operands(node, context.unsplit())
    if node.name == "delay":
        _check_delay(node, operands[1:], context)
    if node.name == "spatialDistribution":
        return transport.first_end(operands, context, node.place)
    operator = context.variables.operator(node.name, node.place)
    if node.name in ("interval", "firstTick"):
        return Term(operator, tuple(x for operand in operands for x in arrays.scalars(operand)))
    return elementwise(lambda *items: Term(operator, items), *operands)


def _check_delay(node: Operation, times: list[Value], context: Context) -> None:
    if not all(map(context.variables.constants.is_parametric, elements(times[-1]))):
        raise node.place.error("the last argument of delay, which bounds its history, must be a parameter expression.")
    outside = each("or", each("lt", times[0], 0), each("lt", times[-1], times[0]))
    for violated, time in zip(elements(outside), elements(times[0]), strict=False):
        context.require(Assertion(violated, ("The delay ", time, " is negative or beyond its maximum"), node.place))


def _of_connections(node: Operation, context: Context) -> Value:
    connections = context.variables.connections
    if connections is None and context.mode is Mode.SIZES and node.name.endswith("Stream"):
        return expressions.evaluate(node.operands[0], context)
    if connections is None:
        raise node.place.error(f"{node.name}() cannot decide a size, a condition or a connection.")
    return connections.operator(node, context)


def _without_events(node: Operation, context: Context) -> Value:
    return expressions.evaluate(node.operands[-1], context.quiet())


def _smooth(node: Operation, context: Context) -> Value:
    """A kink keeps its events: in an algebraic loop, they alone hold a solver to one of several solutions."""
    order = expressions.evaluate(node.operands[0], context)
    return expressions.evaluate(node.operands[-1], context if order == 0 else context.quiet())


OPERATIONS: dict[str, _Rule] = {
    **dict.fromkeys((*MATHEMATICS, "atan2", "abs", "sign", "min", "max", "neg", "not"), _elementary),
    **dict.fromkeys(("floor", "integer"), partial(_rounding, "floor")),
    "ceil": partial(_rounding, "ceil"),
    **dict.fromkeys(("div", "mod", "rem"), _quotient),
    **dict.fromkeys(("Integer", "pure"), _on_values(lambda value: value)),
    "whole": _whole,
    **dict.fromkeys(("min_element", "max_element"), _extreme_element),
    "sum": _sum,
    "product": _on_values(lambda array: fold("mul", elements(array), 1)),
    "size": _size,
    "range": _range,
    "same_range": _on_values(_same_range),
    "elements": _on_values(lambda array: arrays.stack(elements(array))),
    "for_components": _for_components,
    "fill": _fill,
    "identity": lambda node, context: arrays.diagonal(arrays.filled(1, (_size_argument(node.operands[0], context),))),
    "diagonal": _on_values(arrays.diagonal),
    "linspace": _linspace,
    **dict.fromkeys(("scalar", "vector", "matrix"), _reshaped),
    "promote": lambda node, context: arrays.promoted(_operands(node, context)[0], node.type.rank),
    "row": partial(_joined, 1),
    "rows": partial(_joined, 0),
    "cat": _cat,
    "transpose": _on_values(lambda matrix: matrix.swapaxes(0, 1)),
    "outerProduct": _on_values(_outer_product),
    "symmetric": _on_values(_symmetric),
    "skew": _on_values(_skew),
    "cross": _on_values(lambda a, b: arrays.product(_skew(a), b, lambda terms: fold("add", terms, 0))),
    "semiLinear": _on_values(partial(elementwise, _semi_linear)),
    "homotopy": _homotopy,
    "String": _string,
    **dict.fromkeys(("assert", "terminate"), _assert),
    "noEvent": _without_events,
    "smooth": _smooth,
    **{
        name: lambda node, context: getattr(context.variables.model, node.name)
        for name in ("time", "initial", "terminal")
    },
    "der": _der,
    "pre": _pre,
    "edge": _edge,
    "change": lambda node, context: each("ne", *_operands(node, context), _pre(node, context)),
    "sample": _sample,
    "reinit": _reinit,
    **dict.fromkeys((*CLOCKED, "sampleOnClock", "delay", "spatialDistribution"), _with_memory),
    **dict.fromkeys(("inStream", "actualStream", "cardinality", "rooted", "isRoot"), _of_connections),
}
