"""What lies between a plant and its controller. Each block has the input ``u`` and the output ``y``, in any unit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass

from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.parameters import finite_number
from pyfmi_ctl.core.signals import Noise
from pyfmi_ctl.master.sensor_laws import DelayLaw, Law, NoiseLaw


class Block(ABC):
    """Base class of the sensor blocks.

    At initialisation a block passes its input on unchanged. It keeps no state of a run, so it can be added twice.
    """

    @abstractmethod
    def _law(self, start: float, first: float, period: float, is_continuous: bool) -> Law:
        """Return the law for one run from the time `start`.

        `first` is the input before the run, `period` the usual step, and `is_continuous` whether the input moves
        between samples.
        """


@dataclass(frozen=True, kw_only=True)
class SensorNoise(Block):
    """A block for a `System` that adds Gaussian noise to its input `u`, and gives the sum as `y`.

    The noise is new at every sample, and depends only on `seed` and the time.

    Parameters
    ----------
    std : float
        The standard deviation, in the unit of the signal.
    seed : int
        A whole number from 0 up that chooses the sequence.

    Examples
    --------
    >>> system = fc.System()
    >>> system.add("level", 2.0)
    >>> system.add("sensor", fc.SensorNoise(std=0.1, seed=1))
    >>> system.connect("level.y", "sensor.u")
    >>> measured = fc.simulate(system, stop=1000, dt=1)["sensor.y"]
    >>> print(f"{measured.mean():.1f} {measured.std():.1f}")
    2.0 0.1
    """

    std: float
    seed: int

    def __post_init__(self) -> None:
        try:
            Noise(std=self.std, seed=self.seed, hold=1.0)
        except UsageError as error:
            raise UsageError(f"Sensor{error}") from None

    def _law(self, start: float, first: float, period: float, is_continuous: bool) -> Law:
        return NoiseLaw(Noise(std=self.std, seed=self.seed, hold=period), start)


@dataclass(frozen=True)
class DeadTime(Block):
    """A block for a `System` whose output `y` is its input `u` of an earlier time.

    An FMU's continuous output is interpolated between the samples, and any other signal is held.

    Parameters
    ----------
    seconds : float
        The delay.
    initial : float, optional
        The output until the delay has passed. By default it is the input at initialisation.

    Examples
    --------
    >>> system = fc.System()
    >>> system.add("valve", fc.Step(at=10))
    >>> system.add("pipe", fc.DeadTime(20))
    >>> system.connect("valve.y", "pipe.u")
    >>> fc.simulate(system, stop=40, dt=10)["pipe.y"]
    array([0., 0., 0., 1., 1.])
    """

    seconds: float
    _: KW_ONLY
    initial: float | None = None

    def __post_init__(self) -> None:
        if finite_number("DeadTime: seconds", self.seconds) < 0:
            raise UsageError(f"DeadTime: seconds must not be negative, but is {self.seconds!r}.")
        if self.initial is not None:
            finite_number("DeadTime: initial", self.initial)

    def _law(self, start: float, first: float, period: float, is_continuous: bool) -> Law:
        return DelayLaw(self.seconds, period, is_continuous, first)


@dataclass(frozen=True)
class SampleAndHold(Block):
    """A block for a `System` that samples its input `u` at regular intervals, and holds it as `y` in between.

    Parameters
    ----------
    period : float
        The seconds between two samples. The first is at the start of the run.

    Examples
    --------
    >>> system = fc.System()
    >>> system.add("clock", lambda t: t)
    >>> system.add("analyser", fc.SampleAndHold(20))
    >>> system.connect("clock.y", "analyser.u")
    >>> fc.simulate(system, stop=40, dt=10)["analyser.y"]
    array([ 0.,  0., 20., 20., 40.])
    """

    period: float

    def __post_init__(self) -> None:
        finite_number("SampleAndHold: period", self.period, positive=True)

    def _law(self, start: float, first: float, period: float, is_continuous: bool) -> Law:
        return Law()
