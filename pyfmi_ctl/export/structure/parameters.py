"""Parameters: which are set, which are calculated, and their values as exported."""

from __future__ import annotations

import graphlib
import math
from typing import Any

from pyfmi_ctl.core.errors import listing
from pyfmi_ctl.modelica.flat import Assertion, FlatModel, Level, Role, Scalar
from pyfmi_ctl.modelica.terms import Expr, apply, is_number, substitute, symbols_of


class Parameters:
    """Sorts a model's parameters into three kinds.

    `independent` ones have a value of their own, `dependent` ones follow from those, and `solved` ones come out
    of the initial equations: they have fixed=false, or depend on one that has.
    """

    def __init__(self, model: FlatModel) -> None:
        self.independent: list[Scalar] = []
        self.dependent: list[Scalar] = []
        self.solved: list[Scalar] = []
        self._defaults: dict[Scalar, Any] = {}
        solved: set[Scalar] = set()
        for parameter in _in_dependency_order(model.with_role(Role.PARAMETER)):
            if parameter.fixed and parameter.binding is None:
                if parameter.start is None:
                    raise parameter.place.error(
                        f"the parameter {parameter.name} has no value. Give it one in the model, or set it on export."
                    )
                parameter.binding = parameter.start
            if parameter.binding is None or not solved.isdisjoint(symbols_of(parameter.binding)):
                solved.add(parameter)
                self.solved.append(parameter)
                continue
            (self.independent if is_number(parameter.binding) else self.dependent).append(parameter)
            self._defaults[parameter] = substitute(parameter.binding, self._defaults)
            if is_number(parameter.binding):
                self._check(parameter, model)

    def _check(self, parameter: Scalar, model: FlatModel) -> None:
        value = self._defaults[parameter]
        if math.isnan(value) or (parameter.type != "Real" and abs(value) >= 2**31):
            raise parameter.place.error(f"{parameter.name} = {value} is no number that an FMU can hold.")
        # Libraries do break their own limits, and other tools let them. FMI does not, so the FMU drops such a limit.
        for name, order in (("min", 1), ("max", -1)):
            if isinstance(limit := getattr(parameter, name), int | float) and order * value < order * limit:
                beyond = apply("lt", *(parameter, limit)[::order])
                message = (f"{parameter.name} = ", parameter, f" is beyond its limit of {limit:g}")
                model.assertions.append(Assertion(beyond, message, parameter.place, Level.WARNING))
                setattr(parameter, name, None)

    def default(self, expr: Expr | None) -> Any:
        """The number that an attribute has while no parameter is changed, or None."""
        if expr is None:
            return None
        value = substitute(expr, self._defaults)
        return value if is_number(value) and not math.isnan(value) else None


def _in_dependency_order(parameters: list[Scalar]) -> list[Scalar]:
    graph = {}
    for parameter in parameters:
        value = parameter.start if parameter.binding is None and parameter.fixed else parameter.binding
        graph[parameter] = [] if value is None else symbols_of(value)
        for variable in graph[parameter]:
            if variable.role is not Role.PARAMETER:
                raise parameter.place.error(f"the parameter {parameter.name} depends on the variable {variable.name}.")
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][1:]
        raise cycle[0].place.error(f"the parameters {listing([p.name for p in cycle])} depend on each other.") from None
