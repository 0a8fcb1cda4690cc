"""modelDescription.xml for FMI 2.0."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

from lxml import etree

from pyfmi_ctl._version import __version__
from pyfmi_ctl.export.codegen.interface import Dependencies, Port
from pyfmi_ctl.export.model import FlatModel, Role, Scalar
from pyfmi_ctl.export.structure.plan import Plan
from pyfmi_ctl.units import BASE_UNITS, conversion, parse_unit

# A longer list of dependencies is left out, which FMI reads as "all": the lists would grow with the square of the size.
_MOST_DEPENDENCIES = 400
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_PART = r"""([A-Za-z_]\w*|'([\w!#$%&()*+,\-./:;<>=?@\[\]^{}|~ ]|\\['"?\\abfnrtv])+')(\[\d+(,\d+)*\])?"""
_STRUCTURED_NAME = re.compile(rf"{_PART}(\.{_PART})*|der\({_PART}(\.{_PART})*\)", re.ASCII)
_INTEGER_LIMIT = 2**31 - 1


def model_description(plan: Plan, ports: Sequence[Port], identifier: str, guid: str, sources: Sequence[str]) -> bytes:
    model = plan.model
    structured = all(_STRUCTURED_NAME.fullmatch(port.variable.name) for port in ports)
    root = etree.Element("fmiModelDescription")
    _set(
        root,
        fmiVersion="2.0",
        modelName=model.name,
        guid=guid,
        description=model.description,
        generationTool=f"pyfmi-ctl {__version__}",
        variableNamingConvention="structured" if structured else "flat",
        numberOfEventIndicators=sum(len(batch.rows) for batch in plan.margins),
    )
    for interface, own in (
        ("ModelExchange", {}),
        ("CoSimulation", {"canHandleVariableCommunicationStepSize": True}),
    ):
        element = _add(root, interface, modelIdentifier=identifier, canNotUseMemoryManagementFunctions=True, **own)
        _set(element, canGetAndSetFMUstate=True, canSerializeFMUstate=True, providesDirectionalDerivative=True)
        files = _add(element, "SourceFiles")
        for name in sources:
            _add(files, "File", name=name)
    variables = [port.variable for port in ports]
    display_units = _unit_definitions(root, variables)
    enumerations = _type_definitions(root, variables)
    categories = _add(root, "LogCategories")
    _add(categories, "Category", name="logStatusWarning", description="Assertions of level warning")
    _add(categories, "Category", name="logStatusError", description="The cause of every error")
    _add(root, "DefaultExperiment", **_experiment(model))

    index = {variable: number for number, variable in enumerate(variables, 1)}
    state_of = {state.derivative: state for state in plan.states}
    listed = _add(root, "ModelVariables")
    for reference, port in enumerate(ports):
        variable = port.variable
        element = _add(listed, "ScalarVariable", name=variable.name, valueReference=reference)
        _set(element, description=variable.description, causality=port.causality, variability=port.variability)
        if port.causality != "input":
            _set(element, initial="calculated" if port.start is None else "exact")
        typed = _typed_element(element, port, plan, enumerations.get(variable))
        if variable.type == "Real":
            unit = _unit_of_derivative(state_of[variable].unit) if variable in state_of else variable.unit
            shown = variable.display_unit if (unit, variable.display_unit) in display_units else None
            _set(
                typed,
                quantity=variable.quantity,
                unit=unit,
                displayUnit=shown,
                relativeQuantity=variable.relative or None,
            )
            _set(typed, derivative=index[state_of[variable]] if variable in state_of else None)
        if variable.structural:
            _add(_add(_add(element, "Annotations"), "Tool", name="pyfmi-ctl"), "StructuralParameter")
    _model_structure(_add(root, "ModelStructure"), plan, ports, index)
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)


def _experiment(model: FlatModel) -> dict[str, float]:
    start = model.experiment.get("startTime", 0.0)
    experiment = {"startTime": start, "tolerance": 1e-6} | model.experiment
    if experiment.get("stopTime", start) < start:
        raise model.place.error("the experiment's StopTime lies before its StartTime.")
    return experiment


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and math.isinf(value):
        return "INF" if value > 0 else "-INF"
    return _NOT_XML.sub("\ufffd", str(value))


def _set(element: etree._Element, /, **attributes: Any) -> etree._Element:
    for name, value in attributes.items():
        if value is not None and value != "":
            element.set(name, _text(value))
    return element


def _add(parent: etree._Element, tag: str, /, **attributes: Any) -> etree._Element:
    return _set(etree.SubElement(parent, tag), **attributes)


def _typed_element(parent: etree._Element, port: Port, plan: Plan, enumeration: str | None) -> etree._Element:
    variable = port.variable
    tag = "Integer" if variable.type == "Enumeration" and enumeration is None else variable.type
    element = _add(parent, tag, declaredType=enumeration)
    convert = {"Real": float, "Boolean": bool, "String": str}.get(tag, int)
    for attribute in {"Real": ("min", "max", "nominal"), "Integer": ("min", "max")}.get(tag, ()):
        value = plan.parameters.default(getattr(variable, attribute))
        usable = value is not None and abs(value) <= (1e308 if tag == "Real" else _INTEGER_LIMIT)
        if usable and (attribute != "nominal" or value > 0):
            element.set(attribute, _text(convert(value)))
    if port.start is not None:
        element.set("start", _text(convert(port.start)))
    return element


def _unit_of_derivative(unit: str) -> str:
    if not unit:
        return ""
    numerator, _, denominator = unit.partition("/")
    if denominator:
        return f"{numerator}/s2" if denominator == "s" else f"{numerator}/({denominator.strip('()')}.s)"
    return "1" if unit == "s" else f"{unit}/s"


def _unit_definitions(root: etree._Element, variables: list[Scalar]) -> set[tuple[str, str]]:
    """Define the units, and give the pairs of unit and display unit for which a conversion is known."""
    units: dict[str, dict[str, None]] = {}
    for variable in variables:
        if variable.unit and variable.type == "Real":
            units.setdefault(variable.unit, {})[variable.display_unit] = None
            if variable.role is Role.STATE:
                units.setdefault(_unit_of_derivative(variable.unit), {})
    defined: set[tuple[str, str]] = set()
    if not units:
        return defined
    definitions = _add(root, "UnitDefinitions")
    for name, display_units in units.items():
        element = _add(definitions, "Unit", name=name)
        if unit := parse_unit(name):
            powers = {base: power for base, power in zip(BASE_UNITS, unit.exponents, strict=True) if power}
            _add(element, "BaseUnit", **powers, **_scale(unit.factor, unit.offset))
        for shown in display_units:
            if shown and shown != name and (scale := conversion(name, shown)):
                _add(element, "DisplayUnit", name=shown, **_scale(*scale))
                defined.add((name, shown))
    return defined


def _scale(factor: float, offset: float) -> dict[str, str | None]:
    return {"factor": None if factor == 1 else f"{factor:.15g}", "offset": None if offset == 0 else f"{offset:.15g}"}


def _type_definitions(root: etree._Element, variables: list[Scalar]) -> dict[Scalar, str]:
    """Define the enumerations, and give the name of each variable's."""
    enumerated = [variable for variable in variables if variable.literals]
    names: dict[tuple[str, ...], str] = {}
    taken = {variable.name for variable in variables}
    definitions = _add(root, "TypeDefinitions") if enumerated else root
    for variable in enumerated:
        if variable.literals not in names:
            name = variable.type_name
            while name in taken:
                name += "_"
            taken.add(name)
            names[variable.literals] = name
            items = _add(_add(definitions, "SimpleType", name=name), "Enumeration")
            for value, literal in enumerate(variable.literals, 1):
                _add(items, "Item", name=literal, value=value)
    return {variable: names[variable.literals] for variable in enumerated}


def _model_structure(structure: etree._Element, plan: Plan, ports: Sequence[Port], index: dict[Scalar, int]) -> None:
    run_knowns = [port.variable for port in ports if port.variable.role in (Role.INPUT, Role.STATE)]
    running = Dependencies(plan, plan.dynamics + plan.remainder, run_knowns)
    initial = Dependencies(plan, plan.preparation + plan.initial, [port.variable for port in ports if port.settable])
    initial_unknowns = [
        port.variable
        for port in ports
        if port.start is None
        and (port.causality in ("output", "calculatedParameter") or port.variable.role in (Role.STATE, Role.DERIVATIVE))
    ]
    for tag, unknowns, dependencies in (
        ("Outputs", [port.variable for port in ports if port.causality == "output"], running),
        ("Derivatives", [state.derivative for state in plan.states if state.derivative], running),
        ("InitialUnknowns", initial_unknowns, initial),
    ):
        element = _add(structure, tag) if unknowns else structure
        for unknown in unknowns:
            entry = _add(element, "Unknown", index=index[unknown])
            knowns = dependencies.of(unknown, _MOST_DEPENDENCIES)
            if knowns is not None:
                entry.set("dependencies", " ".join(str(index[known]) for known in knowns))
