"""Finding out whether another tool's FMU remembers more than its states, as it does for a delay.

FMI has no way to declare that. So the FMU is run through a step of its inputs, and a second instance is put at the
states that the run passes. If the two then differ, the run has a memory that the states do not show.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from pyfmi_ctl.analysis.equations import Equations, has_equations, start_time
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError, ModelWarning, UsageError
from pyfmi_ctl.fmu.archive import Archive
from pyfmi_ctl.fmu.plant import Plant, fmu_of
from pyfmi_ctl.fmu.running import open_stepper
from pyfmi_ctl.fmu.stepper import FmuError, ModelEnded

_STEP_SHARE = 1e-2  # of an input's size
_TIMES = 1e-4 * 2.0 ** np.arange(31)  # up to 30 hours
_PATIENCE = 3.0  # seconds of computing, after which the run goes no further
_DIFFERENT = 3e-3  # of the largest change in the run
_SOLVED = 1e-6  # of the size of a value's terms, which is what an algebraic loop's solver may leave
_RUNS_AWAY = 1e3  # times a state's size

_found: WeakKeyDictionary[Archive, dict[Any, frozenset[str]]] = WeakKeyDictionary()


def has_hidden_memory(plant: Plant, others: Iterable[str] | None = None) -> bool:
    """Return whether the past shows in the derivatives, the outputs or the `others`; by default in any variable."""
    fmu = fmu_of(plant)
    if fmu.is_own or fmu.archive.extras.delays or not has_equations(plant):
        return False
    if has_openmodelica_pipe(plant):
        return True
    of_the_point = {fmu.addresses[name].name for name in (*plant.inputs, *plant.states)}
    key = frozenset(item for item in fmu.setup.settings.items() if item[0] not in of_the_point), fmu.setup.moved
    known = _found.setdefault(fmu.archive, {})
    if key not in known:
        known[key] = frozenset()
        with suppress(FmuError, AnalysisError), warnings.catch_warnings(action="ignore", category=ModelWarning):
            known[key] = frozenset(fmu.addresses[name].name for name in _remembering(plant))
    names = plant.variables if others is None else (*fmu.derivatives.values(), *plant.outputs, *others)
    return any(fmu.addresses[name].name in known[key] for name in names)


def has_openmodelica_pipe(plant: Plant) -> bool:
    """Return whether it is OpenModelica's FMU with a spatialDistribution, which ends the process if a state is set.

    One of its states counts the distance that the fluid has moved, so only its outputs come to rest.
    """
    archive = fmu_of(plant).archive
    sources = (archive.folder / "sources").glob("*_18spd.c") if archive.is_from("OpenModelica") else ()
    return any(b" storeSpatialDistribution(" in source.read_bytes() for source in sources)


def _remembering(plant: Plant) -> set[str]:
    """Return the variables whose values the states, the inputs, the time and the discrete variables do not explain."""
    states, numbers = (
        list(plant.states),
        [one for one in plant.variables.values() if one.type not in ("String", "Binary")],
    )
    names = [one.name for one in numbers if one.variability == "continuous" and one.causality in ("local", "output")]
    discrete = [one.name for one in numbers if one.variability == "discrete" and one.causality != "input"]
    inputs, rows = _stepped_inputs(plant), []
    with suppress(FmuError, ModelEnded, UsageError):
        for found in _run(plant, inputs, [*states, *names, *discrete]):
            rows.append(found)
    if len(rows) < 2 or not inputs:
        return set()
    table = np.array(rows)
    points, values, switches = np.split(table, np.cumsum([len(states), len(names)]), axis=1)
    allowed = _DIFFERENT * np.ptp(values, axis=0) + _SOLVED * np.abs(values).max(axis=0)
    differs = np.zeros(values.shape, bool)

    def differences(equations: Equations, row: int) -> Any:
        with suppress(FmuError):
            equations.move_to(points[row], inputs)
            if np.array_equal(equations.values(discrete), switches[row]):
                return np.abs(equations.values(names) - values[row]) > allowed
        return False

    with Equations(plant) as equations:
        for row in range(1, len(rows)):
            differs[row] = differences(equations, row)
        if not differs.any():
            return set()
        equations.move_to(points[0], inputs)
        sizes = np.abs([*points[0], *inputs.values()])
        allowed += _SOLVED * equations.sparse_jacobian(names, [*states, *inputs]).term_sizes(sizes)
    # The time may be the cause. An instance notes the times that it is given, so each takes a new one.
    differs_in_time = np.zeros(len(names), bool)
    for row in range(1, len(rows)):
        with Equations(plant) as equations:
            equations.set_time(start_time(plant) + _TIMES[row - 1])
            differs_in_time |= differences(equations, row)
    return {name for name, remembers in zip(names, differs.any(axis=0) & differs_in_time, strict=True) if remembers}


def _stepped_inputs(plant: Plant) -> dict[str, float]:
    """Return values a little off the start values. The steps are unequal, so that their effects do not cancel."""
    stepped = {}
    for k, variable in enumerate(one for one in plant.inputs.values() if one.type == "Real"):
        value = float(variable.start or 0.0)
        step = _STEP_SHARE * (max(abs(value), variable.nominal or 0.0) or 1.0) * (1 - 0.5 * (0.618 * k % 1))
        stepped[variable.name] = value + step if value + step <= variable.limits[1] else value - step
    return stepped


def _run(plant: Plant, inputs: Mapping[str, float], names: Sequence[str]) -> Iterator[Array]:
    """Yield the values before the step, and then at each of `_TIMES`. The names begin with the states."""
    clock = time.monotonic if fmu_of(plant).setup.time_limit else time.process_time
    with open_stepper(plant, plant.name, "me") as stepper:
        start, deadline = start_time(plant), clock() + _PATIENCE
        stepper.initialise(start)
        yield (first := np.array(stepper.get(names), float))
        nominals = [variable.nominal or 1.0 for variable in plant.states.values()]
        limits = _RUNS_AWAY * np.maximum(np.abs(first[: len(nominals)]), nominals)
        stepper.setter(list(inputs))(list(inputs.values()))
        for before, after in zip([0.0, *_TIMES], _TIMES, strict=False):
            stepper.advance(start + before, after - before)
            row = np.array(stepper.get(names), float)
            if not np.isfinite(row).all() or np.any(np.abs(row[: len(limits)]) > limits):
                return
            yield row
            if clock() > deadline:
                return
