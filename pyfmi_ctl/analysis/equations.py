"""A plant's derivatives, outputs and Jacobians at any state and input, evaluated through Model Exchange."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pyfmi_ctl.analysis.cut_delays import delays_of
from pyfmi_ctl.analysis.movable import PERIODIC_EVENTS, MovableInstance
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError, ModelWarning, UsageError
from pyfmi_ctl.fmu.description import is_own
from pyfmi_ctl.fmu.plant import Plant, fmu_of
from pyfmi_ctl.fmu.stepper import FmuError

if TYPE_CHECKING:
    from pyfmi_ctl.fmu.sparse_jacobian import SparseJacobian


def start_time(plant: Plant) -> float:
    return fmu_of(plant).default_experiment.start_time or 0.0


def require_real(plant: Plant, names: Sequence[str]) -> None:
    for name in names:
        if plant.variables[name].type != "Real":
            raise UsageError(f"{name} is of type {plant.variables[name].type}, and this needs a Real variable.")


def has_equations(plant: Plant) -> bool:
    return fmu_of(plant).description.modelExchange is not None


def has_derivatives(plant: Plant, model_exchange: bool, names: Sequence[str]) -> bool:
    """Return whether the FMU gives directional derivatives of these variables.

    FMI promises them for the outputs and the states' derivatives alone, and some FMUs give 0 for the rest.
    """
    archive = fmu_of(plant).archive
    promised = (archive.entries[fmu_of(plant).addresses[name].entry] for name in names)
    return archive.interface(model_exchange).providesDirectionalDerivative and (
        is_own(archive.description.generationTool)
        or all(entry.causality == "output" or entry.derivative is not None for entry in promised)
    )


class Equations:
    """An FMU instance that can be moved to any point. It starts at the plant's initial state.

    A point that the model refuses raises `FmuError`, and the instance can still be moved afterwards.
    The `delays` of our own FMUs are cut: the output of each is set and differentiated by as an input is.
    """

    def __init__(self, plant: Plant) -> None:
        self.plant, self.delays = plant, delays_of(plant)
        self.states, self.derivatives = list(fmu_of(plant).derivatives), list(fmu_of(plant).derivatives.values())
        try:
            if time_limit := fmu_of(plant).setup.time_limit:
                from pyfmi_ctl.fmu.isolation import FmuProcess

                self._model: Any = FmuProcess(plant.name, time_limit, MovableInstance, plant)
            else:
                self._model = MovableInstance(plant)
        except FmuError as error:
            raise AnalysisError(f"{plant.name} could not be initialised. {error}.") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._model.close()

    def move_to(self, states: Sequence[float] | Array, inputs: Mapping[str, float]) -> None:
        self._model.call("move_to", states, inputs)

    def values(self, names: Sequence[str]) -> Array:
        return np.array(self._model.call("values", names), dtype=float)

    def jacobian(self, of: Sequence[str], by: Sequence[str]) -> Array:
        """Return d(of)/d(by), from the FMU's directional derivatives or else from central differences."""
        return np.asarray(self._model.call("jacobian", of, by, False))

    def sparse_jacobian(self, of: Sequence[str], by: Sequence[str]) -> SparseJacobian:
        """Return the same, in a time and a memory that grow with the size of the plant and not with its square."""
        jacobian: SparseJacobian = self._model.call("jacobian", of, by, True)
        return jacobian

    def set_time(self, time: float) -> None:
        self._model.call("set_time", time)

    def rate(self, name: str) -> float:
        """Return a variable's derivative by the time, with the inputs held."""
        along = (self.sparse_jacobian([name], self.states) @ self.values(self.derivatives))[0]
        return float(along + self._model.call("slope_by_time", name))

    def is_sampled(self) -> bool:
        """Return whether the plant has recurring time events and does not otherwise depend on the time."""
        return bool(self._model.call("is_sampled", self.derivatives))

    def run_time_events(self) -> None:
        """Handle the next time events with the states held. The model must not be moved afterwards."""
        self._model.call("count_time_events", PERIODIC_EVENTS)

    def warn_of_time_events(self) -> None:
        # Our FMUs also name the turns of a forcing term as events.
        is_smooth = all(one.variability != "discrete" for one in self.plant.variables.values())
        if self._model.call("has_time_events") and not (
            is_smooth and self._model.call("moves_with_time", self.derivatives)
        ):
            message = (
                f"{self.plant.name} has time events. The analysis holds the time, and what is sampled, as they start."
            )
            warnings.warn(message, ModelWarning, stacklevel=2)

    def warn_of_time(self) -> None:
        """Warn if the steady state that the model is at holds only at the start time."""
        if self._model.call("moves_with_time", self.derivatives):
            message = f"{self.plant.name} depends on the time, so its steady state holds only at its start time."
            warnings.warn(message, ModelWarning, stacklevel=2)
        else:
            self.warn_of_time_events()
