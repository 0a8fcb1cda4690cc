"""The steady state of a closed loop, by implicit Euler steps that are as long as Newton's method can take.

A very long step solves for the steady state, stable or not. Shorter ones follow the plant through the limits and the
selects that defeat that. All of them keep a total that the equations conserve.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pyfmi_ctl.analysis.matrices import MOST_DENSE_UNKNOWNS, or_one
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError
from pyfmi_ctl.fmu.stepper import FmuError, FmuLost
from pyfmi_ctl.loops.jacobians import DenseNetworkJacobian, SparseNetworkJacobian
from pyfmi_ctl.loops.network import Network
from pyfmi_ctl.master.parts import Port

_TOLERANCE = 1e-9  # of the size of an equation's terms
_NEAR = 1e-4  # of a variable's size, in the last step. Large terms may hide a slow drift.
_LONG, _LONGEST, _SHORTEST = 1e7, 1e13, 1e-7  # seconds
_MOST_STEPS, _MOST_ITERATIONS, _MOST_HALVINGS = 150, 15, 6
_FAR = 1e3  # times a variable's first size. Beyond that, growing does not make its equations easier to meet.


class SteadySearch:
    """Solves for the network's unknowns, and for the `free` settings at which the `wanted` signals are met."""

    def __init__(self, network: Network, wanted: Mapping[Port, float] | None = None, free: Sequence[Port] = ()) -> None:
        self._network, self._wanted, self._free = network, wanted or {}, free
        self._count = n = len(network.start)
        self._masses = np.pad([state.mass for state in network.states], (0, n + len(free) - len(network.states)))
        self._rows = [len(network.states) + network.signals.index(port) for port in self._wanted]
        self._nominals = np.append(network.nominals, [abs(network.settings[port]) or 1.0 for port in free])
        self._limits = np.reshape([state.limits for state in network.states], (-1, 2)).T
        self._is_plants = np.zeros(len(self._masses), bool)
        self._is_plants[: len(network.states)] = [state.named for state in network.states]
        self._first_terms = np.zeros(0)
        self._refusal, self.drift = "", ""

    def solve(self, start: Array, most_failures: int = _MOST_STEPS) -> Array:
        """Return the unknowns, and leave the free inputs in the network's settings.

        A state that nothing depends on, such as a totaliser, stays as it is. If it does not rest, `drift` says so.
        The search ends after `most_failures` steps that Newton's method cannot take.
        """
        z = np.append(start, [self._network.settings[port] for port in self._free])
        self._first_sizes, step, error = np.maximum(np.abs(z), self._nominals), _LONG, np.inf
        guess, nearest, growth = np.append(self._network.bumpless(start), z[self._count :]), (np.inf, ""), 100.0
        hidden_rate = np.inf
        for _ in range(_MOST_STEPS):
            if (found := self._step(z, guess, step)) is None:
                step, guess, growth = step / (8 if error < np.inf else 100), z, 4.0
                if step < _SHORTEST or not (most_failures := most_failures - 1):
                    break
                continue
            change = np.abs((found[0] - z) / self._sizes(z)).max(initial=0)
            before, (z, errors, rates) = error, found
            error, guess = np.max(errors * self._is_needed, initial=0), z
            has_stopped = change < _TOLERANCE or (change < _NEAR and (error < 1e-15 or error > before / 2))
            # A drift that has made the terms large enough to hide it is still there beside the first ones.
            total_rate = abs(np.sum((rates / self._first_terms)[self._is_needed]))
            if error <= _TOLERANCE and change >= _NEAR and hidden_rate == np.inf:
                hidden_rate = total_rate
            if error <= _TOLERANCE and has_stopped and total_rate <= max(_TOLERANCE, hidden_rate / 2):
                self.drift = self._described(errors, rates) if errors.max(initial=0) > _TOLERANCE else ""
                return z[: self._count]
            if error < nearest[0]:
                nearest = error, self._described(errors * self._is_needed, rates)
            if (step := step * growth if error > before / 100 else step) > _LONGEST:
                break
        raise AnalysisError(". ".join(filter(None, [nearest[1], self._refusal])) or "The search does not converge")

    def _step(self, origin: Array, z: Array, step: float) -> tuple[Array, Array, Array] | None:
        """Return the end of an implicit Euler step with its relative and plain residuals, or None if it fails."""
        inertia = self._masses / step
        try:
            residual = self._residual(z)
            for iteration in range(_MOST_ITERATIONS):
                jacobian, sizes = self._jacobian(z), self._sizes(z)
                terms = or_one(jacobian.term_sizes(np.minimum(sizes, _FAR * self._first_sizes)))
                self._first_terms = self._first_terms if len(self._first_terms) else terms
                needed = self._is_needed = jacobian.is_needed
                weights = 1 / (terms + inertia * sizes)
                miss = ((residual - inertia * (z - origin)) * weights)[needed]
                if iteration and np.abs(miss).max(initial=0) <= _TOLERANCE / 10:
                    return None if self._is_out_of_range(z) else (z, np.abs(residual) / terms, residual)
                move = np.zeros(len(z))
                move[needed] = jacobian.move(inertia, sizes, weights, miss, self._first_terms)
                z, residual = self._moved(z, move)
        except FmuLost:
            raise
        except (FmuError, AnalysisError, np.linalg.LinAlgError) as error:
            self._refusal = f"The search was held back by: {str(error).rstrip('.')}"
        return None

    def _moved(self, z: Array, move: Array) -> tuple[Array, Array]:
        for _ in range(_MOST_HALVINGS):
            try:
                return z + move, self._residual(z + move)
            except FmuLost:
                raise
            except (FmuError, AnalysisError):
                move = move / 4
        return z + move, self._residual(z + move)

    def _is_out_of_range(self, z: Array) -> bool:
        states = z[: self._limits.shape[1]]
        beyond = np.abs(states - np.clip(states, *self._limits)) > _TOLERANCE * self._sizes(z)[: len(states)]
        for k in np.flatnonzero(beyond)[:1]:
            lower, upper = self._limits[:, k]
            self._refusal = f"{self._network.states[k].name} would leave its range {lower:g} to {upper:g}"
        return bool(beyond.any())

    def _sizes(self, z: Array) -> Array:
        return np.asarray(np.maximum(np.abs(z), self._nominals))

    def _described(self, errors: Array, rates: Array) -> str:
        network, worst = self._network, int(errors.argmax())
        if worst < len(network.states):
            return f"At the nearest point, {network.states[worst].name} still changes by {rates[worst]:g} a second"
        port = [*network.signals, *self._wanted][worst - len(network.states)]
        return f"At the nearest point, {network.label(port)} is off by {rates[worst]:g}"

    def _residual(self, z: Array) -> Array:
        network, residual = self._network, np.empty(len(z))
        network.settings.update(zip(self._free, z[self._count :].tolist(), strict=True))
        for (element, point), (states, _, outputs) in zip(
            network.points(z[: self._count]), network.places, strict=True
        ):
            residual[states], values = np.split(element.evaluate(point.x, point.u), [len(point.x)])
            residual[outputs] = values - point.y
        residual[self._count :] = z[self._rows] - list(self._wanted.values())
        if not np.isfinite(residual).all():
            raise AnalysisError("a value is not finite")
        return residual

    def _jacobian(self, z: Array) -> DenseNetworkJacobian | SparseNetworkJacobian:
        is_large = len(self._network.states) > MOST_DENSE_UNKNOWNS
        kind = SparseNetworkJacobian if is_large else DenseNetworkJacobian
        return kind(self._network, z[: self._count], self._rows, self._free, self._is_plants)
