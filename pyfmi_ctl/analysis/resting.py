"""The steady state that belongs to a plant's start, where it has a whole family of them."""

from __future__ import annotations

from contextlib import suppress

from pyfmi_ctl.analysis.equations import has_equations
from pyfmi_ctl.analysis.gains import poles
from pyfmi_ctl.analysis.linear import linear_matrices
from pyfmi_ctl.analysis.responses import trial
from pyfmi_ctl.analysis.steady import OperatingPoint, steady_state
from pyfmi_ctl.errors import AnalysisError
from pyfmi_ctl.fmu.plant import Plant

_TIME_CONSTANTS = 50
_STEPS = 20


def resting_point(plant: Plant) -> OperatingPoint:
    """As `steady_state`. But a search knows no conserved totals, so a plant with any, such as a batch, is run first."""
    with suppress(AnalysisError):
        if has_equations(plant) and plant.states:
            found = poles(linear_matrices(plant, "start", [], []).a)
            rates = -found.real[found != 0]
            if 0 < len(rates) < len(found) and rates.min() > 0:
                with trial(plant, {}) as run:
                    for _ in range(_STEPS):
                        run.advance(_TIME_CONSTANTS / rates.min() / _STEPS)
                    guess = dict(zip(plant.states, run.stepper.get(list(plant.states)), strict=True))
                return steady_state(plant, guess=guess)
    return steady_state(plant)
