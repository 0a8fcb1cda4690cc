"""Steady states."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from ctypes import c_double
from dataclasses import dataclass

import numpy as np

from pyfmi_ctl.analysis.equations import Array, Equations, require_real, start_time
from pyfmi_ctl.errors import AnalysisError, ModelWarning, UsageError, listing
from pyfmi_ctl.fmu.instance import FmuError, Instance
from pyfmi_ctl.fmu.plant import Plant, require_plant, with_settings
from pyfmi_ctl.parameters import checked_value

# Each equation is divided by the size of its terms, and must then be this small.
_TOLERANCE = 1e-10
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
) -> OperatingPoint:
    """Find a steady state, stable or not, starting from the plant's initial state.

    Parameters
    ----------
    plant : Plant
    inputs : mapping, optional
        Values of inputs; the others keep their start values. For a free input it is the first guess.
    outputs : mapping, optional
        Wanted values of outputs, or of any other variables.
    free : sequence of str, optional
        The inputs to solve for, as many as there are wanted outputs.

    Examples
    --------
    >>> steady_state(plant, outputs={"productConcentration": 0.7}, free=["steamFlow"]).inputs["steamFlow"]
    """
    require_plant(plant)
    free = [free] if isinstance(free, str) else list(free)
    wanted = {name: checked_value(name, value, "Real", None, None) for name, value in (outputs or {}).items()}
    for name in [*free, *(inputs or {})]:
        plant.inputs[name]
    require_real(plant, [*free, *wanted])
    if len(set(free)) != len(free) or len(free) != len(wanted):
        raise UsageError(
            f"Each wanted output needs a free input of its own, but outputs has {len(wanted)} and free has "
            f"{len(set(free))}. The inputs of {plant.name} are: {listing(list(plant.inputs))}."
        )
    plant = with_settings(plant, inputs or {}, check_limits=False)
    with Equations(plant) as equations:
        problem = _Problem(equations, wanted, free)
        causes = []
        for states in _guesses(equations):
            try:
                point = problem.solve(states)
            except (FmuError, AnalysisError) as error:
                causes.append(str(error))
            else:
                _warn_of_limits(plant, point, free)
                return point
    goal = " with " * bool(wanted) + " and ".join(f"{name} = {value:g}" for name, value in wanted.items())
    raise AnalysisError(f"No steady state of {plant.name}{goal} was found. {causes[0]}.")


def point_of(equations: Equations, others: Sequence[str] = ()) -> OperatingPoint:
    """The point that the equations are at."""
    plant = equations.plant

    def values(names: Sequence[str]) -> dict[str, float]:
        names = [name for name in names if plant.variables[name].type != "String"]
        return dict(zip(names, equations.values(names).tolist(), strict=True))

    return OperatingPoint(values(equations.states), values(list(plant.inputs)), values([*plant.outputs, *others]))


def _guesses(equations: Equations) -> Iterator[Array]:
    """The initial state, and then where the plant goes by itself: an empty tank, say, is a poor place to start."""
    yield equations.values(equations.states)
    plant = equations.plant
    with suppress(FmuError, UsageError), Instance(plant) as instance:
        time = start_time(plant)
        instance.initialise(time)
        for horizon in _HORIZONS:
            instance.call("fmi2DoStep", c_double(time), c_double(horizon), 1)
            time += horizon
            yield np.array(instance.get(equations.states))


class _Problem:
    def __init__(self, equations: Equations, wanted: Mapping[str, float], free: Sequence[str]) -> None:
        self._equations, self._wanted, self._free = equations, wanted, free
        self._unknowns = [*equations.states, *free]
        self._residuals = [*equations.derivatives, *wanted]
        self._targets = np.array([0.0] * len(equations.states) + list(wanted.values()))
        self._obstacle = ""

    def solve(self, states: Array) -> OperatingPoint:
        variables = [self._equations.plant.variables[name] for name in self._unknowns]
        guess = np.array([*states, *(variable.start for variable in variables[len(states) :])])
        nominals = np.array([variable.nominal or 1.0 for variable in variables])
        # The scales come from the point in hand, so a solution far from the guess is judged by its own.
        for searches_left in (3, 2, 1, 0):
            scales = np.maximum(np.abs(guess), nominals)
            sizes = np.abs(self._jacobian(guess)) @ scales
            weights = 1 / np.where(sizes > 0, sizes, 1.0)
            residual = self._residual(guess)
            errors = np.abs(residual) * weights
            if np.all(errors <= _TOLERANCE):
                return point_of(self._equations, list(self._wanted))
            if searches_left:
                guess = self._search(guess, scales, weights)
        worst = int(errors.argmax())
        value = residual[worst] + self._targets[worst]
        raise AnalysisError(f"At the nearest point, {self._residuals[worst]} = {value:g}{self._obstacle}")

    def _search(self, guess: Array, scales: Array, weights: Array) -> Array:
        from scipy.optimize import least_squares

        def residual(point: Array) -> Array:
            try:
                return self._residual(point) * weights
            except FmuError as error:
                self._obstacle = f". The search was held back by: {error}"
                return np.full(len(point), np.inf)  # the trust region shrinks

        # The unknowns are the steps plus one, which gives the first trust region the size of the scales.
        with np.errstate(all="ignore"):
            found = least_squares(
                lambda x: residual(guess + (x - 1) * scales),
                np.ones(len(guess)),
                lambda x: self._jacobian(guess + (x - 1) * scales) * weights[:, None] * scales,
                xtol=1e-14,
                ftol=1e-12,
                gtol=None,
                max_nfev=200,
            )
        return np.asarray(guess + (found.x - 1) * scales)

    def _move_to(self, point: Array) -> None:
        count = len(self._equations.states)
        self._equations.move_to(point[:count], dict(zip(self._free, point[count:], strict=True)))

    def _residual(self, point: Array) -> Array:
        self._move_to(point)
        return np.asarray(self._equations.values(self._residuals) - self._targets)

    def _jacobian(self, point: Array) -> Array:
        self._move_to(point)
        return self._equations.jacobian(self._residuals, self._unknowns)


def _warn_of_limits(plant: Plant, point: OperatingPoint, free: Sequence[str]) -> None:
    for name in free:
        lower, upper = plant.inputs[name].limits
        if not lower <= point.inputs[name] <= upper:
            warnings.warn(
                f"The steady state needs {name} = {point.inputs[name]:g}, outside its range {lower:g} to {upper:g}.",
                ModelWarning,
                stacklevel=3,
            )
