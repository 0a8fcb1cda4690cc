"""Conversion between the units that FMUs declare."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from pyfmi_ctl.unit_spellings import modelica_spelling
from pyfmi_ctl.units import GAUGE_UNITS, Unit, parse_unit

_ATMOSPHERE = 101325.0


def conversion(
    source: str, target: str, defined: Mapping[str, Unit], is_difference: bool = False
) -> tuple[float, float] | None:
    """The factor and offset from `source` to `target`; None if either is unknown, or they differ in dimension."""
    if source == target:
        return 1.0, 0.0
    old, new = meaning(source, defined), meaning(target, defined)
    # The radian is last, and counts as dimensionless.
    if old is None or new is None or old.exponents[:-1] != new.exponents[:-1]:
        return None
    return old.factor / new.factor, 0.0 if is_difference else (old.offset - new.offset) / new.factor


def meaning(name: str, defined: Mapping[str, Unit]) -> Unit | None:
    """A name that we know comes before the FMU's definition, in which tools often leave the factor or offset out."""
    spelling, own = modelica_spelling(name), defined.get(name)
    known = parse_unit(name) or parse_unit(GAUGE_UNITS.get(spelling, spelling))
    if known and spelling in GAUGE_UNITS:
        known = replace(known, offset=_ATMOSPHERE)
    # But "C" may be a temperature, and "t" a time.
    differs = known and own and any(own.exponents[:-1]) and known.exponents[:-1] != own.exponents[:-1]
    return own if differs or known is None else known
