"""The description of a control loop that all built-in controllers share."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from pyfmi_ctl.control.arguments import checked_ranges, checked_rates, named, positive_numbers
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.controller import SETPOINT_SUFFIX
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.following import follower
from pyfmi_ctl.core.parameters import names_in
from pyfmi_ctl.core.signals import Signal, as_signal
from pyfmi_ctl.fmu.plant import Plant

Scales = Mapping[str, float | Literal["weakest"]] | Literal["weakest"]
Limits = Mapping[str, tuple[float, float]]
SetpointReader = Callable[[float, Sequence[float]], list[float]]

WEAKEST = "weakest"
UNLIMITED = (-math.inf, math.inf)
_NONE: Mapping[str, Any] = {}


class Loop(NamedTuple):
    """Names, set points, limits and scales, in the plant's units. `checked_loop` makes one from users' arguments.

    Attributes
    ----------
    controlled, manipulated : tuple of str
        The variables that have set points, and the inputs that the controller moves.
    observed, measured_disturbances : tuple of str
        Further measurements, and further inputs whose values are known.
    setpoints : mapping of str to Signal
        A controlled variable that is neither here nor in `remote` is held at its first measurement.
    remote : tuple of str
        The controlled variables whose set points arrive through a port.
    relative : bool
        Whether the `setpoints` are multiples of the first measurements.
    limits, rate_limits : mapping
        For an input its range, which replaces the plant's own, and its fastest fall and rise per second.
    output_limits : mapping
        For a measurement its soft limits.
    scales : mapping
        For a variable the change that counts as 1, where the user has given one.
    weakest_scales : tuple of str
        The outputs whose scales are to be their weakest responses. A design turns them into `scales`.
    """

    controlled: tuple[str, ...]
    manipulated: tuple[str, ...]
    observed: tuple[str, ...] = ()
    measured_disturbances: tuple[str, ...] = ()
    setpoints: Mapping[str, Signal] = _NONE
    remote: tuple[str, ...] = ()
    relative: bool = False
    limits: Limits = _NONE
    rate_limits: Limits = _NONE
    output_limits: Limits = _NONE
    scales: Mapping[str, float] = _NONE
    weakest_scales: tuple[str, ...] = ()

    @property
    def outputs(self) -> tuple[str, ...]:
        """The controlled and then the observed variables."""
        return *self.controlled, *self.observed

    @property
    def inputs(self) -> tuple[str, ...]:
        """The manipulated inputs and then the measured disturbances."""
        return *self.manipulated, *self.measured_disturbances

    @property
    def measures(self) -> tuple[str, ...]:
        """What `step` is given: the outputs, the measured disturbances, and the remote set points."""
        return *self.outputs, *self.measured_disturbances, *(name + SETPOINT_SUFFIX for name in self.remote)

    def units(self, model: Plant) -> dict[str, str]:
        return {name: model.variables[name].unit for name in (*self.inputs, *self.outputs)}

    def bias(self, plant: Plant) -> Array:
        """Return the start values of the manipulated inputs."""
        return np.array([plant.inputs[name].start or 0.0 for name in self.manipulated], dtype=float)

    def input_bounds(self, plant: Plant) -> Array:
        """Return a row of lower and a row of upper limits of the inputs: the loop's own, or else the plant's."""
        return bounds(
            {name: plant.inputs[name].limits for name in self.manipulated} | {**self.limits}, self.manipulated
        )

    def move_bounds(self, dt: float) -> Array:
        """Return the same two rows for the inputs' change in one sample."""
        return bounds(self.rate_limits, self.manipulated) * dt

    def setpoint_reader(self, first: Sequence[float], dt: float) -> SetpointReader:
        """Return the set points as a function of `step`'s arguments, for a run with these first measurements."""
        fixed = list(first[: len(self.controlled)])
        moving = [
            (k, follower(self.setpoints[name], dt), fixed[k] if self.relative else 1.0)
            for k, name in enumerate(self.controlled)
            if name in self.setpoints
        ]
        for k in (k for k, _, factor in moving if factor == 0):
            raise UsageError(f"the set point of {self.controlled[k]} is relative to the first measurement, which is 0")
        remote = [(self.controlled.index(name), place) for place, name in enumerate(self.remote, -len(self.remote))]

        def read(t: float, y: Sequence[float]) -> list[float]:
            values = fixed.copy()
            for k, at, factor in moving:
                values[k] = at(t) * factor
            for k, place in remote:
                values[k] = y[place]
            return values

        return read

    def require_enough_inputs(self, owner: str) -> None:
        if not 0 < len(self.controlled) <= len(self.manipulated):
            raise UsageError(
                f"{owner}: each controlled variable needs an input, but measures has {len(self.controlled)} and "
                f"manipulates has {len(self.manipulated)}. Name measurements without a set point in observes."
            )


def bounds(limits: Limits, names: Sequence[str]) -> Array:
    """Return a row of lower and a row of upper limits, which are infinite for a name that has none."""
    return np.reshape([limits.get(name, UNLIMITED) for name in names], (-1, 2)).astype(float).T


def checked_loop(
    measures: Any,
    manipulates: Any,
    *,
    observes: Any = (),
    measured_disturbances: Any = (),
    setpoints: Any = None,
    relative: Any = False,
    limits: Any = None,
    rate_limits: Any = None,
    output_limits: Any = None,
    scales: Any = None,
    also_scaled: Sequence[str] = (),
) -> Loop:
    """Check a controller's arguments of these names. `also_scaled` are variables beside the ports that take a scale."""
    controlled, manipulated = names_in(measures, "measures"), names_in(manipulates, "manipulates")
    observed, loads = names_in(observes, "observes"), names_in(measured_disturbances, "measured_disturbances")
    soft = checked_ranges(output_limits, "output_limits")
    observed += tuple(name for name in soft if name not in (*controlled, *observed))
    given = named(setpoints, "setpoints", controlled, "controlled variable")
    remote = tuple(name for name in controlled if is_remote(given.get(name)))
    if remote and relative:
        raise UsageError("A remote set point cannot be relative.")
    local = [name for name in controlled if name not in remote and given.get(name) is not None]
    scaled = *controlled, *observed, *loads, *manipulated, *also_scaled
    if isinstance(scales, str):
        if scales != WEAKEST:
            raise UsageError(f'scales must be a mapping or "{WEAKEST}", not {scales!r:.80}.')
        scales = dict.fromkeys((*controlled, *observed), WEAKEST)
    sizes = named(scales, "scales", scaled, "port")
    weakest = tuple(
        name for name in (*controlled, *observed) if isinstance(sizes.get(name), str) and sizes[name] == WEAKEST
    )
    return Loop(
        controlled,
        manipulated,
        observed,
        loads,
        {name: as_signal(given[name], f"The set point of {name}") for name in local},
        remote,
        bool(relative),
        checked_ranges(named(limits, "limits", manipulated, "input")),
        checked_rates(named(rate_limits, "rate_limits", manipulated, "input")),
        soft,
        positive_numbers({name: size for name, size in sizes.items() if name not in weakest}, "scales"),
        weakest,
    )


def is_remote(setpoint: object) -> bool:
    return isinstance(setpoint, str) and setpoint == "remote"
