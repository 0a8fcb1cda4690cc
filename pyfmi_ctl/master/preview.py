"""What a controller would see at an instant, worked out before the instant itself and without any effect on it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

from pyfmi_ctl._support.graphs import strong_components
from pyfmi_ctl._support.snapshot import Snapshot
from pyfmi_ctl.fmu.stepper import Call, Stepper, perform
from pyfmi_ctl.master.control_scheme import Reader
from pyfmi_ctl.master.exchanges import Exchanges, Needs
from pyfmi_ctl.master.layout import Layout
from pyfmi_ctl.master.parts import HAND, Port
from pyfmi_ctl.master.sensors import Block
from pyfmi_ctl.master.twins import Use


class Preview(Exchanges):
    """Passes the sources' and the FMUs' values on through feedthrough, sensors and blocks, but lets no controller act.

    The calls change the row, which the caller puts back. `python` has the participants' own calls.
    """

    def __init__(
        self, layout: Layout, steppers: Mapping[str, Stepper], feedthrough: bool, python: Mapping[str, list[Call]]
    ) -> None:
        super().__init__(layout, steppers, feedthrough)
        for name, part in self._wiring.parts.items():
            if isinstance(part.body, Block):
                *take, sample = python[name]
                self.python[name] = [*take, vars(sample)["preview"]]
            elif name in self._wiring.blocks:
                self.python[name] = _undone(python[name], part.body)

    def at_instant(self, due: Collection[str]) -> list[Call]:
        inputs = [port for port, link in self._links.items() if port.part in due and self._is_new(port, link, due)]
        inputs = [port for port in inputs if port not in self._late and self._links[port].origin.part != HAND]
        readings = self._affected(inputs)
        needed = {node for needs in readings.values() for node in needs}
        graph: Needs = {port: self._needs[port] for port in inputs if port in needed}
        graph |= readings
        graph |= {name: self._needs[name] for name in self.python if name in due}
        # What follows a controller's move is not known yet.
        unknown: set[object] = {name for name in self._wiring.controllers if name in due and name not in self.python}
        for group in strong_components(graph):
            if any(one in unknown for node in group for one in graph[node]):
                unknown.update(group)
        return self._calls({node: needs for node, needs in graph.items() if node not in unknown})

    def _transfers(self, verb: str, ports: Iterable[Port]) -> list[Call]:
        """An event that waits for the instant's inputs must not be set off by a part of them."""
        ports = list(ports)
        deferring = [name for name in self._deferring if verb == "Set" and any(port.part == name for port in ports)]
        calls = super()._transfers(verb, [port for port in ports if port.part not in deferring])
        for name in deferring:
            setting = super()._transfers(verb, [port for port in ports if port.part == name])
            calls.append(_unless_waiting(setting, self._steppers[name]))
        return calls


def _unless_waiting(calls: list[Call], stepper: Stepper) -> Call:
    return lambda: None if stepper.awaits_inputs() else perform(calls)


def _undone(calls: list[Call], block: object) -> list[Call]:
    """The calls of a block's sample, with its state put back after them. Its twin can leave that alone."""
    first = next((place for place, call in enumerate(calls) if hasattr(call, "twin")), 0)

    def call() -> None:
        before = Snapshot([getattr(block, "_run", block)], constant=(Reader,))  # not what it reads back
        try:
            perform(calls[first:])
        finally:
            before.restore()

    if twin := getattr(calls[first], "twin", None):
        twin[0].stand_in([call], Use.WRITES_ROW)
    return [*calls[:first], call]
