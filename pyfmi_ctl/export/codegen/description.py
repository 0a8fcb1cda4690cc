"""modelDescription.xml, for FMI 2.0 and 3.0."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

from lxml import etree

from pyfmi_ctl._version import __version__
from pyfmi_ctl.export.codegen.definitions import type_definitions, unit_definitions, unit_of_derivative
from pyfmi_ctl.export.codegen.dependencies import model_structure
from pyfmi_ctl.export.codegen.elements import add, attribute_text, document, escaped, set_attributes, text_of
from pyfmi_ctl.export.codegen.interface import Port, type_of
from pyfmi_ctl.export.structure.plan import Plan
from pyfmi_ctl.modelica.flat import Delay, FlatModel, Scalar
from pyfmi_ctl.modelica.flattening.delays import differentiated_delays

_PART = r"""([A-Za-z_]\w*|'([\w!#$%&()*+,\-./:;<>=?@\[\]^{}|~ ]|\\['"?\\abfnrtv])+')(\[\d+(,\d+)*\])?"""
_STRUCTURED_NAME = re.compile(rf"{_PART}(\.{_PART})*|der\({_PART}(\.{_PART})*\)", re.ASCII)
_INTEGER_LIMIT = 2**31 - 1
_CONVERSIONS: dict[str, Any] = {"Real": float, "Boolean": bool, "String": str}
_LIMITS = {"Real": ("min", "max", "nominal"), "Integer": ("min", "max")}
_STRUCTURAL = {
    2: '      <Annotations><Tool name="pyfmi-ctl"><StructuralParameter/></Tool></Annotations>',
    3: '      <Annotations><Annotation type="pyfmi-ctl"><StructuralParameter/></Annotation></Annotations>',
}
_FMI3_TYPES = {"Real": "Float64", "Integer": "Int32"}
_FMI3_UNKNOWNS = {"Outputs": "Output", "Derivatives": "ContinuousStateDerivative", "InitialUnknowns": "InitialUnknown"}


def model_description(
    plan: Plan, ports: Sequence[Port], identifier: str, guid: str, sources: Sequence[str], fmi: int, saves: bool
) -> bytes:
    """`saves` is whether a saved state has all that an instance knows."""
    model = plan.model
    indicators = sum(len(batch.rows) for batch in plan.indicators)
    structured = all(_STRUCTURED_NAME.fullmatch(port.variable.name) for port in ports)
    root = set_attributes(
        etree.Element("fmiModelDescription"),
        fmiVersion=f"{fmi}.0",
        modelName=model.name,
        **({"guid": guid, "numberOfEventIndicators": indicators} if fmi == 2 else {"instantiationToken": guid}),
        description=model.description,
        generationTool=f"pyfmi-ctl {__version__}",
        variableNamingConvention="structured" if structured else "flat",
    )
    _interfaces(root, identifier, sources, fmi, saves)
    variables = _Variables(plan, ports, root, fmi)
    categories = add(root, "LogCategories")
    add(categories, "Category", name="logSolver", description="The solver's steps, at the end of a co-simulation")
    add(categories, "Category", name="logStatusWarning", description="Assertions of level warning")
    add(categories, "Category", name="logStatusError", description="The cause of every error")
    add(root, "DefaultExperiment", **_experiment(model))

    place_of_variables = len(root)
    add(root, "ModelVariables")
    add(root, "ModelStructure")
    listed = [variables.describe(port, reference) for reference, port in enumerate(ports)]
    structure = list(_structure(plan, ports, variables.numbers, fmi))
    if fmi == 2 and not ports:  # FMI asks for at least one variable
        time = attribute_text(name="time", valueReference=0, causality="independent")
        listed.append(f'    <ScalarVariable{time}>\n      <Real unit="s"/>\n    </ScalarVariable>')
    if fmi == 3:
        _add_time_and_indicators(listed, structure, ports, indicators)
    if model.delays:
        annotations = etree.Element("VendorAnnotations" if fmi == 2 else "Annotations")
        root.insert(place_of_variables if fmi == 2 else len(root), annotations)
        delays = add(_tool(annotations, fmi), "Delays")  # FMI allows a tool one element
        differentiated = differentiated_delays(model)
        for number, delay in enumerate(model.delays):
            tag, by = ("Delay", "time") if isinstance(delay, Delay) else ("Transport", "position")
            entry = add(delays, tag, **{key: getattr(delay, key).name for key in ("input", "output", by)})
            if number in differentiated:
                entry.set("differentiated", "true")
    return document(root, ModelVariables=listed, ModelStructure=structure)


def build_description(identifier: str, sources: Sequence[str]) -> bytes:
    root = etree.Element("fmiBuildDescription", fmiVersion="3.0")
    files = add(add(root, "BuildConfiguration", modelIdentifier=identifier), "SourceFileSet", language="C99")
    for source in sources:
        add(files, "SourceFile", name=source)
    why = "For a shared library, whose functions have no prefix"
    add(files, "PreprocessorDefinition", name="FMI3_OVERRIDE_FUNCTION_PREFIX", value=1, optional=True, description=why)
    return document(root)


def _interfaces(root: etree._Element, identifier: str, sources: Sequence[str], fmi: int, saves: bool) -> None:
    shared = {
        2: (
            "canNotUseMemoryManagementFunctions",
            "canGetAndSetFMUstate",
            "canSerializeFMUstate",
            "providesDirectionalDerivative",
        ),
        3: ("canGetAndSetFMUState", "canSerializeFMUState", "providesDirectionalDerivatives"),
    }[fmi]
    claims = [flag for flag in shared if saves or not flag.lower().endswith("fmustate")]
    own = {
        "ModelExchange": ["needsCompletedIntegratorStep"] * (fmi == 3),
        "CoSimulation": [
            "canHandleVariableCommunicationStepSize",
            *(["canInterpolateInputs"] if fmi == 2 else ["hasEventMode", "mightReturnEarlyFromDoStep"]),
        ],
    }
    for interface, flags in own.items():
        element = add(root, interface, modelIdentifier=identifier, **dict.fromkeys([*flags, *claims], True))
        if fmi == 2:
            files = add(element, "SourceFiles")
            for source in sources:
                add(files, "File", name=source)


def _tool(annotations: etree._Element, fmi: int) -> etree._Element:
    return add(annotations, "Tool", name="pyfmi-ctl") if fmi == 2 else add(annotations, "Annotation", type="pyfmi-ctl")


def _experiment(model: FlatModel) -> dict[str, float]:
    start = model.experiment.get("startTime", 0.0)
    experiment = {"startTime": start, "tolerance": 1e-6} | model.experiment
    if experiment.get("stopTime", start) < start:
        raise model.place.error("the experiment's StopTime lies before its StartTime.")
    return experiment


class _Variables:
    """Defines the units and types on creation. `numbers` is how the description refers to each variable."""

    def __init__(self, plan: Plan, ports: Sequence[Port], root: etree._Element, fmi: int) -> None:
        self._plan, self._fmi = plan, fmi
        variables = [port.variable for port in ports]
        self.numbers = {variable: number for number, variable in enumerate(variables, 1 if fmi == 2 else 0)}
        self.numbers[plan.model.time] = len(ports)  # in FMI 3
        self._display_units = unit_definitions(root, variables)
        self._enumerations = type_definitions(root, variables, fmi)
        self._state_of = {state.derivative: state for state in plan.states}
        self._reset = set(plan.reset_states)
        self._shared = cache(self._shared_attributes)

    def describe(self, port: Port, reference: int) -> str:
        """The element of a variable, as lines of XML."""
        variable, type_, default = port.variable, type_of(port.variable), self._plan.parameters.default
        state = self._state_of.get(variable)
        general, limits, units = self._shared(
            (variable.description, port.causality, port.variability, port.start is None),
            (
                type_,
                self._enumerations.get(variable),
                default(variable.min),
                default(variable.max),
                default(variable.nominal),
            ),
            (
                variable.quantity,
                unit_of_derivative(state.unit) if state else variable.unit,
                variable.display_unit,
                variable.relative,
            ),
        )
        general = f'name="{escaped(variable.name)}" valueReference="{reference}"{general}'
        start, children = "", []
        if variable.structural:
            children.append(_STRUCTURAL[self._fmi])
        if port.start is not None:
            start = escaped(text_of(_CONVERSIONS.get(type_, int)(port.start)))
            if type_ == "String" and self._fmi == 3:
                children.append(f'      <Start value="{start}"/>')
            else:
                limits += f' start="{start}"'
        if state:
            units += f' derivative="{self.numbers[state]}"'
        if variable in self._reset:
            units += ' reinit="true"'
        if self._fmi == 2:
            tag, children = "ScalarVariable", [f"      <{type_}{limits}{units}/>", *children]
        else:
            tag, general = _FMI3_TYPES.get(type_, type_), general + limits + units
        return (
            "\n".join([f"    <{tag} {general}>", *children, f"    </{tag}>"]) if children else f"    <{tag} {general}/>"
        )

    def _shared_attributes(
        self, general: tuple[Any, ...], typed: tuple[Any, ...], units: tuple[Any, ...]
    ) -> tuple[str, str, str]:
        """The text of each group of attributes, which the elements of an array mostly have in common."""
        description, causality, variability, is_calculated = general
        type_, enumeration, *numbers = typed
        quantity, unit, display_unit, is_relative = units
        initial = None if causality == "input" else "calculated" if is_calculated else "exact"
        limits = {
            name: _CONVERSIONS.get(type_, int)(value)
            for name, value in zip(_LIMITS.get(type_, ()), numbers, strict=False)
            if value is not None and abs(value) <= (1e308 if type_ == "Real" else _INTEGER_LIMIT)
            if name != "nominal" or value > 0
        }
        shown = display_unit if (unit, display_unit) in self._display_units else None
        measured = attribute_text(quantity=quantity, unit=unit, displayUnit=shown, relativeQuantity=is_relative or None)
        return (
            attribute_text(description=description, causality=causality, variability=variability, initial=initial),
            attribute_text(declaredType=enumeration, **limits),
            measured if type_ == "Real" else "",
        )


def _structure(plan: Plan, ports: Sequence[Port], numbers: Mapping[Scalar, int], fmi: int) -> Iterator[str]:
    """The lines within ModelStructure."""
    for kind, unknowns in model_structure(plan, ports, numbers, fmi):
        opening = "      <Unknown index" if fmi == 2 else f"    <{_FMI3_UNKNOWNS[kind]} valueReference"
        yield from [f"    <{kind}>"] * (fmi == 2 and bool(unknowns))
        for number, knowns in unknowns:
            dependencies = "" if knowns is None else f' dependencies="{" ".join(map(str, knowns))}"'
            yield f'{opening}="{number}"{dependencies}/>'
        yield from [f"    </{kind}>"] * (fmi == 2 and bool(unknowns))


def _add_time_and_indicators(listed: list[str], structure: list[str], ports: Sequence[Port], count: int) -> None:
    """FMI 3 has them as variables. Their value references follow the model's own, as runtime/access.c expects."""
    time = attribute_text(name="time", valueReference=len(ports), causality="independent", variability="continuous")
    listed.append(f'    <Float64{time} unit="s"/>')
    stem = "eventIndicator"
    while any(port.variable.name.startswith(stem) for port in ports):
        stem += "_"
    for number in range(1, count + 1):
        reference = f'valueReference="{len(ports) + number}"'
        listed.append(f'    <Float64 name="{stem}{number}" {reference} variability="continuous"/>')
        structure.append(f"    <EventIndicator {reference}/>")
