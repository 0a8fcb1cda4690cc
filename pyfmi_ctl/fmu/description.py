"""Reading modelDescription.xml with FMPy, after repairing harmless errors, and adding what FMPy leaves out."""

from __future__ import annotations

import io
import math
import re
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import fmpy
from fmpy.model_description import Unknown
from lxml import etree

from pyfmi_ctl._support.archives import read_xml
from pyfmi_ctl._support.fmu_files import DESCRIPTION, drop_repeated_derivatives
from pyfmi_ctl.core.errors import UsageError

_SCHEMAS = {1: "fmi1/fmiModelDescription.xsd", 2: "fmi2/fmi2ModelDescription.xsd", 3: "fmi3/fmi3ModelDescription.xsd"}
# FMPy passes the attributes of these elements as keywords, and fails at any other.
_TYPE_ATTRIBUTES = {"quantity", "unit", "displayUnit", "relativeQuantity", "min", "max", "nominal", "unbounded"}
_ITEM_ATTRIBUTES = {"name", "value", "description"}
_VALUE_TAGS = ("Real", "Integer", "Boolean", "String", "Enumeration")
_EXPERIMENT_ATTRIBUTES = ("startTime", "stopTime", "tolerance", "stepSize")
_MAX_LOCATED_ERRORS = 100
_SET_FROM_OUTSIDE = ("parameter", "structuralParameter", "input")


@dataclass
class Extras:
    """What a model description holds and FMPy's classes have no place for. Variables are given by name."""

    negated: set[str] = field(default_factory=set)
    # FMI 2 has no structural parameters. Our exporter marks the constants that were such in annotations.
    exported_structure: set[str] = field(default_factory=set)
    # From our exporter's annotations: the names of each delay's input, output and time.
    # A transport, from spatialDistribution, has a position in place of the time.
    delays: list[dict[str, str]] = field(default_factory=list)
    text_starts: dict[str, list[str]] = field(default_factory=dict)
    schema_errors: list[str] = field(default_factory=list)


class _Details(NamedTuple):
    """Attributes of a variable that FMPy does not read for every type, and its DirectDependency in FMI 1."""

    min: str | None
    max: str | None
    relative_quantity: str | None
    reinit: str | None
    direct_inputs: list[str] | None


def is_true(text: str | None) -> bool:
    return (text or "").strip().lower() in ("true", "1")


def optional_number(text: str | None, number: Callable[[str], Any] = float) -> Any:
    """Parse an attribute that a run can do without, or return None if it is no finite number."""
    try:
        return number(text) if text is not None and math.isfinite(float(text)) else None
    except ValueError:
        return None


def is_own(tool: str | None) -> bool:
    """Whether a generationTool is our own exporter."""
    return (tool or "").startswith("pyfmi-ctl")


def read_description(folder: Path, label: str) -> tuple[Any, Extras]:
    root = read_xml(folder / DESCRIPTION, f"The model description of {label}")
    stated = root.get("fmiVersion", "")
    if root.tag != "fmiModelDescription" or not stated:
        raise UsageError(f"{label} is no FMU: its {DESCRIPTION} does not start with fmiModelDescription and a version.")
    if not re.fullmatch(r"[12]\.0(\.\d+)?|3\.\d+(\.\d+|-rc\.\d+)?", stated):
        raise UsageError(f"{label} follows FMI {stated!r:.40}, and pyfmi-ctl runs FMI 1.0, 2.0 and 3.")
    version = int(stated[0])
    extras = Extras(schema_errors=[] if is_own(root.get("generationTool")) else _schema_errors(root, version))
    root.set("fmiVersion", f"{version}.0")
    root.set("modelName", root.get("modelName") or Path(label).stem)
    try:
        _repair(root, version, extras)
        details = _repair_variables(root, version, extras)
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w") as archive:
            archive.writestr(DESCRIPTION, etree.tostring(root))
        for listing in root.findall("ModelVariables") + root.findall("ModelStructure"):
            listing.clear()  # FMPy builds a tree of its own, and two would double the memory
        description = fmpy.read_model_description(packed, validate=False)
        _complete(description, root, details, extras)
    except Exception as error:  # FMPy raises nothing more specific
        cause = extras.schema_errors[0] if extras.schema_errors else f"{type(error).__name__}: {error}"
        raise UsageError(f"The model description of {label} cannot be read: {cause.rstrip('.')}.") from error
    return description, extras


@cache
def _schema(version: int) -> etree.XMLSchema:
    return etree.XMLSchema(file=str(Path(fmpy.__file__).parent / "schema" / _SCHEMAS[version]))


def _schema_errors(root: etree._Element, version: int) -> list[str]:
    """The messages of schema validation, with line numbers unless there are many: finding each line is slow."""
    schema = _schema(version)
    parser: Any = etree.XMLParser(schema=schema, resolve_entities=False, no_network=True)
    with suppress(etree.XMLSyntaxError):
        etree.fromstring(etree.tostring(root), parser)
    schema_errors = [entry.message for entry in parser.error_log.filter_from_errors()]
    if 0 < len(schema_errors) <= _MAX_LOCATED_ERRORS:
        try:
            schema.assertValid(root)
        except etree.DocumentInvalid as error:
            return [f"line {entry.line}: {entry.message}" for entry in error.error_log]  # type: ignore[attr-defined]
    return schema_errors


def _repair(root: etree._Element, version: int, extras: Extras) -> None:
    """Repair the tree in place, but for the variables."""
    for definition in root.iterfind("TypeDefinitions/*"):
        typed = definition if version == 3 else definition[0]
        _keep(typed, _TYPE_ATTRIBUTES | ({"name", "description"} if version == 3 else set()))
        for item in typed.iterfind("Item"):
            _keep(item, _ITEM_ATTRIBUTES)
    for unit in root.iterfind("UnitDefinitions/Unit"):
        unit[:] = [child for child in unit if not is_true(child.get("inverse"))]
    _repair_references(root, version, extras)
    extras.schema_errors += drop_repeated_derivatives(root)
    for experiment in root.iterfind("DefaultExperiment"):  # an endless run is often given as a stop time of INF
        _keep(experiment, {key for key in _EXPERIMENT_ATTRIBUTES if optional_number(experiment.get(key)) is not None})


def _repair_variables(root: Any, version: int, extras: Extras) -> dict[str, _Details]:
    """Repair them in place, and note what FMPy leaves out: in `extras`, or else in what is returned by name."""
    types = {one.get("name") for one in root.iterfind("TypeDefinitions/*") if one.tag != "ClockType"}
    errors, details = extras.schema_errors, dict[str, _Details]()
    for variable in root.xpath("ModelVariables/*[@name]"):
        name, children = variable.get("name"), list(variable)
        typed = variable if version == 3 else next(child for child in children if child.tag in _VALUE_TAGS)
        if name in details:
            variable.set("name", second := f"{name}#{len(details) + 1}")
            errors.append(f"line {variable.sourceline}: a second variable is named {name}, and here {second}")
            name = second
        direct = variable.find("DirectDependency") if version == 1 else None
        inputs = None if direct is None else [(item.text or "").strip() for item in direct]
        details[name] = _Details(
            typed.get("min"), typed.get("max"), typed.get("relativeQuantity"), typed.get("reinit"), inputs
        )
        if variable.get("alias") == "negatedAlias":
            extras.negated.add(name)
        if len(children) > 1 and variable.find("Annotations/Tool[@name='pyfmi-ctl']/StructuralParameter") is not None:
            extras.exported_structure.add(name)
        if children and typed.tag in ("String", "Binary") and (starts := variable.findall("Start")):
            extras.text_starts[name] = [start.get("value", "") for start in starts]
        if (declared := typed.get("declaredType")) is not None and declared not in types:
            del typed.attrib["declaredType"]
            if typed.tag != "Clock":
                errors.append(f"line {variable.sourceline}: the type {declared!r} of {name} is not defined")
        if variable.get("clocks") == "":
            del variable.attrib["clocks"]
        if version > 1 and variable.get("initial") is None:
            # The standard's defaults. FMPy has none for a variability that does not suit the causality.
            is_exact = variable.get("causality") in _SET_FROM_OUTSIDE or variable.get("variability") == "constant"
            variable.set("initial", "exact" if is_exact else "calculated")
    return details


def _repair_references(root: Any, version: int, extras: Extras) -> None:
    """Drop each list that names a variable which does not exist. Such an output then depends on everything."""
    variables = root.xpath("ModelVariables/*[@name]")
    known = {variable.get("valueReference") if version == 3 else str(at) for at, variable in enumerate(variables, 1)}
    for attribute in ("dependencies", "clocks"):
        for element in root.xpath(f"descendant::*[@{attribute}]"):
            references = (text := element.get(attribute)).split()
            if (tidy := " ".join(references)) != text:
                element.set(attribute, tidy)
            if not known.issuperset(references):
                del element.attrib[attribute]
                extras.schema_errors.append(f"line {element.sourceline}: one of the {attribute} is no variable")


def _keep(element: etree._Element, attributes: set[str]) -> None:
    kept = [(name, value) for name in sorted(attributes) if (value := element.get(name)) is not None]
    element.attrib.clear()
    element.attrib.update(kept)


def _complete(description: Any, root: Any, details: dict[str, _Details], extras: Extras) -> None:
    for entry in description.modelVariables:
        name = (entry.alias or entry).name
        entry.min, entry.max, relative, reinit, _ = details[name]
        if relative is not None:
            entry.relativeQuantity = is_true(relative)
        if reinit is not None:
            entry.reinit = is_true(reinit)
        if entry.alias and name in extras.text_starts:
            extras.text_starts[entry.name] = extras.text_starts[name]
    for path in ("VendorAnnotations/Tool[@name='pyfmi-ctl']", "Annotations/Annotation[@type='pyfmi-ctl']"):
        for tag, by in (("Delay", "time"), ("Transport", "position")):
            found = root.findall(f"{path}//{tag}")
            keys = "input", "output", by, "differentiated"
            extras.delays += ({key: one.get(key, "") for key in keys} for one in found)
    if description.fmiVersion == "3.0":
        _complete_version_3(description, root)
    if description.fmiVersion == "1.0" and description.coSimulation is not None:
        _complete_version_1(description, root, details)


def _complete_version_3(description: Any, root: Any) -> None:
    for tag, interface in (("CoSimulation", description.coSimulation), ("ModelExchange", description.modelExchange)):
        if interface is not None:
            interface.providesDirectionalDerivative = is_true(root.find(tag).get("providesDirectionalDerivatives"))
    if (offer := root.find("CoSimulation")) is not None:
        description.coSimulation.fixedInternalStepSize = optional_number(offer.get("fixedInternalStepSize"))
        description.coSimulation.hasEventMode = is_true(offer.get("hasEventMode"))


def _complete_version_1(description: Any, root: Any, details: dict[str, _Details]) -> None:
    for capabilities in root.iterfind("Implementation/*/Capabilities"):
        for flag in ("canHandleVariableCommunicationStepSize", "canBeInstantiatedOnlyOncePerProcess"):
            setattr(description.coSimulation, flag, is_true(capabilities.get(flag)))
    entries = {entry.name: entry for entry in description.modelVariables}
    for name, entry in entries.items():
        if entry.causality == "none":
            entry.causality = "local"
        if entry.causality == "output":
            direct = details[name].direct_inputs
            inputs = None if direct is None else [entries[other] for other in direct]
            description.outputs.append(Unknown(variable=entry, dependencies=inputs))
