"""The optimal inputs over the horizon, by direct collocation."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyfmi_ctl.analysis.equations import Array
from pyfmi_ctl.control.nmpc.ipopt import Iterate, Solver
from pyfmi_ctl.control.nmpc.radau import POINTS, collocation
from pyfmi_ctl.control.nmpc.settings import Problem
from pyfmi_ctl.control.nmpc.target import Target

_MOST_UNROLLED = 100_000  # operations. Unrolled code runs faster, but its derivatives take long to work out.


class Planner:
    """Keeps the last plan. A stage of it holds u, the excesses over the soft limits, and the collocation points."""

    def __init__(self, problem: Problem) -> None:
        import casadi as ca

        self._problem, settings, model = problem, problem.settings, problem.model
        count, m, n = settings.horizon, len(settings.manipulates), len(model.states)
        self._input_scales, self._points = problem.input_scales, POINTS * settings.elements
        stage, floor, ceiling = _stage(problem)
        w = ca.MX.sym("w", stage.size1_in(0), count)
        t, first, last_inputs = ca.MX.sym("t"), ca.MX.sym("x", n), ca.MX.sym("u", m)
        others, setpoints = ca.MX.sym("c", len(model.conditions) - m), ca.MX.sym("r", len(settings.controlled), count)
        aim, weight = ca.MX.sym("aim", n + m), ca.MX.sym("weight", n + m, n + m)
        end = w.size1() - len(model.start)
        carried = [*range(end, end + n), *range(m)]
        befores = ca.horzcat(ca.vertcat(first, last_inputs), w[carried, : count - 1])
        times = t + problem.dt * ca.DM(range(count)).T
        costs, rows = stage.map(count)(w, befores, times, others, setpoints, aim[n:])
        x, g = ca.vec(w), ca.vec(rows)
        p = ca.vertcat(t, first, last_inputs, others, ca.vec(setpoints), aim, ca.vec(weight))
        miss = w[carried, -1] - aim
        nlp = {"x": x, "p": p, "f": ca.sum2(costs) + ca.bilin(weight, miss, miss), "g": g}

        # The terminal weight is dense. Left to CasADi, each of its columns would cost a pass over the whole horizon.
        factor, prices = ca.MX.sym("factor"), ca.MX.sym("prices", g.numel())
        picked = ca.DM.eye(x.numel())[[x.numel() - w.size1() + k for k in carried], :]
        curvature = ca.hessian(factor * ca.sum2(costs) + ca.dot(prices, g), x)[0]
        curvature += 2 * factor * ca.mtimes([picked.T, weight, picked])
        hessian = ca.Function("nlp_hess_l", [x, p, factor, prices], [ca.triu(curvature)])
        unroll = stage.n_instructions() * count <= _MOST_UNROLLED
        bounds = [np.tile(one, count) for one in (*problem.bounds(self._points * len(model.start)), floor, ceiling)]
        options = {"expand": unroll, "hess_lag": hessian.expand() if unroll else hessian}
        self.solver = Solver(nlp, bounds, settings.max_iterations, **options)
        self._plan: Iterate | None = None

    @property
    def inputs(self) -> Array | None:
        """The planned inputs from this sample on, a row each."""
        if self._plan is None:
            return None
        stages = self._plan.values.reshape(self._problem.settings.horizon, -1)
        return stages[:, : len(self._input_scales)] * self._input_scales

    def shift(self) -> None:
        """Drop the plan's first stage and repeat its last. That is the warm start, and the fallback."""
        if self._plan is not None:
            stages = (one.reshape(self._problem.settings.horizon, -1) for one in self._plan)
            self._plan = Iterate(*(np.concatenate([one[1:].ravel(), one[-1]]) for one in stages))

    def solve(self, t: float, v: Array, held: Array, others: Array, setpoints: Array, target: Target) -> None:
        """`setpoints` has a row for the end of each stage. A failure leaves the plan as it is."""
        settings, u = self._problem.settings, held / self._input_scales
        aim = target.states, target.inputs, target.weight.ravel()
        parameters = np.concatenate([[t], v[: len(target.states)], u, others, setpoints.ravel(), *aim])
        at_rest = np.concatenate([u, np.zeros(len(settings.soft_limits)), *[v] * self._points])
        self._plan = self.solver.solve(parameters, self._plan, np.tile(at_rest, settings.horizon))


def _stage(problem: Problem) -> tuple[Any, Array, Array]:
    """The function of one sample's cost and constraints, and the bounds of those."""
    import casadi as ca

    settings, model = problem.settings, problem.model
    m, n, h = len(settings.manipulates), len(model.states), problem.dt / settings.elements
    u, excess = ca.SX.sym("u", m), ca.SX.sym("excess", len(settings.soft_limits))
    elements = [ca.SX.sym("v", len(model.start), POINTS) for _ in range(settings.elements)]
    t, before, others = ca.SX.sym("t"), ca.SX.sym("before", n + m), ca.SX.sym("c", len(model.conditions) - m)
    setpoints, steady_inputs = ca.SX.sym("r", len(settings.controlled)), ca.SX.sym("aim", m)
    c, moves = ca.vertcat(u * problem.input_scales, others), u - before[n:]
    firsts = [before[:n], *(points[:n, -1] for points in elements)]
    equations = ca.vertcat(*(collocation(model, t + k * h, h, firsts[k], one, c) for k, one in enumerate(elements)))
    errors, cost, margins = problem.sample(t + problem.dt, elements[-1][:, -1], c, setpoints, excess)
    cost += ca.sumsqr(errors) + settings.input_weight * ca.sumsqr(u - steady_inputs)
    cost += settings.move_weight * ca.sumsqr(moves)
    limited = [moves[settings.manipulates.index(name)] for name in settings.move_limits]
    largest = np.array([limit / problem.scales[name] for name, limit in settings.move_limits.items()])
    floor = np.r_[np.zeros(equations.numel() + margins.numel()), -largest]
    ceiling = np.r_[np.zeros(equations.numel()), np.full(margins.numel(), np.inf), largest]
    arguments = [ca.vertcat(u, excess, *map(ca.vec, elements)), before, t, others, setpoints, steady_inputs]
    return ca.Function("stage", arguments, [cost, ca.densify(ca.vertcat(equations, margins, *limited))]), floor, ceiling
