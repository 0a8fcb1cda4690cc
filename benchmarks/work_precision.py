"""Time against measured error, with inputs that change at every sample.

Our FMU's own solver is set beside the same equations compiled under CasADi's CVODES or IDAS, which get the whole run
in one call, and beside the same FMU under FMPy's CVODE. The plots go into results/work_precision.
"""

import contextlib
import tempfile
import time
from collections.abc import Callable, Sequence
from ctypes import c_double
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import casadi as ca
import fmpy
import numpy as np
from fmpy.sundials import CVodeSolver

import pyfmi_ctl as fc
from pyfmi_ctl.core.arrays import Array

Way = Callable[[float], Callable[[], Array]]  # from a tolerance to a run that is ready to be timed
TOLERANCES, ERRORS, ROUNDS = 10.0 ** -np.arange(2, 11), (1e-5, 1e-6, 1e-7), 3


class Integrand(NamedTuple):
    """What `casadi.integrator` needs. `output` takes the states without their `scales`."""

    model: fc.analysis.Dynamics
    scales: Array
    plugin: str
    equations: dict[str, ca.SX]
    output: ca.Function


def for_casadi(plant: fc.Plant, names: Sequence[str]) -> Integrand:
    model = fc.analysis.dynamics(plant)
    outputs = ca.vertcat(*(model[name] for name in names))
    ode, alg, outputs = ca.cse(ca.substitute([model.rates, model.residuals, outputs], [model.p], [ca.SX(model.p0)]))
    # Its absolute tolerance is one number, so the states are scaled by their nominal values, as ours are.
    scales = np.array([plant.variables[name].nominal or 1.0 for name in model.states])
    ode, alg = ca.substitute([ode / scales, alg], [model.x], [model.x * scales])
    equations = {"x": model.x, "z": model.z, "u": model.u, "ode": ode, "alg": alg}
    plugin = "idas" if model.algebraics else "cvodes"
    return Integrand(model, scales, plugin, equations, ca.Function("read", [model.x], [outputs]))


@dataclass
class Case:
    name: str
    dt: float
    samples: int
    moved: str
    outputs: tuple[str, ...]

    def __post_init__(self) -> None:
        self.plant = fc.load(self.name)
        nominal = self.plant.inputs[self.moved].start
        # It starts at the nominal value, where the plant is at rest.
        self.signal = nominal + fc.Step(at=self.dt) * fc.Noise(std=0.02 * nominal, hold=self.dt, seed=1)
        self.times = self.dt * np.arange(self.samples + 1)

    def ours(self, tolerance: float) -> Callable[[], Array]:
        def run() -> Array:
            inputs = {self.moved: self.signal}
            result = fc.simulate(self.plant, stop=self.times[-1], dt=self.dt, inputs=inputs, tolerance=tolerance)
            return np.transpose([result[name][1:] for name in self.outputs])

        return run

    def casadi(self, linear_solver: str) -> Way:
        """It restarts at each sample. Given the samples as one time grid, it was slower and missed the errors."""
        model, scales, plugin, equations, output = for_casadi(self.plant, self.outputs)
        inputs = np.tile(model.u0[:, None], self.samples)
        inputs[model.inputs.index(self.moved)] = self.signal(self.times[:-1])
        read = output.map(self.samples)
        options = {"linear_solver": linear_solver, "max_num_steps": 10**6}
        library = self._compiled(ca.integrator("plain", plugin, equations, 0, self.dt, options))

        def prepare(tolerance: float) -> Callable[[], Array]:
            settings = options | {"reltol": tolerance, "abstol": tolerance, "cache": library}
            integrator = ca.integrator("fast", plugin, equations, 0, self.dt, settings)
            assert {integrator.get_function(name).class_name() for name in library} == {"External"}
            whole = integrator.mapaccum("whole", self.samples, ["x0", "z0"], ["xf", "zf"])
            start = {"x0": model.x0 / scales, "z0": model.z0, "u": ca.DM(inputs)}
            return lambda: read(ca.diag(scales) @ whole(**start)["xf"]).full().T

        return prepare

    def _compiled(self, integrator: ca.Function) -> dict[str, ca.Function]:
        """The functions that an integrator calls, compiled once for all tolerances."""
        compiled = {}
        for name in set(integrator.get_function()) - {"dae"}:  # the others are made from that one
            function = integrator.get_function(name)
            level = "-O2" if function.n_instructions() < 20_000 else "-O1"
            importer = ca.Importer(function.generate(f"{name}.c"), "shell", {"flags": [level], "cleanup": False})
            compiled[name] = ca.external(name, importer)
        return compiled

    def fmpy_cvode(self, tolerance: float) -> Callable[[], Array]:
        file = fc.build(self.name, output=".")
        description, folder = fmpy.read_model_description(file), fmpy.extract(file, file.absolute().with_suffix(""))
        references = {one.name: one.valueReference for one in description.modelVariables}
        moved, outputs = [references[self.moved]], [references[name] for name in self.outputs]

        def run() -> Array:
            fmu = fmpy.instantiate_fmu(folder, description, "ModelExchange")
            fmu.setupExperiment(tolerance, 0.0)
            fmu.enterInitializationMode()
            fmu.exitInitializationMode()
            fmu.newDiscreteStates()
            fmu.enterContinuousTimeMode()
            access = (fmu.getContinuousStates, fmu.setContinuousStates, fmu.getDerivatives, fmu.getEventIndicators)
            sizes = description.numberOfContinuousStates, description.numberOfEventIndicators
            rest = fmu.getNominalsOfContinuousStates, fmu.setTime, SimpleNamespace(apply=c_double), 0.0
            solver, rows = CVodeSolver(*sizes, *access, *rest, relativeTolerance=tolerance, maxNumSteps=10**6), []
            for t, value in zip(self.times[:-1].tolist(), self.signal(self.times[:-1]).tolist(), strict=True):
                fmu.setReal(moved, [value])
                solver.reset(t)
                solver.step(t, t + self.dt)
                rows.append(fmu.getReal(outputs))
            fmu.freeInstance()
            return np.array(rows)

        return run


def curve(way: Way, exact: Array) -> tuple[list[float], list[float]]:
    """The error, relative to the largest value of each output, and the best time, at each tolerance."""
    errors, seconds = [], []
    for tolerance in TOLERANCES:
        run = way(tolerance)
        times: list[float] = []
        while len(times) < ROUNDS and sum(times) < 2:
            began = time.process_time()
            try:
                rows = run()
            except RuntimeError:  # a peer has given up at this tolerance
                rows = np.full_like(exact, np.inf)
            times.append(time.process_time() - began)
        errors.append(float((np.abs(rows - exact).max(axis=0) / np.abs(exact).max(axis=0)).max()))
        seconds.append(min(times))
        if errors[-1] < min(ERRORS):
            break
    return errors, seconds


def time_for(error: float, errors: list[float], seconds: list[float]) -> float:
    """Interpolated between the last run that misses this error and the first that meets it."""
    met = next((at for at, one in enumerate(errors) if one <= error), None)
    if not met:
        return np.nan if met is None else seconds[0]
    return float(
        np.exp(
            np.interp(np.log(error), np.log([errors[met], errors[met - 1]]), np.log([seconds[met], seconds[met - 1]]))
        )
    )


def main() -> None:
    report = fc.Report("Work and precision")
    cases = [
        Case("ExothermicReactor", 0.06, 10_000, "heating", ("reactant", "product", "temperature")),
        Case("GrapeJuiceDistributed", 10.0, 200, "steamFlow", ("productConcentration", "productFlow")),
    ]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for case in cases:
            peers = {f"CasADi, {solver}": case.casadi(solver) for solver in ("csparse", "qr")}
            exact = case.ours(1e-12)()
            np.testing.assert_allclose(peers["CasADi, csparse"](1e-11)(), exact, rtol=2e-8)
            ways = {"pyfmi-ctl": case.ours, **peers, "FMPy's CVODE": case.fmpy_cvode}
            curves = {name: curve(way, exact) for name, way in ways.items()}
            report.chart(case.name, curves, points=curves, x="error", y="time (s)", log="xy")
            for error in ERRORS:
                times = {name: time_for(error, *points) for name, points in curves.items()}
                ratios = (f"{name} {value / times['pyfmi-ctl']:.1f} x" for name, value in list(times.items())[1:])
                print(
                    f"{case.name} at {error:g}: {1e6 * times['pyfmi-ctl'] / case.samples:.2f} us a sample;",
                    ", ".join(ratios),
                    flush=True,
                )
    print(report.write("results/work_precision"))


if __name__ == "__main__":
    main()
