"""A model's algorithm sections. Each is run on symbols, and gives one equality for each variable that it assigns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from pyfmi_ctl.modelica.evaluation import statements
from pyfmi_ctl.modelica.evaluation.context import Budget, Context
from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.flat import Equality, Scalar
from pyfmi_ctl.modelica.flattening.structure import require_variable, sections
from pyfmi_ctl.modelica.instantiation.tree import Instance, Scope
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.types.expressions import Typer
from pyfmi_ctl.modelica.types.statements import StatementTyper


class Algorithm:
    def __init__(self, scope: Scope, section: nodes.Section, variables: Variables) -> None:
        self._initial, self._variables = section.initial, variables
        self._body = StatementTyper(Typer(scope), in_function=False).block(section.body)
        self._targets: dict[Scalar, Place] = {}
        self._in_when: list[Scalar] = []
        for target, place, in_when in statements.assigned_variables(self._body, variables.context(), set()):
            self._targets.setdefault(require_variable(target, place, section.initial), place)
            self._in_when += [target] * in_when

    @staticmethod
    def all_in(instances: Sequence[Instance], variables: Variables) -> Iterator[Algorithm]:
        return (Algorithm(scope, section, variables) for scope, section in sections(instances, algorithm=True))

    def mark_discrete(self) -> None:
        for variable in self._in_when:
            variable.discrete = True

    def run(self, context: Context, initial: bool) -> list[Equality]:
        if initial != self._initial:
            return []
        store = {variable: self._before(variable) for variable in self._targets}
        statements.run(self._body, replace(context, split_sums=False, assigning=True, store=store, budget=Budget()))
        return [Equality(v, store[v], place, v.type == "Real") for v, place in self._targets.items()]

    def _before(self, variable: Scalar) -> Any:
        """Section 11.1.2."""
        if not self._initial and not variable.continuous:
            return self._variables.events.pre(variable)
        return variable.default_start if variable.start is None else variable.start
