"""The blocks with one input, one output and one state. Each starts at rest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyfmi_ctl.analysis.matrices import Matrices
from pyfmi_ctl.blocks.base import Range, Run, Setting, SingleOutput, clipped, static_model
from pyfmi_ctl.control.arguments import checked_rates, not_negative
from pyfmi_ctl.core.errors import UsageError, warn
from pyfmi_ctl.core.function_block import Start
from pyfmi_ctl.core.parameters import finite_number
from pyfmi_ctl.core.twins import twinned
from pyfmi_ctl.core.variables import Variable
from pyfmi_ctl.fmu.plant import Plant


class _FirstOrder(SingleOutput):
    """gain (lead s + 1) / (lag s + 1), exact at the samples for an input that is held between them."""

    _twin_law = "first order"

    def _coefficients(self) -> tuple[float, float, float]:
        """Return the gain, the lead and the lag."""
        raise NotImplementedError

    def start(self, plant: Plant, dt: float) -> None:
        super().start(plant, dt)
        _, lead, lag = self._coefficients()
        if 0 < lag < dt / 2 and lead != lag:
            warn(
                f"{self!r} has a lag of less than half its sample time of {dt:g} s, so it responds too slowly. "
                "Give it a shorter sample_time."
            )

    def _join(self, start: Start) -> None:
        super()._join(start)
        self._started().state = start.inputs[0]

    def _shares(self, dt: float) -> tuple[float, float, float]:
        """Return the gain, and the shares of a step that reach the output at once and the state in one sample."""
        gain, lead, lag = self._coefficients()
        return (gain, lead / lag, -math.expm1(-dt / lag)) if lag else (gain, 1.0, 1.0)

    def _own_twin_settings(self) -> Sequence[float]:
        try:
            return self._shares(self._started().dt)
        except UsageError:  # between the assignments of a lead and its lag
            return ()

    def _next(self, run: Run, inputs: Sequence[float]) -> float:
        gain, direct, share = self._shares(run.dt)
        lagged = inputs[0] if math.isnan(run.state) else run.state
        run.state = lagged + share * (inputs[0] - lagged)
        return gain * (lagged + direct * (inputs[0] - lagged))

    def _steady(self, inputs: Sequence[float]) -> float:
        return self._coefficients()[0] * inputs[0]

    def _inverse(self, place: int, output: float, inputs: Sequence[float]) -> float | None:
        gain = self._coefficients()[0]
        return output / gain if gain else None

    def _free_model(self, inputs: Sequence[float], output: float | None) -> Matrices:
        gain, direct, share = self._shares(self._started().dt)
        return Matrices(*(np.array([[entry]]) for entry in (1 - share, share, gain * (1 - direct), gain * direct)))


@twinned
class Filter(_FirstOrder):
    """A block whose output `y` follows its input `u` with a first-order lag, as for a noisy measurement.

    Parameters
    ----------
    time_constant : float
        In seconds. With 0 the input passes as it is.
    limits : (float, float), optional
        Of the output; None leaves a side open. By default those of the input that it sets.

    Examples
    --------
    >>> system = fc.System()
    >>> system.add("filter", fc.blocks.Filter(10))
    >>> fc.simulate(system, stop=30, dt=10, inputs={"filter.u": fc.Step(at=10)})["filter.y"].round(3)
    array([0.   , 0.   , 0.632, 0.865])
    """

    _filters = True

    time_constant = Setting(lambda block, name, value: not_negative(name, value))

    def __init__(self, time_constant: float, *, limits: Range | None = None) -> None:
        self.time_constant, self.limits = time_constant, limits

    def _coefficients(self) -> tuple[float, float, float]:
        return 1.0, 0.0, self.time_constant


@twinned
class LeadLag(_FirstOrder):
    """A block with the transfer function `gain * (lead s + 1) / (lag s + 1)` from `u` to `y`, as for a feedforward.

    Parameters
    ----------
    lead, lag : float
        The time constants in seconds. A lead needs a lag, and a negative one gives an inverse response.
    gain : float, optional
        In the unit of the output per unit of the input. Without it, the input is converted to the output's unit.
    limits : (float, float), optional
        Of the output; None leaves a side open. By default those of the input that it sets.

    Examples
    --------
    >>> system = fc.System()
    >>> system.add("lead", fc.blocks.LeadLag(30, 10, gain=2))
    >>> fc.simulate(system, stop=30, dt=10, inputs={"lead.u": fc.Step(at=10)})["lead.y"].round(2)
    array([0.  , 6.  , 3.47, 2.54])
    """

    _compensates = True

    lead = Setting(lambda block, name, value: finite_number(name, value))
    lag = Setting(lambda block, name, value: not_negative(name, value))
    gain = Setting(lambda block, name, value: None if value is None else finite_number(name, value))

    def __init__(self, lead: float, lag: float, *, gain: float | None = None, limits: Range | None = None) -> None:
        self.lead, self.lag, self.gain, self.limits = lead, lag, gain, limits
        self._coefficients()

    def _coefficients(self) -> tuple[float, float, float]:
        if self.lead and not self.lag:
            raise UsageError("LeadLag: a lead needs a lag above 0, such as a tenth of it.")
        return 1.0 if self.gain is None else self.gain, self.lead, self.lag

    def _input_like(self, place: int, output: Variable) -> Variable | None:
        return replace(output, min=None, max=None) if self.gain is None else None


def _checked_rate(block: Any, name: str, value: Any) -> float | Range:
    rates = checked_rates({"RateLimit": value})["RateLimit"]
    return rates if np.ndim(value) else rates[1]


@twinned
class RateLimit(SingleOutput):
    """A block whose output `y` follows its input `u` no faster than a given rate. A PID before it does not wind up.

    Parameters
    ----------
    rate : float or (float, float)
        The fastest change per second, in the unit of the output. A pair is the fastest fall, which is negative, and
        the fastest rise; None leaves a side open.
    limits : (float, float), optional
        Of the output; None leaves a side open. By default those of the input that it sets.

    Examples
    --------
    >>> system = fc.System()
    >>> system.add("ramp", fc.blocks.RateLimit(0.04))
    >>> fc.simulate(system, stop=40, dt=10, inputs={"ramp.u": fc.Step(at=10)})["ramp.y"]
    array([0. , 0.4, 0.8, 1. , 1. ])
    """

    _only_holds_back = True
    _twin_law = "rate limit"

    rate = Setting(_checked_rate)

    def __init__(self, rate: float | Range, *, limits: Range | None = None) -> None:
        self.rate, self.limits = rate, limits

    @property
    def _rates(self) -> Range:
        return self.rate if isinstance(self.rate, tuple) else (-self.rate, self.rate)

    def _own_twin_settings(self) -> Sequence[float]:
        return self._rates

    def _limited(self, run: Run, value: float) -> float:
        if not math.isnan(run.output):
            fall, rise = self._rates
            value = clipped(value, (run.output + fall * run.dt, run.output + rise * run.dt))
        return super()._limited(run, value)

    def _steady(self, inputs: Sequence[float]) -> float:
        return inputs[0]

    def _inverse(self, place: int, output: float, inputs: Sequence[float]) -> float:
        return output

    def _free_model(self, inputs: Sequence[float], output: float | None) -> Matrices:
        return static_model(1.0)
