"""Functions of time for inputs, disturbances and set points."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyfmi_ctl.errors import UsageError

Array = NDArray[np.float64]

# A sample time such as 3 * 0.7 falls a rounding error short of 2.1, and must still see a step at 2.1.
_ROUNDING = 1e-14
_NOISE_BLOCK = 1024
_SAMPLES_AHEAD = 1024


def _nudged(times: Array) -> Array:
    return times + _ROUNDING * np.abs(times)


class Signal(ABC):
    """A function of time in seconds. Signals add to and scale by numbers and each other."""

    __array_ufunc__ = None  # a NumPy number on the left leaves the operation to us

    # Whether a user's function is inside, which may fail or have a memory, and so is never called ahead of its time.
    _has_function = False

    @abstractmethod
    def _sample(self, times: Array) -> Array:
        """The values at many times at once."""

    def __call__(self, t: ArrayLike) -> Any:
        """The value at a time, or an array of values at an array of times."""
        times = np.asarray(t, dtype=float)
        values = self._sample(times.reshape(-1))
        return float(values[0]) if times.ndim == 0 else values.reshape(times.shape)

    def __add__(self, other: SignalLike) -> Signal:
        return _Combination(np.add, self, as_signal(other))

    def __mul__(self, other: SignalLike) -> Signal:
        return _Combination(np.multiply, self, as_signal(other))

    def __sub__(self, other: SignalLike) -> Signal:
        return self + -as_signal(other)

    def __rsub__(self, other: SignalLike) -> Signal:
        return -self + other

    def __neg__(self) -> Signal:
        return self * -1.0

    __radd__ = __add__
    __rmul__ = __mul__


SignalLike = float | Signal | Callable[[float], float]


@dataclass(frozen=True, kw_only=True)
class _Formula(Signal):
    """A signal that a few finite numbers describe."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not isinstance(value, Real | np.bool_) or not math.isfinite(value):
                raise UsageError(f"{type(self).__name__}: {field.name} must be a finite number, not {value!r}.")
            if field.name in ("duration", "hold") and value <= 0:
                raise UsageError(f"{type(self).__name__}: {field.name} must be positive, not {value!r}.")


@dataclass(frozen=True, kw_only=True)
class Step(_Formula):
    """`before` until the time `at`, and `after` from then on."""

    at: float
    before: float = 0.0
    after: float = 1.0

    def _sample(self, times: Array) -> Array:
        return np.where(_nudged(times) >= self.at, float(self.after), float(self.before))


@dataclass(frozen=True, kw_only=True)
class Ramp(_Formula):
    """`before` until the time `at`, then a straight line that reaches `after` in `duration` seconds."""

    at: float
    duration: float
    before: float = 0.0
    after: float = 1.0

    def _sample(self, times: Array) -> Array:
        return np.interp(times, (self.at, self.at + self.duration), (self.before, self.after))


@dataclass(frozen=True, kw_only=True)
class Pulse(_Formula):
    """`during` from the time `at` for `duration` seconds, and `base` otherwise."""

    at: float
    duration: float
    base: float = 0.0
    during: float = 1.0

    def _sample(self, times: Array) -> Array:
        times = _nudged(times)
        return np.where((times >= self.at) & (times < self.at + self.duration), float(self.during), float(self.base))


@dataclass(frozen=True, kw_only=True)
class Noise(_Formula):
    """Gaussian noise that takes a new value every `hold` seconds.

    The value depends on `seed` and the time alone, so runs with other steps or spans meet the same disturbance.
    """

    std: float
    hold: float
    seed: int
    mean: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.std < 0:
            raise UsageError(f"Noise: std must not be negative, but is {self.std!r}.")
        if self.seed < 0 or self.seed != int(self.seed):
            raise UsageError(f"Noise: seed must be a whole number from 0 up, not {self.seed!r}.")

    def _sample(self, times: Array) -> Array:
        blocks, places = np.divmod(np.floor(_nudged(times / self.hold)).astype(np.int64), _NOISE_BLOCK)
        values = np.empty(len(times))
        for block in np.unique(blocks).tolist():
            # RandomState, unlike Generator, promises the same numbers in every NumPy release.
            draws = np.random.RandomState(np.random.PCG64([int(self.seed), block % 2**64])).standard_normal
            chosen = blocks == block
            values[chosen] = draws(_NOISE_BLOCK)[places[chosen]]
        return self.mean + self.std * values


@dataclass(frozen=True, eq=False)
class Table(Signal):
    """Values at rising times, interpolated or held. Two rows at one time are a step; the ends are held."""

    times: Array
    values: Array
    interpolate: bool = True

    def _sample(self, times: Array) -> Array:
        following = np.searchsorted(self.times, _nudged(times), side="right")
        left, right = np.maximum(following - 1, 0), np.minimum(following, len(self.times) - 1)
        if not self.interpolate:
            return self.values[left]
        width = self.times[right] - self.times[left]
        share = np.divide(times - self.times[left], width, out=np.zeros(len(times)), where=width > 0)
        return self.values[left] + np.maximum(share, 0.0) * (self.values[right] - self.values[left])


@dataclass(frozen=True)
class _Constant(Signal):
    value: float

    def _sample(self, times: Array) -> Array:
        return np.full(len(times), self.value)


@dataclass(frozen=True)
class _Function(Signal):
    function: Callable[[float], float]
    _has_function = True

    def _sample(self, times: Array) -> Array:
        return np.array([float(self.function(t)) for t in times.tolist()])


@dataclass(frozen=True)
class _Combination(Signal):
    operation: Callable[[Array, Array], Array]
    left: Signal
    right: Signal

    def __post_init__(self) -> None:
        object.__setattr__(self, "_has_function", self.left._has_function or self.right._has_function)

    def _sample(self, times: Array) -> Array:
        return self.operation(self.left._sample(times), self.right._sample(times))


def as_signal(value: object, name: str = "A signal") -> Signal:
    """Make a signal of a number or a function of time. `name` says whose value it is, for the error."""
    if isinstance(value, Signal):
        return value
    if isinstance(value, Real | np.bool_):
        if not math.isfinite(value):
            raise UsageError(f"{name} must be finite, not {value!r}.")
        return _Constant(float(value))
    if callable(value):
        return _Function(value)
    raise UsageError(f"{name} must be a number, a signal or a function of time, not {value!r}.")


def follower(signal: Signal, dt: float) -> Callable[[float], float]:
    """The signal as a plain function that is quick when it is called at one sample time after another."""
    if signal._has_function:
        return signal.function if isinstance(signal, _Function) else signal
    ahead: list[tuple[float, float]] = []

    def value_at(t: float) -> float:
        if ahead:
            expected, value = ahead.pop()
            if abs(t - expected) <= 0.1 * _ROUNDING * abs(t):
                return value
        times = t + dt * np.arange(_SAMPLES_AHEAD, dtype=float)[::-1]
        ahead[:] = zip(times.tolist(), signal._sample(times).tolist(), strict=True)
        return ahead.pop()[1]

    return value_at
