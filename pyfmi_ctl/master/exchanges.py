"""The order in which values pass between participants at one instant, and the calls that pass them.

FMUs give their outputs, and these pass on through whatever depends on them directly. Controllers then act on what
they see, and their actions reach the FMUs last. So no controller is ever inside an algebraic loop.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence

from pyfmi_ctl._support.garbage import collection_paused
from pyfmi_ctl._support.graphs import strong_components
from pyfmi_ctl.core.errors import warn
from pyfmi_ctl.fmu.dependencies import direct_inputs
from pyfmi_ctl.fmu.stepper import Call, Stepper, perform
from pyfmi_ctl.master.algebraic import AlgebraicLoop, can_save_state
from pyfmi_ctl.master.layout import Layout
from pyfmi_ctl.master.ordering import levels
from pyfmi_ctl.master.parts import ControllerFmu, Link, Port, Source, by_part
from pyfmi_ctl.master.sensors import Block

# An FMU's input or reading, or the name of a participant in Python.
Node = Port | str
Needs = dict[Node, list[Node]]


class Exchanges:
    """Builds the lists of calls that pass values between the participants, in dependency order.

    `python` has the calls of the participants that are no FMUs, once they have been started. `after_moves` has those
    with which a dead time reads its input again, after the controllers have acted.
    """

    @collection_paused()
    def __init__(self, layout: Layout, steppers: Mapping[str, Stepper], feedthrough: bool) -> None:
        self._feedthrough = feedthrough
        self._layout, self._wiring, self._steppers = layout, layout.wiring, steppers
        self.python: dict[str, list[Call]] = {}
        self.after_moves: dict[str, list[Call]] = {}
        self.loops: list[AlgebraicLoop] = []
        self._links = {port: link for port, link in layout.links.items() if port.part in steppers}
        self._origins = {link.origin for link in layout.links.values()}
        self._alike: dict[Port, list[Port]] = {}  # the readings that one node stands for
        self._reading: dict[str, list[Call]] = {}
        self._needs = self._graph(self._links, initial=False)
        self._readings = [node for node in self._needs if isinstance(node, Port) and not node.is_target]
        self._in_python = [name for name in self._wiring.parts if name not in steppers]
        for name in self._in_python:
            self._needs[name] = [self._node(layout.links[port]) for port in self._wiring.awaited_inputs(name)]
        self._late = self._late_inputs()
        self._deferring = [name for name, stepper in steppers.items() if stepper.defer_events()]

    def initial(self) -> list[Call]:
        """The calls for Initialization Mode, in which a block passes its input on and no controller has acted yet."""
        links = self._wiring.links(self._links, Block)
        needs = self._graph(links, initial=True)
        origins = {link.origin for link in links.values()}
        return self._calls(
            {node: those for node, those in needs.items() if node in links or node in origins}, links, initial=True
        )

    def at_instant(self, due: Collection[str]) -> list[Call]:
        """The calls for an instant at which the participants in `due` take their inputs and give their outputs."""
        inputs = [port for port, link in self._links.items() if port.part in due and self._is_new(port, link, due)]
        deferring = [name for name in self._deferring if name in due]
        sources = [name for name, part in self._wiring.parts.items() if deferring and isinstance(part.body, Source)]
        opening = [call for name in sources if name in due for call in self.python[name]]
        for name in deferring:
            opening += self.writing([p for p in inputs if p.part == name and self._links[p].origin.part in sources])
            opening.append(self._deferred_event(name))
        early: Needs = {port: self._needs[port] for port in inputs if port not in self._late}
        python: Needs = {name: self._needs[name] for name in self._in_python if name in due and name not in sources}
        first: Needs = {**early, **self._affected(early), **python}
        moved = self._downstream([port for port in inputs if port in self._late], due)
        affected = self._affected(moved)
        origins = {name: self._needs[name][0] for name in self._wiring.delays if name in due}
        delays = {name: origin for name, origin in origins.items() if origin in affected}
        moved |= {origin: affected[origin] for origin in delays.values()}
        closing = [call for name in delays for call in self.after_moves[name]]
        return opening + self._calls(first) + self._calls(moved) + closing

    def _deferred_event(self, name: str) -> Call:
        """The call that lets an FMU handle its deferred event, once the sources have given their values."""
        stepper, reading = self._steppers[name], self.reading(name)
        return lambda: perform(reading) if stepper.finish_instant() else None

    def between(self, members: Collection[str]) -> list[Call]:
        """The calls that pass values between the `members` alone, for use between two instants."""
        inputs: Needs = {
            p: self._needs[p] for p, link in self._links.items() if p.part in members and link.origin.part in members
        }
        return self._calls({**inputs, **self._affected(inputs)})

    def reading(self, name: str) -> list[Call]:
        if name not in self._reading:
            self._reading[name] = self._transfers("Get", self._layout.readings[name])
        return self._reading[name]

    def writing(self, ports: Sequence[Port], links: Mapping[Port, Link] | None = None) -> list[Call]:
        moves = [self._layout.move(port, (links or self._links)[port]) for port in ports]
        return self._layout.row.copier(moves) + self.setting(ports)

    def setting(self, ports: Sequence[Port]) -> list[Call]:
        return self._transfers("Set", ports)

    def _is_new(self, port: Port, link: Link, due: Collection[str]) -> bool:
        return link.origin.part in due or bool(self._wiring.parts[port.part].sample_time)

    def _node(self, link: Link) -> Node:
        return link.origin if link.origin.part in self._steppers else link.origin.part

    def _graph(self, links: Mapping[Port, Link], initial: bool) -> Needs:
        needs: Needs = {port: [self._node(link)] for port, link in links.items()}
        all_feed_through = initial or self._feedthrough
        fed_through = [p for p, link in links.items() if all_feed_through or link.origin.part not in self._steppers]
        for name, readings in self._layout.readings.items():
            inputs = [port.name for port in fed_through if port.part == name]
            traced = readings if inputs and not initial else [port for port in readings if port in self._origins]
            names = [port.name for port in traced]
            direct = direct_inputs(self._wiring.plants[name], names, inputs, initial) if names and inputs else {}
            # Of the thousands that may be only recorded, those that depend on the same inputs are one node.
            groups: dict[tuple[str, ...], list[Port]] = {}
            for port in traced:
                own = tuple(direct.get(port.name, ()))
                if port not in self._origins:
                    if own in groups:
                        groups[own].append(port)
                        continue
                    self._alike[port] = groups[own] = [port]
                needs[port] = [Port(name, one, True) for one in own]
        return needs

    def _late_inputs(self) -> set[Port]:
        """The inputs that a controller's action reaches, and those that close a cycle through a block."""
        wiring = self._wiring
        late = {port for port, link in wiring.links(self._links, Block).items() if wiring.is_move(link.origin)}
        # A controller's FMU samples after the controllers that feed it, as one in Python does.
        fed = {port for port in late if isinstance(wiring.parts[port.part], ControllerFmu)}
        late -= fed
        self._open_rings(fed, late)
        for cycle in strong_components({node: [] if node in late else needs for node, needs in self._needs.items()}):
            inputs = (node for node in cycle if isinstance(node, Port) and node.is_target)
            late.update(port for port in inputs if self._links[port].origin.part in cycle)
        return late

    def _open_rings(self, fed: set[Port], late: set[Port]) -> None:
        """Where controllers feed each other in a ring, the earlier FMU takes what the later has given so far."""
        order = list(self._wiring.parts)
        for cycle in strong_components({node: [] if node in late else needs for node, needs in self._needs.items()}):
            for port in sorted(fed.intersection(cycle)) if len(cycle) > 1 else ():
                if order.index((origin := self._links[port].origin).part) >= order.index(port.part):
                    self._needs[port] = []
                    warn(
                        f"{origin} comes round to {port} with no plant between, so that input may get a trial of the "
                        "next move, and not the last one. Feed it from the plant, or export the whole System."
                    )

    def _affected(self, inputs: Collection[Node]) -> Needs:
        return {port: self._needs[port] for port in self._readings if any(one in inputs for one in self._needs[port])}

    def _downstream(self, inputs: list[Port], due: Collection[str]) -> Needs:
        """The dependency graph of these inputs, and of the other FMUs' inputs that they reach by direct feedthrough."""
        nodes: Needs = {port: [] for port in inputs}
        due = [name for name in due if not isinstance(self._wiring.parts[name], ControllerFmu)]  # it has sampled
        while True:
            affected = self._affected(nodes)
            onward = [
                p for p, link in self._links.items() if link.origin in affected and p.part in due and p not in nodes
            ]
            if not onward:
                return nodes
            nodes |= {node: self._needs[node] for port in onward for node in (self._links[port].origin, port)}

    def _calls(self, needs: Needs, links: Mapping[Port, Link] | None = None, initial: bool = False) -> list[Call]:
        calls: list[Call] = []
        for level in levels(needs):
            single = []
            for group in level:
                if isinstance(group[0], str):  # in a cycle, the earlier sees what the later gave last time
                    calls += [call for name in group for call in self.python[str(name)]]
                elif len(group) > 1:
                    calls.append(self._loop({node: needs[node] for node in group}, links or self._links, initial))
                else:
                    single.append(group[0])
            calls += self.writing([port for port in single if port.is_target], links)
            read = [one for port in single if not port.is_target for one in self._alike.get(port, [port])]
            calls += self._transfers("Get", read)
        return calls

    def _transfers(self, verb: str, ports: Iterable[Port]) -> list[Call]:
        calls: list[Call] = []
        for name, own in by_part(ports).items():
            slots = {port.name: self._layout.slots[port] for port in own}
            calls += self._layout.row.transfers(verb, self._steppers[name], self._wiring.plants[name], slots)
        return calls

    def _loop(self, needs: Needs, links: Mapping[Port, Link], initial: bool) -> Call:
        """The call that solves an algebraic loop.

        It is torn at the inputs whose origin was not added before their FMU.
        """
        wiring, order = self._wiring, list(self._steppers)
        inputs = [node for node in needs if isinstance(node, Port) and node.is_target]
        torn = [port for port in inputs if order.index(links[port].origin.part) >= order.index(port.part)]
        rest = {node: those for node, those in needs.items() if node not in torn}
        close = self._layout.row.copier([self._layout.move(port, links[port]) for port in torn])
        names = dict.fromkeys(port.part for port in inputs)
        # Far from the solution an FMU may refuse a guess, and then goes on only from a saved state.
        recover = initial and all(can_save_state(wiring.plants[name]) for name in names)
        calls = [*self.setting(torn), *self._calls(rest, links), *close]
        saved = [self._steppers[name] for name in names if recover]
        self.loops.append(AlgebraicLoop(self._layout, inputs, torn, calls, saved))
        return self.loops[-1]
