"""Time derivatives of expressions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

from pyfmi_ctl.modelica.flat import Equation, FlatModel, Role, Scalar
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.terms import (
    Expr,
    Opaque,
    Subroutine,
    Symbol,
    Term,
    WithPartials,
    apply,
    fold,
    is_number,
    postorder,
    substitute,
    symbols_of,
)

_PARTIALS: WeakKeyDictionary[Subroutine, dict[int, Expr]] = WeakKeyDictionary()
_SMOOTH_ARGUMENTS: WeakKeyDictionary[Subroutine, set[int]] = WeakKeyDictionary()


def time_derivative(expr: Expr, model: FlatModel, place: Place) -> Any:
    """Each variable in it that has no derivative yet gets one."""

    def of_variable(variable: Any) -> Expr:
        if variable.role is Role.INPUT and variable.continuous:
            for rate in (rate for value, rate in model.rates if value is variable and isinstance(rate, Scalar)):
                return rate
            raise place.error(
                f"this needs the derivative of the input {variable.name}, which FMI does not give. "
                "Put a lag behind the input, or make its derivative the input."
            )
        return 1 if variable.role is Role.TIME else derivative_of(variable, model) if variable.continuous else 0

    order = _smooth_part(expr)
    return _differentiate(expr, order, {item: of_variable(item) for item in order if isinstance(item, Symbol)})


def derivative_of(variable: Scalar, model: FlatModel) -> Scalar:
    if variable.derivative is None:
        variable.derivative = Scalar(
            f"der({variable.name})",
            Role.DERIVATIVE,
            variable.place,
            protected=variable.protected,
            generated=variable.generated,
        )
        variable.role = Role.STATE if variable.role is Role.ALGEBRAIC else variable.role
        model.variables.append(variable.derivative)
    return variable.derivative


def ask_for_derivative(variable: Scalar, model: FlatModel) -> None:
    """With the derivative in an equation of the run, index reduction finds it, and may make the variable a state."""
    derivative = derivative_of(variable, model)
    copy = Scalar(derivative.name, Role.ALGEBRAIC, variable.place, generated=True)
    model.variables.append(copy)
    model.equations.append(Equation(apply("sub", copy, derivative), variable.place, generated=True))


def partial_derivative(expr: Expr, variable: Symbol) -> Any:
    return _differentiate(expr, postorder(expr, opaque="held"), {variable: 1})


def smooth_symbols(expr: Expr) -> list[Any]:
    """The symbols that an expression changes with, other than by jumps."""
    return [item for item in _smooth_part(expr) if isinstance(item, Symbol)]


def _smooth_part(root: Expr) -> list[Term | Symbol]:
    """What the derivative passes through, operands first. A variable in a condition needs no derivative."""
    needed: set[Any] = {root}
    order = postorder(root, opaque="held")
    for item in reversed(order):
        if item in needed and isinstance(item, Term):
            needed.update(operand for at, operand in enumerate(item.operands) if _is_smooth_in(item, at))
    return [item for item in order if item in needed]


def _differentiate(root: Expr, order: list[Term | Symbol], seeds: Mapping[Any, Expr]) -> Any:
    tangents = {symbol: seed for symbol, seed in seeds.items() if not _is_zero(seed)}
    is_still = tangents.keys().isdisjoint
    for item in order:
        if isinstance(item, Term) and not is_still(item.operands):
            inner = [
                tangents[x] if x in tangents and _is_smooth_in(item, at) else 0 for at, x in enumerate(item.operands)
            ]
            if not all(map(_is_zero, inner)) and not _is_zero(tangent := _chain_rule(item, inner)):
                tangents[item] = tangent
    return tangents.get(root, 0)


def _is_zero(expr: Expr) -> bool:
    return is_number(expr) and expr == 0


def _is_smooth_in(term: Term, position: int) -> bool:
    if isinstance(term.operation, Subroutine):
        return position in _smooth_arguments(term.operation)
    if isinstance(term.operation, Opaque):
        return term.operation.is_smooth_in(position)
    return position > 0 if term.operation == "if" else term.operation in _RULES or term.operation in ("min", "max")


def _smooth_arguments(function: Subroutine) -> set[int]:
    if function not in _SMOOTH_ARGUMENTS:
        symbols = set(smooth_symbols(function.body))
        _SMOOTH_ARGUMENTS[function] = {at for at, argument in enumerate(function.arguments) if argument in symbols}
    return _SMOOTH_ARGUMENTS[function]


def _partial(function: Subroutine, position: int) -> Expr:
    """The partial derivative in terms of the function's arguments, as an operation of its own."""
    known = _PARTIALS.setdefault(function, {})
    if position not in known:
        body = partial_derivative(function.body, function.arguments[position])
        arguments = tuple(symbols_of(body))
        known[position] = apply(Subroutine(arguments, body), *arguments) if isinstance(body, Term) else body
    return known[position]


def _chain_rule(term: Term, tangents: list[Expr]) -> Any:
    operation, operands = term.operation, term.operands
    if operation == "if":
        return apply("if", operands[0], *tangents[1:])
    if operation in ("min", "max"):
        return apply("if", apply("lt", *operands[:: 1 if operation == "min" else -1]), *tangents)
    if isinstance(operation, Subroutine):
        values = dict(zip(operation.arguments, operands, strict=True))
        partials = [0 if _is_zero(s) else substitute(_partial(operation, at), values) for at, s in enumerate(tangents)]
    elif isinstance(operation, WithPartials):
        partials = [0 if _is_zero(s) else apply(operation.partials[at], *operands[1:]) for at, s in enumerate(tangents)]
    elif isinstance(operation, Opaque):
        partials = [0 if _is_zero(s) else Term(operation.partial(at), operands) for at, s in enumerate(tangents)]
    else:
        partials = _RULES[operation](term, *operands)
    return fold("add", (apply("mul", partial, tangent) for partial, tangent in zip(partials, tangents, strict=True)), 0)


def _over(denominator: Expr, numerator: Expr = 1) -> Any:
    return apply("div", numerator, denominator)


def _square(x: Expr) -> Any:
    return apply("mul", x, x)


def _atan2_partials(_: Term, y: Expr, x: Expr) -> list[Expr]:
    size = apply("add", _square(x), _square(y))
    return [_over(size, x), _over(size, apply("neg", y))]


# The partial derivatives of each operation, from its value and its operands.
_RULES: dict[Any, Callable[..., list[Expr]]] = {
    "add": lambda _, a, b: [1, 1],
    "sub": lambda _, a, b: [1, -1],
    "neg": lambda _, a: [-1],
    "mul": lambda _, a, b: [b, a],
    "div": lambda value, a, b: [_over(b), apply("neg", _over(b, value))],
    "pow": lambda value, a, b: [
        apply("mul", b, apply("pow", a, apply("sub", b, 1))),
        apply("mul", value, apply("log", a)),
    ],
    "abs": lambda _, a: [apply("sign", a)],
    "sqrt": lambda value, a: [_over(value, 0.5)],
    "exp": lambda value, a: [value],
    "log": lambda _, a: [_over(a)],
    "log10": lambda _, a: [_over(a, 1 / math.log(10))],
    "sin": lambda _, a: [apply("cos", a)],
    "cos": lambda _, a: [apply("neg", apply("sin", a))],
    "tan": lambda value, a: [apply("add", 1, _square(value))],
    "asin": lambda _, a: [_over(apply("sqrt", apply("sub", 1, _square(a))))],
    "acos": lambda _, a: [_over(apply("sqrt", apply("sub", 1, _square(a))), -1)],
    "atan": lambda _, a: [_over(apply("add", 1, _square(a)))],
    "atan2": _atan2_partials,
    "sinh": lambda _, a: [apply("cosh", a)],
    "cosh": lambda _, a: [apply("sinh", a)],
    "tanh": lambda value, a: [apply("sub", 1, _square(value))],
}
