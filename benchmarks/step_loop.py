"""A Python PI controller on a trivial FMU, with every step recorded: pyfmi-ctl beside FMPy and PyFMI, if installed.

The built-in PID runs the same law. A control structure of ten blocks then runs with the kernel and without it.
"""

import importlib.util
import os
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest.mock import patch

import fmpy
import numpy as np
from numpy.typing import ArrayLike

import pyfmi_ctl as fc
from pyfmi_ctl import blocks

STEPS, DT, ROUNDS = 200_000, 1e-3, 5
LAG = "model Lag input Real u(start=0); output Real y(start=0, fixed=true); equation der(y) = u - y; end Lag;"
STRUCTURE_STEPS = 30_000
JACKET = """model Jacket
  input Real heating(start=0.2, min=0, max=1), cooling(start=0, min=0, max=1), feed(start=0);
  output Real jacket(start=2, fixed=true), vessel(start=2, fixed=true);
equation
  5*der(jacket) = 10*(heating - cooling) - jacket;
  40*der(vessel) = jacket + feed - vessel;
end Jacket;"""


class PI(fc.Controller):
    measures, manipulates = ("y",), ("u",)
    integral = 0.0

    def step(self, t: float, y: Sequence[float]) -> tuple[float]:
        error = 1.0 - y[0]
        self.integral += DT * error
        return (2.0 * error + self.integral,)


def ours(file: Path) -> ArrayLike:
    return fc.simulate(fc.load(file), PI(), stop=STEPS * DT, dt=DT)["y"][:STEPS]


def built_in(file: Path) -> ArrayLike:
    # `PI` adds the present error to its integral, which comes to a higher gain.
    pid = fc.PID("y", "u", setpoint=1.0, gain=2.0 + DT, integral_time=2.0 + DT, bias=0.0)
    return fc.simulate(fc.load(file), pid, stop=STEPS * DT, dt=DT)["y"][:STEPS]


def structure(file: Path) -> ArrayLike:
    """A cascade with feedforward, an override and a split range, behind a sensor with noise, dead time and a filter."""
    system = fc.System()
    system.add("plant", fc.load(file))
    setpoint = fc.Pulse(at=300, duration=900, base=2, during=5)
    system.add("master", fc.PID("vessel", "demand", setpoint=setpoint, gain=2, integral_time=40))
    system.add("slave", fc.PID("jacket", "demand", setpoint="remote", gain=0.05, integral_time=5), plant="plant")
    system.add("limit", fc.PID("jacket", "demand", setpoint=6, gain=0.05, integral_time=5), plant="plant")
    sensor: dict[str, Any] = {"noise": fc.SensorNoise(std=0.02, seed=1), "pipe": fc.DeadTime(2)}
    compensation = {"filter": blocks.Filter(1), "lead": blocks.LeadLag(5, 1, gain=-1), "sum": blocks.Sum()}
    valves = {"select": blocks.Select("low"), "split": blocks.SplitRange([(0.5, 0), (0.5, 1)])}
    for name, part in (sensor | compensation | valves).items():
        system.add(name, part)
    for origin, target in (
        *(("plant.vessel", "noise.u"), ("noise.y", "pipe.u"), ("pipe.y", "filter.u"), ("filter.y", "master.vessel")),
        *(("master.demand", "sum.u1"), ("plant.feed", "lead.u"), ("lead.y", "sum.u2")),
        *(("sum.y", "slave.jacket.setpoint"), ("slave.demand", "select.u1"), ("limit.demand", "select.u2")),
        *(("select.y", "split.u"), ("split.y1", "plant.cooling"), ("split.y2", "plant.heating")),
    ):
        system.connect(origin, target)
    inputs = {"plant.feed": fc.Step(at=2000, after=4)}
    return fc.simulate(system, stop=STRUCTURE_STEPS / 10, dt=0.1, inputs=inputs)["plant.vessel"]


def structure_in_python(file: Path) -> ArrayLike:
    with patch.dict(os.environ, PYFMI_CTL_KERNEL="0"):
        return structure(file)


def by_hand(file: Path) -> ArrayLike:
    controller = PI()
    with fc.Simulation(fc.load(file), dt=DT) as run:
        measured = run["y"]
        for k in range(STEPS):
            measured = run.step({"u": controller.step(k * DT, (measured,))[0]})["y"]
    return run.result["y"][:STEPS]


def with_pyfmi(file: Path) -> ArrayLike:
    import pyfmi

    (u, y), controller, rows = _ports(file), PI(), []
    fmu = pyfmi.load_fmu(str(file), kind="CS", log_file_name=str(file.with_suffix(".log")))
    fmu.setup_experiment(tolerance=1e-6, start_time=0.0)
    fmu.initialize()
    for k in range(STEPS):
        t = k * DT
        measured = fmu.get_real(y)
        applied = controller.step(t, measured)
        fmu.set_real(u, applied)
        rows.append((t, measured[0], applied[0]))
        fmu.do_step(t, DT)
    fmu.terminate()
    return np.array(rows)[:, 1]


def _ports(file: Path) -> tuple[list[int], list[int]]:
    references = {v.name: [v.valueReference] for v in fmpy.read_model_description(file).modelVariables}
    return references["u"], references["y"]


def plain_loop(file: Path) -> ArrayLike:
    (u, y), controller, rows = _ports(file), PI(), []
    fmu = fmpy.instantiate_fmu(fmpy.extract(file, file.with_suffix("")), fmpy.read_model_description(file))
    fmu.setupExperiment(1e-6, 0.0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    for k in range(STEPS):
        t = k * DT
        measured = fmu.getReal(y)
        applied = controller.step(t, measured)
        fmu.setReal(u, applied)
        rows.append((t, measured[0], applied[0]))
        fmu.doStep(t, DT)
    fmu.terminate()
    fmu.freeInstance()
    return np.array(rows)[:, 1]


def with_callback(file: Path) -> ArrayLike:
    (u, y), controller = _ports(file), PI()

    def control(t: float, recorder: Any) -> bool:
        recorder.fmu.setReal(u, controller.step(t, recorder.fmu.getReal(y)))
        return True

    first = {"u": controller.step(0.0, [0.0])[0]}
    rows = fmpy.simulate_fmu(file, stop_time=STEPS * DT, output_interval=DT, start_values=first, step_finished=control)
    return np.asarray(rows["y"][:STEPS])


def compare(model: str, ways: dict[str, Callable[[Path], ArrayLike]], steps: int, rounds: int) -> None:
    """Print each way's best time, and its ratio to that of the first."""
    best, first = dict.fromkeys(ways, np.inf), next(iter(ways))
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, f"{model.split()[1]}.mo")).write_text(model)
        file = fc.build(source, output=folder)
        expected = np.asarray(ways[first](file))
        for _ in range(rounds):
            for name, way in ways.items():
                began = time.process_time()
                outputs = np.asarray(way(file))
                best[name] = min(best[name], time.process_time() - began)
                np.testing.assert_allclose(outputs, expected, atol=1e-9, err_msg=name)
    for name, seconds in best.items():
        print(f"{name:42} {1e6 * seconds / steps:6.2f} us a step {seconds / best[first]:6.1f} x")


def main() -> None:
    ways: dict[str, Callable[[Path], ArrayLike]] = {
        "pyfmi_ctl.simulate": ours,
        "pyfmi_ctl.simulate with the built-in PID": built_in,
        "pyfmi_ctl.Simulation.step": by_hand,
        "FMPy get/set/doStep loop": plain_loop,
        "fmpy.simulate_fmu with a callback": with_callback,
    }
    if importlib.util.find_spec("pyfmi"):
        ways["PyFMI get/set/do_step loop"] = with_pyfmi
    compare(LAG, ways, STEPS, ROUNDS)
    ways = {"A control structure": structure, "The same without the kernel": structure_in_python}
    compare(JACKET, ways, STRUCTURE_STEPS, 2)


if __name__ == "__main__":
    main()
