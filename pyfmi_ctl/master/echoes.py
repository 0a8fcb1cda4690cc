"""When jumps come out of dead times. The run lands on those times, or it would round each delay up to its step."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from pyfmi_ctl.fmu.dependencies import direct_inputs
from pyfmi_ctl.master.parts import Port
from pyfmi_ctl.master.sensors import Block
from pyfmi_ctl.master.wiring import Wiring


def echoes(wiring: Wiring, periods: Mapping[str, float], dt: float) -> Iterator[tuple[float, float]]:
    """For each sampled signal that reaches a dead time: its period, and the delay since each sample."""

    def upstream(target: Port, delay: float, seen: frozenset[str]) -> Iterator[tuple[float, float]]:
        link = wiring.link(target)
        if link is None or (part := link.origin.part) in seen:
            return
        if part in periods:
            yield periods[part], delay
        elif part in wiring.plants:  # it passes a jump on directly, or not at all
            inputs = [port.name for port in wiring.inputs_of(part) if port in wiring.connections]
            for name in direct_inputs(wiring.plants[part], [link.origin.name], inputs, False)[link.origin.name]:
                yield from upstream(Port(part, name, True), delay, seen | {part})
        elif isinstance(wiring.parts[part].body, Block):
            more = wiring.delays[part].seconds if part in wiring.delays else 0.0
            yield from upstream(Port(part, "u", True), delay + more, seen | {part})
        else:
            yield dt, delay

    for name, block in wiring.delays.items():
        if name not in periods:
            yield from upstream(Port(name, "u", True), block.seconds, frozenset([name]))
