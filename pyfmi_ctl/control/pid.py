"""A PID controller for one loop."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Self

from pyfmi_ctl.analysis.linear import linear_matrices
from pyfmi_ctl.control.controller import Controller
from pyfmi_ctl.errors import AnalysisError, UsageError
from pyfmi_ctl.fmu.plant import Plant, require_plant
from pyfmi_ctl.parameters import finite_number
from pyfmi_ctl.signals import SignalLike, as_signal, follower


class PID(Controller):
    """A PID controller with limits, anti-windup and a filtered derivative. Without a gain it tunes itself.

    With the error e = set point - y, the input is ``bias + gain * (e + integral(e) / Ti - Td * dy/dt)``.
    The bias is the input's start value, so a run that starts at its set point starts without a bump.

    Parameters
    ----------
    measure, manipulate : str
        The controlled variable and the input.
    setpoint : number, signal or function of time, optional
        By default the first measurement.
    relative : bool
        Whether the set point is a multiple of the first measurement, so that one setting suits every plant.
    gain : float, optional
        Negative if more input gives less output. Without it, every run starts by tuning a PI controller on the
        plant's linearisation.
    integral_time, derivative_time : float, optional
        Ti and Td in seconds. With a gain, the default is no integral and no derivative action.
    derivative_filter : float
        The derivative passes a lag of Td divided by this.
    limits : (float, float), optional
        Of the input. By default the plant's own.
    closed_loop_time : float, optional
        For tuning: the time constant that the closed loop should have, in seconds.

    Attributes
    ----------
    gain, integral_time, derivative_time : float
        The settings; those of the last run if the controller tunes itself.
    """

    def __init__(
        self,
        measure: str,
        manipulate: str,
        *,
        setpoint: SignalLike | None = None,
        relative: bool = False,
        gain: float | None = None,
        integral_time: float = math.inf,
        derivative_time: float = 0.0,
        derivative_filter: float = 10.0,
        limits: tuple[float, float] | None = None,
        closed_loop_time: float | None = None,
    ) -> None:
        if gain is None and (integral_time != math.inf or derivative_time != 0):
            raise UsageError("PID: integral_time and derivative_time need a gain. Leave out all three for tuning.")
        if gain is not None and closed_loop_time is not None:
            raise UsageError("PID: closed_loop_time is for tuning, so it cannot be given with a gain.")
        if finite_number("derivative_time", derivative_time) < 0:
            raise UsageError(f"derivative_time must not be negative, but is {derivative_time!r}.")
        if limits is not None and not _is_range(limits):
            raise UsageError(f"limits must be two numbers, the lower first, not {limits!r}.")
        self.measures, self.manipulates = (measure,), (manipulate,)
        self.gain = math.nan if gain is None else finite_number("gain", gain)
        self.integral_time = integral_time if integral_time == math.inf else _positive("integral_time", integral_time)
        self.derivative_time = derivative_time
        self._tunes_itself = gain is None
        self._closed_loop_time = None if closed_loop_time is None else _positive("closed_loop_time", closed_loop_time)
        self._derivative_filter = _positive("derivative_filter", derivative_filter)
        self._setpoint = as_signal(1.0 if setpoint is None else setpoint, "setpoint")
        self._relative = relative or setpoint is None
        self._given_limits = limits
        self._limits = limits or (-math.inf, math.inf)
        self._scale = 1.0
        self._setpoint_at: Callable[[float], float] | None = None

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_setpoint_at": None}  # a closure, which `start` makes anew

    def tuned(self, plant: Plant, dt: float) -> Self:
        """A copy that is tuned on this plant for this sample time, and keeps those settings on any other."""
        require_plant(plant)
        fixed = copy.copy(self)
        fixed._tune(plant, _positive("dt", dt))
        fixed._tunes_itself = False
        return fixed

    def start(self, plant: Plant, dt: float) -> None:
        if self._tunes_itself:
            self._tune(plant, dt)
        variable = plant.inputs[self.manipulates[0]]
        self._limits = self._given_limits or variable.limits
        self._setpoint_at = follower(self._setpoint, dt)
        self._integral = float(variable.start)
        self._integral_share = dt / self.integral_time
        # While the input is at a limit, the integral tracks it with the time constant Ti, as in external reset.
        self._tracking_share = min(self._integral_share, 1.0)
        # A backward difference, which is stable at any sample time.
        lag = self.derivative_time / self._derivative_filter
        self._derivative_memory = lag / (lag + dt)
        self._derivative_gain = self.gain * self.derivative_time / (lag + dt)
        self._derivative = 0.0
        self._previous: float | None = None

    def step(self, t: float, y: Sequence[float]) -> tuple[float]:
        if self._setpoint_at is None:
            raise UsageError("PID.step needs a call of start before it.")
        measured = y[0]
        if self._previous is None:
            self._previous = measured
            self._scale = measured if self._relative else 1.0
        proportional = self.gain * (self._scale * self._setpoint_at(t) - measured)
        self._derivative = self._derivative_memory * self._derivative - self._derivative_gain * (
            measured - self._previous
        )
        self._previous = measured
        wanted = proportional + self._integral + self._derivative
        lower, upper = self._limits
        applied = lower if wanted < lower else upper if wanted > upper else wanted
        self._integral += (
            self._tracking_share * (applied - wanted)
            + (self._integral_share if applied == wanted else self._tracking_share) * proportional
        )
        return (applied,)

    def setpoint_signals(self) -> Mapping[str, SignalLike]:
        return {self.measures[0]: self._setpoint * self._scale}

    def input_limits(self) -> Mapping[str, tuple[float, float]]:
        return {self.manipulates[0]: self._limits}

    def _tune(self, plant: Plant, dt: float) -> None:
        from pyfmi_ctl.control.tuning import simc

        try:
            try:
                model = linear_matrices(plant, None, self.manipulates, self.measures)
            except AnalysisError:
                # A level whose flows do not balance has no steady state, and can be tuned all the same.
                model = linear_matrices(plant, "start", self.manipulates, self.measures)
            gain, integral_time = simc(model, dt, self._closed_loop_time)
        except AnalysisError as error:
            raise AnalysisError(
                f"The PID cannot tune the loop from {self.manipulates[0]} to {self.measures[0]} on {plant.name}: "
                f"{str(error).rstrip('.')}. Give it a gain and an integral_time."
            ) from None
        self.gain, self.integral_time, self.derivative_time = float(gain), float(integral_time), 0.0


def _positive(name: str, value: float) -> float:
    return finite_number(name, value, positive=True)


def _is_range(limits: object) -> bool:
    pair = isinstance(limits, tuple | list) and len(limits) == 2 and all(isinstance(limit, Real) for limit in limits)
    return pair and limits[0] < limits[1]  # type: ignore[index]
