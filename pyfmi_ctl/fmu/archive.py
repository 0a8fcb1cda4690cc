"""An FMU file, unpacked once into the cache, and its model description."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from pyfmi_ctl._support.archives import opened_zip, parts_of, unpack
from pyfmi_ctl._support.cache import cached, discard
from pyfmi_ctl._support.files import os_reason
from pyfmi_ctl._support.fmu_files import DESCRIPTION
from pyfmi_ctl._support.garbage import collection_paused
from pyfmi_ctl.core.errors import UsageError, listing
from pyfmi_ctl.core.unit_symbols import BASE_UNITS, Unit
from pyfmi_ctl.fmu.description import Extras, is_own, read_description

_KEPT = 64


class DefaultExperiment(NamedTuple):
    """The settings that an FMU proposes for a run. Each is finite, or None if the FMU states none."""

    start_time: float | None
    stop_time: float | None
    step_size: float | None
    tolerance: float | None


@dataclass(frozen=True, eq=False)
class Archive:
    """An unpacked FMU. `description` is FMPy's model description, and `entries` holds its variables by name."""

    folder: Path
    description: Any
    extras: Extras

    def __post_init__(self) -> None:
        if self.is_from("OpenModelica") and (interface := self.description.modelExchange) is not None:
            interface.canGetAndSetFMUstate = False  # if it claims to, it still refuses between events

    def __reduce__(self) -> tuple[Any, ...]:
        return _read, (self.folder, str(self.folder))

    @cached_property
    def entries(self) -> dict[str, Any]:
        return {entry.name: entry for entry in self.description.modelVariables}

    @cached_property
    def units(self) -> dict[str, Unit]:
        """The units that the FMU defines by base units."""
        bases = ((unit.name, unit.baseUnit) for unit in self.description.unitDefinitions if unit.baseUnit)
        return {
            name: Unit(tuple(getattr(base, symbol) for symbol in BASE_UNITS), base.factor, base.offset)
            for name, base in bases
            if base.factor
        }

    @cached_property
    def display_units(self) -> dict[str, dict[str, tuple[float, float]]]:
        """For each unit, the factor and offset that lead to each of its display units."""
        return {
            unit.name: {one.name: (float(one.factor), float(one.offset)) for one in unit.displayUnits if one.factor}
            for unit in self.description.unitDefinitions
        }

    @cached_property
    def default_experiment(self) -> DefaultExperiment:
        keys = ("startTime", "stopTime", "stepSize", "tolerance")
        stated = (getattr(self.description.defaultExperiment, key, None) for key in keys)
        return DefaultExperiment(*(None if value is None else float(value) for value in stated))

    @property
    def is_own(self) -> bool:
        """Whether our own exporter has made it."""
        return is_own(self.description.generationTool)

    @property
    def version(self) -> int:
        return int(self.description.fmiMajorVersion)

    @property
    def fixed_step(self) -> float | None:
        """The fixed internal step of its Co-Simulation, or None if it declares none."""
        step = float(getattr(self.description.coSimulation, "fixedInternalStepSize", None) or 0)
        return step if 0 < step < math.inf else None

    @property
    def platforms(self) -> list[str]:
        folders = (self.folder / "binaries").glob("*")
        return sorted(folder.name for folder in folders if any(file.is_file() for file in folder.rglob("*")))

    def is_from(self, tool: str) -> bool:
        return str(self.description.generationTool or "").startswith(tool)

    def interface(self, model_exchange: bool) -> Any:
        return self.description.modelExchange if model_exchange else self.description.coSimulation


def open_archive(file: Path, label: str = "") -> Archive:
    """Unpack an FMU into the cache, and read its description. Messages call it `label`, or else by its path."""
    label = label or str(file)
    try:
        with file.open("rb") as stream:
            key = hashlib.file_digest(stream, "sha256").hexdigest()[:32]
    except OSError as error:
        raise UsageError(f"Cannot read {label}: {os_reason(error)}.") from error

    def make(target: Path) -> None:
        with opened_zip(file, "FMU", label) as archive:
            names = ["/".join(parts_of(entry)) for entry in archive.infolist()]
            if DESCRIPTION not in names:
                raise UsageError(f"{label} is no FMU: it has no {DESCRIPTION}, only {listing(names, 4) or 'nothing'}.")
            unpack(archive, target.parent)

    folder = cached("unpacked", key, DESCRIPTION, make).parent
    try:
        return _read(folder, label)
    except UsageError:
        discard(folder)  # or what is refused would fill the cache
        raise


_archives: dict[Path, Archive] = {}


@collection_paused()
def _read(folder: Path, label: str) -> Archive:
    archive = _archives.pop(folder, None) or Archive(folder, *read_description(folder, label))
    _archives[folder] = archive
    for oldest in list(_archives)[:-_KEPT]:
        _archives.pop(oldest, None)
    return archive
