"""Units as people write them above a column."""

from __future__ import annotations

import re
import unicodedata

from pyfmi_ctl.errors import UsageError
from pyfmi_ctl.input_files.columns import Column
from pyfmi_ctl.units import conversion, parse_unit
from pyfmi_ctl.variables import Variable

# Each pattern's match, in any letter case, becomes the Modelica spelling.
_SPELLINGS = {
    r"\s*/\s*": "/",
    r"(°|deg(rees?)?)\s*C\b|\bcelsius\b": "degC",
    r"(°|deg(rees?)?)\s*F\b|\bfahrenheit\b": "degF",
    r"°\s*K\b|\bkelvin\b": "K",
    r"°?\s*\b(brix|bx)\b": "Brix",
    r"°|\bdegrees?\b": "deg",
    r"\b(secs?|seconds?)\b": "s",
    r"\b(msecs?|milliseconds?)\b": "ms",
    r"\b(mins?|minutes?)\b": "min",
    r"\b(hrs?|hours?)\b": "h",
    r"\bdays?\b": "d",
    r"\^|\*\*": "",
    r"\s*[*·⋅]\s*|\s+": ".",
    "μ": "u",
    "Ω": "Ohm",
    "\N{MINUS SIGN}": "-",
    "^[-\N{EN DASH}]$": "1",
}


def modelica_spelling(label: str) -> str:
    """``m³/hr`` as ``m3/h``."""
    label = unicodedata.normalize("NFKC", label.replace("º", "°"))
    for pattern, spelling in _SPELLINGS.items():
        label = re.sub(pattern, spelling, label, flags=re.IGNORECASE)
    return label


def is_time_unit(label: str) -> bool:
    return conversion(modelica_spelling(label), "s") is not None


def column_conversion(column: Column, variable: Variable, where: str) -> tuple[float, float]:
    """The factor and offset from the column's unit to the variable's. `where` names the row that states the unit."""
    if column.unit in ("", variable.unit):
        return 1.0, 0.0
    unit = modelica_spelling(column.unit)
    if not variable.unit and unit == "1":
        return 1.0, 0.0
    if variable.unit and (found := conversion(unit, modelica_spelling(variable.unit))):
        return (found[0], 0.0) if variable.is_difference else found
    if column.unit == variable.display_unit and (variable.display_factor, variable.display_offset) != (1, 0):
        return 1 / variable.display_factor, -variable.display_offset / variable.display_factor
    if not variable.unit:
        cause = f"{variable.name} declares no unit to convert {column.unit!r} to. Leave the unit out."
    elif parse_unit(unit) is None:
        cause = f"the unit {column.unit!r} is unknown. {variable.name} is in {variable.unit}."
    else:
        cause = f"the unit {column.unit!r} cannot be converted to {variable.unit}, the unit of {variable.name}."
    raise UsageError(f"{where}, column {column.header!r}: {cause}")
