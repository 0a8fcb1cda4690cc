"""The variables that the FMU shows, as FMI classifies them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyfmi_ctl.export.structure.plan import Plan
from pyfmi_ctl.modelica.flat import Role, Scalar

_BOUND, _INTEGRATED = (Role.CONSTANT, Role.PARAMETER), (Role.STATE, Role.DERIVATIVE)


@dataclass(eq=False, slots=True)
class Port:
    """A variable of the FMU. Its value reference is its place in the list; `start` is None if it is calculated."""

    variable: Scalar
    causality: str
    variability: str
    start: Any = None

    @property
    def settable(self) -> bool:
        return self.start is not None and self.variability != "constant"


def type_of(variable: Scalar) -> str:
    """An enumeration whose literals are not known is an Integer."""
    return "Integer" if variable.type == "Enumeration" and not variable.literals else variable.type


def start_value(plan: Plan, variable: Scalar) -> Any:
    """What a variable holds when the FMU is instantiated."""
    if variable.role in _BOUND and variable.binding is not None:
        return plan.parameters.default(variable.binding) or 0
    hint = plan.hints.get(variable)
    value = plan.parameters.default(variable.start if variable.role is Role.INPUT or not hint else hint.start)
    if value is not None:
        return value
    return min(max(variable.default_start, hint.lower), hint.upper) if hint else variable.default_start


def ports(plan: Plan) -> list[Port]:
    independent = set(plan.parameters.independent)
    first_choice = {*plan.stand_ins.values(), *plan.first_rates}
    found = []
    for variable in plan.model.variables:
        is_integrated = variable.role in _INTEGRATED or variable in first_choice
        if variable.generated or (variable.protected and not is_integrated):
            continue
        variability = "continuous" if variable.continuous else "discrete"
        causality = "output" if variable.output else "local"
        tunability = "tunable" if variable in plan.tunable else "fixed"
        if variable.role is Role.CONSTANT:
            value = variable.text if variable.type == "String" else start_value(plan, variable)
            found.append(Port(variable, causality, "constant", value))
        elif variable in independent and not variable.final:
            found.append(Port(variable, "parameter", tunability, start_value(plan, variable)))
        elif variable.role is Role.PARAMETER:
            found.append(Port(variable, "calculatedParameter", tunability))
        elif variable.role is Role.INPUT:
            found.append(Port(variable, "input", variability, start_value(plan, variable)))
        else:
            start = start_value(plan, variable) if variable in plan.given_states else None
            found.append(Port(variable, causality, variability, start))
    return found
