"""The variables that the FMU shows, as FMI classifies them, and what depends on what."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pyfmi_ctl.export.structure.plan import Plan
from pyfmi_ctl.export.structure.schedule import Step, pairs_in_order
from pyfmi_ctl.modelica.flat import Role, Scalar


@dataclass(frozen=True, eq=False)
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
    if variable.role in (Role.CONSTANT, Role.PARAMETER) and variable.binding is not None:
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
        is_integrated = variable.role in (Role.STATE, Role.DERIVATIVE) or variable in first_choice
        if variable.generated or (variable.protected and not is_integrated):
            continue
        variability = "continuous" if variable.continuous else "discrete"
        causality = "output" if variable.output else "local"
        if variable.role is Role.CONSTANT:
            value = variable.text if variable.type == "String" else start_value(plan, variable)
            found.append(Port(variable, "local", "constant", value))
        elif variable in independent and not variable.final:
            found.append(Port(variable, "parameter", "fixed", start_value(plan, variable)))
        elif variable.role is Role.PARAMETER:
            found.append(Port(variable, "calculatedParameter", "fixed"))
        elif variable.role is Role.INPUT:
            found.append(Port(variable, "input", variability, start_value(plan, variable)))
        else:
            start = start_value(plan, variable) if variable in plan.given_states else None
            found.append(Port(variable, causality, variability, start))
    return found


class Dependencies:
    """Which of some known variables each variable depends on, through a program."""

    def __init__(self, plan: Plan, steps: Iterable[Step], knowns: list[Scalar]) -> None:
        self._plan = plan
        self._knowns = knowns
        self._masks = {known: 1 << bit for bit, known in enumerate(knowns)}
        for block in pairs_in_order(steps):
            mask = 0
            unknowns = {unknown for _, unknown in block}
            for row, _ in block:
                for argument in row.arguments:
                    mask |= 0 if argument in unknowns else self._masks.get(argument, 0)
            self._masks.update(dict.fromkeys(unknowns, mask))

    def of(self, variable: Scalar, most: int) -> list[Scalar] | None:
        """The known variables that one depends on, or None if they are more than `most`."""
        mask = self._masks.get(self._plan.aliases.resolve(variable)[0], 0)
        if mask.bit_count() > most:
            return None
        return [known for known, bit in zip(self._knowns, reversed(f"{mask:b}"), strict=False) if bit == "1"]
