"""The operating points of a nonlinear plant at which a PID tunes itself."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, cast

import numpy as np

from pyfmi_ctl.analysis.delayed import LinearModel
from pyfmi_ctl.analysis.equations import Equations, has_equations, require_real
from pyfmi_ctl.analysis.linear import linear_model
from pyfmi_ctl.analysis.responses import trial
from pyfmi_ctl.analysis.steady import steady_state
from pyfmi_ctl.control.loop import Loop
from pyfmi_ctl.control.timings import as_sampled
from pyfmi_ctl.control.tuning import Unstable, simc
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError, ModelWarning
from pyfmi_ctl.core.signals import Signal, is_control_system
from pyfmi_ctl.fmu.plant import Plant, PlantWithoutModel, require_plant, timing_of

if TYPE_CHECKING:
    from pyfmi_ctl.control.deviation_model import DeviationModel


def checked_model(model: object, loop: Loop) -> Plant | DeviationModel:
    """Check a PID's argument `model`."""
    if is_control_system(model):
        from pyfmi_ctl.control.deviation_model import deviation_model

        return deviation_model(model, Loop(loop.controlled, loop.manipulated))
    require_plant(model)
    return cast(Plant, model)


def tuned_settings(
    plant: Plant,
    model: Plant | DeviationModel | None,
    ports: tuple[str, str],
    setpoint: tuple[Signal, bool],
    limits: tuple[float, float],
    dt: float,
    closed_loop_time: float | None,
) -> tuple[float, float]:
    """Return a PID's gain and integral time. `setpoint` has the signal, and whether it is relative.

    It tunes on `plant`, unless the PID's `model` is a python-control system.
    """
    (measure, manipulate), (signal, is_relative) = ports, setpoint
    try:
        if model is not None and not isinstance(model, Plant):
            return linear_settings(model, ports, dt, closed_loop_time)
        first = first_measurement(plant, measure)
        setpoints = signal._levels() * (first if is_relative else 1.0)
        gain, integral_time = cautious_settings(plant, ports, first, setpoints, limits, dt, closed_loop_time)
    except AnalysisError as error:
        raise AnalysisError(
            f"The PID cannot tune the loop from {manipulate} to {measure} on {(model or plant).name}: "
            f"{str(error).rstrip('.')}. Give it a gain and an integral_time."
        ) from None
    return float(gain), float(integral_time)


def linear_settings(
    model: DeviationModel, ports: tuple[str, str], dt: float, closed_loop_time: float | None
) -> tuple[float, float]:
    """Tune on a python-control system, which is the same at every operating point."""
    plant = model.about(PlantWithoutModel(model.name, (), ""), {}, dt)
    gain, integral_time = simc(linear_model(plant, "start", ports[1:], ports[:1]), dt, closed_loop_time)
    return float(gain), float(integral_time)


def first_measurement(plant: Plant, measure: str) -> float:
    require_real(plant, [measure])
    if not has_equations(plant):
        with trial(plant, {}) as run:
            return float(run.stepper.get([measure])[0])
    with Equations(plant) as equations:
        return float(equations.values([measure])[0])


def cautious_settings(
    plant: Plant,
    ports: tuple[str, str],
    first: float,
    setpoints: Array,
    limits: tuple[float, float],
    dt: float,
    closed_loop_time: float | None,
) -> tuple[float, float]:
    """Tune at the steady states of the first measurement and of the set points, and keep the lowest gain."""
    measure, manipulate = ports
    plant, period = as_sampled(plant, [measure], dt), timing_of(plant, measure).period
    settings, failures = [], []
    for level in dict.fromkeys([*setpoints.tolist(), first]):
        try:
            if model := _model_at(plant, measure, manipulate, level, limits):
                settings.append(simc(model, dt, closed_loop_time, period))
        except AnalysisError as error:
            failures.append(AnalysisError(f"at {measure} = {level:g}, {error}"))
            if isinstance(error, Unstable) and level in setpoints:
                raise failures[-1] from None
    if not settings:
        if failures:
            raise failures[0]
        # A plant with a drifting state, such as a flow totaliser, has no steady state and can be tuned all the same.
        return simc(linear_model(plant, "start", [manipulate], [measure]), dt, closed_loop_time, period)
    if len({np.sign(gain) for gain, _ in settings}) > 1:
        raise AnalysisError("the plant's gain changes its sign between the first measurement and the set points")
    return min(settings, key=lambda setting: abs(setting[0]))


def _model_at(
    plant: Plant, measure: str, manipulate: str, level: float, limits: tuple[float, float]
) -> LinearModel | None:
    """Linearise at the steady state with this measurement, or return None if there is none within the limits."""
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            point = steady_state(plant, outputs={measure: level}, free=[manipulate])
        needed = point.inputs[manipulate]
        if not np.isclose(needed, np.clip(needed, *limits), rtol=1e-9, atol=1e-12):
            return None
        return linear_model(plant, point, [manipulate], [measure])
    except AnalysisError:
        return None
