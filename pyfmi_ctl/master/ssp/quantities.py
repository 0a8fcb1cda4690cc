"""The type and unit of a connector or a parameter, and the conversion from one to another."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from pyfmi_ctl.fmu.plant import Plant, _literals
from pyfmi_ctl.fmu.unit_conversion import meaning
from pyfmi_ctl.master.ssp.nodes import Node, by_name
from pyfmi_ctl.master.ssp.vocabulary import TYPES
from pyfmi_ctl.units import BASE_UNITS, Unit

# Tools round the factors of their units.
_SAME_UNIT = 1e-3


@dataclass(frozen=True, slots=True)
class Quantity:
    """An empty type or unit is not stated. `meaning` is that of the unit, and `literals` those of an enumeration."""

    type: str = ""
    unit: str = ""
    meaning: Unit | None = None
    is_difference: bool = False
    literals: Mapping[str, int] = field(default_factory=dict)

    def fits(self, other: Quantity) -> bool:
        return len({self.type, other.type} - {""}) < 2 or {self.type, other.type} == {"Integer", "Enumeration"}

    def conversion_to(self, target: Quantity) -> tuple[float, float] | None:
        """The factor and offset; None if a unit is unknown, or the two differ in dimension."""
        old, new = self.meaning, target.meaning
        if not (self.unit and target.unit) or self.unit == target.unit:
            return 1.0, 0.0
        # The radian is last, and counts as dimensionless.
        if old is None or new is None or old.exponents[:-1] != new.exponents[:-1]:
            return None
        is_difference = self.is_difference or target.is_difference
        return old.factor / new.factor, 0.0 if is_difference else (old.offset - new.offset) / new.factor


def quantity_in(plant: Plant, name: str) -> Quantity:
    variable = plant.variables[name]
    unit = meaning(variable.unit, plant._archive.units) if variable.unit else None
    return Quantity(variable.type, variable.unit, unit, variable.is_difference, _literals(plant, name))


class Definitions:
    """The units and enumerations of one description or parameter set, which hold in it alone."""

    def __init__(self, root: Node, notes: list[str]) -> None:
        self._file, self._notes = root.file, notes
        self._units = {name: _unit(node) for name, node in by_name(root.listed("Units")).items()}
        self._enumerations = {
            name: {item: one.value("value", "Int64") for item, one in by_name(node.children("Item")).items()}
            for name, node in by_name(root.listed("Enumerations")).items()
        }

    def quantity(self, typed: Node | None) -> Quantity:
        """Of an element such as Real."""
        if typed is None:
            return Quantity()
        name = typed.name("unit", "")
        stated = self._units.get(name)
        # Some tools write [mm], and define no such unit.
        unit = meaning(name if stated else name.strip("[]"), self._units) if name else None
        if stated and unit and stated.factor != 1 and not math.isclose(stated.factor, unit.factor, rel_tol=_SAME_UNIT):
            self._notes.append(
                f"{self._file.label} gives the unit {name} the factor {stated.factor:g}. "
                f"The usual one is used, which is {unit.factor:g}."
            )
        return Quantity(TYPES[typed.tag], name, unit, literals=self._enumerations.get(typed.text("name", ""), {}))


def _unit(node: Node) -> Unit:
    base = node.optional("BaseUnit")
    if base is None:
        return Unit()
    if not (factor := base.value("factor", "Real", "1")):
        raise base.error(f"the unit {node.name()} has the factor 0.")
    exponents = tuple(base.value(symbol, "Integer", "0") for symbol in BASE_UNITS)
    return Unit(exponents, factor, base.value("offset", "Real", "0"))
