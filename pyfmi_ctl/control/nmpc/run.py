"""One run of a predictive controller: estimate, aim, plan, and fall back if any of that fails."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from pyfmi_ctl.analysis.equations import Array
from pyfmi_ctl.control import setpoints
from pyfmi_ctl.control.nmpc.calls import NotSolved
from pyfmi_ctl.control.nmpc.estimation import Estimator
from pyfmi_ctl.control.nmpc.horizon import Planner
from pyfmi_ctl.control.nmpc.settings import Problem
from pyfmi_ctl.control.nmpc.target import Targets
from pyfmi_ctl.errors import ModelWarning


class Run:
    def __init__(
        self, problem: Problem, estimator: Estimator, wanted: setpoints.Setpoints, preview: bool, held: Sequence[float]
    ) -> None:
        self.problem, self.estimator, self._wanted, self._preview = problem, estimator, wanted, preview
        self._targets, self._planner = Targets(problem), Planner(problem)
        settings, inputs = problem.settings, problem.model.inputs
        measures = list(enumerate((*settings.controlled, *settings.observes)))
        self._outputs = [k for k, name in measures if name not in inputs]
        self._inputs = [k for k, name in measures if name in inputs]
        self._largest_moves = np.array([settings.move_limits.get(name, np.inf) for name in settings.manipulates])
        self._held = np.array(held, dtype=float)
        self._setpoints_at: setpoints.Targets | None = None
        self._setpoints, self._failures = [np.nan] * len(settings.controlled), 0

    def step(self, t: float, y: Sequence[float]) -> list[float]:
        problem, estimator, planner = self.problem, self.estimator, self._planner
        ahead, measured = self._ahead(t, y), np.array(y, dtype=float)
        last = np.clip(self._held, problem.lower, problem.upper)  # a start value may lie outside
        planner.shift()
        planner.solver.iterations = 0
        try:
            estimator.update(t, measured[self._outputs], self._held.tolist(), measured[self._inputs].tolist())
            if not np.isfinite(ahead).all():
                raise NotSolved("a set point is NaN or infinite")
            others = estimator.c[len(last) :]
            target = self._targets.at(t + len(ahead) * problem.dt, others, ahead[-1])
            planner.solve(t, estimator.v, last, others, ahead, target)
        except NotSolved as cause:
            self._count_failure(t, cause)
        planned = planner.inputs
        # The solver keeps the limits only to its tolerance.
        moved = last if planned is None else np.clip(planned[0], last - self._largest_moves, last + self._largest_moves)
        self._held = np.clip(moved, problem.lower, problem.upper)
        return list(self._held.tolist())

    def record(self) -> list[float]:
        estimate = self.estimator.estimate
        drifts = (estimate[name] for name in self.problem.settings.uncertainty.drifts)
        return [*self._setpoints, *drifts, self._failures, self._planner.solver.iterations]

    def _ahead(self, t: float, y: Sequence[float]) -> Array:
        """The set points at the end of each stage."""
        dt, horizon = self.problem.dt, self.problem.settings.horizon
        if self._setpoints_at is None:
            self._setpoints_at, self._first = self._wanted.following(y, dt), list(y)
        self._setpoints = self._setpoints_at(t, y)
        ahead = np.tile(np.array(self._setpoints, dtype=float), (horizon, 1))
        for k, signal in enumerate(self._wanted.signals):
            if self._preview and signal is not None:
                factor = self._first[k] if self._wanted.relative else 1.0
                ahead[:, k] = factor * signal(t + dt * np.arange(1, horizon + 1))
        return ahead

    def _count_failure(self, t: float, cause: NotSolved) -> None:
        self._failures += 1
        if self._failures == 1:
            fallback = "holds its inputs" if self._planner.inputs is None else "applies the rest of its last plan"
            message = f"NonlinearMPC has no new plan at t = {t:g} s: {cause}. It {fallback}."
            # A plain `warn` would show the same text only once, and so hide it in a second run.
            warnings.warn_explicit(f"{message} failed_solves counts such samples.", ModelWarning, "NonlinearMPC", 0)
