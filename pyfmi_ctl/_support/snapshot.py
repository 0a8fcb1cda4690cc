"""Saving the state of live Python objects, and putting it back in place.

A deep copy would not do. Others hold references to these objects, copies leave closures out, and solvers refuse them.
"""

from __future__ import annotations

import array
import ctypes
import dis
import io
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from enum import Enum
from functools import cache, partial
from types import CodeType, FunctionType, MemberDescriptorType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, np.float64})
_LEFT_ALONE = (type, ModuleType, Enum, io.IOBase, np.generic, np.memmap, random.SystemRandom)
_UNSET = object()
_OWN_MODULES = "pyfmi_ctl."  # a structure of others may point to memory that is gone by the time it is put back


class Snapshot:
    """The state of all that `roots` lead to, apart from instances of the classes in `constant`.

    It covers attributes, containers, arrays, closures and random generators. It leaves out global variables, the inside
    of compiled objects, and the standard library's other objects, such as files, locks and loggers. `iterators` has the
    iterators that it has met, whose state cannot be saved.
    """

    def __init__(self, roots: Iterable[Any], constant: tuple[type, ...] = ()) -> None:
        self._undo: list[tuple[Callable[[Any, Any], Any], Any, Any]] = []
        self.iterators: list[Any] = []
        seen: dict[int, Any] = {}  # it keeps them alive, so that no id comes twice
        waiting, skipped = list(roots), (*_LEFT_ALONE, *constant)
        while waiting:
            thing = waiting.pop()
            if type(thing) is tuple:
                waiting += [one for one in thing if type(one) not in _ATOMS]
            elif id(thing) not in seen and not isinstance(thing, skipped):
                seen[id(thing)] = thing
                waiting += [
                    one for one in (*self._contents(thing), *self._attributes(thing)) if type(one) not in _ATOMS
                ]

    def restore(self) -> None:
        for put_back, thing, state in self._undo:
            put_back(thing, state)

    def _contents(self, thing: Any) -> Iterable[Any]:
        """Save what an object holds other than as attributes, and return the objects that it leads to."""
        keep = self._undo.append
        if isinstance(thing, dict):
            keep((_refill_dict, thing, dict(thing)))
            return thing.values()
        if isinstance(thing, list | deque | set):
            keep((_refill, thing, items := list(thing)))
            return items
        if isinstance(thing, tuple | frozenset):
            return thing
        if isinstance(thing, np.ndarray):
            if thing.flags.writeable:
                keep((_overwrite_array, thing, thing.copy()))
            return thing.flat if thing.dtype == object else ()
        if isinstance(thing, FunctionType):
            return self._closure(thing)
        if isinstance(thing, partial):
            return thing.func, thing.args, thing.keywords
        if isinstance(thing, np.random.Generator):
            return (thing.bit_generator,)
        if isinstance(thing, bytearray | array.array):
            keep((_overwrite, thing, thing[:]))
        elif isinstance(thing, ctypes.Structure) and type(thing).__module__.startswith(_OWN_MODULES):
            keep((_overwrite_structure, thing, bytes(thing)))
        elif isinstance(thing, np.random.BitGenerator):
            keep((_set_state, thing, thing.state))
        elif isinstance(thing, np.random.RandomState):
            keep((np.random.RandomState.set_state, thing, thing.get_state(legacy=False)))
        elif isinstance(thing, random.Random):
            keep((type(thing).setstate, thing, thing.getstate()))
        elif isinstance(thing, Iterator) and not _has_attributes(type(thing)):
            self.iterators.append(thing)
        elif hasattr(type(thing), "__self__"):  # a bound method
            return thing.__self__, getattr(thing, "__func__", None)
        return ()

    def _closure(self, function: FunctionType) -> list[Any]:
        """A variable that the function only reads belongs to the code around it, and is not put back."""
        code, values = function.__code__, [function.__defaults__, function.__kwdefaults__]
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                values.append(cell.cell_contents)
                if name in _assigned_names(code):
                    self._undo.append((_set_cell, cell, cell.cell_contents))
        return values

    def _attributes(self, thing: Any) -> list[Any]:
        kind: type = type(thing)
        if not _has_attributes(kind):
            return []
        values = [getattr(thing, "__dict__", None)]
        for slot in _slots(kind):
            try:
                values.append(slot.__get__(thing))
            except AttributeError:
                values.append(_UNSET)
            self._undo.append((partial(_set_slot, slot), thing, values[-1]))
        return values


@cache
def _has_attributes(kind: type) -> bool:
    return kind is SimpleNamespace or str(kind.__module__).partition(".")[0] not in sys.stdlib_module_names


@cache
def _slots(kind: type) -> list[Any]:
    members = (member for base in kind.__mro__ if "__slots__" in vars(base) for member in vars(base).values())
    return [member for member in members if isinstance(member, MemberDescriptorType)]


@cache
def _assigned_names(code: CodeType) -> set[str]:
    return {one.argval for one in dis.get_instructions(code) if one.opname == "STORE_DEREF"}


def _refill_dict(mapping: dict[Any, Any], items: dict[Any, Any]) -> None:
    with suppress(TypeError):  # a frozen one
        mapping.clear()
        mapping.update(items)


def _refill(container: Any, items: list[Any]) -> None:
    container.clear()
    (container.update if isinstance(container, set) else container.extend)(items)


def _overwrite(buffer: Any, content: Any) -> None:
    buffer[:] = content


def _overwrite_structure(structure: Any, content: bytes) -> None:
    ctypes.memmove(ctypes.addressof(structure), content, len(content))


def _overwrite_array(values: Any, content: Any) -> None:
    if values.flags.writeable:
        values[...] = content


def _set_state(generator: Any, state: Any) -> None:
    generator.state = state


def _set_cell(cell: Any, value: Any) -> None:
    cell.cell_contents = value


def _set_slot(slot: Any, thing: Any, value: Any) -> None:
    with suppress(AttributeError):
        slot.__delete__(thing) if value is _UNSET else slot.__set__(thing, value)
