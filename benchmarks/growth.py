"""How a run of GrapeJuiceDistributed grows from 20 to 200 cells, when the steam jumps by 1 % every 50 s.

If an independent solver needs more steps for the same measured error, the finer plant is the harder problem, and a run
must grow by more than the number of cells. That solver is CasADi's CVODES or IDAS, restarted at each jump.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np
from equal_error import error_of
from work_precision import Integrand, for_casadi, time_for

import pyfmi_ctl as fc
from pyfmi_ctl.core.arrays import Array

CELLS, OUTPUTS = (20, 200), ("productConcentration", "productFlow")
DT, HOLD, JUMPS = 10, 50, 30
TOLERANCES, ERRORS = 10.0 ** -np.arange(3, 11), (1e-4, 1e-5, 1e-6)
# With 200 cells, CasADi's factorisations would take minutes a run. With 20, they need fewer steps than GMRES.
GMRES = {"newton_scheme": "gmres", "max_krylov": 50, "use_preconditioner": False}


def steam(plant: fc.Plant) -> Array:
    """Its value after each jump. The plant starts at rest, at the first."""
    return np.asarray(plant.inputs["steamFlow"].start * (1 + 0.01 * (np.arange(JUMPS + 1) % 2)))


def our_seconds(plant: fc.Plant, tolerance: float | None, rounds: int = 3) -> tuple[float, Array]:
    values, times = steam(plant), list[float]()
    jumps = (fc.Step(at=HOLD * k, after=change) for k, change in enumerate(np.diff(values).tolist(), 1))
    inputs = {"steamFlow": sum(jumps, float(values[0]))}
    while len(times) < rounds and sum(times) < 2:
        began = time.process_time()
        result = fc.simulate(plant, stop=HOLD * (JUMPS + 1), dt=DT, inputs=inputs, tolerance=tolerance)
        times.append(time.process_time() - began)
    return min(times), np.transpose([result[name][1:] for name in OUTPUTS])


def its_steps(
    plant: fc.Plant, integrand: Integrand, functions: dict[str, ca.Function], tolerance: float
) -> tuple[float, Array]:
    """`functions` keeps the derivatives that CasADi makes, which take longer than a run."""
    model, scales, plugin, equations, output = integrand
    options = GMRES | {"max_num_steps": 10**6, "reltol": tolerance, "abstol": tolerance, "cache": functions}
    integrator = ca.integrator("steps", plugin, equations, 0, np.arange(DT, HOLD + 1, DT), options)
    functions |= {name: integrator.get_function(name) for name in set(integrator.get_function()) - {"dae"}}
    states, algebraics, inputs = model.x0 / scales, model.z0, model.u0.copy()
    steps, rows = 0, []
    for value in steam(plant):
        inputs[model.inputs.index("steamFlow")] = value
        reached = integrator(x0=states, z0=algebraics, u=inputs)
        states, algebraics = reached["xf"][:, -1], reached["zf"][:, -1]
        steps += integrator.stats()["nsteps"]
        rows.append(output(scales[:, None] * reached["xf"].full()).full().T)
    return steps, np.vstack(rows)


def work_at_each_error(run: Callable[[float], tuple[float, Array]], reference: Array) -> list[float]:
    errors, works = list[float](), list[float]()
    for tolerance in TOLERANCES:
        work, rows = run(tolerance)
        errors.append(error_of(rows, reference))
        works.append(work)
        print(f"tolerance {tolerance:.0e}: work {work:.4g}, error {errors[-1]:.1e}", file=sys.stderr)
        if errors[-1] < min(ERRORS):
            break
    return [time_for(error, errors, works) for error in ERRORS]


def figures(cells: int) -> dict[str, float]:
    plant = fc.load("GrapeJuiceDistributed", parameters={"cells": cells})
    reference, integrand = our_seconds(plant, 1e-9, rounds=1)[1], for_casadi(plant, OUTPUTS)
    seconds, rows = our_seconds(plant, None)
    found = {"Our run at the model's tolerance (s)": seconds, "Its error": error_of(rows, reference)}
    ways = {
        "Our run (s)": partial(our_seconds, plant),
        f"Steps of {integrand.plugin.upper()}": partial(its_steps, plant, integrand, {}),
    }
    for label, run in ways.items():
        works = work_at_each_error(run, reference)
        found |= {f"{label} at an error of {error:.0e}": work for error, work in zip(ERRORS, works, strict=True)}
    return found


def main() -> None:
    small, large = map(figures, CELLS)
    print(f"| | {CELLS[0]} cells | {CELLS[1]} cells | Ratio |\n|---|---|---|---|")
    for label in small:
        cells = (f"{value:,.0f}" if value >= 100 else f"{value:.3g}" for value in (small[label], large[label]))
        print(f"| {label} | {' | '.join(cells)} | {large[label] / small[label]:.1f} |")


if __name__ == "__main__":
    main()
