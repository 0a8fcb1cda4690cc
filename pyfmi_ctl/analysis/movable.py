"""A Model Exchange instance that can be moved to any state and input. `Equations` holds one, perhaps in a child."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from ctypes import c_double, c_size_t
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.ctypeslib import as_ctypes

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.fmu.instance import Instance
from pyfmi_ctl.fmu.plant import Plant, fmu_of
from pyfmi_ctl.fmu.stepper import FmuError, perform
from pyfmi_ctl.fmu.versions import instantiate

if TYPE_CHECKING:
    from pyfmi_ctl.analysis.jacobians import Jacobian
    from pyfmi_ctl.fmu.sparse_jacobian import SparseJacobian

PERIODIC_EVENTS = 100  # so many time events are taken to go on for ever
_LATER, _NEVER = 1234.567, 1e30  # seconds
_CUT_REFERENCE = 4_000_000_000  # as in the runtime's delays.c


class MovableInstance:
    def __init__(self, plant: Plant) -> None:
        self.plant, self._start = plant, fmu_of(plant).default_experiment.start_time or 0.0
        states = [fmu_of(plant).addresses[name] for name in plant.states]
        self._factors, self._offsets = np.reshape([(one.factor, one.offset) for one in states], (-1, 2)).T
        self._readers: dict[tuple[str, ...], Callable[[], Array]] = {}
        self._jacobians: dict[tuple[tuple[str, ...], ...], Jacobian] = {}
        self.instance, self._is_valid = self._initialised(), True

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self, method)(*arguments)

    def close(self) -> None:
        self.instance.close()

    def move_to(self, states: Sequence[float] | Array, inputs: Mapping[str, float]) -> None:
        if not self._is_valid:
            self.instance.close()
            self.instance, self._readers = self._initialised(), {}
        self._is_valid = False
        self._set_states(states)
        # An event brings the relations up to date, and checks the assertions.
        self.instance.call("EnterEventMode")
        self.instance.setter(list(inputs))(list(inputs.values()))
        event = self.instance.finish_event()
        if event.states_changed or event.ended:
            raise FmuError("An event at this point " + ("ends the run" if event.ended else "sets the states anew"))
        self._is_valid = True

    def has_time_events(self) -> bool:
        return self._has_time_events

    def is_sampled(self, derivatives: Sequence[str]) -> bool:
        if not self._has_time_events:
            return False
        with (
            suppress(FmuError),
            closing(MovableInstance(self.plant)) as one,
            closing(MovableInstance(self.plant)) as other,
        ):
            return not other.moves_with_time(derivatives) and one.count_time_events(PERIODIC_EVENTS) == PERIODIC_EVENTS
        return False

    def count_time_events(self, most: int) -> int:
        """Handle up to `most` time events with the states held, and count them. This changes the model's time."""
        self._is_valid, time = False, self._first_event
        for count in range(most):
            if time is None or time >= _NEVER:
                return count
            self.instance.call("SetTime", c_double(time))
            self.instance.call("EnterEventMode")
            event = self.instance.finish_event()
            time = event.next_time if not event.ended and (event.next_time or time) > time else None
        return most

    def moves_with_time(self, derivatives: Sequence[str]) -> bool:
        """Return whether the derivatives depend on the time. This changes the model's time until `move_to`."""
        here, sizes = self.values(derivatives), np.abs(self.values(list(self.plant.states)))
        self._is_valid = False
        with suppress(FmuError):
            self.instance.call("SetTime", c_double(self._start + _LATER))
            return bool(np.any(np.abs(self._reader(derivatives)() - here) > 1e-9 * sizes + 1e-12))
        return False

    def set_time(self, time: float) -> None:
        self.instance.call("SetTime", c_double(time))

    def slope_by_time(self, name: str) -> float:
        values = []
        for time in (self._start + 1e-3, self._start):
            self.set_time(time)
            values.append(self.values([name])[0])
        return float(values[0] - values[1]) / 1e-3

    def values(self, names: Sequence[str]) -> Array:
        self._is_valid = False
        values = self._reader(names)()
        self._is_valid = True
        return values

    def _reader(self, names: Sequence[str]) -> Callable[[], Array]:
        if (reader := self._readers.get(key := tuple(names))) is None:
            numbers = (c_double * len(names))()
            call = self.instance.direct("Get", names, numbers) if names else None
            get = None if call else self.instance.getter(names)

            def reader() -> Array:
                perform([call] if call else [])
                return np.array(get() if get else numbers, dtype=float)

            self._readers[key] = reader
        return reader

    def jacobian(self, of: Sequence[str], by: Sequence[str], is_sparse: bool) -> Array | SparseJacobian:
        if (key := (tuple(of), tuple(by))) not in self._jacobians:
            from pyfmi_ctl.analysis.jacobians import Jacobian  # and with it SciPy, which is slow to load

            self._jacobians[key] = Jacobian(self, *key)
        try:
            return self._jacobians[key].sparse() if is_sparse else self._jacobians[key].dense()
        except FmuError:
            self._is_valid = False
            raise

    def nudge(self, states: Array, inputs: Mapping[str, float]) -> None:
        """Move as `move_to` does, but without an event where FMI allows it, so that relations keep their values."""
        if any(self.plant.variables[name].variability != "continuous" for name in inputs):
            return self.move_to(states, inputs)
        self._is_valid = False
        self._set_states(states)
        if inputs:
            self.instance.setter(list(inputs))(list(inputs.values()))
        self._is_valid = True

    def _set_states(self, states: Sequence[float] | Array) -> None:
        if len(own := (np.asarray(states, dtype=float) - self._offsets) / self._factors):
            self.instance.call("SetContinuousStates", as_ctypes(own), c_size_t(len(own)))

    def _initialised(self) -> Instance:
        instance = instantiate(self.plant, self.plant.name, model_exchange=True)
        try:
            instance.initialise(self._start)
            if fmu_of(self.plant).archive.extras.delays:
                accessor = "Float64" if instance.archive.version == 3 else "Real"
                instance.check("Set", instance.transfer("Set", accessor, [_CUT_REFERENCE], (c_double * 1)(1))())
            self._first_event = instance.finish_event().next_time
            self._has_time_events = (self._first_event or math.inf) < _NEVER
        except BaseException:
            instance.close()
            raise
        return instance
