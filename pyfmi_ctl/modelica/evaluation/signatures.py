"""A call as one node with several outputs. Calls that differ only in their changing scalars share a `Signature`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyfmi_ctl.modelica.evaluation.arrays import Record, Value, elements, elementwise, shaped
from pyfmi_ctl.modelica.places import ModelError
from pyfmi_ctl.modelica.terms import Opaque, Symbol, is_known
from pyfmi_ctl.modelica.types.typed import Type, type_of

if TYPE_CHECKING:
    from pyfmi_ctl.modelica.types.functions import Function

FEWEST_DATA = 4_000  # numbers. So many are no operands, but part of the signature.


@dataclass(frozen=True, eq=False, slots=True)
class Output(Opaque):
    """One scalar of a call's outputs, counted in row-major and field order."""

    signature: Signature
    position: int


class Signature:
    """A function with the sizes of its arguments, and those values that decide its loops and branches.

    `arguments` has one of `symbols` for each other scalar. `run` gives the outputs' scalars for known arguments.
    """

    def __init__(
        self, function: Function, arguments: list[Value], run: Callable[[Signature, list[Value]], list[Any]]
    ) -> None:
        self.function, self._run = function, run
        self.symbols: list[Symbol] = []
        self.kinds: list[str] = []  # of the symbols' types

        def stand_in(scalar: Any, kind: str) -> Any:
            if not _is_operand(scalar, kind):
                return scalar
            self.symbols.append(Symbol())
            self.kinds.append(kind)
            return self.symbols[-1]

        self.arguments = mapped_arguments(function, arguments, stand_in)
        self.outputs: list[Value] | None = None  # with an `Output` for each scalar
        self.template: Any = None
        self.warns = False  # whether a run has met an assertion of the level warning
        self._results: dict[tuple[Any, ...], list[Any] | ModelError] = {}

    def with_operands(self, operands: Sequence[Any]) -> list[Value]:
        if self.function.takes_only_reals:
            return list(operands)
        given = dict(zip(self.symbols, operands, strict=True))
        return [
            one if is_data(one) else elementwise(lambda x: given[x] if isinstance(x, Symbol) else x, one)
            for one in self.arguments
        ]

    def results(self, operands: tuple[Any, ...]) -> list[Any]:
        if operands not in self._results:
            try:
                self._results[operands] = self._run(self, self.with_operands(operands))
            except ModelError as error:
                self._results[operands] = error
        if isinstance(found := self._results[operands], ModelError):
            raise found
        return found


def split_arguments(function: Function, arguments: list[Value]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """What tells the signature, and the operands."""
    if function.takes_only_reals:
        return (function,), tuple(arguments)
    key: list[Any] = [function]
    operands: list[Any] = []

    def sort(scalar: Any, kind: str) -> None:
        if _is_operand(scalar, kind):
            operands.append(scalar)
            key.append(None)
        else:
            key.append(scalar)

    for formal, argument in zip(function.inputs, arguments, strict=True):
        _mapped(argument, type_of(formal), sort, key)
    return tuple(key), tuple(operands)


def mapped_arguments(function: Function, arguments: list[Value], change: Callable[[Any, str], Any]) -> list[Value]:
    """`change` gets each scalar with the kind of its type. A record loses the fields that its input does not have."""
    return [_mapped(x, type_of(formal), change, []) for formal, x in zip(function.inputs, arguments, strict=True)]


def mapped_value(value: Value, of: Type, change: Callable[[Any, str], Any]) -> Value:
    return _mapped(value, of, change, [])


def _mapped(value: Value, of: Type, change: Callable[[Any, str], Any], shapes: list[Any]) -> Value:
    if isinstance(value, np.ndarray):
        shapes.append(value.shape)
        if is_data(value):
            shapes.append(tuple(elements(value)))
            return value
        return shaped([_mapped(item, of, change, shapes) for item in elements(value)], value.shape)
    if not isinstance(value, Record):
        return change(value, of.kind)
    types = {one.name: type_of(one) for one in value.function.inputs} if value.function else of.detail.fields
    names = tuple(name for name in types if name in value.fields)
    shapes.append((value.function, names))
    return Record({name: _mapped(value.fields[name], types[name], change, shapes) for name in names}, value.function)


def is_data(value: Value) -> bool:
    is_large = isinstance(value, np.ndarray) and value.size >= FEWEST_DATA
    return is_large and set(map(type, elements(value))) <= {int, float}


def _is_operand(scalar: Any, kind: str) -> bool:
    return kind == "Real" or not is_known(scalar)
