"""How a system's PIDs and blocks hang together: their sample times, and the paths on which they read back."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

from pyfmi_ctl._support.graphs import strong_components
from pyfmi_ctl.core.function_block import FunctionBlock, Readback, ReadbackReader, SignalBlock
from pyfmi_ctl.master.parts import Link, Port
from pyfmi_ctl.master.wiring import Wiring


class Path(NamedTuple):
    """The way from an output to the input number `place` of a block or a slave.

    Of several controllers that add up to one signal, only one `may_follow` an open loop, or they would overshoot.
    """

    part: str
    place: int
    link: Link
    may_follow: bool


class Reader:
    """Says what has become of an output. It is held back only if it is so on all `paths`, and open only if all are."""

    def __init__(self, wiring: Wiring, paths: Sequence[Path]) -> None:
        self.paths, self._ends = paths, [(wiring.function_blocks[path.part], path) for path in paths]

    def __call__(self) -> Readback | None:
        found: Readback | None = None
        for block, (_, place, link, may_follow) in self._ends:
            if (held := block._readback(place)) is None:
                return None
            is_open = held.is_open and may_follow
            if found is None or (found.is_open and not is_open):
                found = Readback((held.value - link.offset) / link.factor, is_open)
        return found


_on_cycles: WeakKeyDictionary[Wiring, set[str]] = WeakKeyDictionary()


def sample_times(wiring: Wiring, dt: float) -> dict[str, float]:
    """Return the sample time of each participant that has one.

    Blocks that state none, and are connected with each other, take the shortest of the controllers next to them.
    """
    parts = wiring.parts
    periods = {
        name: part.sample_time or dt for name, part in parts.items() if part.sample_time or name in wiring.controllers
    }
    neighbours: dict[str, list[str]] = {name: [] for name in wiring.blocks if not parts[name].sample_time}
    for name in wiring.controllers if neighbours else ():
        reached = (port.part for output in wiring.outputs_of(name) for port in wiring.destinations(output))
        for other in (other for other in reached if other in wiring.controllers):
            neighbours.get(name, []).append(other)
            neighbours.get(other, []).append(name)
    for group in strong_components(neighbours):
        stated = [periods[other] for name in group for other in neighbours[name] if other not in neighbours]
        periods |= dict.fromkeys(group, min(stated, default=dt))
    return periods


def readback_paths(wiring: Wiring, output: Port) -> list[Path]:
    """Return the paths on which an output acts. There are none if it acts on anything that gives no readback."""
    reached = [(port, link) for port, link in wiring.onward(output) if link.factor and acts(wiring, port)]
    main = [(port, link) for port, link in reached if not getattr(wiring.blocks.get(port.part), "_compensates", False)]
    paths = []
    for port, link in main or reached:
        if not isinstance(wiring.controllers.get(port.part), FunctionBlock):
            return []
        paths.append(Path(port.part, wiring.inputs_of(port.part).index(port), link, _may_follow(wiring, port)))
    return paths


def readback_reader(wiring: Wiring, output: Port) -> ReadbackReader | None:
    """Return the function that says what has become of an output, or None if nothing can hold it back."""
    paths = [] if output.part in on_cycles(wiring) else readback_paths(wiring, output)
    return Reader(wiring, paths) if paths else None


def on_cycles(wiring: Wiring) -> set[str]:
    """Return the blocks and PIDs whose readback would come round to themselves."""
    if wiring not in _on_cycles:
        ahead = {
            name: [path.part for output in wiring.outputs_of(name) for path in readback_paths(wiring, output)]
            for name in wiring.function_blocks
        }
        groups = strong_components(ahead)
        _on_cycles[wiring] = {name for group in groups for name in group if len(group) > 1 or name in ahead[name]}
    return _on_cycles[wiring]


def acts(wiring: Wiring, port: Port, seen: frozenset[str] = frozenset()) -> bool:
    """Whether an input leads on to something that is moved, and not only to a record or a measurement."""
    controller = wiring.controllers.get(port.part)
    if isinstance(controller, SignalBlock):
        if port.part in seen:
            return False
        onward = [one for output in wiring.outputs_of(port.part) for one in wiring.destinations(output)]
        return not onward or any(acts(wiring, one, seen | {port.part}) for one in onward)
    if isinstance(controller, FunctionBlock):
        return wiring.measurement_of(port) is not None
    return controller is None or bool(wiring.outputs_of(port.part))


def _may_follow(wiring: Wiring, port: Port) -> bool:
    block = wiring.blocks.get(port.part)
    if block is None or block._selects:
        return True
    return port == next((one for one in wiring.inputs_of(port.part) if any(_masters(wiring, one))), port)


def _masters(wiring: Wiring, target: Port, seen: frozenset[str] = frozenset()) -> Iterator[str]:
    """Yield the PIDs whose outputs reach an input through blocks, other than as a feedforward."""
    origin = wiring.origin_of(target)
    if origin is None or origin.part in seen or origin.part not in wiring.function_blocks:
        return
    if origin.part not in wiring.blocks:
        yield origin.part
    elif not wiring.blocks[origin.part]._compensates:
        for port in wiring.inputs_of(origin.part):
            yield from _masters(wiring, port, seen | {origin.part})
