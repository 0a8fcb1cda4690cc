"""The reactor's transfer to its unstable steady state: the CPU time of a sample of NonlinearMPC beside do-mpc.

Both get the same equations, cost, limits, scaling, collocation, horizon, Ipopt tolerance and measurements.
"""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

import pyfmi_ctl as fc
from pyfmi_ctl.control.nmpc import NonlinearMPC
from pyfmi_ctl.control.planning import Transfer

with warnings.catch_warnings(action="ignore"):  # of its optional parts
    import do_mpc

DT, HORIZON, STOP, ROUNDS = 3.0, 20, 720.0, 3
OUTPUTS, INPUTS = ("product", "temperature"), ("feedConcentration", "heating")
MEASURES = (*OUTPUTS, "reactant")
SCALES = {"product": 100.0, "temperature": 25.0, "feedConcentration": 110.0, "heating": 1 / 3}
TRANSFER = partial(Transfer, at=60, duration=600, smoothness=(4, 5))
PLAN = {"product": TRANSFER(before=1100, after=290), "temperature": TRANSFER(before=467.8, after=337.1)}
# An interior-point method stays about the root of its tolerance away from a limit that is only just active.
AGREEMENT = 1e-4  # of an input's scale
OUR_OPTIONS: dict[str, Any] = {"warm_start_init_point": "yes", "mu_init": 1e-9}
OUR_OPTIONS |= {"bound_relax_factor": 0, "mumps_permuting_scaling": 0}
OUR_OPTIONS |= {f"warm_start_{name}_push": 1e-11 for name in ("bound", "slack_bound", "mult_bound")}

Step = Callable[[float, Sequence[float], Sequence[float]], Any]  # from the time, the measurements and the last inputs


def controller(**options: Any) -> NonlinearMPC:
    options = {"terminal_cost": False, "offset_free": False} | options
    shared: dict[str, Any] = {"setpoints": PLAN, "preview": True, "horizon": HORIZON * DT, "scales": SCALES}
    return NonlinearMPC(OUTPUTS, INPUTS, observes=["reactant"], input_weight=0, **shared, **options)


def ours(plant: fc.Plant, **options: Any) -> Step:
    mpc = controller(**options)
    mpc.start(plant, DT)
    return lambda t, y, last: mpc.step(t, y)


def peer(plant: fc.Plant, **ipopt: Any) -> Step:
    equations, model = fc.analysis.dynamics(plant), do_mpc.model.Model("continuous", "SX")
    x = {name: model.set_variable("_x", name) for name in equations.states}
    u = {name: model.set_variable("_u", name) for name in INPUTS}
    wanted = {name: model.set_variable("_tvp", f"{name}_wanted") for name in OUTPUTS}
    inputs = [u.get(name, start) for name, start in zip(equations.inputs, equations.u0, strict=True)]
    rates = ca.Function("rates", [equations.x, equations.u, equations.p], [equations.rates])
    for name, rate in zip(
        x, ca.vertsplit(rates(ca.vertcat(*x.values()), ca.vertcat(*inputs), equations.p0)), strict=True
    ):
        model.set_rhs(name, rate)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(n_horizon=HORIZON, t_step=DT, collocation_type="radau", collocation_deg=3, collocation_ni=1)
    mpc.settings.supress_ipopt_output()
    mpc.settings.nlpsol_opts |= {f"ipopt.{name}": value for name, value in ({"tol": 1e-8} | ipopt).items()}
    errors = sum(((model.x[name] - model.tvp[symbol.name()]) / SCALES[name]) ** 2 for name, symbol in wanted.items())
    mpc.set_objective(lterm=errors, mterm=errors)
    mpc.set_rterm(**dict.fromkeys(INPUTS, 1.0))  # it applies to the scaled moves
    for name in INPUTS:
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = plant.inputs[name].limits
        mpc.scaling["_u", name] = SCALES[name]
    for name, start in zip(x, equations.x0, strict=True):
        mpc.scaling["_x", name] = max(start, plant.variables[name].nominal or 1)
    ahead, now = mpc.get_tvp_template(), [0.0]

    def setpoints(_: object) -> Any:
        times = now[0] + DT * np.arange(HORIZON + 1)
        ahead.master = ca.DM(np.column_stack([PLAN[name](times) for name in OUTPUTS]).ravel())
        return ahead

    mpc.set_tvp_fun(setpoints)
    mpc.setup()
    mpc.x0, mpc.u0 = equations.x0, np.array([plant.inputs[name].start for name in INPUTS])
    mpc.set_initial_guess()
    order = [MEASURES.index(name) for name in x]

    def step(t: float, y: Sequence[float], last: Sequence[float]) -> Any:
        now[0], mpc.u0 = t, np.array(last)
        applied = mpc.make_step(np.array(y)[order]).ravel()
        assert mpc.solver_stats["success"], t
        return applied

    return step


def main() -> None:
    warnings.filterwarnings("ignore", category=FutureWarning)  # of how do-mpc uses CasADi
    plant = fc.load("ExothermicReactor")
    run = fc.simulate(plant, controller(), stop=STOP, dt=DT)
    assert run["failed_solves"][-1] == 0
    measured, applied = (np.column_stack([run[name] for name in names]) for names in (MEASURES, INPUTS))
    lasts = [[plant.inputs[name].start for name in INPUTS], *applied[:-1].tolist()]
    samples = list(zip(run.time.tolist(), measured.tolist(), lasts, strict=True))
    same: dict[str, Callable[[fc.Plant], Step]] = {
        "NonlinearMPC": ours,
        "do-mpc": peer,
        "do-mpc with our Ipopt options": partial(peer, **OUR_OPTIONS),
    }
    ways = same | {"NonlinearMPC, offset-free with terminal cost": partial(ours, terminal_cost=True, offset_free=True)}
    best, differences = dict.fromkeys(ways, np.inf), {}
    for _ in range(ROUNDS):
        for name, way in ways.items():
            step, began = way(plant), time.process_time()
            inputs = np.array([step(*sample) for sample in samples])
            best[name] = min(best[name], (time.process_time() - began) / len(samples))
            differences[name] = (np.abs(inputs - applied) / [SCALES[one] for one in INPUTS]).max(axis=1)
    for name, seconds in best.items():
        apart = f"inputs apart by {np.median(differences[name]):.0e}, at most {differences[name].max():.0e} scales"
        ratio = seconds / best["NonlinearMPC"]
        print(f"{name:45} {1e3 * seconds:6.2f} ms a sample {ratio:5.1f} x  {apart * (name in same)}")
    assert all(differences[name].max() < AGREEMENT for name in same), "The inputs differ."


if __name__ == "__main__":
    main()
