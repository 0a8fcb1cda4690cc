"""A plant as functions of its states and inputs, through Model Exchange."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from ctypes import byref, c_double, c_size_t
from typing import Any, Self

import numpy as np
from fmpy.fmi2 import fmi2EventInfo
from numpy.typing import NDArray

from pyfmi_ctl.errors import AnalysisError, UsageError
from pyfmi_ctl.fmu.instance import FmuError, Instance
from pyfmi_ctl.fmu.plant import Plant

Array = NDArray[np.float64]


def start_time(plant: Plant) -> float:
    return float(getattr(plant._archive.description.defaultExperiment, "startTime", None) or 0.0)


def require_real(plant: Plant, names: Sequence[str]) -> None:
    for name in names:
        if plant.variables[name].type != "Real":
            raise UsageError(f"{name} is of type {plant.variables[name].type}, and this needs a Real variable.")


class Equations:
    """Starts at the plant's initial state. A point that the model refuses raises FmuError, and does no harm."""

    def __init__(self, plant: Plant) -> None:
        description = plant._archive.description
        if not getattr(description.modelExchange, "providesDirectionalDerivative", False):
            raise AnalysisError(f"{plant.name} has no Model Exchange with directional derivatives, which this needs.")
        self.plant = plant
        self.states = list(plant.states)
        self.derivatives = [unknown.variable.name for unknown in description.derivatives]
        try:
            self._instance = self._initialised()
        except FmuError as error:
            raise AnalysisError(f"{plant.name} could not be initialised. {error}.") from None
        self._sound = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._instance.close()

    def move_to(self, states: Sequence[float] | Array, inputs: Mapping[str, float]) -> None:
        if not self._sound:
            self._instance.close()
            self._instance = self._initialised()
        self._sound = False
        instance = self._instance
        instance.call("fmi2SetContinuousStates", (c_double * len(states))(*states), c_size_t(len(states)))
        # An event brings the relations up to date, and checks the assertions.
        instance.call("fmi2EnterEventMode")
        instance.check("Setting inputs", instance.writer(list(inputs), (c_double * len(inputs))(*inputs.values()))())
        if _finish_event(instance):
            raise FmuError("An event at this point sets the states anew")
        self._sound = True

    def values(self, names: Sequence[str]) -> Array:
        self._sound = False
        values = np.array(self._instance.get(names))
        self._sound = True
        return values

    def jacobian(self, of: Sequence[str], by: Sequence[str]) -> Array:
        instance = self._instance
        columns = np.zeros((len(by), len(of)))
        unknowns, seed = instance.references(of), byref(c_double(1.0))
        self._sound = False
        for name, column in zip(by, columns, strict=True) if of else ():
            target: Any = (c_double * len(of)).from_buffer(column.data)
            known = instance.references([name])
            instance.call("fmi2GetDirectionalDerivative", unknowns, c_size_t(len(of)), known, c_size_t(1), seed, target)
        self._sound = True
        return columns.T

    def _initialised(self) -> Instance:
        instance = Instance(self.plant, model_exchange=True)
        try:
            instance.initialise(start_time(self.plant))
            _finish_event(instance)
        except BaseException:
            instance.close()
            raise
        return instance


def _finish_event(instance: Instance) -> bool:
    """Whether it has changed the states."""
    info, changed = fmi2EventInfo(newDiscreteStatesNeeded=1), False
    while info.newDiscreteStatesNeeded and not info.terminateSimulation:
        instance.call("fmi2NewDiscreteStates", byref(info))
        changed |= bool(info.valuesOfContinuousStatesChanged)
    instance.call("fmi2EnterContinuousTimeMode")
    return changed
