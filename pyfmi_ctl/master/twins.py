"""Joining the twins of the built-in laws to the row and to each other, as `native/twins.h` has them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from ctypes import Structure, addressof, c_bool, c_double, c_int64, c_size_t
from enum import IntFlag

from pyfmi_ctl.core.twins import Twin, is_as_written
from pyfmi_ctl.fmu.stepper import Call
from pyfmi_ctl.master.control_scheme import Reader
from pyfmi_ctl.master.layout import Layout

LAWS = ("pid", "sum", "select", "ratio", "first order", "rate limit", "split range", "noise", "dead time", "hold")


class Use(IntFlag):
    WRITES_ROW = 1
    KEEPS_STATE = 2
    SAMPLE = 3


class _Path(Structure):
    _fields_ = ("to", c_size_t), ("place", c_size_t), ("factor", c_double), ("offset", c_double), ("follows", c_bool)


class _Reader(Structure):
    _fields_ = ("paths", c_size_t), ("count", c_size_t)


class PlacedTwin(Structure):
    """A twin with the places of a participant's values in the row."""

    _fields_ = (
        *((name, c_size_t) for name in ("law", "state", "row", "slots", "input_count", "output_count", "record_count")),
        *((name, c_size_t) for name in ("outputs", "records", "readers")),
    )

    def __init__(self, layout: Layout, name: str, twin: Twin) -> None:
        row, wiring = addressof(layout.row.time), layout.wiring
        slots = (c_int64 * twin.sizes[0])(*(layout.slots[port] for port in wiring.inputs_of(name)))
        readers = (_Reader * twin.sizes[1])()
        output, record = layout.slots[wiring.outputs_of(name)[0]], layout.record_slots.get(name, range(0)).start
        state = 0 if twin.state is None else addressof(twin.state)
        places = row + 8 * output, row + 8 * record, addressof(readers)
        super().__init__(LAWS.index(twin.law), state, row, addressof(slots), *twin.sizes, *places)
        self._twin, self._readers, self._kept = twin, readers, list[object]([slots, layout.row])

    def read_back_from(self, others: Mapping[str, PlacedTwin]) -> None:
        for place, reader in enumerate(self._twin.readers):
            found = reader.paths if isinstance(reader, Reader) else ()
            paths = (_Path * len(found))()
            for k, path in enumerate(found):
                to = others.get(path.part)
                paths[k] = _Path(0 if to is None else addressof(to), path.place, *path.link[1:], path.may_follow)
                self._kept.append(to)
            self._readers[place] = _Reader(addressof(paths), len(paths))
            self._kept.append(paths)

    def stand_in(self, calls: Sequence[Call], use: Use) -> None:
        """Let the kernel try the twin before these adjacent calls, and skip them unless it declines."""
        vars(calls[0])["twin"] = self, int(use), len(calls)


def add_twins(layout: Layout, python: Mapping[str, list[Call]]) -> None:
    """Let the twins stand in for the calls of the PIDs and the blocks, which must have joined their system."""
    wiring, placed = layout.wiring, {}
    for name, block in wiring.function_blocks.items():
        kinds = [getattr(call, "native", ("",))[0] for call in python[name]]
        sizes = len(wiring.inputs_of(name)), len(wiring.outputs_of(name)), len(layout.records[name])
        if "control" in kinds and is_as_written(block) and (twin := block._twin()) and twin.sizes == sizes:
            placed[name] = PlacedTwin(layout, name, twin)
            placed[name].stand_in(python[name][kinds.index("control") :], Use.SAMPLE)
    for one in placed.values():
        one.read_back_from(placed)
