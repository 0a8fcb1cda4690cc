"""What the analysis needs of each participant of a system, and the simple participants: wires, dead times and holds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyfmi_ctl.analysis.delayed import LinearModel
from pyfmi_ctl.analysis.matrices import Matrices
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError
from pyfmi_ctl.fmu.sparse_jacobian import SparseJacobian
from pyfmi_ctl.master.parts import Port

_DIFFERENCE_STEP = 1e-7


class Point(NamedTuple):
    """The states `x`, the inputs `u` and the outputs `y` of one element, and the sizes of its states and inputs."""

    x: Array
    u: Array
    y: Array
    scales: Array


class LinearPart(NamedTuple):
    """One participant's linear model: continuous, or else the matrices of each of its samples in a cycle.

    With a `readback`, a sampled part has one more input: that sum of other inputs, as they were before the instant.
    """

    name: str
    inputs: Sequence[Port]
    outputs: Sequence[Port]
    model: LinearModel | Sequence[Matrices]
    period: float = 0.0
    readback: Mapping[Port, float] | None = None

    @property
    def samples(self) -> Sequence[Matrices]:
        return () if isinstance(self.model, LinearModel) else self.model


class State(NamedTuple):
    """A state follows `mass * x' = rate`. Only a plant's own states are `named` to users."""

    name: str
    start: float
    nominal: float = 1.0
    limits: tuple[float, float] = (-np.inf, np.inf)
    mass: float = 1.0
    named: bool = False


class Element(ABC):
    """One or several participants, as equations that have the same steady states as they have."""

    inputs: Sequence[Port]
    outputs: Sequence[Port]
    states: Sequence[State] = ()
    obstacle = ""  # why it has no equations, so that only a run can find its steady state

    def evaluate(self, x: Array, u: Array) -> Array:
        """Return the states' rates and then the outputs. An element with an `obstacle` cannot."""
        raise AnalysisError(self.obstacle)

    @abstractmethod
    def running_states(self) -> Array | None:
        """Return the states that a run has reached, or None if they equal the outputs."""

    def hold(self, settings: Mapping[Port, float]) -> None:  # noqa: B027
        """Keep the set points at these values in a run."""

    @abstractmethod
    def linearised(self, point: Point) -> list[LinearPart]: ...

    def jacobian(self, point: Point) -> Array:
        """Return the derivatives of `evaluate` by the states and then the inputs."""
        n = len(point.x)
        return differences(lambda z: self.evaluate(z[:n], z[n:]), np.append(point.x, point.u), point.scales)

    def sparse_jacobian(self, point: Point) -> SparseJacobian:
        return SparseJacobian.of(self.jacobian(point))


class Wire(Element):
    """Passes its input on: a source, a port of the system, or a sensor block with a `delay` or a `period`."""

    def __init__(self, inlet: Port, outlet: Port, start: float, delay: float = 0.0, period: float = 0.0) -> None:
        self.inputs, self.outputs, self._delay, self._period = [inlet], [outlet], delay, period
        # A lag holds as much as the dead time does, which matters where a total is conserved.
        self.states = [State(str(outlet), start, abs(start) or 1.0, mass=delay)] if delay else []

    def evaluate(self, x: Array, u: Array) -> Array:
        return np.append(u - x, x) if self._delay else u

    def running_states(self) -> Array | None:
        return None if self._delay else np.zeros(0)

    def jacobian(self, point: Point) -> Array:
        return np.array([[-1.0, 1.0], [1.0, 0.0]]) if self._delay else np.ones((1, 1))

    def linearised(self, point: Point) -> list[LinearPart]:
        model = LinearModel(gains([[1.0]])).delayed(self._delay)
        model_or_samples = [model.sampled(self._period) if self._delay else model.matrices] if self._period else model
        return [LinearPart(self.outputs[0].part, self.inputs, self.outputs, model_or_samples, self._period)]


def gains(d: Sequence[Sequence[float]] | Array) -> Matrices:
    """Return the system without states that has these gains."""
    d = np.asarray(d, dtype=float)
    return Matrices(np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0)), d)


def split(jacobian: Array, states: int) -> Matrices:
    n = states
    return Matrices(jacobian[:n, :n], jacobian[:n, n:], jacobian[n:, :n], jacobian[n:, n:])


def differences(function: Callable[[Array], Array], at: Array, scales: Array, step: float = _DIFFERENCE_STEP) -> Array:
    """Return a function's Jacobian by central differences."""
    jacobian = np.zeros((len(function(at)), len(at)))
    for k, nudge in enumerate(np.diag(step * scales)):
        above, below = at + nudge, at - nudge
        jacobian[:, k] = (function(above) - function(below)) / (above[k] - below[k])
    return jacobian
