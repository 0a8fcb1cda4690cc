"""Units as people write them above a column."""

from __future__ import annotations

import re
from itertools import product

from pyfmi_ctl.errors import UsageError
from pyfmi_ctl.input_files.columns import Column
from pyfmi_ctl.unit_spellings import modelica_spelling
from pyfmi_ctl.units import AMBIGUOUS_UNITS, GAUGE_UNITS, conversion, parse_unit
from pyfmi_ctl.variables import Variable


def is_time_unit(label: str) -> bool:
    return conversion(modelica_spelling(label), "s") is not None


def label_conversion(source: str, target: str) -> tuple[float, float] | None:
    """As `units.conversion`, for units as people write them, and for gauge pressures."""
    old, new = modelica_spelling(source), modelica_spelling(target)
    if old == new:
        return 1.0, 0.0
    absolute_old, absolute_new = GAUGE_UNITS.get(old, old), GAUGE_UNITS.get(new, new)
    found = None if _ambiguity(old) else conversion(absolute_old, absolute_new)
    atmospheres = (old in GAUGE_UNITS) - (new in GAUGE_UNITS)
    if found and atmospheres and (atmosphere := conversion("atm", absolute_new)):
        return found[0], atmospheres * atmosphere[0]
    return found


def _ambiguity(unit: str) -> str:
    """Why a unit has no one meaning; empty if it has."""
    causes = (cause for pattern, cause in AMBIGUOUS_UNITS.items() if re.search(rf"\b({pattern})\b", unit, re.I))
    return next(causes, "")


def _readings_in_any_case(label: str, target: str) -> dict[tuple[float, float], str]:
    """The conversions of a label such as ``KG/H``, whose letter case was lost, each with a spelling that gives it."""
    pieces = re.split("([A-Za-z]+)", modelica_spelling(label))
    words = pieces[1::2]
    has_lost_case = label.isupper() or label.islower() or re.search(r"\bK[A-Za-z]", label)
    if not has_lost_case or len(words) > 5 or any(len(word) > 5 for word in words):
        return {}
    choices = [[piece] for piece in pieces]
    for place, word in enumerate(words):
        spellings = map("".join, product(*zip(word.lower(), word.upper(), strict=True)))
        choices[2 * place + 1] = [spelling for spelling in spellings if parse_unit(spelling)]
    units = map("".join, product(*choices))
    return {found: unit for unit in units if (found := label_conversion(unit, target))}


def column_conversion(column: Column, variable: Variable, where: str) -> tuple[float, float]:
    """The factor and offset from the column's unit to the variable's. `where` names the row that states the unit."""
    if column.unit in ("", variable.unit):
        return 1.0, 0.0
    unit = modelica_spelling(column.unit)
    if not variable.unit and unit == "1":
        return 1.0, 0.0
    found = label_conversion(column.unit, variable.unit)
    is_displayed = column.unit == variable.display_unit and (variable.display_factor, variable.display_offset) != (1, 0)
    if is_displayed and not found:
        return 1 / variable.display_factor, -variable.display_offset / variable.display_factor
    readings = {found: unit} if found else _readings_in_any_case(column.unit, variable.unit)
    if len(readings) == 1:
        ((factor, offset),) = readings
        return factor, 0.0 if variable.is_difference else offset
    if not variable.unit:
        cause = f"{variable.name} declares no unit to convert {column.unit!r} to. Leave the unit out."
    elif readings:
        cause = f"the unit {column.unit!r} may be {' or '.join(readings.values())}. Write it in the right letter case."
    elif reason := _ambiguity(unit):
        cause = f"the unit {column.unit!r} is ambiguous: {reason}. Give {variable.name} in {variable.unit}."
    elif unit not in GAUGE_UNITS and GAUGE_UNITS.keys() & re.findall("[A-Za-z]+", unit):
        cause = f"a gauge pressure cannot be part of a unit, as in {column.unit!r}. Write bar, psi or kPa in it."
    elif parse_unit(GAUGE_UNITS.get(unit, unit)) is None:
        cause = f"the unit {column.unit!r} is unknown. {variable.name} is in {variable.unit}."
    else:
        cause = f"the unit {column.unit!r} cannot be converted to {variable.unit}, the unit of {variable.name}."
    raise UsageError(f"{where}, {column.label}: {cause}")
