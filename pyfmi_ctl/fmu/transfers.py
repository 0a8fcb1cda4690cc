"""Getting and setting values of any type, and elements of arrays, which FMI moves only as a whole."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from pyfmi_ctl.fmu.scalars import Address
from pyfmi_ctl.fmu.stepper import Buffered, Getter, Setter, perform

if TYPE_CHECKING:
    from pyfmi_ctl.fmu.instance import Instance

_C_TYPES: dict[str, Any] = {
    "Real": ctypes.c_double,
    "Float64": ctypes.c_double,
    "Float32": ctypes.c_float,
    "Integer": ctypes.c_int,
    "String": ctypes.c_char_p,
    "Binary": ctypes.c_void_p,
    **{
        name: getattr(ctypes, f"c_{name.lower()}") for bits in (8, 16, 32, 64) for name in (f"Int{bits}", f"UInt{bits}")
    },
}
_FORMS = {"Real": "double", "Float64": "double", "Integer": "int", "Int32": "int"}
_BOOLEANS: dict[int, Any] = {1: ctypes.c_byte, 2: ctypes.c_int, 3: ctypes.c_bool}


def value_offsets(addresses: Sequence[Address]) -> tuple[dict[int, int], int]:
    """Return the offset of each value reference in a buffer that holds each variable whole, and the buffer's length."""
    starts: dict[int, int] = {}
    count = 0
    for address in addresses:
        if address.reference not in starts:
            starts[address.reference], count = count, count + address.size
    return starts, count


class _Batch:
    """One Get or Set call for scalars of one type.

    `places` pairs each scalar's position with its index in the buffer.
    """

    def __init__(self, instance: Instance, verb: str, scalars: Sequence[tuple[int, Address]]) -> None:
        self.accessor = accessor = scalars[0][1].accessor
        self.starts, count = value_offsets([address for _, address in scalars])
        self.places = [(position, self.starts[one.reference] + one.index) for position, one in scalars]
        self._values = ((_C_TYPES.get(accessor) or _BOOLEANS[instance.archive.version]) * count)()
        self._sizes = (ctypes.c_size_t * count)()
        arrays = [self._sizes, self._values] if accessor == "Binary" else [self._values]
        self._calls = [instance.transfer(verb, accessor, list(self.starts), *arrays)]

    def buffered(self, addresses: Sequence[Address]) -> Buffered | None:
        boolean = "Boolean byte" if ctypes.sizeof(self._values._type_) == 1 else "Boolean int"
        form = boolean if self.accessor == "Boolean" else _FORMS.get(self.accessor)
        if form is None or (form != "double" and any(one.is_scaled for one in addresses)):
            return None
        cells = [(index, addresses[at].factor, addresses[at].offset) for at, index in self.places]
        return Buffered(self._calls[0], self._values, form, cells)

    def get(self) -> list[Any]:
        perform(self._calls)
        values = self._values[:]
        if self.accessor == "Boolean":
            return list(map(bool, values))
        if self.accessor == "String":
            return [(value or b"").decode(errors="replace") for value in values]
        if self.accessor == "Binary":
            return [ctypes.string_at(at, size) if at else b"" for at, size in zip(values, self._sizes, strict=True)]
        return list(values)

    def set(self, values: Sequence[Any]) -> None:
        if self.accessor == "String":
            values = [value.encode() for value in values]
        elif self.accessor == "Binary":
            self._sizes[:] = [len(value) for value in values]
            self._kept = [ctypes.create_string_buffer(value) for value in values]
            values = [ctypes.addressof(buffer) for buffer in self._kept]
        self._values[:] = values
        perform(self._calls)


class Transfers:
    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._arrays: dict[int, list[Any]] = {}  # as they were last set, by reference

    def getter(self, addresses: Sequence[Address]) -> Getter:
        batches = self._batches("Get", addresses)
        scaled = [(position, address) for position, address in enumerate(addresses) if address.is_scaled]

        def get() -> list[Any]:
            values: list[Any] = [None] * len(addresses)
            for batch in batches:
                got = batch.get()
                for position, place in batch.places:
                    values[position] = got[place]
            for position, address in scaled:
                values[position] = address.outward(values[position])
            return values

        return get

    def setter(self, addresses: Sequence[Address]) -> Setter:
        batches = self._batches("Set", addresses)
        types = [_python_type(address.accessor) for address in addresses]

        def set_(values: Sequence[Any]) -> None:
            for batch in batches:
                wholes: dict[int, list[Any]] = {}
                for position, _ in batch.places:
                    address = addresses[position]
                    whole = wholes.setdefault(address.reference, self._array(address))
                    whole[address.index] = address.inward(types[position](values[position]))
                batch.set([value for whole in wholes.values() for value in whole])

        return set_

    def buffered(self, verb: str, addresses: Sequence[Address]) -> Buffered | None:
        if verb == "Set" and any(address.size != 1 for address in addresses):  # the other elements must be kept
            return None
        batches = self._batches(verb, addresses)
        return batches[0].buffered(addresses) if len(batches) == 1 else None

    def save(self) -> dict[int, list[Any]]:
        return {reference: list(values) for reference, values in self._arrays.items()}

    def restore(self, arrays: dict[int, list[Any]]) -> None:
        self._arrays = {reference: list(values) for reference, values in arrays.items()}

    def _array(self, address: Address) -> list[Any]:
        if address.size == 1:
            return [None]
        if address.reference not in self._arrays:
            scalars = self._instance.fmu.scalars
            starts = [scalars.variables[name].start for name in scalars.elements[address.entry]]
            known = None not in starts
            self._arrays[address.reference] = starts if known else _Batch(self._instance, "Get", [(0, address)]).get()
        return self._arrays[address.reference]

    def _batches(self, verb: str, addresses: Sequence[Address]) -> list[_Batch]:
        by_type: dict[str, list[tuple[int, Address]]] = {}
        for position, address in enumerate(addresses):
            by_type.setdefault(address.accessor, []).append((position, address))
        return [_Batch(self._instance, verb, scalars) for scalars in by_type.values()]


def _python_type(accessor: str) -> Callable[[Any], Any]:
    types = {"Real": float, "Float64": float, "Float32": float, "Boolean": bool, "String": str, "Binary": bytes}
    return types.get(accessor, int)
