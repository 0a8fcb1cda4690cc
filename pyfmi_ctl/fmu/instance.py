"""One instance of an FMU in this process: what the FMI versions share. Functions are called directly, for speed."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext, suppress
from ctypes import byref, c_char_p, c_double, c_size_t, c_uint, c_void_p
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.fmu.directional import DirectionalDerivatives
from pyfmi_ctl.fmu.libraries import loaded_library
from pyfmi_ctl.fmu.messages import WARNING, Log
from pyfmi_ctl.fmu.plant import Plant, fmu_of
from pyfmi_ctl.fmu.scalars import Address
from pyfmi_ctl.fmu.stepper import Buffered, Call, FmuError, FmuLost, Getter, Setter, Stepper
from pyfmi_ctl.fmu.thread_keys import reclaiming_key
from pyfmi_ctl.fmu.transfers import Transfers

DISCARD, ERROR, FATAL = 2, 3, 4

_STATUS_NAMES = dict(enumerate(("OK", "Warning", "Discard", "Error", "Fatal", "Pending")))
_LOG_CATEGORIES = ("logStatusWarning", "logStatusDiscard", "logStatusError", "logStatusFatal")
_MAX_EVENT_ITERATIONS = 1000
_PLAIN_DOUBLES = {("Real", 1, 1, 0), ("Float64", 1, 1, 0)}  # by accessor, size, factor and offset
_CLAIM = "It claims that it can save its state"


class Event(NamedTuple):
    """The outcome of an event iteration, as in FMI's event info."""

    ended: bool
    states_changed: bool
    next_time: float | None
    needs_iteration: bool = False


class Instance(Stepper):
    """An instantiated FMU, which steps by Co-Simulation.

    Methods take FMI function names without a prefix like ``fmi2``.
    """

    prefix: str
    state_noun: str  # FMI 2 and 3 differ in one letter's case
    free_function, terminate_function = "FreeInstance", "Terminate"

    def __init__(self, plant: Plant, name: str, model_exchange: bool = False, rollback: bool = False) -> None:
        self.plant, self.name, self.rollback = plant, name, rollback
        self.fmu = fmu_of(plant)
        self.archive = self.fmu.archive
        self.identifier: str = self.archive.interface(model_exchange).modelIdentifier
        causalities = {name: self.fmu.scalars.variables[name].causality for name in self.fmu.setup.settings}
        self.resizing = [name for name, causality in causalities.items() if causality == "structuralParameter"]
        # FMI 2 takes no inputs before Initialization Mode.
        self._waiting = [name for name in causalities if causalities[name] == "input" and self.archive.version == 2]
        self.log = Log()
        self.function = cache(self._find_function)
        self._component = c_void_p()
        self._saved: dict[int, tuple[c_void_p, Any, bytes]] = {}
        self._is_lost = self._restore_is_verified = False
        self._transfers = Transfers(self)
        self._resources = ExitStack()
        try:
            self._library = self._resources.enter_context(loaded_library(self.archive, model_exchange, name))
            with reclaiming_key(self._library) if self.archive.is_from("OpenModelica") else nullcontext():
                self._component.value = self._instantiate(f"{self.identifier}_{self.log.key}".encode(), model_exchange)
            if not self._component:
                raise self.failure("Instantiation", ERROR)
            self._enable_logging()
            self._apply_settings()
        except BaseException:
            self.close()
            raise

    @abstractmethod
    def _instantiate(self, instance_name: bytes, model_exchange: bool) -> int | None: ...

    def _create(self, function: str, *arguments: Any) -> int | None:
        """Call an FMI function that returns an instance."""
        self.function(function).restype = c_void_p
        return self.function(function)(*arguments)  # type: ignore[no-any-return]

    def _enable_logging(self) -> None:
        """Turn on the log's warnings and errors. Many FMUs give no cause otherwise, and flood the log if all is on."""
        names = [one.name.encode() for one in self.archive.description.logCategories if one.name in _LOG_CATEGORIES]
        if self.archive.is_from("PythonFMU"):  # it logs an exception under no category, and only with all of them on
            self.prepared("SetDebugLogging", 1, c_size_t(0), None)()
        elif names:
            self.prepared("SetDebugLogging", 1, c_size_t(len(names)), (c_char_p * len(names))(*names))()

    def _apply_settings(self) -> None:
        if self.resizing:
            self.call("EnterConfigurationMode")
            self._apply(self.resizing)
            self.call("ExitConfigurationMode")
        elsewhere = {*self.resizing, *self._waiting}
        self._apply([name for name in self.fmu.setup.settings if name not in elsewhere])

    def _apply(self, names: Sequence[str]) -> None:
        settings, addresses = self.fmu.setup.settings, self.fmu.scalars.addresses
        self._transfers.setter([addresses[name] for name in names])([settings[name] for name in names])

    def close(self) -> None:
        if self._component and not self._is_lost:
            for depth in list(self._saved):
                self._forget(depth)
            self.function(self.free_function)(self._component)
        self._component.value = None
        self._resources.close()

    def _find_function(self, name: str) -> Any:
        full = self.prefix + name
        # FMI 1 has the identifier before every name, and so may an FMU that is compiled from its sources.
        for symbol in (full, f"{self.identifier}_{full}"):
            with suppress(AttributeError):
                return self._library[symbol]
        raise UsageError(f"The binary of {self.name} lacks the function {full}.")

    def prepared(self, function: str, *arguments: Any) -> Callable[[], int]:
        """An FMI function bound to this instance. The arguments must be ctypes objects, or Python ints for C ints."""
        call = partial(self.function(function), self._component, *arguments)
        call.check = partial(self.check, function)  # type: ignore[attr-defined]
        return call

    def call(self, function: str, *arguments: Any) -> None:
        self.check(function, self.status(function, *arguments))

    def status(self, function: str, *arguments: Any) -> int:
        return int(self.function(function)(self._component, *arguments))

    def check(self, function: str, status: int) -> None:
        if not 0 <= status <= WARNING:
            raise self.failure(self.prefix + function, status)

    def failure(self, work: str, status: int) -> FmuError:
        self._is_lost |= status == FATAL
        cause = self.log.cause(f"{work} returned {_STATUS_NAMES.get(status, status)}")
        return self.fault(cause, FmuLost if self._is_lost else FmuError)

    def addresses(self, names: Sequence[str]) -> list[Address]:
        return [self.fmu.addresses[name] for name in names]

    def getter(self, names: Sequence[str]) -> Getter:
        return self._transfers.getter(self.addresses(names))

    def setter(self, names: Sequence[str]) -> Setter:
        return self._transfers.setter(self.addresses(names))

    def direct(self, verb: str, names: Sequence[str], numbers: Any) -> Call | None:
        addresses = self.addresses(names)
        if {(one.accessor, one.size, one.factor, one.offset) for one in addresses} - _PLAIN_DOUBLES:
            return None
        return self.transfer(verb, addresses[0].accessor, [one.reference for one in addresses], numbers)

    def buffered(self, verb: str, names: Sequence[str]) -> Buffered | None:
        return self._transfers.buffered(verb, self.addresses(names))

    def transfer(self, verb: str, accessor: str, references: Sequence[int], *arrays: Any) -> Callable[[], int]:
        counts = [c_size_t(len(arrays[-1]))] * (self.archive.version == 3)
        arguments = (*counted(references), *arrays, *counts)
        # ctypes would convert each of these again at every call.
        converted = (c_size_t.from_param(one.value) if isinstance(one, c_size_t) else byref(one) for one in arguments)
        call = self.prepared(verb + accessor, *converted)
        return self.with_native_form(call, "counted transfer" if counts else "transfer", verb + accessor, *arguments)

    def with_native_form(self, call: Any, kind: str, function: str, *arguments: Any) -> Callable[[], int]:
        call.native = kind, self.function(function), self._component, *arguments
        return call  # type: ignore[no-any-return]

    def stepping(self, time: c_double, step: c_double) -> Call:
        """The DoStep call of FMI 1 and 2, bound to these two values."""
        arguments = time, step, not self.rollback
        return self.with_native_form(self.prepared("DoStep", *arguments), "step", "DoStep", *arguments)

    def jacobian(self, of: Sequence[str], by: Sequence[str]) -> Array:
        return DirectionalDerivatives(self.addresses(of), self.addresses(by)).by_columns(self)

    def save(self, depth: int) -> None:
        self._forget(depth)
        state = c_void_p()
        try:
            self.call(f"Get{self.state_noun}", byref(state))
        except (FmuError, UsageError) as error:
            raise self.fault(f"{_CLAIM}, but fails to: {str(error).rstrip('.')}", FmuLost) from None
        if not state:
            raise self.fault(f"{_CLAIM}, but {self.prefix}Get{self.state_noun} gives none", FmuLost)
        self._saved[depth] = state, self._transfers.save(), self._observed_values()

    def restore(self, depth: int) -> None:
        state, arrays, saved = self._saved[depth]
        left = self._observed_values()
        self.call(f"Set{self.state_noun}", state)
        self._transfers.restore(arrays)
        if saved and left and saved != left:
            if self._observed_values() == left:
                raise self.fault(f"{_CLAIM}, but {self.prefix}Set{self.state_noun} changes nothing", FmuLost)
            self._restore_is_verified = True

    def _observed_values(self) -> bytes:
        """The states and outputs as bytes, to check that restoring has an effect. Empty once that has been seen."""
        if not self._restore_is_verified:
            with suppress(FmuError):
                return np.array(self._get_states_and_outputs(), dtype=float).tobytes()
        return b""

    @cached_property
    def _get_states_and_outputs(self) -> Getter:
        variables = {**self.plant.states, **self.plant.outputs}
        return self.getter([name for name, variable in variables.items() if variable.type == "Real"])

    def _forget(self, depth: int) -> None:
        if depth in self._saved:
            self.prepared(f"Free{self.state_noun}", byref(self._saved.pop(depth)[0]))()

    def terminate(self) -> list[str]:
        self.call(self.terminate_function)
        return list(self.log.warnings)

    def exit_initialisation(self) -> None:
        self.call("ExitInitializationMode")

    # Model Exchange, where the versions differ by more than the prefix.

    derivatives_function: str

    def update_discrete_states(self) -> Event:
        raise NotImplementedError

    def finish_event(self, next_mode: str = "EnterContinuousTimeMode") -> Event:
        """Iterate in Event Mode, and leave it unless the model has ended the run."""
        changed = False
        for _ in range(_MAX_EVENT_ITERATIONS):
            event = self.update_discrete_states()
            changed |= event.states_changed
            if event.ended or not event.needs_iteration:
                if not event.ended:
                    self.call(next_mode)
                return event._replace(states_changed=changed)
        raise self.fault(f"An event has not settled after {_MAX_EVENT_ITERATIONS} iterations")

    def fault(self, cause: str, kind: type[FmuError] = FmuError) -> FmuError:
        return kind(cause, self.name)


def counted(references: Sequence[int]) -> tuple[Any, c_size_t]:
    return (c_uint * len(references))(*references), c_size_t(len(references))
