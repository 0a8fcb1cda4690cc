"""Where FMI 1, 2 and 3 differ."""

from __future__ import annotations

import os
from collections.abc import Sequence
from ctypes import byref, c_bool, c_double, c_int, c_size_t, c_void_p, cast
from typing import Any

from fmpy import fmi1, fmi2

from pyfmi_ctl.fmu.instance import DISCARD, Event, Instance, counted
from pyfmi_ctl.fmu.messages import ALLOCATE, FREE, LOGGER_1, LOGGER_2, LOGGER_3, add_formatting
from pyfmi_ctl.fmu.plant import Plant, fmu_of
from pyfmi_ctl.fmu.stepper import Buffered, Call, Getter, ModelEnded, Setter

_MIN_REPORTED_MISS = 5e-3  # of a step


def instantiate(plant: Plant, name: str, model_exchange: bool = False, rollback: bool = False) -> Instance:
    return (Fmi1, Fmi2, Fmi3)[fmu_of(plant).archive.version - 1](plant, name, model_exchange, rollback)


def _optional(value: float | None) -> tuple[bool, c_double]:
    return value is not None, c_double(value or 0)


class Fmi1(Instance):
    """FMI 1 has no Initialization Mode, so the FMU is initialised when the first value is read."""

    prefix, free_function, terminate_function = "fmi", "FreeSlaveInstance", "TerminateSlave"
    _span: tuple[Any, ...] = ()

    def _instantiate(self, instance_name: bytes, model_exchange: bool) -> int | None:
        memory = cast(ALLOCATE, fmi1.fmi1CallbackAllocateMemoryTYPE), cast(FREE, fmi1.fmi1CallbackFreeMemoryTYPE)
        callbacks = fmi1.fmi1CallbackFunctions(LOGGER_1, *memory, None)
        add_formatting(callbacks)
        texts = (self.archive.description.guid or "", self.archive.folder.as_uri(), "application/x-fmu-sharedlibrary")
        self._texts = instance_name, *map(str.encode, texts)  # some FMUs keep the pointers
        return self._create("InstantiateSlave", *self._texts, c_double(0), 0, 0, callbacks, 0)

    def enter_initialisation(self, start: float, stop: float | None, tolerance: float | None) -> None:
        self._span = c_double(start), *_optional(stop)

    def exit_initialisation(self) -> None:
        if span := self._span:
            self._span = ()
            self.call("InitializeSlave", *span)

    def getter(self, names: Sequence[str]) -> Getter:
        get = super().getter(names)

        def initialise_and_get() -> list[Any]:
            self.exit_initialisation()
            return get()

        return initialise_and_get

    def direct(self, verb: str, names: Sequence[str], numbers: Any) -> Call | None:
        return None if self._span else super().direct(verb, names, numbers)

    def buffered(self, verb: str, names: Sequence[str]) -> Buffered | None:
        return None if self._span else super().buffered(verb, names)


class Fmi2(Instance):
    prefix, state_noun, derivatives_function = "fmi2", "FMUstate", "GetDerivatives"

    def _instantiate(self, instance_name: bytes, model_exchange: bool) -> int | None:
        self._callbacks = fmi2.fmi2CallbackFunctions(LOGGER_2, ALLOCATE, FREE)
        if not self.archive.is_from("PythonFMU"):  # it passes finished text, in which a % would derail printf
            add_formatting(self._callbacks)
        kind = fmi2.fmi2ModelExchange if model_exchange else fmi2.fmi2CoSimulation
        guid, resources = self.archive.description.guid or "", (self.archive.folder / "resources").as_uri()
        self._texts = instance_name, guid.encode(), resources.encode()  # some FMUs keep the pointers
        return self._create("Instantiate", instance_name, kind, *self._texts[1:], byref(self._callbacks), 0, 0)

    def enter_initialisation(self, start: float, stop: float | None, tolerance: float | None) -> None:
        self.call("SetupExperiment", *_optional(tolerance), c_double(start), *_optional(stop))
        self.call("EnterInitializationMode")
        self._apply(self._waiting)

    def slope_setter(self, names: Sequence[str]) -> Setter:
        addresses = self.addresses(names)
        references, orders = counted([one.reference for one in addresses]), (c_int * len(names))(*[1] * len(names))

        def set_slopes(slopes: Sequence[float]) -> None:
            own = (slope / one.factor for slope, one in zip(slopes, addresses, strict=True))
            self.call("SetRealInputDerivatives", *references, orders, (c_double * len(names))(*own))

        return set_slopes

    def stepping(self, time: c_double, step: c_double) -> Call:
        def check(status: int) -> None:
            ended, reached = c_int(), c_double(time.value)
            if status == DISCARD:
                self.prepared("GetBooleanStatus", fmi2.fmi2Terminated, byref(ended))()
            if ended.value:
                self.prepared("GetRealStatus", fmi2.fmi2LastSuccessfulTime, byref(reached))()
                raise ModelEnded(reached.value)
            self.check("DoStep", status)

        call = super().stepping(time, step)
        call.check = check  # type: ignore[attr-defined]
        return call

    def update_discrete_states(self) -> Event:
        info = fmi2.fmi2EventInfo()
        self.call("NewDiscreteStates", byref(info))
        next_time = info.nextEventTime if info.nextEventTimeDefined else None
        ended, changed = bool(info.terminateSimulation), bool(info.valuesOfContinuousStatesChanged)
        return Event(ended, changed, next_time, bool(info.newDiscreteStatesNeeded))


class Fmi3(Instance):
    prefix, state_noun, derivatives_function = "fmi3", "FMUState", "GetContinuousStateDerivatives"
    uses_event_mode = False  # in Co-Simulation, and then it may also return early

    def _instantiate(self, instance_name: bytes, model_exchange: bool) -> int | None:
        resources = self.archive.folder / "resources"
        path = f"{resources}{os.sep}".encode() if resources.is_dir() else None
        self._texts = instance_name, (self.archive.description.guid or "").encode(), path
        logger = c_void_p(self.log.key), LOGGER_3
        # The time at which the last step ended, and the largest miss of a step's end, as a share of that step.
        self._times = (c_double * 2)()
        if model_exchange:
            return self._create("InstantiateModelExchange", *self._texts, 0, 0, *logger)
        events = self.uses_event_mode
        return self._create(
            "InstantiateCoSimulation", *self._texts, 0, 0, events, events, None, c_size_t(0), *logger, None
        )

    def enter_initialisation(self, start: float, stop: float | None, tolerance: float | None) -> None:
        self.call("EnterInitializationMode", *_optional(tolerance), c_double(start), *_optional(stop))

    def stepping(self, time: c_double, step: c_double) -> Call:
        event, ended, early, times = c_bool(), c_bool(), c_bool(), self._times
        given: list[Any] = [time, step, not self.rollback]
        taken: list[Any] = [event, ended, early, times]
        do_step = self.prepared("DoStep", *given, *map(byref, taken))

        def check(status: int) -> None:
            if ended and 0 <= status <= DISCARD:
                ended.value = False
                raise ModelEnded(times[0])
            self.check("DoStep", status)

        def call() -> None:
            times[0] = end = time.value + step.value
            if (status := do_step()) or ended:
                check(status)
            if times[0] != end:
                times[1] = max(times[1], abs(times[0] - end) / step.value)

        vars(call)["check"] = check
        return self.with_native_form(call, "flagged step", "DoStep", *given, *taken)

    def terminate(self) -> list[str]:
        if self._times[1] > _MIN_REPORTED_MISS and not self.archive.fixed_step:
            self.log.warnings[
                f"Its steps have ended up to {self._times[1]:.0%} of their length away from where they should, so rows "
                "hold values of other times. Make dt a multiple of its internal step."
            ] = None
        return super().terminate()

    def update_discrete_states(self) -> Event:
        needs_iteration, ended, _, states, timed = flags = [c_bool() for _ in range(5)]
        next_time = c_double()
        self.call("UpdateDiscreteStates", *map(byref, flags), byref(next_time))
        return Event(ended.value, states.value, next_time.value if timed else None, needs_iteration.value)
