"""An FMU file, unpacked once into the cache, and its model description."""

from __future__ import annotations

import hashlib
import zipfile
import zlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import fmpy
from lxml import etree

from pyfmi_ctl.cache import cached
from pyfmi_ctl.errors import UsageError, listing
from pyfmi_ctl.variables import Variable

_DESCRIPTION = "modelDescription.xml"
_PARSERS: dict[str, Any] = {"Real": float, "Boolean": lambda text: text.strip() in ("true", "1"), "String": str}


@dataclass(frozen=True, eq=False)
class Archive:
    """`description` is FMPy's; `entries` holds its variables by name, and `variables` ours."""

    folder: Path
    description: Any
    entries: dict[str, Any]
    variables: tuple[Variable, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _read, (self.folder,)

    def literals(self, name: str) -> list[str]:
        """The names of an enumeration's values, if they count from 1."""
        items = getattr(self.entries[name].declaredType, "items", None) or []
        counted = [int(item.value) for item in items] == list(range(1, len(items) + 1))
        return [item.name for item in items] if counted else []

    def is_structural(self, name: str) -> bool:
        return self.entries[name].variability == "constant" and name in self._marked_structural

    @cached_property
    def _marked_structural(self) -> set[str | None]:
        """FMI 2 has no structural parameters. Our exporter marks them in annotations, which FMPy does not read."""
        tree = etree.parse(self.folder / _DESCRIPTION)
        marked = "ModelVariables/ScalarVariable/Annotations/Tool[@name='pyfmi-ctl']/StructuralParameter/../../.."
        return {element.get("name") for element in tree.iterfind(marked)}

    @property
    def platforms(self) -> list[str]:
        return sorted(entry.name for entry in (self.folder / "binaries").glob("*"))


def open_archive(file: Path) -> Archive:
    try:
        with file.open("rb") as stream:
            key = hashlib.file_digest(stream, "sha256").hexdigest()[:32]
            folder = cached("unpacked", key, _DESCRIPTION, lambda target: _unpack(stream, file, target.parent)).parent
    except OSError as error:
        raise UsageError(f"Cannot read {file}: {error.strerror}.") from error
    try:
        archive = _read(folder)
    except Exception as error:  # FMPy raises nothing more specific
        raise UsageError(f"The model description of {file} cannot be read: {error}") from error
    if archive.description.fmiVersion != "2.0":
        raise UsageError(f"{file} follows FMI {archive.description.fmiVersion}, and pyfmi-ctl runs FMI 2.0.")
    return archive


def _unpack(stream: Any, file: Path, folder: Path) -> None:
    try:
        with zipfile.ZipFile(stream) as archive:
            if _DESCRIPTION not in archive.namelist():
                raise UsageError(f"{file} is no FMU: it has no {_DESCRIPTION}, only {listing(archive.namelist(), 4)}.")
            archive.extractall(folder)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise UsageError(f"{file} is no FMU, or is damaged: {error}.") from error


@lru_cache(maxsize=64)
def _read(folder: Path) -> Archive:
    description = fmpy.read_model_description(folder, validate=False)
    display_units = {
        (unit.name, shown.name): shown for unit in description.unitDefinitions for shown in unit.displayUnits
    }
    entries = {entry.name: entry for entry in description.modelVariables}
    readable = entries.values() if description.fmiVersion == "2.0" else ()
    if readable and b"relativeQuantity" in (folder / _DESCRIPTION).read_bytes():
        # FMPy reads this attribute from types, but not from variables.
        for real in etree.parse(folder / _DESCRIPTION).iterfind("ModelVariables/*/Real[@relativeQuantity]"):
            name = next(real.iterancestors()).get("name")
            entries[name].relativeQuantity = real.get("relativeQuantity") in ("true", "1")
    return Archive(folder, description, entries, tuple(_variable(entry, display_units) for entry in readable))


def _variable(entry: Any, display_units: dict[tuple[str, str], Any]) -> Variable:
    def attribute(name: str) -> Any:
        own = getattr(entry, name)
        return getattr(entry.declaredType, name, None) if own is None else own

    unit = attribute("unit") or ""
    shown = display_units.get((unit, attribute("displayUnit")))
    is_difference = bool(attribute("relativeQuantity"))
    numbers = {name: None if attribute(name) is None else float(attribute(name)) for name in ("min", "max", "nominal")}
    return Variable(
        name=entry.name,
        description=entry.description or "",
        type=entry.type,
        causality=entry.causality,
        variability=entry.variability,
        unit=unit,
        display_unit=shown.name if shown else unit,
        display_factor=float(shown.factor) if shown else 1.0,
        display_offset=float(shown.offset) if shown and not is_difference else 0.0,
        is_difference=is_difference,
        start=None if entry.start is None else _PARSERS.get(entry.type, int)(entry.start),
        min=numbers["min"],
        max=numbers["max"],
        nominal=numbers["nominal"],
    )
