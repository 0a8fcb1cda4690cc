"""Executing lists of calls in C. The kernel is compiled on first use; without a compiler, Python executes them."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from ctypes import addressof, byref, c_bool, c_double, c_size_t, c_void_p
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import fmpy
import numpy as np

from pyfmi_ctl._support.cache import cached, digest, is_cached
from pyfmi_ctl._support.compilers import find_compiler, run_compiler
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import Error
from pyfmi_ctl.fmu.stepper import Call, check_status
from pyfmi_ctl.master.executor import PAUSED, Executor, Program, pause
from pyfmi_ctl.master.row import Row

SWITCH = "PYFMI_CTL_KERNEL"
KINDS = (
    "end",
    "transfer",
    "counted transfer",
    "step",
    "flagged step",
    "copy",
    "widen",
    "narrow",
    "record",
    "feed",
    "duplicate",
    "pause",
    "twin",
    "call",
    "control",
    "note",
)

_SOURCE = Path(__file__).with_name("native") / "kernel.c"
# Fewer calls are over before the compiler would be.
_WORTH_COMPILING = 500_000
_RAISED_BY_USER, _FLAGGED = -1001, 1000
_ARGUMENTS = 9
_QUICK_INSTANT = 20e-6  # seconds
_BUFFERED_NUMBERS = 2**15  # few enough to stay in the processor's cache until they are stored
_INTERPRETER = (
    *("PyObject_Vectorcall", "PyFloat_FromDouble", "PyFloat_AsDouble", "PyLong_AsLong", "PyTuple_New"),
    *("PyTuple_SetItem", "PyTuple_GetItem", "PyList_GetItem", "PyTuple_Size", "PyList_Size", "PyObject_Type"),
    *("Py_DecRef", "PyErr_Occurred", "PyErr_Clear", "PyErr_CheckSignals", "PyEval_SaveThread", "PyEval_RestoreThread"),
)


class _Run(ctypes.Structure):
    _fields_ = (
        *(("python", c_void_p), ("row", c_void_p), ("width", c_size_t), ("step", c_void_p)),
        *(("rows", c_void_p), ("recorded", c_size_t), ("capacity", c_size_t), ("store_rows", c_void_p)),
        *(("is_quick", c_bool), ("keeps_lock", c_bool), ("count", c_size_t), ("instant", c_size_t)),
        *(("times", c_void_p), ("steps", c_void_p), ("programs", c_void_p)),
        *(("stopped_at", c_size_t), ("status", ctypes.c_int)),
    )


class _Process:
    kernel: Any = None  # once it is loaded
    calls_in_python = 0  # since it was last tried to compile it, so that many short runs count as a long one


def load_kernel(calls: int) -> Any:
    """Return the kernel's C function, or None if Python is to run the loop. `calls` is about how many the run makes."""
    setting = os.environ.get(SWITCH, "")
    if setting == "0" or sys.implementation.name != "cpython":
        return None
    if _Process.kernel:
        return _Process.kernel
    _Process.calls_in_python += calls
    name, key = f"kernel{fmpy.sharedLibraryExtension}", _key()
    if setting != "1" and _Process.calls_in_python < _WORTH_COMPILING and not is_cached("kernel", key, name):
        return None

    def build(library: Path) -> None:
        # Without contraction into fused multiply-adds, the numbers are Python's.
        flags = ["-std=c99", "-O2", "-ffp-contract=off", "-shared", *["-fPIC"] * (os.name != "nt")]
        run_compiler([*find_compiler(), *flags, str(_SOURCE), "-o", str(library)])

    _Process.calls_in_python = 0
    with suppress(Error, OSError):
        _Process.kernel = _loaded(cached("kernel", key, name, build))
    return _Process.kernel


@cache
def _key() -> str:
    sources = [file.read_bytes() for file in sorted(_SOURCE.parent.glob("*.[ch]"))]
    return digest(sources, fmpy.platform_tuple, os.environ.get("CC"))


def _give_way() -> None:
    """Calling any Python function lets a thread that waits for the interpreter's lock have its turn."""


def _loaded(library: Path) -> Any:
    execute = ctypes.PyDLL(str(library)).execute
    functions = [ctypes.cast(ctypes.pythonapi[name], c_void_p).value for name in _INTERPRETER]
    addresses = *functions, *map(id, (None, tuple, list, _give_way))
    execute.interpreter = (c_void_p * len(addresses))(*addresses)  # type: ignore[attr-defined]
    return execute


class _Compiled(NamedTuple):
    """The operations for a list of calls. `places` has the place in that list of each."""

    calls: Sequence[Call]
    operations: Any
    places: list[int]


class KernelExecutor(Executor):
    """Executes instants in the kernel. A call runs in C if it has the attribute `native`, and else in Python.

    In place of that it may have several `operations`. Its `twin` is tried first, as `PlacedTwin.stand_in` says.

    While instants are quick, it looks for Ctrl-C less often. If `may_keep_lock`, it then also keeps the interpreter's
    lock between the samples of a controller. Another tool's FMU may need that lock in a thread of its own.
    """

    def __init__(self, execute: Any, row: Row, step: c_double, may_keep_lock: bool) -> None:
        self._may_keep_lock, width = may_keep_lock, len(row.numbers)
        self._run = run = _Run(addressof(execute.interpreter), addressof(row.time), width, addressof(step))
        self._programs: dict[int, _Compiled] = {}
        rows = np.empty((1 + _BUFFERED_NUMBERS // width, width))
        self._store = partial(_store_rows, run, rows, row)
        run.rows, run.capacity, run.store_rows = rows.ctypes.data, len(rows), id(self._store)
        self.resume = partial(execute, byref(run))

    def expect(self, instant_cost: float) -> None:
        self._run.is_quick = is_quick = instant_cost < _QUICK_INSTANT
        self._run.keeps_lock = is_quick and self._may_keep_lock

    def load(self, times: Array, steps: Array, due: Any, program: Program, is_paused: bool) -> None:
        programs, now, following = np.zeros(len(times), np.uintp), due[:-1], due[1:]
        while not programs[k := programs.argmin()]:  # there are few kinds of instants
            address = self._compiled(program(int(now[k]), int(following[k])))
            programs[(now == now[k]) & (following == following[k])] = address
        run, self._arrays = self._run, (np.ascontiguousarray(times), np.ascontiguousarray(steps), programs)
        run.times, run.steps, run.programs = (array.ctypes.data for array in self._arrays)
        run.recorded, run.count, run.instant = 0, len(times), 0
        run.status = PAUSED * is_paused
        if is_paused:
            calls, operations, places = self._programs[id(program(int(now[0]), int(following[0])))]
            run.stopped_at = operations[places.index(calls.index(pause))].ctypes.data

    def play(self, resume: Callable[[], int]) -> None:
        try:
            status = resume()
        except Exception as error:
            call = self._stopped_call()
            if self._run.status == _RAISED_BY_USER:
                raise call.wrap_error(error) from error
            raise
        finally:
            self.store_rows()
        if status and status != PAUSED:
            check_status(self._stopped_call(), 0 if status == _FLAGGED else status)

    @property
    def is_paused(self) -> bool:
        return bool(self._run.status == PAUSED)

    def store_rows(self) -> None:
        self._store()

    def _stopped_call(self) -> Any:
        for calls, operations, places in self._programs.values():
            number = (self._run.stopped_at - operations.ctypes.data) // operations.strides[0]
            if 0 <= number < len(places):
                self.rest = calls[places[number] + 1 :]
                return calls[places[number]]
        return None

    def _compiled(self, calls: Sequence[Call]) -> int:
        if id(calls) not in self._programs:
            forms = [(place, form) for place, call in enumerate(calls) for form in _native_forms(call)]
            operations = np.zeros((len(forms) + 1, 1 + _ARGUMENTS), dtype=np.uintp)
            for operation, (_, (kind, *arguments)) in zip(operations, forms, strict=False):
                operation[: 1 + len(arguments)] = [KINDS.index(kind), *map(_word, arguments)]
            self._programs[id(calls)] = _Compiled(calls, operations, [place for place, _ in forms])
        return int(self._programs[id(calls)].operations.ctypes.data)


def _native_forms(call: Call) -> Iterator[tuple[Any, ...]]:
    if twin := getattr(call, "twin", None):
        yield "twin", *twin
    yield from getattr(call, "operations", None) or [getattr(call, "native", ("call", call))]


def _store_rows(run: _Run, rows: Array, row: Row) -> None:
    if count := run.recorded:
        run.recorded = 0
        row.stored.extend(rows[:count].data)


def _word(argument: Any) -> int:
    """An argument as a machine word: the value of a count or a pointer, and the address of anything else."""
    if isinstance(argument, int):
        return int(argument)
    if isinstance(argument, c_void_p | c_size_t):
        return argument.value or 0
    if isinstance(argument, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        return c_size_t.from_buffer(argument).value
    if isinstance(argument, np.ndarray):
        return int(argument.ctypes.data)
    is_data = isinstance(argument, ctypes.Array | ctypes.Structure | ctypes._SimpleCData)
    return addressof(argument) if is_data else id(argument)
