"""A PID's run in the memory that it shares with its twin, as `master/native/pid.c` lays that out."""

from __future__ import annotations

from collections.abc import Callable
from ctypes import Structure, c_bool, c_double, c_int32, c_int64, c_size_t
from typing import Any

from pyfmi_ctl.control.pid_run import PidRun, Reader, Weights
from pyfmi_ctl.core.following import window_address
from pyfmi_ctl.core.twins import Mirrored

_NO_PLACE, _NO_READER = -1, -2


class _ReaderInC(Structure):
    _fields_ = ("place", c_int64), ("window", c_size_t)


def _reader_in_c(reader: Reader | None) -> tuple[int, int]:
    return (_NO_READER, 0) if reader is None else (getattr(reader, "place", _NO_PLACE), window_address(reader))


def _place_in_c(place: int | None) -> int:
    return _NO_PLACE if place is None else place


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class SharedPidRun(Structure, PidRun):
    _fields_ = (
        *_fields(c_double, "integral output wanted derivative change feedforward_input previous setpoint replaced"),
        *(("mode", c_int32), ("is_plain", c_bool)),
        *_fields(c_double, "dt first gain integral_share tracking_share derivative_decay derivative_gain"),
        *_fields(c_bool, "has_twin has_started is_remote is_relative is_slave has_own_setpoint tracks_setpoint"),
        *(("manual_lapses", c_bool), ("limits_in_c", c_double * 2), ("weights_in_c", c_double * 3)),
        *_fields(c_int64, "feedforward_place_in_c reset_place_in_c"),
        ("setpoint_at_in_c", c_size_t),
        *_fields(_ReaderInC, "mode_at_in_c manual_at_in_c"),
    )
    limits, weights = Mirrored[tuple[float, float]](tuple), Mirrored[Weights](tuple)
    feedforward_place, reset_place = Mirrored[int | None](_place_in_c), Mirrored[int | None](_place_in_c)
    setpoint_at = Mirrored[Callable[[float], float]](window_address)
    mode_at, manual_at = Mirrored[Reader | None](_reader_in_c), Mirrored[Reader | None](_reader_in_c)
