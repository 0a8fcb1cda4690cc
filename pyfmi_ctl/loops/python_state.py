"""The state of a controller in Python, found among its attributes, so that it can be read, set and put back."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from ctypes import Structure, c_double
from dataclasses import is_dataclass
from logging import Logger
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from pyfmi_ctl._support.snapshot import Snapshot
from pyfmi_ctl.control.base import BaseDesign
from pyfmi_ctl.core.signals import Signal
from pyfmi_ctl.core.variables import Variable
from pyfmi_ctl.fmu.plant import Plant

Path = tuple[Any, ...]

_CONSTANT = str, bytes, bool, type, ModuleType, Plant, Variable, Signal, BaseDesign, Logger
_CONTAINERS = dict, list, tuple, deque
_DEPTH = 12


def _members(thing: Any) -> dict[Any, Any]:
    """Return what an object holds, by the keys that `_put` takes."""
    if isinstance(thing, dict):
        return thing
    if isinstance(thing, list | tuple | deque):
        return dict(enumerate(thing))
    if isinstance(thing, FunctionType):
        return dict(enumerate(thing.__closure__ or ()))
    if isinstance(thing, MethodType):
        return {"__self__": thing.__self__}
    slots = (name for kind in type(thing).__mro__ for name in vars(kind).get("__slots__", ()))
    fields = thing._fields_ if isinstance(thing, Structure) and hasattr(thing, "_fields_") else ()
    members = {name: getattr(thing, name) for name, kind, *_ in fields if kind is c_double}
    for name in ("cell_contents",) if isinstance(thing, CellType) else slots:
        with suppress(AttributeError, ValueError):
            members[name] = getattr(thing, name)
    return members | getattr(thing, "__dict__", {})


def _put(holder: Any, key: Any, value: Any) -> Any:
    """Set a member, and return the holder, which is a new one if it is a tuple."""
    if isinstance(holder, tuple):
        return tuple.__new__(type(holder), (*holder[:key], value, *holder[key + 1 :]))
    if isinstance(holder, dict | list | deque):
        holder[key] = value
    elif is_dataclass(holder):
        object.__setattr__(holder, key, value)
    else:
        setattr(holder, key, value)
    return holder


def walk(root: Any) -> Iterator[tuple[Path, Any]]:
    """Yield all that an object holds, however deep. An array that several attributes share comes with each."""
    seen, waiting = set[int](), deque[tuple[Path, Any]]([((), root)])
    while waiting:
        path, thing = waiting.popleft()
        if isinstance(thing, int | float | np.number | np.ndarray) and not isinstance(thing, bool):
            yield path, thing
        elif not (thing is None or isinstance(thing, _CONSTANT) or id(thing) in seen or len(path) > _DEPTH):
            seen |= set() if isinstance(thing, tuple) else {id(thing)}
            yield path, thing
            waiting.extend(((*path, key), member) for key, member in _members(thing).items())


def numbers_in(root: Any) -> dict[Path, Any]:
    """Return a copy of every real number and array that an object holds."""
    found = (
        (path, np.array(thing)) for path, thing in walk(root) if isinstance(thing, int | float | np.number | np.ndarray)
    )
    return {path: value for path, value in found if value.dtype.kind in "if"}


def room_in(root: Any) -> int:
    """Return how many more values the emptiest of an object's bounded queues takes."""
    queues = (thing for _, thing in walk(root) if isinstance(thing, deque))
    return max((queue.maxlen - len(queue) for queue in queues if queue.maxlen), default=0)


def read(root: Any, path: Path) -> Any:
    for key in path:
        holder = root.__closure__ if isinstance(root, FunctionType) else root
        root = holder[key] if isinstance(holder, _CONTAINERS) else getattr(holder, key)
    return root


def write(root: Any, path: Path, value: Any) -> Any:
    if not path:
        return value
    member = read(root, path[:1])
    changed = write(member, path[1:], value)
    return root if changed is member else _put(root, path[0], changed)


def snapshot_of(*controllers: Any) -> Snapshot:
    return Snapshot(controllers, _CONSTANT)
