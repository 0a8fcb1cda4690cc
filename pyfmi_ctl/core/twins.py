"""What a built-in law needs to have a *twin* in C, which takes its samples in the kernel of the step loop.

In a run that has the kernel, the law's state moves into a ctypes structure, on which the twin works too. So Python sees
the present state at any time. Other runs keep plain attributes, which Python reads faster.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from ctypes import Structure
from types import FunctionType
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

T = TypeVar("T")
S = TypeVar("S", bound=Structure)

_as_written: dict[type, dict[str, Any]] = {}


class Twin(NamedTuple):
    """`law` is its name in `master/twins.py`. `sizes` counts the inputs, outputs and records that it works on.

    `readers` says for each output what has become of it, as in `Start`.
    """

    law: str
    state: Structure | None = None
    sizes: tuple[int, int, int] = (1, 1, 0)
    readers: Sequence[Any] = ()


class Mirrored(Generic[T]):
    """An attribute of a structure that C cannot use as it is. Its `form` goes into the field `<name>_in_c`.

    If that is an address, the attribute keeps the memory alive. `stored` converts what is assigned.
    """

    def __init__(self, form: Callable[[Any], Any], stored: Callable[[Any], Any] | None = None) -> None:
        self._form, self._stored = form, stored

    def __set_name__(self, owner: type, name: str) -> None:
        self._name, self._field = name, f"{name}_in_c"

    def __set__(self, state: Structure, value: T) -> None:
        value = self._stored(value) if self._stored else value
        setattr(state, self._field, self._form(value))
        vars(state)[self._name] = value

    if TYPE_CHECKING:  # without it, Python reads the instance's dictionary directly

        def __get__(self, state: Structure, owner: type) -> T: ...


def shared(run: object, kind: type[S]) -> S:
    """Return a structure with the attributes of a run, to take its place."""
    if isinstance(run, kind):
        return run
    state = kind()
    for name, value in vars(run).items():
        setattr(state, name, value)
    return state


def twinned(kind: type[T]) -> type[T]:
    """Note the methods and properties of a class whose law has a twin, for `is_as_written`."""
    members = {name: member for base in reversed(kind.__mro__[:-1]) for name, member in vars(base).items()}
    _as_written[kind] = {
        name: member for name, member in members.items() if hasattr(member, "__get__") and not name.startswith("__")
    }
    return kind


def is_as_written(controller: object) -> bool:
    """Whether it has the law of a `twinned` class: no subclass overrides a method of that, and none is patched."""
    kind, own = type(controller), vars(controller)
    members = next((_as_written[base] for base in kind.__mro__ if base in _as_written), None)
    return members is not None and all(
        getattr(kind, name, None) is member and not (name in own and isinstance(member, FunctionType))
        for name, member in members.items()
    )
