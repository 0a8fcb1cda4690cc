"""An FMU as an element of a closed loop."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

import numpy as np

from pyfmi_ctl.analysis.cut_delays import delay_times, travel_states
from pyfmi_ctl.analysis.delayed import LinearModel
from pyfmi_ctl.analysis.equations import Equations
from pyfmi_ctl.analysis.linear import linear_model
from pyfmi_ctl.analysis.steady import OperatingPoint
from pyfmi_ctl.core.arrays import Array, Flags
from pyfmi_ctl.core.errors import AnalysisError, warn
from pyfmi_ctl.fmu.plant import Plant
from pyfmi_ctl.fmu.rewinding import Rewinder
from pyfmi_ctl.fmu.sparse_jacobian import SparseJacobian, selection
from pyfmi_ctl.fmu.stepper import Stepper
from pyfmi_ctl.loops.elements import Element, LinearPart, Point, State
from pyfmi_ctl.loops.impulses import model_from_impulses
from pyfmi_ctl.master.parts import Port

# An FMU gets a controller's move after its outputs have been read. In the model, it is this share of a sample late.
MOMENT = 1e-7
_RAMP_STEPS = 400


class Fmu(Element):
    """What all FMUs share. `plant` starts as it does in the system, and `moved` are the inputs that controllers set."""

    stepper: Stepper  # the instance that has started with the system

    def __init__(
        self, name: str, plant: Plant, ports: tuple[Sequence[Port], Sequence[Port]], moved: Collection[Port]
    ) -> None:
        self.name, self.plant, (self.inputs, self.outputs) = name, plant, ports
        self.period, self.moment, self._moved = 0.0, 0.0, moved
        self._is_real = [np.array([plant.variables[one.name].type == "Real" for one in side], bool) for side in ports]
        self._real = [[one.name for one in side if plant.variables[one.name].type == "Real"] for side in ports]

    def _input_values(self, u: Array) -> dict[str, float]:
        values = zip(self.inputs, u.tolist(), self._is_real[0], strict=True)
        return {port.name: value if is_real else round(value) for port, value, is_real in values}

    def _parts(self, model: LinearModel) -> list[LinearPart]:
        if not all(np.isfinite(matrix).all() for matrix in model.matrices):
            raise AnalysisError(f"The equations of {self.name} have no finite derivative at this point.")
        inputs, outputs = ([Port(self.name, name, not k) for name in names] for k, names in enumerate(self._real))
        is_direct = model.matrices.d[:, : len(inputs)].any(axis=0)
        model = model.delayed(self.moment * np.logical_and(is_direct, [port in self._moved for port in inputs]))
        return [
            LinearPart(self.name, inputs, outputs, [model.sampled(self.period)] if self.period else model, self.period)
        ]


class FmuEquations(Fmu):
    """An FMU whose equations can be evaluated at any point. The output of each of its delays is a further state."""

    def begin(self, equations: Equations) -> None:
        self._equations, delays, travelling = equations, equations.delays, travel_states(equations)
        self._all_states = equations.values(equations.states)
        self._resting = np.array([k for k, name in enumerate(equations.states) if name not in travelling], int)
        self._unknowns = [*(equations.states[k] for k in self._resting), *(delay.output for delay in delays)]
        self._rates = [*(equations.derivatives[k] for k in self._resting), *(delay.input for delay in delays)]
        self._delayed = np.arange(len(self._resting), len(self._unknowns))
        masses = [1.0] * len(self._resting) + [time if time < np.inf else 0.0 for time in delay_times(equations)]
        self.states = []
        for name, start, mass in zip(self._unknowns, equations.values(self._unknowns), masses, strict=True):
            variable, named = self.plant.variables[name], name in self.plant.states
            self.states.append(
                State(f"{self.name}.{name}", start, variable.nominal or 1.0, variable.limits, mass, named)
            )

    def evaluate(self, x: Array, u: Array) -> Array:
        self._move_to(x, u)
        values = self._equations.values([*self._rates, *(port.name for port in self.outputs)])
        values[self._delayed] -= x[self._delayed]
        return values

    def jacobian(self, point: Point) -> Array:
        rows, columns, of, by = self._real_part(point)
        jacobian = np.zeros((len(rows), len(columns)))
        jacobian[np.ix_(rows, columns)] = self._equations.jacobian(of, by)
        jacobian[self._delayed, self._delayed] -= 1
        return jacobian

    def sparse_jacobian(self, point: Point) -> SparseJacobian:
        rows, columns, of, by = self._real_part(point)
        left, right = (selection(np.flatnonzero(is_real), len(is_real)) for is_real in (rows, columns))
        jacobian = self._equations.sparse_jacobian(of, by).between(left.T, right)
        return jacobian.plus(self._delayed, self._delayed, -1.0)

    def _real_part(self, point: Point) -> tuple[Flags, Flags, list[str], list[str]]:
        """Move to the point, and return which rows and columns of the Jacobian are Real, and their names."""
        self._move_to(point.x, point.u)
        columns, rows = (np.append(np.ones(len(point.x), bool), is_real) for is_real in self._is_real)
        return rows, columns, [*self._rates, *self._real[1]], [*self._unknowns, *self._real[0]]

    def linearised(self, point: Point) -> list[LinearPart]:
        self._move_to(point.x, point.u)
        states = dict(zip(self._equations.states, self._all_states.tolist(), strict=True))
        outputs = {port.name: value for port, value in zip(self.outputs, point.y.tolist(), strict=True)}
        return self._parts(
            linear_model(self.plant, OperatingPoint(states, self._input_values(point.u), outputs), *self._real)
        )

    def _move_to(self, x: Array, u: Array) -> None:
        count = len(self._resting)
        self._all_states[self._resting] = x[:count]
        delayed = dict(zip(self._unknowns[count:], x[count:].tolist(), strict=True))
        self._equations.move_to(self._all_states, self._input_values(u) | delayed)

    def running_states(self) -> Array:
        return np.array(self.stepper.get(self._unknowns), dtype=float)

    def warn_of_time(self, point: Point) -> None:
        self._move_to(point.x, point.u)
        self._equations.warn_of_time()


class RunningFmu(Fmu):
    """An FMU that has to be run until it is `at_rest`: it has Co-Simulation alone, or more memory than its states."""

    def begin(self) -> None:
        self._names = list(self.plant.states)
        starts = zip(self._names, self.running_states().tolist(), strict=True)
        self.states = [State(f"{self.name}.{name}", start, named=True) for name, start in starts]
        self.at_rest = False

    def running_states(self) -> Array:
        self.at_rest = True
        return np.array(self.stepper.get(self._names), dtype=float)

    def linearised(self, point: Point) -> list[LinearPart]:
        if not all(self._real):
            return []
        if not self.at_rest:
            return self._parts(linear_model(self.plant, "start", *self._real))
        states, inputs = dict(zip(self._names, point.x.tolist(), strict=True)), self._input_values(point.u)
        outputs = {port.name: value for port, value in zip(self.outputs, point.y.tolist(), strict=True)}
        try:
            return self._parts(linear_model(self.plant, OperatingPoint(states, inputs, outputs), *self._real))
        except AnalysisError:  # as a level, which does not find its way back without its loop
            model = linear_model(self.plant, "start", *self._real)
        first = {state.name.removeprefix(f"{self.name}."): state.start for state in self.states}
        first |= {name: self.plant.inputs[name].start or 0.0 for name in inputs}
        if not np.allclose([*(states | inputs).values()], [*first.values()], rtol=1e-3, atol=1e-9):
            warn(f"{self.name} does not settle at this point by itself, so it is linearised at its initial state.")
        return self._parts(model)


class SampledFmu(RunningFmu):
    """An FMU that holds sampled controllers. `rewinder` takes it back after each test, which goes in steps of `dt`."""

    rewinder: Rewinder
    clock: Callable[[], float]
    dt: float

    def linearised(self, point: Point) -> list[LinearPart]:
        if not all(self._real):
            return []
        (inputs, outputs), u, dt = self._real, point.u[self._is_real[0]], self.period or self.dt
        write, read, present = self.stepper.setter(inputs), self.stepper.getter(outputs), self.rewinder.mark()
        scales, now = point.scales[len(point.x) :][self._is_real[0]], self.clock()

        def trial(changes: Array, skipped: int = 0, stride: int = 1) -> Array:
            rows = []
            for k, values in enumerate([*[u] * skipped, *np.repeat(u + changes, stride, axis=0)]):
                write(values.tolist())
                self.stepper.finish_instant()
                rows.append(read())
                self.stepper.advance(now + k * dt, dt)
            self.rewinder.return_to(present)
            return np.array(rows[skipped::stride], dtype=float)

        # Its own sample time shows in how often it follows a ramp. The first sample may have been taken already.
        ramp = trial(1e-7 * np.outer(np.arange(1, _RAMP_STEPS), scales))
        moves = np.flatnonzero(np.diff(ramp, axis=0).any(axis=1)) + 1
        skipped, stride = (int(moves[0]), int(np.gcd.reduce(np.diff(moves)))) if len(moves) > 1 else (1, 1)
        model = model_from_impulses(lambda changes: trial(changes, skipped, stride), scales, self.name)
        ports = ([Port(self.name, name, not k) for name in names] for k, names in enumerate(self._real))
        return [LinearPart(self.name, next(ports), next(ports), [model], stride * dt)]
