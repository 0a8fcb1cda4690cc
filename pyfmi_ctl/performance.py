"""How well a loop followed its set point."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyfmi_ctl.errors import UsageError
from pyfmi_ctl.result import SETPOINT_SUFFIX, Result

SETTLING_BAND = 0.02


@dataclass(frozen=True)
class Performance:
    """Figures of one loop, in the plant's units and seconds.

    Attributes
    ----------
    iae : float
        The integral of the absolute error over the whole run.
    overshoot : float
        In per cent of the set point change; NaN without a change.
    settling_time : float
        From the start of the change until the error stays within 2 % of it; NaN if it never does.
    input_movement : float
        The sum of the absolute moves of the input, from its start value.
    final_error : float
        The set point less the measurement, in the last row.
    """

    iae: float
    overshoot: float
    settling_time: float
    input_movement: float
    final_error: float


def controlled_variables(result: Result) -> list[str]:
    return [name for name in result.measures if name + SETPOINT_SUFFIX in result]


def score(
    result: Result, *, measure: str | None = None, manipulate: str | None = None, until: float = math.inf
) -> Performance:
    """Score a closed loop whose controller reports its set point.

    Parameters
    ----------
    result : Result
    measure, manipulate : str, optional
        By default the first measurement that has a set point, and the first manipulated input.
    until : float, optional
        Overshoot and settling time are judged before this time, for instance that of a later disturbance.
    """
    if not controlled_variables(result) or not result.manipulates:
        raise UsageError("The result has no set point to score against. A controller gives it in setpoint_signals().")
    measure = measure or controlled_variables(result)[0]
    manipulate = manipulate or result.manipulates[0]
    time, measured, setpoint = result.time, result[measure].astype(float), result[measure + SETPOINT_SUFFIX]
    # The set point is held from row to row, so its step does not count before its time.
    held = setpoint[:-1]
    iae = float(np.sum(np.diff(time) * (np.abs(held - measured[:-1]) + np.abs(held - measured[1:])) / 2))
    moves = np.diff(result[manipulate].astype(float), prepend=result.variables[manipulate].start)
    early = time < until
    overshoot, settling_time = _step_figures(time[early], measured[early], setpoint[early])
    return Performance(iae, overshoot, settling_time, float(np.abs(moves).sum()), float(setpoint[-1] - measured[-1]))


def _step_figures(time: np.ndarray, measured: np.ndarray, setpoint: np.ndarray) -> tuple[float, float]:
    if not len(time):
        return math.nan, math.nan
    # A set point that never moves is a step at the start, from the first measurement.
    first = int(np.argmax(setpoint != setpoint[0]))
    change = setpoint[-1] - (setpoint[0] if first else measured[0])
    if abs(change) <= 1e-9 * abs(setpoint[-1]):
        return math.nan, math.nan
    excess = (measured[first:] - setpoint[-1]) / change
    outside = np.flatnonzero(np.abs(excess) > SETTLING_BAND)
    settled = first + (outside[-1] + 1 if len(outside) else 0)
    return max(100 * float(excess.max()), 0.0), float(time[settled] - time[first]) if settled < len(time) else math.nan
