"""Reading a signal at one sample after another. It is evaluated for many of them at once."""

from __future__ import annotations

import math
from collections.abc import Callable
from ctypes import Structure, addressof, c_double
from typing import Any

import numpy as np

from pyfmi_ctl.core.signals import ROUNDING, Signal, _Constant, _Function, round_off

_SAMPLES_AHEAD = 1024


class Window(Structure):
    """The values of a signal at the times `first + k * dt`, to within `closeness` as a share of the time.

    `dt` is 0 for a constant. `earliest` is the earliest time so far, or 0.
    """

    _fields_ = (
        *((name, c_double) for name in ("first", "dt", "closeness", "earliest")),
        ("values", c_double * _SAMPLES_AHEAD),
    )


def follower(signal: Signal, dt: float) -> Callable[[float], float]:
    """Return the signal as a plain function that is fast when it is called at successive samples `dt` apart."""
    if signal._has_function:
        return signal.function if isinstance(signal, _Function) else signal
    closeness, dt = 0.1 * ROUNDING, float(dt)
    window = Window(math.nan, dt, closeness)
    rows: list[Any] = []  # in place of its values, for a signal that has several at a time

    def constant(t: float) -> float:
        return level

    def value_at(t: float) -> Any:
        first = window.first
        if -0.5 < (place := (t - first) / dt) < _SAMPLES_AHEAD - 0.75:
            k = int(place + 0.5)
            if abs(t - (first + dt * k)) <= closeness * abs(t):
                return (rows or window.values)[k]
        window.first, window.earliest = math.nan, min(window.earliest, t)
        times = t + dt * np.arange(_SAMPLES_AHEAD, dtype=float)
        values = signal._sample(times + round_off(window.earliest))
        if values.ndim > 1:
            rows[:] = values.tolist()
        else:
            np.frombuffer(window.values)[:] = values
        window.first = t
        return (rows or window.values)[0]

    if isinstance(signal, _Constant):
        window.dt, window.values[0] = 0.0, (level := signal.value)
    read = value_at if window.dt else constant
    vars(read)["window"] = window
    return read


def window_address(read: Callable[..., float]) -> int:
    """Where the kernel finds the values of a `follower`. It is 0 for a user's function, which only Python can call."""
    window = getattr(read, "window", None)
    return addressof(window) if isinstance(window, Window) else 0
