"""An FMU's variables as scalars, whatever its FMI version: an array becomes ``a[1]``, ``a[2]``, ..."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from operator import attrgetter
from typing import Any

from pyfmi_ctl._support.fmu_files import STAND_IN_PREFIX
from pyfmi_ctl._support.garbage import collection_paused
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.parameters import element_names
from pyfmi_ctl.core.variables import Variable
from pyfmi_ctl.fmu.archive import Archive
from pyfmi_ctl.fmu.description import is_true, optional_number

MAX_SCALARS = 2_000_000

INTEGER_LIMITS = {f"Int{bits}": (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (8, 16, 32, 64)}
INTEGER_LIMITS |= {f"UInt{bits}": (0, 2**bits - 1) for bits in (8, 16, 32, 64)}
_TYPES = {"Float32": "Real", "Float64": "Real"} | dict.fromkeys(INTEGER_LIMITS, "Integer")
_PARSERS: dict[str, Callable[[str], Any]] = {"Real": float, "Boolean": is_true, "String": str, "Binary": bytes.fromhex}
# All that `_attributes` reads of a variable.
_KIND = attrgetter(
    *("type", "declaredType", "description", "causality", "variability", "alias"),
    *("unit", "displayUnit", "relativeQuantity", "min", "max", "nominal"),
)


@dataclass(frozen=True, slots=True)
class Address:
    """Where a scalar is in the FMU. Its value is ``factor * x + offset`` if the FMU has x."""

    name: str  # in the FMU's own terms
    entry: str  # the FMU's variable, which may be an array
    reference: int
    accessor: str  # as in fmi3GetFloat64
    index: int = 0
    size: int = 1
    factor: float = 1
    offset: float = 0
    stand_in: int | None = None  # the reference of the state that the FMU integrates in its place

    @property
    def is_scaled(self) -> bool:
        return self.factor != 1 or self.offset != 0

    @property
    def known_reference(self) -> int:
        """The reference by which the FMU differentiates."""
        return self.reference if self.stand_in is None else self.stand_in

    @property
    def range(self) -> tuple[float, float]:
        """The least and the greatest value that the type can hold."""
        if self.accessor == "Float32":
            return -3.4028234663852886e38, 3.4028234663852886e38
        return INTEGER_LIMITS.get("Int32" if self.accessor == "Integer" else self.accessor, (-math.inf, math.inf))

    def outward(self, value: Any) -> Any:
        return type(value)(self.factor * value + self.offset) if self.is_scaled else value

    def inward(self, value: Any) -> Any:
        return type(value)((value - self.offset) / self.factor) if self.is_scaled else value


@dataclass(frozen=True)
class Scalars:
    """An FMU's scalars by name. `elements` lists them for each variable, and `states` names each state's derivative."""

    variables: dict[str, Variable]
    addresses: dict[str, Address]
    elements: dict[str, list[str]]
    states: dict[str, str]


@lru_cache(maxsize=64)
@collection_paused()
def scalars_of(archive: Archive, structure: tuple[tuple[int, int], ...] = ()) -> Scalars:
    """Expand an FMU's variables.

    `structure` has the references and values of the structural parameters that are set.
    """
    description = archive.description
    shown = {(unit.name, one.name): one for unit in description.unitDefinitions for one in unit.displayUnits}
    scalars, sizes = Scalars({}, {}, {}, {}), dict(structure)
    kinds: dict[Any, dict[str, Any]] = {}  # the elements of an array in FMI 2 are mostly of one
    for entry in description.modelVariables:
        if entry.type == "Clock":
            continue
        shape, count = [], 1
        if entry.shape:
            shape = [sizes.get(d.valueReference, size) for d, size in zip(entry.dimensions, entry.shape, strict=True)]
            count = math.prod(max(length, 1) for length in shape)
        if count + len(scalars.variables) > MAX_SCALARS:
            raise UsageError(f"{description.modelName} has more scalar variables than the limit of {MAX_SCALARS:,}.")
        try:
            if shape and min(shape) < 0:
                raise ValueError("a negative size")
            if (kind := _KIND(entry)) not in kinds:
                kinds[kind] = _attributes(archive, entry, shown)
            pairs = list(_scalars(archive, entry, shape, kinds[kind]))
        except ValueError as error:
            raise UsageError(
                f"The model description of {description.modelName} cannot be read: {entry.name} has {error}."
            ) from None
        scalars.elements[entry.name] = [variable.name for variable, _ in pairs]
        for variable, address in pairs:
            scalars.variables[variable.name], scalars.addresses[variable.name] = variable, address
    for derivative in (unknown.variable for unknown in description.derivatives):
        if derivative.derivative is not None:
            names = scalars.elements[derivative.derivative.name], scalars.elements[derivative.name]
            scalars.states.update(zip(*names, strict=False))
    return _with_initial_state_set(scalars) if archive.is_own else scalars


def _with_initial_state_set(scalars: Scalars) -> Scalars:
    """For an FMU of ours with dynamic state selection, name the states that it selects at the start."""
    states = {}
    for state, rate in scalars.states.items():
        first = state.removeprefix(STAND_IN_PREFIX)
        if first != state and {first, f"der({first})"} <= scalars.addresses.keys():
            scalars.addresses[first] = replace(scalars.addresses[first], stand_in=scalars.addresses[state].reference)
            states[first] = f"der({first})"
        else:
            states[state] = rate
    return replace(scalars, states=states)


def _attributes(archive: Archive, entry: Any, shown: Mapping[tuple[str, str], Any]) -> dict[str, Any]:
    """The arguments of its `Variable`s, but for the name and the start value."""

    def attribute(name: str) -> Any:
        own = getattr(entry, name)
        return getattr(entry.declaredType, name, None) if own is None else own

    type_ = _TYPES.get(entry.type, entry.type)
    unit = attribute("unit") or ""
    display = shown.get((unit, attribute("displayUnit")))
    is_difference = bool(attribute("relativeQuantity"))
    number = float if type_ == "Real" else _whole
    return {
        "description": entry.description or "",
        "type": type_,
        # An alias is another name, and not another port.
        "causality": "local" if entry.alias else entry.causality,
        "variability": "discrete" if entry.variability == "continuous" and type_ != "Real" else entry.variability,
        "unit": unit,
        "display_unit": display.name if display else unit,
        "display_factor": float(display.factor) if display else 1.0,
        "display_offset": float(display.offset) if display and not is_difference else 0.0,
        "is_difference": is_difference,
        "min": optional_number(attribute("min"), number),
        "max": optional_number(attribute("max"), number),
        "nominal": abs(optional_number(attribute("nominal")) or 0) or None,
        "_literals": {item.name: int(item.value) for item in getattr(entry.declaredType, "items", None) or ()},
        "_units": archive.units,
        "_display_units": archive.display_units.get(unit),
    }


def _scalars(
    archive: Archive, entry: Any, shape: list[int], common: Mapping[str, Any]
) -> Iterator[tuple[Variable, Address]]:
    type_, size = common["type"], math.prod(shape)
    accessor = entry.type if type_ != "Enumeration" else "Int64" if archive.version == 3 else "Integer"
    texts = archive.extras.text_starts.get(entry.name) or ([] if entry.start is None else [entry.start])
    texts = texts[0].split() if shape and texts and type_ not in ("String", "Binary") else texts
    starts = [_PARSERS.get(type_, _whole)(text) for text in texts]
    # One value stands for all. Those of an array whose size has changed are the FMU's to choose.
    starts = starts if len(starts) == size else [starts[0] if len(starts) == 1 else None] * size
    negation = (-1, int(type_ == "Boolean")) if entry.name in archive.extras.negated else (1, 0)
    for index, name in enumerate(element_names(entry.name, shape) if shape else [entry.name]):
        address = Address(name, entry.name, entry.valueReference, accessor, index, size, *negation)
        yield Variable(name=name, start=starts[index], **common), address


def _whole(text: str) -> int:
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise ValueError(f"{text!r} in place of a whole number") from None
        return int(float(text))
