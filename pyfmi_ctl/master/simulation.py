"""Running a plant, alone or under a controller."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyfmi_ctl.control.controller import Controller
from pyfmi_ctl.errors import Error, Interrupted, ModelWarning, SimulationError, UsageError, users_line
from pyfmi_ctl.fmu.instance import FmuError, Instance
from pyfmi_ctl.fmu.plant import Plant, require_plant, with_settings
from pyfmi_ctl.master.grid import Grid
from pyfmi_ctl.master.loop import ControllerFault, Loop, ModelEnded, Rows, ValueFault, checked_inputs
from pyfmi_ctl.master.ports import Ports, limits_of, record_variables
from pyfmi_ctl.master.scenario import InputError, Scenario
from pyfmi_ctl.parameters import finite_number, names_in
from pyfmi_ctl.progress import progress
from pyfmi_ctl.result import Result
from pyfmi_ctl.variables import Variable

_DEFAULT_STEPS = 500


def simulate(
    plant: Plant,
    controller: Controller | None = None,
    *,
    start: float | None = None,
    stop: float | None = None,
    dt: float | None = None,
    inputs: Any = None,
    record: Sequence[str] = (),
    tolerance: float | None = None,
) -> Result:
    """Run a plant step by step, in open loop or under a controller.

    Parameters
    ----------
    plant : Plant
    controller : Controller, optional
    start, stop, dt : float, optional
        Seconds. Row k is at ``start + k * dt``, and the last row at `stop`. The defaults are the model's own;
        if it has no stop time, the run ends with the input table, or else after 1 s.
    inputs : mapping, DataFrame or path, optional
        For each input a number, a signal or a function of time; or a table of them. They are sampled at the rows and
        held in between, and are in place before initialisation. For a manipulated input, a number is its first value.
    record : sequence of str, optional
        Variables to record besides the inputs and outputs. An array's or a component's name stands for all of it.
    tolerance : float, optional
        The relative tolerance of the plant's integrator.

    Raises
    ------
    SimulationError
        With the time, the cause and the rows so far. Ctrl-C raises `Interrupted`, which has them too.
    """
    require_plant(plant)
    if controller is not None and not isinstance(controller, Controller):
        hint = f" Did you mean {controller.__name__}()?" if isinstance(controller, type) else ""
        raise UsageError(f"The controller must be an instance of pyfmi_ctl.Controller, not {controller!r}.{hint}")
    if tolerance is not None and finite_number("tolerance", tolerance, positive=True) >= 1:
        raise UsageError(f"tolerance is relative and must be below 1, not {tolerance!r}.")
    scenario = Scenario(inputs, plant, Ports.of(controller).manipulates)
    grid = _grid(plant, start, stop, dt, scenario.end)
    scenario.warn_of_missed_signals(grid)
    run = _Run(plant, controller, grid, scenario, names_in(record, "record", ordered=False))
    try:
        run.prepare()
        run.step_through(tolerance)
    except KeyboardInterrupt:
        raise Interrupted(f"Interrupted at t = {run.time:.9g} s.", run.time, run.result()) from None
    except Error:
        raise
    except (FmuError, ValueFault, InputError, ControllerFault) as fault:
        message = run.describe(fault)
        raise SimulationError(message, run.time, run.result()) from fault.__cause__
    result = run.result()
    _warn_of_limits(result)
    return result


def _grid(plant: Plant, start: float | None, stop: float | None, dt: float | None, end: float | None) -> Grid:
    experiment = plant._archive.description.defaultExperiment

    def chosen(name: str, given: float | None, attribute: str, fallback: float) -> float:
        default = getattr(experiment, attribute, None)
        value = given if given is not None else fallback if default is None else float(default)
        return finite_number(name, value, positive=name == "dt")

    start = chosen("start", start, "startTime", 0.0)
    stop = chosen("stop", stop, "stopTime", end if end is not None and end > start else start + 1.0)
    return Grid(start, stop, chosen("dt", dt, "stepSize", abs(stop - start) / _DEFAULT_STEPS or 1.0))


def _expanded(name: str, plant: Plant) -> list[Variable]:
    parts = [v for v in plant.variables.values() if v.name.startswith((f"{name}[", f"{name}.")) and v.type != "String"]
    return parts if parts and name not in plant.variables else [plant.variables[name]]


class _Run:
    def __init__(
        self, plant: Plant, controller: Controller | None, grid: Grid, scenario: Scenario, record: Sequence[str]
    ) -> None:
        self._controller, self._grid, self._scenario, self._record = controller, grid, scenario, record
        self._plant = with_settings(plant, scenario.constants, check_limits=False)
        self._loop: Loop | None = None
        self._end: float | None = None  # if the model has ended the run
        self._limits: dict[str, tuple[float, float]] = {}
        self._lay_out()

    @property
    def time(self) -> float:
        return self._grid.start if self._loop is None or math.isnan(self._loop.time) else self._loop.time

    def _lay_out(self) -> None:
        plant = self._plant
        self._ports = ports = Ports.of(self._controller)
        measured = [plant.variables[name] for name in ports.measures]
        shown = [v for v in (plant.outputs or plant.states).values() if v.type != "String"] + measured
        shown += [variable for name in self._record for variable in _expanded(name, plant)]
        self._shown = [variable for variable in dict.fromkeys(shown) if variable.causality != "input"]
        self._rows = Rows(
            measured + [variable for variable in self._shown if variable.name not in ports.measures],
            [plant.inputs[name] for name in ports.manipulates],
            [plant.inputs[name] for name in self._scenario.varying],
            record_variables(ports.records, plant),
        )
        for variable in self._rows.variables:
            if variable.type == "String":
                raise UsageError(f"{variable.name} is a String, and a run exchanges only numbers.")

    def prepare(self) -> None:
        """Put the inputs in place, and start the controller on the plant as it will be initialised."""
        first = next(self._scenario.rows(self._grid.times(0, 1), self._grid.start))
        values = checked_inputs(first, self._rows.varying, "The inputs gave")
        self._plant = with_settings(self._plant, dict(zip(self._scenario.varying, values, strict=True)), False)
        if self._controller is not None:
            try:
                self._controller.start(self._plant, self._grid.dt)
                self._limits = limits_of(self._controller, self._plant)
            except Error:
                raise
            except Exception as error:
                raise ControllerFault from error
        self._lay_out()  # again, since a controller may choose its ports from the plant
        if both := set(self._ports.manipulates) & set(self._scenario.varying):
            raise UsageError(f"The controller manipulates {min(both)}, which inputs gives too.")

    def step_through(self, tolerance: float | None) -> None:
        grid = self._grid
        with Instance(self._plant) as instance, progress(f"Running {self._plant.name}", grid.rows) as report:
            instance.initialise(grid.start, grid.stop, tolerance)
            self._loop = loop = Loop(instance, self._rows, len(self._ports.measures))
            try:
                for times, step in grid.chunks():
                    controller = self._controller if step is not None or grid.even else None
                    loop.run(times.tolist(), self._scenario.rows(times, grid.start), controller, step)
                    report(len(self._rows))
            except ModelEnded as ended:
                if ended.time > loop.time:
                    loop.record_end()
                    self._end = ended.time
            instance.call("fmi2Terminate")
            instance.pass_on_warnings()

    def describe(self, fault: Exception) -> str:
        when = f"t = {self.time:.9g} s"
        if isinstance(fault, FmuError):
            stage = f"failed at the sample {when}" if self._loop else f"could not be initialised at {when}"
            return f"{self._plant.name} {stage}. {fault}."
        if isinstance(fault, ControllerFault) and (error := fault.__cause__):
            cause = f"{type(error).__name__}: {str(error).rstrip('.')} ({users_line(error)})"
            return f"At {when}, the controller {type(self._controller).__name__} raised {cause}."
        return f"At {when}: {fault}."

    def result(self) -> Result:
        plant, count = self._plant, len(self._rows)
        time = self._grid.times(0, count)
        if self._end is not None:
            time[-1] = self._end
        values = self._rows.columns()
        columns = [(variable, values[variable.name]) for variable in self._shown]
        columns += [
            (variable, values[name] if name in values else np.full(count, float(variable.start)))
            for name, variable in plant.inputs.items()
            if variable.type != "String"
        ]
        columns += [(variable, values[variable.name]) for variable in self._rows.records]
        measures, manipulates, records = self._ports
        return Result(
            plant.name, time, columns, measures=measures, manipulates=manipulates, records=records, limits=self._limits
        )


def _warn_of_limits(result: Result) -> None:
    for name, variable in result.variables.items():
        if variable.causality != "input":
            continue
        for limit, side, beyond in zip(variable.limits, ("below", "above"), (np.less, np.greater), strict=True):
            if (outside := beyond(result[name], limit)).any():
                row = int(outside.argmax())
                warnings.warn(
                    f"The input {name} is {result[name][row]:g} at t = {result.time[row]:g} s, {side} its limit "
                    f"of {limit:g}. It was applied as given.",
                    ModelWarning,
                    stacklevel=3,
                )
