"""inStream() and actualStream(), after chapter 15 of the Modelica specification.

rumoca expands them itself, except in arrays of components, where it gives up. For such a model they pass through it
disguised as smooth(), and are expanded here.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import Any

from pyfmi_ctl.export.model import Scalar
from pyfmi_ctl.export.terms import Expr, apply, fold
from pyfmi_ctl.export.tokens import tokenize

# A mix counts each flow as at least this share of its nominal value, so that it is defined when nothing flows.
_LEAST_FLOW = 1e-7


def disguise_stream_operators(text: str) -> str:
    """Every position in the text stays as it is, so the original tells which smooth() is which."""
    tokens = tokenize(text)
    for token, bracket in itertools.pairwise(tokens):
        if token.text in ("inStream", "actualStream") and bracket.text == "(":
            end = bracket.offset + 1
            text = text[: token.offset] + "smooth(0,".ljust(end - token.offset) + text[end:]
    return text


class Streams:
    """`connection_sets` holds the flow variables of each set, with 1 for an inside and -1 for an outside connector."""

    def __init__(self, variables: Iterable[Scalar], connection_sets: list[list[tuple[str, int]]]) -> None:
        self._variables = {variable.name: variable for variable in variables}
        self._flows = {_connector(name): name for members in connection_sets for name, _ in members}
        self._peers = {
            _connector(name): [peer for peer in members if peer != (name, sign)]
            for members in connection_sets
            for name, sign in members
            if sign > 0
        }

    def in_stream(self, variable: Scalar) -> Any:
        connector = _connector(variable.name)
        values, weights = [], []
        for name, sign in self._peers.get(connector, ()):
            flow = self._variables[name]
            value = self._variables[_connector(name) + variable.name[len(connector) :]]
            values.append(value if sign > 0 else self.in_stream(value))
            weights.append(apply("max", apply("mul", -sign, flow), apply("mul", _LEAST_FLOW, flow.nominal or 1)))
        if len(values) < 2:
            return values[0] if values else variable
        mixed = fold("add", (apply("mul", weight, value) for weight, value in zip(weights, values, strict=True)), 0)
        return apply("div", mixed, fold("add", weights, 0))

    def actual_stream(self, variable: Scalar, is_less: Callable[[Expr, Expr], Expr]) -> Any:
        flow = self._flows.get(_connector(variable.name))
        return (
            variable
            if flow is None
            else apply("if", is_less(0, self._variables[flow]), self.in_stream(variable), variable)
        )


def _connector(name: str) -> str:
    return name.rpartition(".")[0]
