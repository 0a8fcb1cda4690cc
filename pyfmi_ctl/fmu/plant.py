"""A plant: an FMU, with the values that every run of it starts from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from pyfmi_ctl.errors import UsageError, unknown_name
from pyfmi_ctl.fmu.archive import Archive
from pyfmi_ctl.parameters import calculated_error, checked_value
from pyfmi_ctl.variables import Variable, Variables


class Plant:
    """A model that can be run and analysed; `load` makes one. It never changes, and runs do not affect each other.

    Attributes
    ----------
    name, description : str
    variables : mapping of str to Variable
        Every variable. `start` is the value that a run begins with.
    inputs, outputs, parameters, states : mapping of str to Variable
        Those of one kind. Structural and calculated parameters are in `variables` alone.
    """

    def __init__(self, archive: Archive, settings: Mapping[str, Any] | None = None) -> None:
        self._archive = archive
        self._settings = dict(settings or {})
        self.name: str = archive.description.modelName.rpartition(".")[2] or archive.description.modelName
        self.description: str = archive.description.description or ""
        variables = [
            replace(variable, start=self._settings[variable.name]) if variable.name in self._settings else variable
            for variable in archive.variables
        ]

        def those(kind: str, chosen: Callable[[Variable], bool]) -> Mapping[str, Variable]:
            return Variables(filter(chosen, variables), self.name, kind)

        self.variables = those("variable", lambda variable: True)
        self.inputs = those("input", lambda variable: variable.causality == "input")
        self.outputs = those("output", lambda variable: variable.causality == "output")
        self.parameters = those("parameter", lambda variable: variable.causality == "parameter")
        states = (unknown.variable.derivative.name for unknown in archive.description.derivatives)
        self.states: Mapping[str, Variable] = Variables((self.variables[name] for name in states), self.name, "state")

    def __repr__(self) -> str:
        return f"<Plant {self.name}: {', '.join(self.inputs)} -> {', '.join(self.outputs)}>"


def require_plant(plant: object) -> None:
    if not isinstance(plant, Plant):
        raise UsageError(f"A plant from pyfmi_ctl.load is needed, not {plant!r}.")


def with_settings(plant: Plant, settings: Mapping[str, Any], check_limits: bool = True) -> Plant:
    """The plant with other parameters or start values, each checked against the model description."""
    archive = plant._archive
    checked = {}
    for name, value in settings.items():
        if name not in plant.variables:
            raise unknown_name(
                "parameter", name, filter(lambda other: _can_set(archive, other), plant.variables), plant.name
            )
        if archive.is_structural(name):
            raise UsageError(f"{name} is structural: to change it, export {plant.name} again from its Modelica source.")
        if not _can_set(archive, name):
            raise calculated_error(name, plant.name)
        variable = plant.variables[name]
        limits = (variable.min, variable.max) if check_limits else (None, None)
        checked[name] = checked_value(name, value, variable.type, *limits, archive.literals(name))
    return Plant(archive, plant._settings | checked) if checked else plant


def _can_set(archive: Archive, name: str) -> bool:
    entry = archive.entries[name]
    return archive.is_structural(name) or (entry.start is not None and entry.variability != "constant")
