"""One instance of an FMU. FMPy loads the library, and its functions are then called directly, for speed."""

from __future__ import annotations

import contextlib
import ctypes
import itertools
import warnings
from collections.abc import Callable, Sequence
from ctypes import byref, c_char_p, c_double, c_int, c_size_t, c_uint, c_void_p
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import fmpy
from fmpy import fmi2
from fmpy.logging import addLoggerProxy

from pyfmi_ctl.errors import ModelWarning, UsageError, listing
from pyfmi_ctl.fmu.plant import Plant

# An FMI function with its arguments in place. It returns the status.
Call = Callable[[], int]

WARNING: int = fmi2.fmi2Warning

_STATUS_NAMES = ("OK", "Warning", "Discard", "Error", "Fatal", "Pending")
_ACCESSORS = {"Real": "Real", "Integer": "Integer", "Enumeration": "Integer", "Boolean": "Boolean", "String": "String"}
_C_TYPES: dict[str, Any] = {"Real": c_double, "Integer": c_int, "Boolean": c_int, "String": c_char_p}

# FMPy's proxy, which formats the messages, has one target in a process. So one function serves all instances.
_logs: dict[int, list[tuple[int, str]]] = {}
_log_keys = itertools.count(1)


def _log(key: int, instance: bytes, status: int, category: bytes, message: bytes | None) -> None:
    if status != fmi2.fmi2OK and key in _logs:
        _logs[key].append((status, (message or b"").decode(errors="replace").replace("##", "#").strip()))


_LOGGER = fmi2.fmi2CallbackLoggerTYPE(_log)
_ALLOCATE = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
_FREE = fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)


class FmuError(Exception):
    """A failed FMI call, in the FMU's words. Callers turn it into the error that suits their work."""


@cache
def _library(folder: Path, identifier: str, guid: str, name: str) -> Any:
    """A library is loaded once and stays, since some FMUs crash when theirs is unloaded again and again."""
    try:
        with contextlib.chdir("."):  # FMPy leaves the working directory behind if it fails
            return fmi2._FMU2(guid=guid, modelIdentifier=identifier, unzipDirectory=folder, requireFunctions=False).dll
    except Exception as error:
        raise UsageError(f"The binary of {name} cannot be loaded: {error}") from error


class Instance:
    """An instantiated FMU with the plant's settings in place. Use it in a `with` statement."""

    def __init__(self, plant: Plant, model_exchange: bool = False) -> None:
        self.plant = plant
        archive = plant._archive
        description = archive.description
        interface = description.modelExchange if model_exchange else description.coSimulation
        if interface is None:
            raise UsageError(
                f"{plant.name} lacks {'Model Exchange' if model_exchange else 'Co-Simulation'}, which this needs."
            )
        if fmpy.platform not in archive.platforms:
            offered = listing(archive.platforms) or "none"
            raise UsageError(f"{plant.name} has no binary for {fmpy.platform}. It has: {offered}.")
        self._library = _library(archive.folder, interface.modelIdentifier, description.guid, plant.name)
        self._functions: dict[str, Any] = {}
        self._key = next(_log_keys)
        self._messages = _logs[self._key] = []
        self._callbacks = fmi2.fmi2CallbackFunctions(_LOGGER, _ALLOCATE, _FREE, componentEnvironment=self._key)
        addLoggerProxy(byref(self._callbacks))
        instantiate = self._function("fmi2Instantiate")
        instantiate.restype = c_void_p
        kind = fmi2.fmi2ModelExchange if model_exchange else fmi2.fmi2CoSimulation
        resources = (archive.folder / "resources").as_uri().encode()
        self._component = c_void_p(
            instantiate(plant.name.encode(), kind, description.guid.encode(), resources, byref(self._callbacks), 0, 0)
        )
        try:
            if not self._component:
                raise self.failure("fmi2Instantiate", fmi2.fmi2Error)
            for name, value in plant._settings.items():
                self._set(name, value)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if self._component:
            self._function("fmi2FreeInstance")(self._component)
            self._component.value = None
        _logs.pop(self._key, None)

    def prepared(self, function: str, *arguments: Any) -> Call:
        """An FMI function bound to this instance. The arguments must be ctypes objects, or Python ints for C ints."""
        return partial(self._function(function), self._component, *arguments)

    def call(self, function: str, *arguments: Any) -> None:
        self.check(function, self.prepared(function, *arguments)())

    def check(self, function: str, status: int) -> None:
        if status > WARNING:
            raise self.failure(function, status)

    def failure(self, function: str, status: int) -> FmuError:
        causes = [text for level, text in self._messages if level > WARNING] or [text for _, text in self._messages]
        self._messages[:] = [entry for entry in self._messages if entry[0] <= WARNING]
        return FmuError("; ".join(dict.fromkeys(causes[-3:])) or f"{function} returned {_STATUS_NAMES[min(status, 5)]}")

    def pass_on_warnings(self) -> None:
        texts = dict.fromkeys(text for _, text in self._messages)
        self._messages.clear()
        for text in texts:
            warnings.warn(f"{self.plant.name}: {text}", ModelWarning, stacklevel=2)

    def initialise(self, start: float, stop: float | None = None, tolerance: float | None = None) -> None:
        settings = (
            tolerance is not None,
            c_double(tolerance or 0),
            c_double(start),
            stop is not None,
            c_double(stop or 0),
        )
        self.call("fmi2SetupExperiment", *settings)
        self.call("fmi2EnterInitializationMode")
        self.call("fmi2ExitInitializationMode")

    def ended_at(self, status: int) -> float | None:
        """After a step that did not succeed: the time, if the model itself has ended the run."""
        ended, time = c_int(), c_double()
        if status == fmi2.fmi2Discard:
            self.prepared("fmi2GetBooleanStatus", fmi2.fmi2Terminated, byref(ended))()
        if not ended.value:
            return None
        self.call("fmi2GetRealStatus", fmi2.fmi2LastSuccessfulTime, byref(time))
        return time.value

    def references(self, names: Sequence[str]) -> Any:
        entries = self.plant._archive.entries
        return (c_uint * len(names))(*(entries[name].valueReference for name in names))

    def reader(self, names: Sequence[str], numbers: Any) -> Call:
        """A call that gets variables into a ctypes array of doubles."""
        return self._transfer("Get", names, numbers)

    def writer(self, names: Sequence[str], numbers: Any) -> Call:
        """A call that sets variables from a ctypes array of doubles."""
        return self._transfer("Set", names, numbers)

    def get(self, names: Sequence[str]) -> list[float]:
        numbers = (c_double * len(names))()
        self.check("Getting values", self.reader(names, numbers)())
        return list(numbers)

    def _transfer(self, verb: str, names: Sequence[str], numbers: Any) -> Call:
        if not names:
            return int  # the quickest way to return 0
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            positions.setdefault(_ACCESSORS[self.plant.variables[name].type], []).append(position)
        if list(positions) == ["Real"]:
            return self.prepared(f"fmi2{verb}Real", self.references(names), c_size_t(len(names)), numbers)
        groups = []
        for accessor, places in positions.items():
            typed = (_C_TYPES[accessor] * len(places))()
            references = self.references([names[place] for place in places])
            call = self.prepared(f"fmi2{verb}{accessor}", references, c_size_t(len(places)), typed)
            groups.append((call, typed, places, float if accessor == "Real" else int))

        def transfer() -> int:
            for call, typed, places, convert in groups:
                if verb == "Set":
                    typed[:] = [convert(numbers[place]) for place in places]
                if (status := call()) > WARNING:
                    return status
                for place, value in zip(places, typed, strict=True):
                    numbers[place] = value
            return 0

        return transfer

    def _set(self, name: str, value: Any) -> None:
        accessor = _ACCESSORS[self.plant.variables[name].type]
        typed = _C_TYPES[accessor](value.encode() if accessor == "String" else value)
        self.call(f"fmi2Set{accessor}", self.references([name]), c_size_t(1), ctypes.byref(typed))

    def _function(self, name: str) -> Any:
        # Indexing gives a pointer of our own, without the argument conversion that FMPy has set up on its.
        if name not in self._functions:
            self._functions[name] = self._library[name]
        return self._functions[name]
