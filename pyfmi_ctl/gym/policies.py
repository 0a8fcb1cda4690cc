"""A policy as a controller."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.controller import SETPOINT_SUFFIX, Controller
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.following import follower
from pyfmi_ctl.core.signals import Signal
from pyfmi_ctl.fmu.plant import Plant
from pyfmi_ctl.gym.spaces import Channels


class PolicyController(Controller):
    """Gives a policy the observations that it was trained on, and applies its actions as the environment does."""

    def __init__(
        self, policy: Any, observations: Channels, actions: Channels, setpoints: Mapping[str, Signal], dt: float
    ) -> None:
        if isinstance(policy, type) or not (callable(policy) or hasattr(policy, "predict")):
            raise UsageError(f"A policy must be a function, or an object with the method predict, not {policy!r:.80}.")
        self.policy, self._observations, self._actions = policy, observations, actions
        self._setpoints, self._dt = dict(setpoints), dt
        self.records = tuple(name + SETPOINT_SUFFIX for name in setpoints)
        measured = (name for name in observations.names if name not in ("time", *self.records))
        self.measures, self.manipulates = tuple(dict.fromkeys([*setpoints, *measured])), actions.names

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_followers", "_targets", "_memory")}

    def start(self, plant: Plant, dt: float) -> None:
        if not math.isclose(dt, self._dt, rel_tol=1e-9):
            raise UsageError(f"The policy is trained for a sample time of {self._dt:g} s, not {dt:g} s.")
        for name, unit in (self._observations.units | self._actions.units).items():
            if name in plant.variables and (other := plant.variables[name].unit) and unit and other != unit:
                raise UsageError(
                    f"The policy is trained with {name} in {unit}, but {plant.name} has it in {other}. "
                    "Convert it with the ports argument of load."
                )
        self._followers = [follower(signal, dt) for signal in self._setpoints.values()]
        # The further arguments of predict, by the convention of Stable Baselines.
        self._memory: dict[str, Any] = {}
        with suppress(AttributeError, TypeError, ValueError):
            taken = inspect.signature(self.policy.predict).parameters
            self._memory = {name: value for name, value in (("deterministic", True), ("state", None)) if name in taken}

    def step(self, t: float, y: Sequence[float]) -> list[float]:
        self._targets = [at(t) for at in self._followers]
        known = dict(zip(("time", *self.records, *self.measures), (t, *self._targets, *y), strict=True))
        observation = self._observations.observation([known[name] for name in self._observations.names])
        return self._actions.values(self._action(observation))

    def record(self) -> Sequence[float]:
        return self._targets

    def input_limits(self) -> Mapping[str, tuple[float, float]]:
        return self._actions.ranges()

    def _action(self, observation: Array) -> Any:
        if not hasattr(self.policy, "predict"):
            return self.policy(observation)
        takes_rows = hasattr(self.policy, "n_features_in_")  # as scikit-learn's models do
        action = self.policy.predict(observation[None] if takes_rows else observation, **self._memory)
        if isinstance(action, tuple) and len(action) == 2 and not all(isinstance(one, int | float) for one in action):
            action, state = action
            self._memory.update({"state": state} if "state" in self._memory else {})
        return action
