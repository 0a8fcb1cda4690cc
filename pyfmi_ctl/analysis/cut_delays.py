"""The delays of one of our FMUs, cut open: the output of each is then set like an input."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyfmi_ctl.core.errors import AnalysisError
from pyfmi_ctl.fmu.plant import Plant, fmu_of

if TYPE_CHECKING:
    from pyfmi_ctl.analysis.equations import Equations

_MOST_ITERATIONS = 50


class CutDelay(NamedTuple):
    """The names of a delay's variables. A transport, from spatialDistribution, has a `position` and no `time`."""

    input: str
    output: str
    time: str | None
    position: str | None
    is_differentiated: bool


def delays_of(plant: Plant) -> list[CutDelay]:
    fmu = fmu_of(plant)
    if not (delays := fmu.archive.extras.delays):
        return []
    names = {address.name: name for name, address in fmu.addresses.items()}
    return [
        CutDelay(
            names[one["input"]],
            names[one["output"]],
            names.get(one.get("time", "")),
            names.get(one.get("position", "")),
            one["differentiated"] == "true",
        )
        for one in delays
    ]


def travel_states(equations: Equations) -> list[str]:
    """Return the states that only count how far the fluid in a pipe has moved, and so never come to rest."""
    positions = [delay.position for delay in equations.delays if delay.position]
    if not positions:
        return []
    others = [*equations.derivatives, *(delay.input for delay in equations.delays)]
    jacobian = equations.sparse_jacobian([*positions, *others], equations.states)
    is_position = np.arange(len(jacobian)) < len(positions)
    counts = jacobian.acts_on(is_position) & ~jacobian.acts_on(~is_position)
    return [equations.states[k] for k in np.flatnonzero(counts)]


def fill_delays(equations: Equations) -> None:
    """Give each delay's output the value of its input, as it has at rest. The states and the inputs stay."""
    inputs, outputs = [one.input for one in equations.delays], [one.output for one in equations.delays]
    states = equations.values(equations.states)
    for _ in range(_MOST_ITERATIONS):
        entering, leaving = equations.values(inputs), equations.values(outputs)
        if np.allclose(entering, leaving, rtol=1e-11, atol=1e-14):
            return
        step = np.linalg.lstsq(np.eye(len(inputs)) - equations.jacobian(inputs, outputs), entering - leaving)[0]
        equations.move_to(states, dict(zip(outputs, (leaving + step).tolist(), strict=True)))
    raise AnalysisError("Its delays, which feed each other, do not come to rest")


def delay_times(equations: Equations) -> list[float]:
    """Return the length of each delay in seconds. That of a pipe is its time of passage, and infinite without flow."""
    speeds = {delay.position: abs(equations.rate(delay.position)) for delay in equations.delays if delay.position}
    return [
        max(float(equations.values([delay.time])[0]), 0.0)
        if delay.time
        else (1 / speed if (speed := speeds[delay.position or ""]) else np.inf)
        for delay in equations.delays
    ]
