"""The error of a run, and the loosest tolerance at which a solver keeps a given error."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyfmi_ctl.core.arrays import Array

# A tolerance is a rung of a ladder, in half decades from 1e-2 to 1e-12.
LOOSEST, TIGHTEST = 4, 24
_LEAST_RANGE_SHARE, _LEAST_RANGE = 1e-3, 1e-7


class Trial(NamedTuple):
    """One run. If it failed its error is infinite, and if it was cut off its time is too."""

    solver: str
    tolerance: float
    seconds: float
    error: float


def tolerance_at(rung: int) -> float:
    return float(f"{10 ** (-rung / 2):.0e}")


def rung_of(tolerance: float) -> int:
    return min(max(round(-2 * math.log10(tolerance)), LOOSEST), TIGHTEST)


def error_of(rows: Array, reference: Array) -> float:
    """The mean distance from the reference, as a share of the signal's range, for the worst signal (column).

    The largest distance would be the whole jump of a signal that switches a moment late. The mean grows with the delay.
    A signal that hardly moves gets a share of its size as its range. Rows that the reference lacks are NaN in it.
    """
    known = ~np.isnan(reference).any(axis=1)
    rows, reference = rows[known], reference[known]
    least = np.maximum(_LEAST_RANGE_SHARE * np.abs(reference).max(axis=0), _LEAST_RANGE)
    errors = np.abs(rows - reference).mean(axis=0) / np.maximum(np.ptp(reference, axis=0), least)
    return float(errors.max()) if np.isfinite(errors).all() else math.inf


def loosest_within(error: float, run: Callable[[float, float], Trial], first: float, limit: float) -> Trial | None:
    """The run at the loosest tolerance that keeps the error, if the next tighter one keeps it too.

    That second run rules out a lucky hit. `run` takes a tolerance and the seconds after which it is cut off. The search
    starts at the tolerance `first`, and gives None if the solver cannot keep the error within `limit` seconds.
    """
    trials: dict[int, Trial] = {}

    def keeps(rung: int, limit: float = limit) -> bool:
        if rung not in trials:
            trials[rung] = run(tolerance_at(rung), limit)
        return trials[rung].error <= error

    rung = min(rung_of(first), TIGHTEST - 1)
    while True:
        if not keeps(rung):
            missed = trials[rung]
            if missed.seconds > limit or rung >= TIGHTEST - 1:
                return None
            # An error falls by about a decade in two rungs, so this goes half of the way.
            decades = math.log10(missed.error / error) if math.isfinite(missed.error) else 2
            rung = min(rung + max(int(decades), 1), TIGHTEST - 1)
        elif rung > LOOSEST and keeps(rung - 1):
            rung -= 1
        elif keeps(rung + 1, 4 * limit):
            return trials[rung]
        elif trials[rung + 1].seconds > limit or rung >= TIGHTEST - 2:
            return None
        else:
            rung += 2
