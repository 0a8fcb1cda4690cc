"""Modelica functions: each is run once on symbols, and its outputs become operations that every call shares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from pyfmi_ctl.export.frontend import tables
from pyfmi_ctl.export.frontend.arrays import Text, Value, as_array, elementwise, scalars
from pyfmi_ctl.export.frontend.expressions import Scope, evaluate
from pyfmi_ctl.export.frontend.nodes import Assignments, Check, Function, Node, Statement
from pyfmi_ctl.export.model import Assertion, Scalar
from pyfmi_ctl.export.terms import Expr, Subroutine, Symbol, Term, apply, substitute, symbols_of

_DEEPEST_CALL = 200
# Beyond this, an export would take hours.
_MOST_OPERATIONS = 2_000_000


@dataclass(frozen=True)
class _Template:
    """A function's outputs and assertions in terms of `symbols`, one for each scalar argument that may change."""

    symbols: list[Symbol]
    outputs: list[Value]
    assertions: list[Assertion]


class Functions:
    """`rates` collects the time derivatives that annotations promise, each after what it is the derivative of."""

    def __init__(self, functions: list[Function], rates: list[tuple[Expr, Expr]]) -> None:
        self._functions, self._rates = functions, rates
        self._templates: dict[Any, _Template | None] = {}

    def call(self, node: Node, arguments: list[Value], scope: Scope) -> list[Value]:
        outputs = values = self._call(node.data[0], node, arguments, scope)
        chain = list(self._functions[node.data[0]].rates)
        # As in the standard library's adaptors, which hand over a signal beside its derivatives.
        while chain and all(isinstance(scalar, Scalar) for scalar in scalars(values[0])):
            function = self._functions[index := chain.pop(0)]
            padded = arguments + [0] * (len(function.real_parameters) - len(arguments))
            values, before = self._call(index, node, padded, scope), values
            self._rates += zip(scalars(before[0]), scalars(values[0]), strict=True)
            chain = chain or list(function.rates)
        return outputs

    def _call(self, index: int, node: Node, arguments: list[Value], scope: Scope) -> list[Value]:
        function = self._functions[index]
        if function.external.startswith(tables.PREFIXES):
            return [tables.table_function(function.external, arguments, scope, node.span.place)]
        if function.external:
            raise function.span.place.unsupported(f"external functions ({function.name})")
        # Known integers, Booleans and strings decide loops and branches, so each combination has its own template.
        passed: list[Expr] = []
        signature: list[Any] = [index]
        for real, argument in zip(function.real_parameters, arguments, strict=True):
            signature.append(as_array(argument).shape)
            for scalar in scalars(argument):
                symbolic = _is_symbolic(scalar, real)
                signature.append(None if symbolic else (type(scalar), scalar))
                passed += [scalar] * symbolic
        key = tuple(signature)
        if key not in self._templates:
            if sum(template is None for template in self._templates.values()) > _DEEPEST_CALL:
                raise node.span.place.error(f"the recursion of {function.name} goes deeper than {_DEEPEST_CALL} calls.")
            self._templates[key] = None
            self._templates[key] = _trace(function, arguments, scope)
        template = self._templates[key]
        if template is None:
            raise node.span.place.unsupported(f"recursion that ends on a Real or changing argument ({function.name})")

        values = dict(zip(template.symbols, passed, strict=True))

        def bind(scalar: Value) -> Value:
            if isinstance(scalar, Text):
                return Text(tuple(map(bind, scalar.parts)))
            return scalar if isinstance(scalar, str) else substitute(scalar, values)

        for assertion in template.assertions:
            message = tuple(map(bind, assertion.message))
            scope.require(replace(assertion, violated=bind(assertion.violated), message=message))
        return [elementwise(bind, output) for output in template.outputs]


def _is_symbolic(scalar: Value, real: bool) -> bool:
    return real or isinstance(scalar, Term | Symbol)


def _trace(function: Function, arguments: list[Value], caller: Scope) -> _Template:
    symbols: list[Symbol] = []

    def stand_in(scalar: Value, real: bool) -> Value:
        if not _is_symbolic(scalar, real):
            return scalar
        symbols.append(Symbol())
        return symbols[-1]

    scope = Scope(caller.environment, [])
    for real, argument in zip(function.real_parameters, arguments, strict=True):
        scope.arguments.append(elementwise(stand_in, argument, real))
    _run(function.body, scope)
    if None in function.outputs:
        raise function.span.place.error(f"the function {function.name} leaves an output without a value.")
    outputs = [elementwise(_as_operation, scope.definitions[n]) for n in function.outputs if n is not None]
    assertions = [replace(assertion, violated=_as_operation(assertion.violated)) for assertion in scope.assertions]
    results = [*(scalar for output in outputs for scalar in scalars(output)), *(a.violated for a in assertions)]
    calls = (result.operation for result in results if isinstance(result, Term))
    if sum(call.size for call in calls if isinstance(call, Subroutine)) > _MOST_OPERATIONS:
        raise function.span.place.unsupported(
            f"{function.name}, whose loops and calls come to more than {_MOST_OPERATIONS:,} operations when written out"
        )
    return _Template(symbols, outputs, assertions)


def _as_operation(scalar: Value) -> Value:
    """One term over just the arguments that the result needs, so that the model's structure stays true."""
    if not isinstance(scalar, Term):
        return scalar
    needed = tuple(symbols_of(scalar))
    return apply(Subroutine(needed, scalar), *needed)


def _run(statements: tuple[Statement, ...], scope: Scope) -> None:
    definitions = scope.definitions
    for statement in statements:
        if isinstance(statement, Assignments):
            definitions.update([(number, evaluate(node, scope)) for number, node in statement.values])
        elif isinstance(statement, Check):
            scope.check(statement)
        else:
            carried = [None if before is None else definitions[before] for before, _, _, _ in statement.carried]
            for inner in scope.iterations(statement.domain):
                definitions.update(zip((top for _, top, _, _ in statement.carried), carried, strict=True))
                _run(statement.body, inner)
                carried = [definitions[bottom] for _, _, bottom, _ in statement.carried]
            definitions.update(zip((after for _, _, _, after in statement.carried), carried, strict=True))
