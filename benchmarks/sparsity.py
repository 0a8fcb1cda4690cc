"""How the time of `steady_state`, `linearize` and a Model Exchange run grows with the states of a plant.

The plant is a cooled rod with a given temperature at one end. Each result is checked against a closed form.
Other numbers of states can be given as arguments.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import pyfmi_ctl as fc

ROD = """model Rod
  parameter Integer n = 300;
  input Real u(start=1);
  Real T[n](each start=0, each fixed=true);
  output Real y = T[n];
equation
  der(T[1]) = n^2*(u - 2*T[1] + T[2]) - T[1];
  for i in 2:n - 1 loop
    der(T[i]) = n^2*(T[i - 1] - 2*T[i] + T[i + 1]) - T[i];
  end for;
  der(T[n]) = n^2*(T[n - 1] - T[n]) - T[n];
end Rod;"""
MOST_DENSE_STATES = 10_000  # `linearize` returns dense matrices, and 30,000 states would take 7 GB for each copy
SETPOINT, DT = 0.5, 0.1


def step_response(n: int, t: float) -> float:
    """The temperature of the far end, from the rod's modes."""
    angles = (2 * np.arange(n) + 1) * np.pi / (2 * n + 1)
    rates = 1 + 4 * n**2 * np.sin(angles / 2) ** 2
    weights = n**2 * np.sin(angles) * np.sin(n * angles) * 4 / (2 * n + 1)
    return float(np.sum(weights * -np.expm1(-rates * t) / rates))


def closed(plant: fc.Plant) -> fc.System:
    system = fc.System("Loop")
    system.add("rod", plant)
    system.add("pid", fc.PID("y", "u", gain=1, integral_time=1, setpoint=SETPOINT), plant="rod")
    return system


def steady(plant: fc.Plant) -> Callable[[], float]:
    point = fc.steady_state(plant)
    return lambda: point.outputs["y"] - step_response(len(plant.states), np.inf)


def steady_closed(plant: fc.Plant) -> Callable[[], float]:
    point = fc.steady_state(closed(plant), dt=DT)
    return lambda: point.inputs["rod.u"] - SETPOINT / step_response(len(plant.states), np.inf)


def linear(plant: fc.Plant) -> Callable[[], float]:
    system = fc.linearize(plant)
    return lambda: system.dcgain() - step_response(len(plant.states), np.inf)


def linear_closed(plant: fc.Plant) -> Callable[[], float]:
    system = fc.linearize(closed(plant), inputs=["pid.y.setpoint"], outputs=["pid.u"], dt=DT)
    return lambda: system.dcgain() - 1 / step_response(len(plant.states), np.inf)


def model_exchange(plant: fc.Plant) -> Callable[[], float]:
    result = fc.simulate(plant, stop=1, dt=DT, interface="me")
    return lambda: result["y"][-1] - step_response(len(plant.states), 1.0)


# Each does its work and returns what gives its error. Beside it are the allowed error, and whether its result is dense.
JOBS = {
    "steady_state": (steady, 1e-7, False),
    "steady_state, loop closed": (steady_closed, 1e-7, False),
    "linearize": (linear, 1e-7, True),
    "linearize, loop closed": (linear_closed, 1e-6, True),
    "Model Exchange run": (model_exchange, 1e-5, False),
}


def measure(job: Callable[[], Callable[[], float]], rounds: int) -> tuple[float, float]:
    """Return the best CPU time, and the error."""
    times = []
    for _ in range(rounds):
        began = time.process_time()
        error = job()
        times.append(time.process_time() - began)
    return min(times), abs(error())


def main() -> None:
    sizes = [int(size) for size in sys.argv[1:]] or [300, 3_000, 30_000]
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder) / "Rod.mo").write_text(ROD)
        plants = {n: fc.load(source, parameters={"n": n}) for n in sizes}
    for label, (job, allowed, is_dense) in JOBS.items():
        before = 0.0
        for n in (n for n in sizes if not (is_dense and n > MOST_DENSE_STATES)):
            seconds, error = measure(partial(job, plants[n]), 3 if n < 1000 else 1)
            growth = f"{seconds / before:5.1f} x" if before else ""
            print(f"{label:26} {n:7,} states {seconds:7.3f} s {growth:7}  error {error:.0e}", flush=True)
            assert error <= allowed, "The result differs from the closed form."
            before = seconds


if __name__ == "__main__":
    main()
