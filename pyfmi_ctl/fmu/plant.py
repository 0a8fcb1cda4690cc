"""A plant: an FMU, with the names that it goes by and the values that every run of it starts from."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pyfmi_ctl.core.errors import AnalysisError, UsageError, unknown_name
from pyfmi_ctl.core.hooks import hook
from pyfmi_ctl.core.parameters import calculated_error, checked_value
from pyfmi_ctl.core.signals import is_control_system
from pyfmi_ctl.core.variables import Variable, Variables
from pyfmi_ctl.fmu.archive import Archive, DefaultExperiment
from pyfmi_ctl.fmu.renaming import Renaming, renamed_scalars
from pyfmi_ctl.fmu.scalars import Address, Scalars, scalars_of


@dataclass(frozen=True)
class Timing:
    """What lies between a port of a plant and its controller, in seconds.

    An input acts `delay` later. An output is taken every `period` (0: at every sample), at `offset` after the start of
    the run and so on, arrives `delay` later, and is held between arrivals.
    """

    delay: float = 0.0
    period: float = 0.0
    offset: float = 0.0

    def mean_age(self, dt: float) -> float:
        """Return the mean age of the value that a controller with this sample time reads."""
        return self.delay + max(self.period - dt, 0.0) / 2


@dataclass(frozen=True)
class Setup:
    """How an FMU is used. `settings` are in its own names and units; `time_limit` is there if it runs in isolation."""

    settings: Mapping[str, Any] = field(default_factory=dict)
    ports: Mapping[str, Renaming] = field(default_factory=dict)
    interface: str | None = None
    time_limit: float | None = None
    equations: Callable[..., Path] | None = None  # makes the file of its symbolic equations
    moved: tuple[str, ...] = ()  # the tunable parameters that count as inputs
    timings: tuple[tuple[str, Timing], ...] = ()  # by the plant's names


@dataclass(frozen=True, eq=False)
class LoadedFmu:
    """What the package knows of a plant beyond its public attributes. `fmu_of` is the one way to it."""

    archive: Archive
    setup: Setup
    scalars: Scalars  # by the FMU's own names
    addresses: dict[str, Address]  # by the plant's names, which `ports` may have changed
    derivatives: dict[str, str]  # the name of each state's derivative, in the FMU's order

    @property
    def description(self) -> Any:
        """FMPy's model description."""
        return self.archive.description

    @property
    def is_own(self) -> bool:
        """Whether our own exporter has made it."""
        return self.archive.is_own

    @property
    def default_experiment(self) -> DefaultExperiment:
        return self.archive.default_experiment

    def unaliased(self, name: str) -> str:
        """The name of the variable that an FMI 3 alias stands for. Any other name is returned as it is."""
        entry = self.archive.entries.get(name)
        return str(entry.alias.name) if entry and entry.alias else name

    def entry(self, name: str) -> Any:
        """FMPy's record of the variable, or of the array that holds it."""
        return self.archive.entries[self.addresses[name].entry]


class Plant:
    """A model that can be run and analysed. `load` makes one.

    A plant never changes, so its runs do not affect each other.

    Attributes
    ----------
    name : str
        The model's name, without its package.
    description : str
        The model's description.
    variables : mapping of str to Variable
        Every variable. Its `start` is the value that a run begins with.
    inputs, outputs, parameters, states : mapping of str to Variable
        The variables of one kind. Structural and calculated parameters are only in `variables`.

    Examples
    --------
    >>> plant = fc.load("GrapeJuiceLumped")
    >>> list(plant.inputs)
    ['feedTemperature', 'steamFlow', 'feedFlow', 'feedConcentration']
    >>> plant.outputs["productFlow"].unit
    'kg/s'
    """

    def __init__(self, archive: Archive, setup: Setup) -> None:
        self.name: str = archive.description.modelName.rpartition(".")[2] or archive.description.modelName
        self.description: str = archive.description.description or ""
        structure = tuple(
            (archive.entries[name].valueReference, value)
            for name, value in setup.settings.items()
            if name in archive.entries and archive.entries[name].causality == "structuralParameter"
        )
        scalars = scalars_of(archive, structure)
        variables = dict(scalars.variables)
        for name, value in setup.settings.items():
            variables[name] = replace(variables[name], start=value)
        for name in setup.moved:
            variables[name] = replace(variables[name], causality="input")
        variables, addresses, derivatives = renamed_scalars(variables, scalars, setup.ports)
        self._loaded_fmu = LoadedFmu(archive, setup, scalars, addresses, derivatives)
        self._sort(variables.values(), derivatives)

    def _sort(self, variables: Iterable[Variable], states: Iterable[str]) -> None:
        self.variables: Mapping[str, Variable] = Variables(variables, self.name)

        def those(causality: str) -> Mapping[str, Variable]:
            chosen = [variable for variable in self.variables.values() if variable.causality == causality]
            return Variables(chosen, self.name, causality)

        self.inputs, self.outputs, self.parameters = those("input"), those("output"), those("parameter")
        self.states: Mapping[str, Variable] = Variables((self.variables[name] for name in states), self.name, "state")

    def __reduce__(self) -> tuple[Any, ...]:
        return Plant, (self._loaded_fmu.archive, self._loaded_fmu.setup)

    def __repr__(self) -> str:
        return f"<Plant {self.name}: {', '.join(self.inputs)} -> {', '.join(self.outputs)}>"

    def _repr_html_(self) -> str:
        return str(hook("plant_html")(self))


class PlantWithoutModel(Plant):
    """A plant that has only units, limits and start values. `fmu_of` raises an error with `reason` for it."""

    def __init__(self, name: str, variables: Iterable[Variable], reason: str) -> None:
        self.name, self.description, self.reason = name, "", reason
        self._sort(variables, ())

    def __reduce__(self) -> tuple[Any, ...]:
        return PlantWithoutModel, (self.name, list(self.variables.values()), self.reason)


def fmu_of(plant: Plant) -> LoadedFmu:
    if isinstance(plant, PlantWithoutModel):
        raise AnalysisError(plant.reason)
    return plant._loaded_fmu


def require_plant(plant: object) -> None:
    if not isinstance(plant, Plant):
        raise UsageError(f"A plant from pyfmi_ctl.load is needed, not {described_as_no_plant(plant)}.")


def described_as_no_plant(given: object) -> str:
    """Name what was given in place of a plant, for an error."""
    if is_control_system(given):
        return "a python-control system. Pass fc.load(system), which makes a plant of it"
    return repr(given)


def with_setup(plant: Plant, **changes: Any) -> Plant:
    fmu = fmu_of(plant)
    return Plant(fmu.archive, replace(fmu.setup, **changes))


def timing_of(plant: Plant, port: str) -> Timing:
    timings = () if isinstance(plant, PlantWithoutModel) else fmu_of(plant).setup.timings
    return dict(timings).get(port, Timing())


def with_timings(plant: Plant, timings: Mapping[str, Timing]) -> Plant:
    """The plant with these timings in place of those that the same ports have."""
    if not timings:
        return plant
    return with_setup(plant, timings=tuple({**dict(fmu_of(plant).setup.timings), **timings}.items()))


def tunable_parameters(plant: Plant) -> list[str]:
    return [name for name, variable in plant.parameters.items() if variable.variability == "tunable"]


def has_discrete_state(plant: Plant) -> bool:
    return any(one.variability == "discrete" and one.causality != "input" for one in plant.variables.values())


def with_input(plant: Plant, parameter: str) -> Plant:
    if plant.parameters[parameter].variability != "tunable":
        raise UsageError(
            f"The parameter {parameter} of {plant.name} cannot change during a run. Set it with parameters= (--set)."
        )
    fmu = fmu_of(plant)
    return with_setup(plant, moved=(*fmu.setup.moved, fmu.addresses[parameter].name))


def with_inputs(plant: Plant, names: Iterable[str]) -> Plant:
    """Return the plant with those of `names` that are tunable parameters turned into inputs."""
    for name in (name for name in dict.fromkeys(names) if name in tunable_parameters(plant)):
        plant = with_input(plant, name)
    return plant


def with_settings(plant: Plant, settings: Mapping[str, Any], check_limits: bool = True) -> Plant:
    """The plant with other parameters or start values, each checked against the model description."""
    if not settings:
        return plant
    # These come first, since they decide which elements the arrays have.
    structural = {name: value for name, value in settings.items() if is_resizing(plant, name)}
    if structural and len(structural) < len(settings):
        others = {name: value for name, value in settings.items() if name not in structural}
        return with_settings(with_settings(plant, structural, check_limits), others, check_limits)
    fmu, checked = fmu_of(plant), {}
    for name, value in settings.items():
        if name not in plant.variables:
            settable = (other for other in plant.variables if can_set(plant, other))
            raise unknown_name("parameter", name, settable, plant.name)
        address, variable = fmu.addresses[name], plant.variables[name]
        if is_exported_structure(plant, name):
            raise UsageError(f"{name} is structural: to change it, export {plant.name} again from its Modelica source.")
        if not can_set(plant, name):
            raise calculated_error(name, plant.name)
        limits = (variable.min, variable.max) if check_limits else (None, None)
        value = checked_value(name, value, variable.type, *limits, variable._literals or (), address.range)
        renaming = fmu.setup.ports.get(name)
        checked[address.name] = (value - renaming.offset) / renaming.factor if renaming and renaming.converts else value
    return with_setup(plant, settings={**fmu.setup.settings, **checked})


def is_resizing(plant: Plant, name: str) -> bool:
    return name in plant.variables and plant.variables[name].causality == "structuralParameter"


def is_exported_structure(plant: Plant, name: str) -> bool:
    is_constant, fmu = plant.variables[name].variability == "constant", fmu_of(plant)
    return is_constant and fmu.addresses[name].entry in fmu.archive.extras.exported_structure


def can_set(plant: Plant, name: str) -> bool:
    entry = fmu_of(plant).entry(name)
    has_start = entry.start is not None and entry.variability != "constant" and entry.initial != "calculated"
    return has_start or entry.causality == "input" or is_exported_structure(plant, name)
