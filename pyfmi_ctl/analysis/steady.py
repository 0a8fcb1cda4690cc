"""Steady states."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import tee
from typing import TYPE_CHECKING, Any

import numpy as np

from pyfmi_ctl.analysis.equations import Equations, has_equations, require_real, start_time
from pyfmi_ctl.analysis.hidden_memory import has_hidden_memory, has_openmodelica_pipe
from pyfmi_ctl.analysis.matrices import MOST_DENSE_UNKNOWNS
from pyfmi_ctl.analysis.responses import settled_inputs, trial
from pyfmi_ctl.analysis.steady_solver import SteadyProblem
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError, ModelWarning, UsageError, listing, warn
from pyfmi_ctl.core.hooks import hook
from pyfmi_ctl.core.parameters import by_name, checked_value, names_in, scalar_settings
from pyfmi_ctl.fmu.plant import Plant, with_inputs, with_settings
from pyfmi_ctl.fmu.running import chosen_interface, open_stepper
from pyfmi_ctl.fmu.stepper import FmuError, ModelEnded

if TYPE_CHECKING:
    from pyfmi_ctl.master.system import System

_HORIZONS = (1e-2, 1.0, 1e2, 1e4)  # seconds
_MOST_DENSE_RETRY = 400  # states


@dataclass(frozen=True)
class OperatingPoint:
    """The states, inputs and outputs of a plant at one point, as `steady_state` returns them.

    Attributes
    ----------
    states, inputs, outputs : mapping of str to float
        The values by name, in the plant's units.

    Examples
    --------
    >>> point = fc.steady_state(fc.load("GrapeJuiceLumped"))
    >>> print(f"{point.inputs['steamFlow']:.3f} {point.outputs['productConcentration']:.3f}")
    0.549 0.682
    """

    states: Mapping[str, float]
    inputs: Mapping[str, float]
    outputs: Mapping[str, float]


def steady_state(
    plant: Plant | System,
    inputs: Mapping[str, float] | None = None,
    *,
    outputs: Mapping[str, float] | None = None,
    free: Sequence[str] = (),
    guess: Mapping[str, float] | None = None,
    dt: float | None = None,
) -> OperatingPoint:
    """Find a steady state, stable or not, with the states within their `min` and `max`.

    An FMU with Co-Simulation alone is run until it settles, which finds only a stable one. So is a plant whose
    samples move its states. Dead times do not change a steady state, and the fluid in a pipe may keep moving.

    Parameters
    ----------
    plant : Plant or System
        The plant to solve. A system starts as it does in `simulate`, and is solved with its loops closed and its
        signals held at their first values. Its `inputs` include sources and set points, such as `"pid.level.setpoint"`.
    inputs : mapping, optional
        Values of inputs; the others keep their start values. For a free input it is the first guess.
    outputs : mapping, optional
        Wanted values of outputs, or of any other variables.
    free : sequence of str, optional
        The inputs to solve for, as many as there are wanted outputs.
    guess : mapping, optional
        Values of states to start the search from, which chooses among several steady states.
        By default the initial state.
    dt : float, optional
        For a system, the sample time of the controllers that have none of their own, as for `simulate`.

    Returns
    -------
    OperatingPoint

    Raises
    ------
    AnalysisError
        If no steady state is found.

    Warns
    -----
    ModelWarning
        If a free input ends outside its range, or the plant depends on the time.

    Examples
    --------
    >>> plant = fc.load("GrapeJuiceLumped")
    >>> point = fc.steady_state(plant, outputs={"productConcentration": 0.72}, free=["steamFlow"])
    >>> print(f"{point.inputs['steamFlow']:.3f}")
    0.575
    """
    if is_system(plant, dt):
        closed: OperatingPoint = hook("system_steady_state")(plant, inputs, outputs, free, guess, dt)
        return closed
    assert isinstance(plant, Plant)
    free = names_in(free, "free", ordered=False)
    inputs, wanted = by_name(inputs, "inputs"), _numbers(outputs, "outputs")
    guess = {plant.states[name].name: value for name, value in _numbers(guess, "guess").items()}
    plant = with_inputs(plant, [*free, *inputs])
    for name in [*free, *inputs]:
        plant.inputs[name]
    require_real(plant, [*free, *wanted])
    if len(set(free)) != len(free) or len(free) != len(wanted):
        raise UsageError(
            f"Each wanted output needs a free input of its own, but outputs has {len(wanted)} and free has "
            f"{len(set(free))}. The inputs of {plant.name} are: {listing(list(plant.inputs))}."
        )
    plant = with_settings(plant, inputs, check_limits=False)
    try:
        find = _confirmed if has_hidden_memory(plant, wanted) else _solved if has_equations(plant) else _settled
        point = find(plant, wanted, free, guess)
    except AnalysisError as error:
        goal = " with " * bool(wanted) + " and ".join(f"{name} = {value:g}" for name, value in wanted.items())
        raise AnalysisError(f"No steady state of {plant.name}{goal} was found. {str(error).rstrip('.')}.") from None
    _warn_of_limits(plant, point, free)
    return point


def is_system(plant: object, dt: float | None) -> bool:
    """Return whether the analysis is of a system, which a higher layer does, and not of a plant."""
    if isinstance(plant, Plant) and dt is not None:
        raise UsageError(f"dt is for the controllers of a System, and {plant.name} is a plant.")
    return not isinstance(plant, Plant)


def default_point(plant: Plant, advice: str) -> OperatingPoint:
    """Return the steady state at the start inputs. If there is none, the error ends with the advice."""
    try:
        return steady_state(plant)
    except AnalysisError as error:
        raise AnalysisError(f"{error} {advice}") from None


def require_point_of(plant: Plant, point: OperatingPoint) -> None:
    if set(point.states) != set(plant.states):
        raise UsageError(f"The operating point has other states than {plant.name}: is it another plant's?")


def _solved(
    plant: Plant, wanted: Mapping[str, float], free: Sequence[str], guess: Mapping[str, float]
) -> OperatingPoint:
    with Equations(plant) as equations, closing(_guesses(equations, guess)) as guesses:
        is_sampled, causes = equations.is_sampled(), dict[SteadyProblem, str]()
        for problem, states in _attempts(equations, wanted, free, guesses):
            try:
                problem.solve(states)
                point = _point(plant, equations.values, list(wanted))
                if is_sampled and (rested := _at_rest_with_samples(equations, wanted, free, guess)):
                    return rested
                (equations.warn_of_time_events if is_sampled else equations.warn_of_time)()
                return point
            except (FmuError, AnalysisError) as error:
                cause = causes.setdefault(problem, str(error))
    if is_sampled:
        with suppress(AnalysisError):
            return _settled(plant, wanted, free, guess)
    raise AnalysisError(cause)


def _attempts(
    equations: Equations, wanted: Mapping[str, float], free: Sequence[str], guesses: Iterator[Array]
) -> Iterator[tuple[SteadyProblem, Array]]:
    """Yield each method with each guess. The dense one finds more, and is the last resort while it is affordable."""
    count, problems = len(equations.states), list[SteadyProblem]()
    if count > MOST_DENSE_UNKNOWNS:
        from pyfmi_ctl.analysis.sparse_steady import SparseSteadyProblem

        problems.append(SparseSteadyProblem(equations, wanted, free))
    if count <= max(_MOST_DENSE_RETRY, MOST_DENSE_UNKNOWNS):
        problems.append(SteadyProblem(equations, wanted, free))
    for problem, own in zip(problems, tee(guesses, len(problems)), strict=True):
        yield from ((problem, states) for states in own)
        if problem.has_seen_drift:
            return


def _confirmed(
    plant: Plant, wanted: Mapping[str, float], free: Sequence[str], guess: Mapping[str, float]
) -> OperatingPoint:
    """Solve the equations of a plant with a hidden memory, and see whether a run agrees. If not, the run decides."""
    if has_openmodelica_pipe(plant):
        return _settled(plant, wanted, free, guess)
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # a memory looks like time dependence
            solved = _solved(plant, wanted, free, guess)
    except AnalysisError:
        return _settled(plant, wanted, free, guess)
    there = with_settings(plant, {name: solved.inputs[name] for name in free}, check_limits=False)
    with suppress(UsageError):
        there = with_settings(there, solved.states, check_limits=False)
    try:
        rested = _settled(there, wanted, (), {})
        pairs = [*zip(*((*one.states.values(), *one.outputs.values()) for one in (solved, rested)), strict=True)]
        if all(math.isclose(*pair, rel_tol=1e-5, abs_tol=1e-9) for pair in pairs):
            return solved
        return _settled(plant, wanted, free, guess) if free else rested
    except AnalysisError:
        warn(f"{plant.name} remembers more than its states, as for a delay, and no run confirms this steady state.")
        return solved


def _at_rest_with_samples(
    equations: Equations, wanted: Mapping[str, float], free: Sequence[str], guess: Mapping[str, float]
) -> OperatingPoint | None:
    """Confirm the point through the plant's time events, or simulate if its sampled variables move it."""
    names = [*equations.derivatives, *wanted]
    before = equations.values(names)
    with suppress(FmuError, AnalysisError):
        equations.run_time_events()
        if np.allclose(equations.values(names), before, rtol=1e-9, atol=1e-14):
            return _point(equations.plant, equations.values, list(wanted))
    with suppress(AnalysisError):
        return _settled(equations.plant, wanted, free, guess)
    return None


def _settled(
    plant: Plant, wanted: Mapping[str, float], free: Sequence[str], guess: Mapping[str, float]
) -> OperatingPoint:
    plant = with_settings(plant, guess)
    with trial(plant, settled_inputs(plant, wanted, free) if free else {}) as run:
        run.settle()
        return _point(plant, run.stepper.get, list(wanted))


def _numbers(values: Mapping[str, float] | None, what: str) -> dict[str, float]:
    return {
        name: checked_value(name, value, "Real", None, None) for name, value in scalar_settings(values, what).items()
    }


def _point(plant: Plant, read: Callable[[Sequence[str]], Any], others: Sequence[str]) -> OperatingPoint:
    def values(names: Iterable[str]) -> dict[str, float]:
        numeric = [name for name in names if plant.variables[name].type not in ("String", "Binary")]
        return dict(zip(numeric, map(float, read(numeric)), strict=True))

    return OperatingPoint(values(plant.states), values(plant.inputs), values([*plant.outputs, *others]))


def _guesses(equations: Equations, guess: Mapping[str, float]) -> Generator[Array, None, None]:
    """Yield the guess, and then states that a simulation reaches: an empty tank, say, is a poor place to start."""
    initial = equations.values(equations.states)
    yield np.array([guess.get(name, value) for name, value in zip(equations.states, initial, strict=True)])
    plant = equations.plant
    with (
        suppress(FmuError, ModelEnded, UsageError),
        open_stepper(plant, plant.name, chosen_interface(plant, plant.name)) as stepper,
    ):
        time = start_time(plant)
        stepper.initialise(time)
        for horizon in _HORIZONS:
            stepper.advance(time, horizon)
            time += horizon
            yield np.array(stepper.get(equations.states))


def _warn_of_limits(plant: Plant, point: OperatingPoint, free: Sequence[str]) -> None:
    for name in free:
        lower, upper = plant.inputs[name].limits
        if not lower <= point.inputs[name] <= upper:
            warnings.warn(
                f"The steady state needs {name} = {point.inputs[name]:g}, outside its range {lower:g} to {upper:g}.",
                ModelWarning,
                stacklevel=3,
            )
