"""Steady states."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from ctypes import c_double
from dataclasses import dataclass

import numpy as np

from pyfmi_ctl.analysis.equations import Array, Equations, require_real, start_time
from pyfmi_ctl.analysis.search import SteadyProblem
from pyfmi_ctl.errors import AnalysisError, ModelWarning, UsageError, listing
from pyfmi_ctl.fmu.instance import FmuError, Instance
from pyfmi_ctl.fmu.plant import Plant, require_plant, with_settings
from pyfmi_ctl.parameters import by_name, checked_value, names_in, scalar_settings

_HORIZONS = (1e-2, 1.0, 1e2, 1e4)  # seconds


@dataclass(frozen=True)
class OperatingPoint:
    """The states, inputs and outputs of a plant at one point, by name."""

    states: Mapping[str, float]
    inputs: Mapping[str, float]
    outputs: Mapping[str, float]


def steady_state(
    plant: Plant,
    inputs: Mapping[str, float] | None = None,
    *,
    outputs: Mapping[str, float] | None = None,
    free: Sequence[str] = (),
    guess: Mapping[str, float] | None = None,
) -> OperatingPoint:
    """Find a steady state, stable or not, with the states within their `min` and `max`.

    Parameters
    ----------
    plant : Plant
    inputs : mapping, optional
        Values of inputs; the others keep their start values. For a free input it is the first guess.
    outputs : mapping, optional
        Wanted values of outputs, or of any other variables.
    free : sequence of str, optional
        The inputs to solve for, as many as there are wanted outputs.
    guess : mapping, optional
        Values of states to start the search from, which chooses among several steady states.
        By default the initial state.

    Examples
    --------
    >>> steady_state(plant, outputs={"productConcentration": 0.7}, free=["steamFlow"]).inputs["steamFlow"]
    """
    require_plant(plant)
    free = names_in(free, "free", ordered=False)
    inputs, wanted = by_name(inputs, "inputs"), _numbers(outputs, "outputs")
    guess = {plant.states[name].name: value for name, value in _numbers(guess, "guess").items()}
    for name in [*free, *inputs]:
        plant.inputs[name]
    require_real(plant, [*free, *wanted])
    if len(set(free)) != len(free) or len(free) != len(wanted):
        raise UsageError(
            f"Each wanted output needs a free input of its own, but outputs has {len(wanted)} and free has "
            f"{len(set(free))}. The inputs of {plant.name} are: {listing(list(plant.inputs))}."
        )
    plant = with_settings(plant, inputs, check_limits=False)
    with Equations(plant) as equations:
        problem = SteadyProblem(equations, wanted, free)
        causes = []
        for states in _guesses(equations, guess):
            try:
                problem.solve(states)
                point = point_of(equations, list(wanted))
            except (FmuError, AnalysisError) as error:
                causes.append(str(error))
            else:
                _warn_of_limits(plant, point, free)
                return point
    goal = " with " * bool(wanted) + " and ".join(f"{name} = {value:g}" for name, value in wanted.items())
    raise AnalysisError(f"No steady state of {plant.name}{goal} was found. {causes[0]}.")


def _numbers(values: Mapping[str, float] | None, what: str) -> dict[str, float]:
    return {
        name: checked_value(name, value, "Real", None, None) for name, value in scalar_settings(values, what).items()
    }


def point_of(equations: Equations, others: Sequence[str] = ()) -> OperatingPoint:
    """The point that the equations are at."""
    plant = equations.plant

    def values(names: Sequence[str]) -> dict[str, float]:
        names = [name for name in names if plant.variables[name].type != "String"]
        return dict(zip(names, equations.values(names).tolist(), strict=True))

    return OperatingPoint(values(equations.states), values(list(plant.inputs)), values([*plant.outputs, *others]))


def _guesses(equations: Equations, guess: Mapping[str, float]) -> Iterator[Array]:
    """The guess, and then where the plant goes by itself: an empty tank, say, is a poor place to start."""
    initial = equations.values(equations.states)
    yield np.array([guess.get(name, value) for name, value in zip(equations.states, initial, strict=True)])
    plant = equations.plant
    with suppress(FmuError, UsageError), Instance(plant) as instance:
        time = start_time(plant)
        instance.initialise(time)
        for horizon in _HORIZONS:
            instance.call("fmi2DoStep", c_double(time), c_double(horizon), 1)
            time += horizon
            yield np.array(instance.get(equations.states))


def _warn_of_limits(plant: Plant, point: OperatingPoint, free: Sequence[str]) -> None:
    for name in free:
        lower, upper = plant.inputs[name].limits
        if not lower <= point.inputs[name] <= upper:
            warnings.warn(
                f"The steady state needs {name} = {point.inputs[name]:g}, outside its range {lower:g} to {upper:g}.",
                ModelWarning,
                stacklevel=3,
            )
