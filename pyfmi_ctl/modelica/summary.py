"""What a class says of itself, which takes no more than its own file."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.syntax.nodes import ClassDefinition, annotated

EXPERIMENT_KEYS = {"StartTime": "startTime", "StopTime": "stopTime", "Tolerance": "tolerance", "Interval": "stepSize"}


@dataclass(frozen=True)
class ModelicaClass:
    """`experiment` has the settings of the annotation that are plain numbers, by their names in FMI."""

    parts: tuple[str, ...]
    kind: str
    partial: bool
    place: Place
    description: str = ""
    has_experiment: bool = False
    experiment: dict[str, float] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return ".".join(self.parts)

    @property
    def simulable(self) -> bool:
        return self.kind in ("model", "block", "class") and not self.partial


def classes_in(stored: nodes.StoredDefinition, towards: str = "") -> list[ModelicaClass]:
    """Outer before inner. With `towards`, only the class of that full name and those around it are read."""
    return [found for definition in stored.classes for found in _with_inner(definition, stored.within, towards)]


def _with_inner(definition: ClassDefinition, within: tuple[str, ...], towards: str) -> Iterator[ModelicaClass]:
    parts = (*within, definition.name)
    if towards and not f"{towards}.".startswith(f"{'.'.join(parts)}."):
        return
    definition.read()
    experiment = annotated(definition.annotation, "experiment")
    given = {name: annotated(experiment, key) for key, name in EXPERIMENT_KEYS.items()}
    numbers = usable_experiment({name: _number(found.value) for name, found in given.items() if found})
    partial = "partial" in definition.prefixes
    yield ModelicaClass(
        parts, definition.kind, partial, definition.place, definition.description, bool(experiment), numbers
    )
    for member in definition.members.values():
        if isinstance(member, ClassDefinition):
            yield from _with_inner(member, parts, towards)


def usable_experiment(settings: dict[str, Any]) -> dict[str, float]:
    numbers = {key: float(value) for key, value in settings.items() if isinstance(value, int | float)}
    return {key: value for key, value in numbers.items() if math.isfinite(value) and (value > 0 or "Time" in key)}


def _number(expression: nodes.Expression | None) -> float:
    """A number, or a product such as 2*3600. Anything else is NaN."""
    match expression:
        case nodes.Literal(value=int() | float() as value):
            return float(value)
        case nodes.Unary(operator="-" | "+" as sign):
            return _number(expression.operand) * (-1 if sign == "-" else 1)
        case nodes.Chain() if all(operator == "*" for operator, _, _ in expression.rest):
            return math.prod(map(_number, [expression.first, *(operand for _, _, operand in expression.rest)]))
    return math.nan
