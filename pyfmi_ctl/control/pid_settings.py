"""The settings of a PID, which can be assigned at any time and then take effect in its run."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

from pyfmi_ctl.control.arguments import not_negative
from pyfmi_ctl.control.base import LoopController
from pyfmi_ctl.control.loop import is_remote
from pyfmi_ctl.control.pid_run import (
    AUTO,
    CASCADE,
    Gains,
    PidRun,
    Reader,
    Weights,
    mode_number,
    mode_signal,
    port_reader,
    signal_reader,
)
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.function_block import FunctionBlock
from pyfmi_ctl.core.parameters import checked_range, finite_number
from pyfmi_ctl.core.signals import Signal, SignalLike, as_signal

_FIRST_MEASUREMENT = as_signal(1.0, "setpoint")  # as a relative set point

Mode = str | Mapping[float, str] | SignalLike | Callable[[float], str]


class PidSettings(LoopController[PidRun], FunctionBlock):
    """A base class of `PID`, whose docstring describes the settings."""

    _assigned_first = ("gain",)  # by whoever assigns several settings at once, since the times need a gain

    # The defaults also complete the pickles of earlier releases.
    _weights = Weights()
    _given_mode: Mode | None = None
    _given_manual_output: SignalLike | Literal["remote"] | None = None
    _mode: Signal | None = None
    _manual_output: Signal | None = None
    _feedforward_port: str | None = None
    _setpoint_tracking: bool | None = None
    _resets_by_structure = True
    _records_mode = False
    _gains: Gains | None  # None while it tunes itself
    _derivative_filter: float

    @property
    def gain(self) -> float:
        """The proportional gain. It is NaN until a controller that tunes itself has done so."""
        return self._gains_in_force().gain

    @gain.setter
    def gain(self, value: float) -> None:
        self._fix(self._gains_in_force()._replace(gain=finite_number("gain", value)))

    @property
    def integral_time(self) -> float:
        """Ti in seconds. It is infinite if there is no integral action."""
        return self._gains_in_force().integral_time

    @integral_time.setter
    def integral_time(self, value: float) -> None:
        self._require_gain("integral_time")
        time = value if value == math.inf else finite_number("integral_time", value, positive=True)
        self._fix(self._gains_in_force()._replace(integral_time=time))

    @property
    def derivative_time(self) -> float:
        """Td in seconds. It is 0 if there is no derivative action."""
        return self._gains_in_force().derivative_time

    @derivative_time.setter
    def derivative_time(self, value: float) -> None:
        self._require_gain("derivative_time")
        self._fix(self._gains_in_force()._replace(derivative_time=not_negative("derivative_time", value)))

    @property
    def setpoint(self) -> SignalLike | Literal["remote"] | None:
        """The set point, as it was given."""
        return self._given_setpoint

    @setpoint.setter
    def setpoint(self, value: SignalLike | Literal["remote"] | None) -> None:
        loop = self._loop
        if is_remote(value) != bool(loop.remote) and (is_remote(value) or self._given_mode is None):
            hint = ' For a set point of its own, first assign mode = "auto".' * bool(loop.remote)
            raise UsageError(
                f"PID: whether the set point is remote decides its ports, so it cannot change later.{hint}"
            )
        signals = {} if value is None or is_remote(value) else {loop.controlled[0]: as_signal(value, "setpoint")}
        self._loop, self._given_setpoint = loop._replace(setpoints=signals), value
        if self._run:
            self._run.set_setpoint(*self._local_setpoint(), bool(signals))

    @property
    def limits(self) -> tuple[float, float] | None:
        """The lower and upper limit of the input, or None if they are the plant's own."""
        return self._loop.limits.get(self._loop.manipulated[0])

    @limits.setter
    def limits(self, value: tuple[float, float] | None) -> None:
        given = {} if value is None else {self._loop.manipulated[0]: checked_range("limits", value)}
        self._loop = self._loop._replace(limits=given)
        if self._run:
            self._run.limits = self.limits or self._run.plant_limits

    @property
    def bias(self) -> float | None:
        """The bias, as it was given. To assign one during a run moves the input by the change."""
        return self._stated_start

    @bias.setter
    def bias(self, value: float | None) -> None:
        self._stated_start = None if value is None else finite_number("bias", value)
        if self._run and self._stated_start is not None:
            self._run.set_bias(self._stated_start)

    @property
    def setpoint_weight(self) -> float:
        """The share of a change of set point that the proportional action sees."""
        return self._weights.setpoint

    @setpoint_weight.setter
    def setpoint_weight(self, value: float) -> None:
        self._weigh(setpoint=not_negative("setpoint_weight", value))

    @property
    def derivative_weight(self) -> float:
        """The share of a change of set point that the derivative action sees."""
        return self._weights.derivative

    @derivative_weight.setter
    def derivative_weight(self, value: float) -> None:
        self._weigh(derivative=not_negative("derivative_weight", value))

    @property
    def feedforward_gain(self) -> float:
        """The factor of the feedforward port."""
        return self._weights.feedforward

    @feedforward_gain.setter
    def feedforward_gain(self, value: float) -> None:
        if finite_number("feedforward_gain", value) != 1 and self._feedforward_port is None:
            raise UsageError("PID: feedforward_gain needs a port to act on. Name one with feedforward.")
        self._weigh(feedforward=float(value))

    @property
    def mode(self) -> Mode:
        """The mode, as it was given."""
        return ("cascade" if self._loop.remote else "auto") if self._given_mode is None else self._given_mode

    @mode.setter
    def mode(self, value: Mode | None) -> None:
        self._require_port("mode", value)
        if names_cascade(value) and not self._loop.remote:
            raise UsageError('PID: it has no port for a set point, which cascade needs. Give it setpoint="remote".')
        usual = CASCADE if self._loop.remote else AUTO
        self._mode = None if value is None or is_remote(value) else mode_signal(value, usual)
        self._given_mode = dict(value) if isinstance(value, Mapping) else value
        if self._run:
            self._run.mode_at, self._run.is_plain = self._reader("mode", self._mode, self._run.dt), False

    @property
    def manual_output(self) -> SignalLike | Literal["remote"] | None:
        """The input in manual, as it was given. One that is assigned during a run lapses when the PID leaves manual."""
        return self._given_manual_output

    @manual_output.setter
    def manual_output(self, value: SignalLike | Literal["remote"] | None) -> None:
        self._require_port("manual_output", value)
        self._manual_output = None if value is None or is_remote(value) else as_signal(value, "manual_output")
        self._given_manual_output = value
        if run := self._run:
            run.manual_at = self._reader("manual_output", self._manual_output, run.dt)
            run.manual_lapses = not is_remote(value)

    @property
    def setpoint_tracking(self) -> bool:
        """Whether the set point follows the measurement in manual, and the remote set point in cascade."""
        return bool(self._loop.remote) if self._setpoint_tracking is None else self._setpoint_tracking

    @setpoint_tracking.setter
    def setpoint_tracking(self, value: bool) -> None:
        if isinstance(value, str) or value not in (True, False):
            raise UsageError(f"setpoint_tracking must be True or False, not {value!r:.80}.")
        self._setpoint_tracking = bool(value)
        if self._run:
            self._run.tracks_setpoint = bool(value)

    def _local_setpoint(self) -> tuple[Signal, bool]:
        """Return the signal, and whether it is relative. For tuning, a remote set point is the first measurement."""
        signal = self._loop.setpoints.get(self._loop.controlled[0])
        return (_FIRST_MEASUREMENT, True) if signal is None else (signal, self._loop.relative)

    def _gains_in_force(self) -> Gains:
        return self._run.gains if self._run else self._gains or Gains()

    def _require_gain(self, setting: str) -> None:
        if math.isnan(self.gain):
            raise UsageError(f"PID: {setting} needs a gain. Assign that first.")

    def _fix(self, gains: Gains) -> None:
        self._gains = gains
        if self._run:
            self._run.set_gains(gains, self._weights, self._derivative_filter)

    def _weigh(self, **weights: float) -> None:
        self._weights = self._weights._replace(**weights)
        if self._run:
            self._run.set_gains(self._run.gains, self._weights, self._derivative_filter)

    def _require_port(self, setting: str, value: Any) -> None:
        if is_remote(value) != (setting in self._fixed_ports):
            raise UsageError(f"PID: whether {setting} is remote decides its ports, so it cannot change later.")

    def _reader(self, setting: str, signal: Signal | None, dt: float) -> Reader | None:
        """Return a function that gives a setting at a sample, from its port or from its signal."""
        if setting in self._fixed_ports:
            return port_reader(self.measures.index(setting))
        return None if signal is None else signal_reader(signal, dt)


def names_cascade(mode: Any) -> bool:
    named = mode.values() if isinstance(mode, Mapping) else [mode] if isinstance(mode, str | int | float) else []
    return any(not is_remote(one) and mode_number(one) == CASCADE for one in named)
