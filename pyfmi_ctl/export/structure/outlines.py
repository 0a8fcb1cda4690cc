"""An expression taken apart into its operations, its variables and its numbers."""

from __future__ import annotations

from collections.abc import Container
from typing import Any, NamedTuple

from pyfmi_ctl.modelica.derivatives import partial_derivative, smooth_symbols
from pyfmi_ctl.modelica.terms import Expr, Symbol, Term, is_number

VARIABLE, NUMBER = "variable", "number"


class Form:
    """Operations without their leaves, as straight-line code.

    A step is `VARIABLE` or `NUMBER` for the next of those, a float, or an operation with the steps of its operands.
    """

    def __init__(self, prefix: tuple[Any, ...]) -> None:
        self.steps: list[Any] = []
        step_of: dict[int, int] = {}  # for the terms and variables, by the order in which they were met
        unfinished: list[tuple[int, int, list[Any]]] = []
        tokens, met = iter(prefix), 0
        for token in tokens:
            if isinstance(token, int):
                done = step_of[token]
            elif token is NUMBER or isinstance(token, tuple):
                done = self._added(token if token is NUMBER else token[0])
            elif token is VARIABLE:
                step_of[met] = done = self._added(token)
                met += 1
            else:
                unfinished.append((met, next(tokens), [token]))
                met += 1
                done = -1
            while unfinished:
                term, arity, step = unfinished[-1]
                step += [done] * (done >= 0)
                if len(step) <= arity:
                    break
                step_of[term] = done = self._added(tuple(step))
                unfinished.pop()
        operations = [step for step in self.steps if isinstance(step, tuple)]
        self.holds_relations = any(step[0] == "held" for step in operations)
        self.repeats_first_leaf = sum(step[1:].count(0) for step in operations) > 1

    def _added(self, step: Any) -> int:
        self.steps.append(step)
        return len(self.steps) - 1


class Outline(NamedTuple):
    form: Form
    variables: tuple[Any, ...]
    numbers: tuple[float, ...]


class Outlines(dict[Term, Outline]):
    """Takes each expression apart once. Those that differ only in their leaves get the same `Form`."""

    def __init__(self) -> None:
        self._forms: dict[tuple[Any, ...], Form] = {}
        self._smooth: dict[Form, list[int]] = {}
        self._constant_partials: dict[tuple[Form, tuple[float, ...], int], Expr] = {}

    def of(self, root: Expr) -> Outline:
        return self[root] if isinstance(root, Term) else self._taken_apart(root)

    def smooth_symbols(self, root: Expr) -> list[Any]:
        """The symbols that an expression changes with, other than by jumps."""
        variables = self.of(root).variables
        return [variables[at] for at in self._smooth_positions(root)]

    def gradient(self, root: Expr, wanted: Container[Any]) -> dict[Any, Expr]:
        """The partial derivatives by those of its smooth symbols that are wanted."""
        form, variables, numbers = self.of(root)
        partials = {}
        for at in (at for at in self._smooth_positions(root) if variables[at] in wanted):
            if (partial := self._constant_partials.get((form, numbers, at))) is None:
                partial = partial_derivative(root, variables[at])
                if is_number(partial):
                    self._constant_partials[form, numbers, at] = partial
            partials[variables[at]] = partial
        return partials

    def _smooth_positions(self, root: Expr) -> list[int]:
        form, variables, _ = self.of(root)
        if form not in self._smooth:
            position = {variable: at for at, variable in enumerate(variables)}
            self._smooth[form] = [position[symbol] for symbol in smooth_symbols(root)]
        return self._smooth[form]

    def __missing__(self, root: Term) -> Outline:
        outline = self[root] = self._taken_apart(root)
        return outline

    def _taken_apart(self, root: Expr) -> Outline:
        """This runs for every equation, so it only lists the parts in prefix order, and repeats by their number."""
        prefix: list[Any] = []
        variables: list[Symbol] = []
        numbers: list[float] = []
        met: dict[Any, int] = {}
        stack: list[Any] = [root]
        while stack:
            item = stack.pop()
            if item in met:
                prefix.append(met[item])
            elif type(item) is Term:
                met[item] = len(met)
                operation, operands = item.operation, item.operands
                prefix += operation, len(operands)
                if operation == "pow" and isinstance(operands[1], int | float):  # a known exponent gives quicker code
                    stack += (float(operands[1]),), operands[0]
                else:
                    stack += operands[::-1]
            elif isinstance(item, Symbol):
                met[item] = len(met)
                prefix.append(VARIABLE)
                variables.append(item)
            elif type(item) is tuple:
                prefix.append(item)
            else:
                prefix.append(NUMBER)
                numbers.append(float(item))
        if (form := self._forms.get(key := tuple(prefix))) is None:
            form = self._forms[key] = Form(key)
        return Outline(form, tuple(variables), tuple(numbers))
