"""Functions of time for inputs, disturbances and set points."""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.hooks import hook

# A sample time such as 3 * 0.7 falls a rounding error short of 2.1, and must still see a step at 2.1.
ROUNDING = 1e-14
NOISE_BLOCK = 1024


def _nudged(times: Array) -> Array:
    return times + ROUNDING * np.abs(times)


def round_off(start: float) -> float:
    """What to add to times that count up from `start` before sampling: near zero they have its rounding errors."""
    return ROUNDING * max(-start, 0.0)


class Signal(ABC):
    """A function of time in seconds, for an input, a disturbance or a set point.

    Call a signal with a time or an array of times. Signals can be added, subtracted, multiplied and divided, with
    numbers and with each other. Use this class in type annotations, and do not derive from it: for a signal of your
    own, write a plain function of time.

    Examples
    --------
    >>> feed = 2.9 * (1 + fc.Step(at=600, after=0.1))
    >>> isinstance(feed, fc.Signal)
    True
    >>> feed([0, 600])
    array([2.9 , 3.19])
    """

    __array_ufunc__ = None  # a NumPy number on the left leaves the operation to us

    # Whether a user's function is inside, which may fail or have a memory, and so is never called ahead of its time.
    _has_function = False

    @abstractmethod
    def _sample(self, times: Array) -> Array:
        """The values at many times at once."""

    def _levels(self) -> Array:
        """Values that span the signal's range, apart from noise. Empty if they cannot be known."""
        return np.empty(0)

    def _parts(self) -> Iterator[Signal]:
        yield self

    def _corners(self) -> ArrayLike:
        """The breakpoints: the times at which the signal jumps or bends, apart from those of noise."""
        return ()

    def __call__(self, t: ArrayLike) -> Any:
        """The value at a time, or an array of values at an array of times."""
        times = np.asarray(t, dtype=float)
        values = self._sample(times.reshape(-1))
        return float(values[0]) if times.ndim == 0 else values.reshape(times.shape)

    def __add__(self, other: SignalLike) -> Signal:
        return _Combination(np.add, self, as_signal(other))

    def __mul__(self, other: SignalLike) -> Signal:
        return _Combination(np.multiply, self, as_signal(other))

    def __truediv__(self, other: SignalLike) -> Signal:
        if isinstance(other, Real) and other == 0:
            raise UsageError("A signal cannot be divided by zero.")
        return _Combination(np.divide, self, as_signal(other))

    def __rtruediv__(self, other: SignalLike) -> Signal:
        return as_signal(other) / self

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
    """A signal that jumps from one value to another.

    Parameters
    ----------
    at : float
        The time of the jump, in seconds.
    before : float
        The value until then.
    after : float
        The value at that time and from then on.

    Examples
    --------
    >>> fc.Step(at=10, before=1, after=2)([0, 10, 20])
    array([1., 2., 2.])
    """

    at: float
    before: float = 0.0
    after: float = 1.0

    def _sample(self, times: Array) -> Array:
        return np.where(_nudged(times) >= self.at, float(self.after), float(self.before))

    def _corners(self) -> ArrayLike:
        return (self.at,)

    def _levels(self) -> Array:
        return np.array([self.before, self.after], dtype=float)


@dataclass(frozen=True, kw_only=True)
class Ramp(_Formula):
    """A signal that goes from one value to another along a straight line.

    Parameters
    ----------
    at : float
        The time at which it starts to move, in seconds.
    duration : float
        The seconds that it takes.
    before : float
        The value until `at`.
    after : float
        The value from `at + duration` on.

    Examples
    --------
    >>> fc.Ramp(at=10, duration=20, after=4)([10, 15, 30, 40])
    array([0., 1., 4., 4.])
    """

    at: float
    duration: float
    before: float = 0.0
    after: float = 1.0

    def _sample(self, times: Array) -> Array:
        return np.interp(times, (self.at, self.at + self.duration), (self.before, self.after))

    def _corners(self) -> ArrayLike:
        return self.at, self.at + self.duration

    def _levels(self) -> Array:
        return np.array([self.before, self.after], dtype=float)


@dataclass(frozen=True, kw_only=True)
class Pulse(_Formula):
    """A signal that takes another value for a while, and then returns.

    Parameters
    ----------
    at : float
        The time at which the pulse starts, in seconds.
    duration : float
        The seconds that it lasts.
    base : float
        The value before and after the pulse.
    during : float
        The value from `at` until just before `at + duration`.

    Examples
    --------
    >>> fc.Pulse(at=10, duration=5, during=3)([9, 10, 14, 15])
    array([0., 3., 3., 0.])
    """

    at: float
    duration: float
    base: float = 0.0
    during: float = 1.0

    def _sample(self, times: Array) -> Array:
        times = _nudged(times)
        return np.where((times >= self.at) & (times < self.at + self.duration), float(self.during), float(self.base))

    def _corners(self) -> ArrayLike:
        return self.at, self.at + self.duration

    def _levels(self) -> Array:
        return np.array([self.base, self.during], dtype=float)


@dataclass(frozen=True, kw_only=True)
class Noise(_Formula):
    """Gaussian noise that takes a new value at regular intervals.

    The value depends only on `seed` and the time, so runs with other steps or spans meet the same disturbance.

    Parameters
    ----------
    std : float
        The standard deviation.
    hold : float
        The seconds for which each value is held.
    seed : int
        A whole number from 0 up that chooses the sequence.
    mean : float
        The mean.

    Examples
    --------
    >>> noise = fc.Noise(std=0.1, hold=60, seed=1, mean=2.9)
    >>> noise(0) == noise(59), noise(0) == noise(60)
    (True, False)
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
        blocks, places = np.divmod(np.floor(_nudged(times / self.hold)).astype(np.int64), NOISE_BLOCK)
        values = np.empty(len(times))
        for block in set(blocks[:1].tolist()).union(blocks[1:][blocks[1:] != blocks[:-1]].tolist()):
            chosen = blocks == block
            values[chosen] = self._block(block)[places[chosen]]
        return values

    def _block(self, number: int) -> Array:
        """The values from `number * NOISE_BLOCK * hold` on."""
        # RandomState, unlike Generator, promises the same numbers in every NumPy release.
        draws = np.random.RandomState(np.random.PCG64([int(self.seed), number % 2**64])).standard_normal(NOISE_BLOCK)
        return self.mean + self.std * draws

    def _levels(self) -> Array:
        return np.array([self.mean], dtype=float)


@dataclass(frozen=True, eq=False)
class Table(Signal):
    """Values at rising times, interpolated or held. Two rows at one time are a step; the ends are held.

    Texts, bytes and whole numbers too large for a float are held, in `values` of dtype object.
    """

    times: Array
    values: NDArray[Any]
    interpolate: bool = True

    def __call__(self, t: ArrayLike) -> Any:
        if self.values.dtype == object and np.ndim(t) == 0:
            return self._sample(np.array([t], dtype=float))[0]
        return super().__call__(t)

    def _sample(self, times: Array) -> Array:
        following = np.searchsorted(self.times, _nudged(times), side="right")
        left, right = np.maximum(following - 1, 0), np.minimum(following, len(self.times) - 1)
        if not self.interpolate:
            return self.values[left]
        width = self.times[right] - self.times[left]
        share = np.divide(times - self.times[left], width, out=np.zeros(len(times)), where=width > 0)
        return np.asarray(self.values[left] + np.maximum(share, 0.0) * (self.values[right] - self.values[left]))

    def _corners(self) -> ArrayLike:
        changes = self.values[1:] != self.values[:-1]
        return np.extract(np.append(False, changes) | (np.append(changes, False) & self.interpolate), self.times)

    def _levels(self) -> Array:
        if isinstance(self.values[0], str | bytes):
            return np.empty(0)
        return np.array([self.values.min(), self.values.max()], dtype=float)


@dataclass(frozen=True)
class _Constant(Signal):
    value: float

    def _sample(self, times: Array) -> Array:
        return np.full(len(times), self.value)

    def _levels(self) -> Array:
        return np.array([self.value])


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

    def _levels(self) -> Array:
        with np.errstate(all="ignore"):
            levels = self.operation(self.left._levels()[:, None], self.right._levels())
        levels = levels[np.isfinite(levels)]
        return np.array([levels.min(), levels.max()]) if len(levels) else levels

    def _parts(self) -> Iterator[Signal]:
        yield from self.left._parts()
        yield from self.right._parts()


def is_pandas(value: object, kind: str) -> bool:
    """Whether a value is of the pandas class `kind`. It does not import pandas, which is slow."""
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))


def as_signal(value: Any, name: str = "A signal") -> Signal:
    """Make a signal of a number, a Series or a function of time. `name` says whose value it is, for the error."""
    if isinstance(value, Signal):
        return value
    if isinstance(value, Real | np.bool_):
        if not math.isfinite(value):
            raise UsageError(f"{name} must be finite, not {value!r}.")
        return _Constant(float(value))
    if is_pandas(value, "Series"):
        table: Signal = hook("read_series")(value, name)
        return table
    if is_function_of_time(value, name):
        return _Function(value)
    raise UsageError(f"{name} must be a number, a signal or a function of time, not {value!r}.")


def is_function_of_time(value: Any, name: str) -> bool:
    """Whether a value is callable. A python-control system is refused, since calling it gives no signal."""
    if is_control_system(value):
        raise UsageError(
            f"{name} is a python-control system, which is no function of time. For a controller, use "
            "LinearController(system, measures, manipulates). For a plant, use load(system)."
        )
    return callable(value)


def is_control_system(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("control"), "InputOutputSystem", ()))
