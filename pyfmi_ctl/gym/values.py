"""An episode's values by name: those of its run, and the set points that only the environment knows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

from pyfmi_ctl.core.controller import SETPOINT_SUFFIX
from pyfmi_ctl.core.following import follower
from pyfmi_ctl.core.result import Result
from pyfmi_ctl.core.signals import as_signal
from pyfmi_ctl.gym.spaces import Channels
from pyfmi_ctl.master.stepping import Simulation


class Values(Mapping[str, Any]):
    """The present values in the plant's units. `previous` has the actions and observations from before the step."""

    def __init__(self, run: Simulation, setpoints: Mapping[str, Any], dt: float) -> None:
        self.run = run
        self.previous: Mapping[str, Any] = {}
        self._signals = {name: as_signal(value, f"The set point of {name}") for name, value in setpoints.items()}
        self._setpoints = {
            name + SETPOINT_SUFFIX: lru_cache(maxsize=1)(follower(signal, dt)) for name, signal in self._signals.items()
        }

    def __getitem__(self, name: str) -> Any:
        return self._setpoints[name](self.run.time) if name in self._setpoints else self.run[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names())

    def __len__(self) -> int:
        return len(self._names())

    def _names(self) -> dict[str, None]:
        return dict.fromkeys(["time", *self._setpoints, *self.run.variables])

    def result(self, actions: Channels) -> Result:
        """The run's rows as those of a closed loop, so that they can be scored and plotted like a controller's."""
        rows = self.run.result
        own = {
            name: signal
            for name, signal in self._signals.items()
            if name in rows and name + SETPOINT_SUFFIX not in rows
        }
        columns = [(variable, rows[name]) for name, variable in rows.variables.items()]
        for name, signal in own.items():
            like = replace(
                rows.variables[name], name=name + SETPOINT_SUFFIX, type="Real", causality="local", start=None
            )
            columns.append((like, signal(rows.time)))
        moved = {name: range_ for name, range_ in actions.ranges().items() if name in rows}
        return Result(
            rows.plant,
            rows.time,
            columns,
            measures=[*own, *rows.measures],
            manipulates=[
                *(list(moved) + list(moved)[-1:] * len(own))[: len(own)],
                *rows.manipulates,
                *list(moved)[len(own) :],
            ],
            records=[*(name + SETPOINT_SUFFIX for name in own), *rows.records],
            limits={**rows.limits, **moved},
            steps=rows.steps,
        )
