"""The PID's difference equation, with its modes and its external reset. `master/native/pid.c` has its twin."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pyfmi_ctl.analysis.matrices import Matrices
from pyfmi_ctl.control.base import BaseRun
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.following import follower
from pyfmi_ctl.core.function_block import Readback, ReadbackReader, Start
from pyfmi_ctl.core.parameters import finite_number
from pyfmi_ctl.core.signals import Signal, Table, as_signal

# A master is initialising while its slave is not in cascade. Users cannot ask for that mode.
INITIALISING, MANUAL, AUTO, CASCADE = -1, 0, 1, 2
MODES = {"manual": MANUAL, "auto": AUTO, "automatic": AUTO, "cascade": CASCADE}

# A setting at a sample, from the arguments of `step`.
Reader = Callable[[float, Sequence[float]], float]


class Gains(NamedTuple):
    gain: float = math.nan
    integral_time: float = math.inf
    derivative_time: float = 0.0


# What a PID starts with that is yet to be tuned in sequence. It does not move its output.
UNTUNED = Gains(0.0, 1e3)


class Weights(NamedTuple):
    """The factors of the set point in the proportional and in the derivative action, and that of the feedforward."""

    setpoint: float = 1.0
    derivative: float = 0.0
    feedforward: float = 1.0


def mode_number(mode: Any) -> int:
    number: Any = MODES.get(mode) if isinstance(mode, str) else mode if isinstance(mode, Real) else None
    if number not in (MANUAL, AUTO, CASCADE):
        raise UsageError(f'The PID\'s mode must be "manual" (0), "auto" (1) or "cascade" (2), not {mode!r:.80}.')
    return int(number)


def mode_signal(mode: Any, default: int) -> Signal:
    """Make a signal of mode numbers from a mode, a mapping from times to modes, a signal or a function of time."""
    if isinstance(mode, Mapping):
        changes = sorted((finite_number("The time of a change of mode", t), mode_number(m)) for t, m in mode.items())
        times, numbers = np.array([(changes[0][0] if changes else 0.0, default), *changes], dtype=float).T
        return Table(times, numbers, interpolate=False)
    if isinstance(mode, str | Real):
        return as_signal(mode_number(mode))
    signal = as_signal(mode, "mode")
    return as_signal(lambda t: mode_number(mode(t))) if callable(mode) and signal._has_function else signal


def port_reader(place: int) -> Reader:
    def read(t: float, y: Sequence[float]) -> float:
        return y[place]

    vars(read)["place"] = place
    return read


def signal_reader(signal: Signal, dt: float) -> Reader:
    at = follower(signal, dt)

    def read(t: float, y: Sequence[float]) -> float:
        return at(t)

    vars(read)["window"] = getattr(at, "window", None)
    return read


class PidRun(BaseRun):
    """The state of the PID's difference equation, and its coefficients for the settings in force.

    While `is_plain`, the PID has taken its first sample and uses none of the features that `PID.step` leaves out.
    """

    has_twin = False

    def __init__(self, dt: float, plant_limits: tuple[float, float], start: float) -> None:
        self.dt, self.plant_limits, self.limits = dt, plant_limits, plant_limits
        self.is_plain = self.has_started = False
        self.integral = self.bias = self.output = self.wanted = start
        self.derivative = self.change = self.feedforward_input = 0.0
        self.first = self.previous = self.setpoint = math.nan
        self.gains, self.weights, self.gain = Gains(), Weights(), math.nan
        self.is_remote = self.tracks_setpoint = self.has_stated_bias = self.is_slave = False
        self.mode = AUTO
        self.mode_at: Reader | None = None
        self.manual_at: Reader | None = None
        self.manual_lapses = False  # when the PID leaves manual, as an operator's entry does
        self.feedforward_place: int | None = None
        self.reset_place: int | None = None
        self.start: Start | None = None
        self.read_back: ReadbackReader | None = None

    def set_gains(self, gains: Gains, weights: Weights, derivative_filter: float) -> None:
        """Put settings in force. The integral takes up what they would have changed in the last output."""
        old, before = self.gains, self._direct_action()
        self.gains, self.weights, self.gain = gains, weights, gains.gain
        self.integral_share = self.dt / gains.integral_time
        # While the input is at a limit, the integral tracks it with the time constant Ti, as in external reset.
        self.tracking_share = min(self.integral_share, 1.0)
        # A backward difference, which is stable at any sample time.
        lag = gains.derivative_time / derivative_filter
        self.derivative_decay = lag / (lag + self.dt)
        self.derivative_gain = gains.gain * gains.derivative_time / (lag + self.dt)
        self.is_plain = False
        # Without integral action or an operator, nothing would ever take the offset out of the bias again.
        if self.has_started and (min(old.integral_time, gains.integral_time) < math.inf or self.mode_at):
            was, now = old.gain * old.derivative_time, gains.gain * gains.derivative_time
            if now != was:
                self.derivative = now * (self.derivative / was if was else -self.change / self.dt)
            self.integral += before - self._direct_action()

    def set_setpoint(self, signal: Signal, is_relative: bool, is_own: bool) -> None:
        self.setpoint_at, self.is_relative, self.has_own_setpoint = follower(signal, self.dt), is_relative, is_own
        self.replaced = math.nan  # the value of the local set point that tracking has replaced, until that changes

    def set_bias(self, bias: float) -> None:
        if self.has_started:
            self.integral += bias - self.bias
        else:
            self.integral = self.output = self.wanted = bias
        self.bias, self.has_stated_bias = bias, True

    def step(self, t: float, y: Sequence[float]) -> tuple[float]:
        """Take a sample with all features. Where none of them acts, it gives exactly what `PID.step` does."""
        measured, is_first = y[0], not self.has_started
        if self.feedforward_place is not None:
            self.feedforward_input = y[self.feedforward_place]
        if is_first:
            self._begin(measured)
        held = self.read_back() if self.read_back else None
        mode = INITIALISING if held and held.is_open else self.target_mode(t, y)
        goes_on = mode >= AUTO and (mode == self.mode or is_first)
        if goes_on and not is_first and (held or self.reset_place is not None):
            self.reset_to(held.value if held else y[self.reset_place or 0])
        if self.manual_lapses and self.mode == MANUAL != mode:
            self.manual_at = None
        setpoint = self._working_setpoint(t, y, mode)
        self.change = measured - self.previous - goes_on * self.weights.derivative * (setpoint - self.setpoint)
        self.derivative = self.derivative_decay * self.derivative - self.derivative_gain * self.change
        self.previous, self.setpoint, self.mode = measured, setpoint, mode
        if goes_on:
            self.wanted = self._proportional() + self.integral + self.derivative + self._feedforward()
            self.output = self._limited(self.wanted)
        else:
            entered = self.manual_at(t, y) if mode == MANUAL and self.manual_at else self.output
            self.wanted = self.output = self._limited(held.value if held and held.is_open else entered)
            self.integral = self.output - self._direct_action()
        if mode >= AUTO:
            share = self.integral_share if self.output == self.wanted else self.tracking_share
            self.integral += self.tracking_share * (self.output - self.wanted) + share * self._error_action()
        self.is_plain = not (self.mode_at or self.read_back or self.is_slave) and self._has_plain_law()
        return (self.output,)

    def continue_from(self, output: float) -> float:
        """Make the last sample's output this one, within the limits, and let the integral take up the difference."""
        self.wanted = self.output = self._limited(output)
        self.integral = self.output - self._direct_action() + self.integral_share * self._error_action()
        return self.output

    def target_mode(self, t: float, y: Sequence[float]) -> int:
        mode = mode_number(self.mode_at(t, y)) if self.mode_at else CASCADE if self.is_remote else AUTO
        if mode == CASCADE and not self.is_remote:
            raise UsageError('The PID has no port for a set point, which cascade needs. Give it setpoint="remote".')
        return mode

    def setpoint_readback(self) -> Readback | None:
        """Return the set point that would have asked for just the output that acts, if that is another one.

        While a limit holds, that tends to the measurement.
        """
        if self.mode != CASCADE:
            return Readback(self.setpoint, True)
        held = self.read_back() if self.read_back else None
        excess = self.wanted - (held.value if held else self.output)
        return Readback(self.setpoint - excess / self.gain) if excess and self.gain else None

    def linearised(self, inputs: Sequence[float], is_held: bool) -> Matrices:
        """Return the matrices for `PID._linearised`. The states are the integral, and the derivative's memory."""
        ports, states = np.eye(len(inputs) + 2)[2:], np.eye(len(inputs) + 2)[:2]
        measured, setpoint = ports[0], ports[1] if self.is_remote and self.mode == CASCADE else 0 * ports[0]
        differenced = self.derivative_gain * (self.weights.derivative * setpoint - measured)
        derivative = states[1] + differenced
        integral = states[0] + (0 if self.reset_place is None else self.tracking_share * ports[self.reset_place])
        output = self.gain * (self.weights.setpoint * setpoint - measured) + integral + derivative
        output += 0 if self.feedforward_place is None else self.weights.feedforward * ports[self.feedforward_place]
        error = self.gain * (setpoint - measured)
        integral += self.integral_share * error if self.reset_place is None else self.tracking_share * (error - output)
        kept = [k for k, share in enumerate((self.integral_share, self.derivative_gain)) if share and not is_held]
        following, output = np.array([integral, self.derivative_decay * derivative - differenced])[kept], output[None]
        return Matrices(following[:, kept], following[:, 2:], output[:, kept], output[:, 2:] * (not is_held))

    def _begin(self, measured: float) -> None:
        if self.is_relative and self.has_own_setpoint and measured == 0:
            raise UsageError("the set point is relative to the first measurement, which is 0")
        self.has_started, self.previous, self.first, self.setpoint = True, measured, measured, measured
        if not self.has_stated_bias:
            self.integral = self.bias = self.integral - self._feedforward()

    def reset_to(self, acting: float) -> None:
        """Redo the integral's last step, now that it is known which output has acted."""
        unused_share = self.tracking_share - self.integral_share if self.output == self.wanted else 0.0
        self.integral += self.tracking_share * (acting - self.output) + unused_share * self._error_action()

    def _working_setpoint(self, t: float, y: Sequence[float], mode: int) -> float:
        local = self.setpoint_at(t) * self.first if self.is_relative else self.setpoint_at(t)
        if mode == CASCADE:
            self.replaced = local if self.tracks_setpoint or not self.has_own_setpoint else math.nan
            return y[1]
        if mode < AUTO and self.tracks_setpoint:
            self.replaced = local
            return y[0]
        if local == self.replaced:
            return self.setpoint
        self.replaced = math.nan
        return local

    def _has_plain_law(self) -> bool:
        return self.weights[:2] == (1, 0) and self.feedforward_place is self.reset_place is None

    def _error_action(self) -> float:
        return self.gain * (self.setpoint - self.previous)

    def _proportional(self) -> float:
        # The weight acts on the set point's change from the first measurement, so that it causes no offset at rest.
        return self._error_action() + self.gain * (self.weights.setpoint - 1) * (self.setpoint - self.first)

    def _feedforward(self) -> float:
        return self.weights.feedforward * self.feedforward_input

    def _direct_action(self) -> float:
        return self._proportional() + self.derivative + self._feedforward()

    def _limited(self, value: float) -> float:
        lower, upper = self.limits
        return lower if value < lower else upper if value > upper else value
