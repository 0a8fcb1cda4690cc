"""A system's PIDs, blocks and sensors as one Modelica block.

As separate FMUs they would each lag a sample behind the one before, in any tool that passes values on a step late.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from pyfmi_ctl._support.graphs import strong_components
from pyfmi_ctl.controller_export.laws import Back, Delay, Law, law_of
from pyfmi_ctl.controller_export.source import UNBOUNDED, BlockSource, number, only_if
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.signals import as_signal
from pyfmi_ctl.master.control_scheme import on_cycles, readback_paths
from pyfmi_ctl.master.parts import OWN, Link, Port, Source
from pyfmi_ctl.master.ports import record_variables
from pyfmi_ctl.master.scenario import reached_by_sources
from pyfmi_ctl.master.sensors import Block
from pyfmi_ctl.master.wiring import Wiring


def _scaled(value: str, link: Link) -> str:
    return value if link.is_plain else f"({number(link.factor)}*{value} + {number(link.offset)})"


def _unscaled(value: str, link: Link) -> str:
    return value if link.is_plain else f"(({value} - {number(link.offset)})/{number(link.factor)})"


class SchemeSource:
    """Writes the participants in `periods`, which must have started a run, and the `signals` that feed them.

    `inputs` has the block's input for each port outside that it reads, and `outputs` its output for each port and
    record of the participants.
    """

    def __init__(
        self, wiring: Wiring, periods: Mapping[str, float], signals: Mapping[str, Source], tick: float
    ) -> None:
        self._wiring, self._signals, self._tick, self._source = wiring, signals, tick, BlockSource()
        self.inputs: dict[Port, str] = {}
        self.outputs: dict[Port, str] = {}
        self._missing: list[str] = []
        needs = {name: [self._feed(port).origin.part for port in wiring.awaited_inputs(name)] for name in periods}
        order = [name for group in strong_components(needs) for name in group]
        self._laws = {name: self._law(name, periods[name]) for name in order}
        self._arrivals = {port: self._arrival(port) for name in order for port in wiring.inputs_of(name)}

    def text(self, name: str) -> str:
        backwards = self._readbacks()
        statements = [*only_if("count == 0", [*self._missing, *self._start()]), *backwards]
        for law in self._laws.values():
            sample, ticks = [*self._take_inputs(law), *law.sample()], round(law.dt / self._tick)
            statements += sample if ticks == 1 else only_if(f"mod(count, {ticks}) == 0", sample)
            self._add_outputs(law)
        return self._source.text(name, self._tick, statements)

    def limits(self, part: str) -> tuple[str, str]:
        """Return the parameters that hold a PID's limits."""
        return self._laws[part]["lower"], self._laws[part]["upper"]

    def _law(self, name: str, period: float) -> Law:
        wiring, body = self._wiring, self._wiring.parts[name].body
        inputs = [self._source.variable(f"{port}.taken") for port in wiring.inputs_of(name)]
        run = getattr(body, "_run", None)
        starts = zip(wiring.outputs_of(name), run.start.outputs if run else [0.0], strict=True)
        outputs = [self._source.variable(f"{port}.given", start) for port, start in starts]
        law = (law_of(body) or Law)(self._source, name, body, period, (inputs, outputs))
        if isinstance(law, Delay):
            law.is_continuous = wiring.is_continuous(Port(name, "u", True))
        return law

    def _feed(self, target: Port) -> Link:
        """The link to an input from a participant, or else from the unconnected port at which it begins."""
        link = Link(target)
        while (link.origin.is_target or link.origin.part == OWN) and (
            upstream := self._wiring.direct_links.get(link.origin._replace(is_target=True))
        ):
            link = link.after(upstream)
        return link

    def _variable(self, port: Port) -> str:
        law, wiring = self._laws[port.part], self._wiring
        ports, names = (wiring.inputs_of, law.inputs) if port.is_target else (wiring.outputs_of, law.outputs)
        return names[ports(port.part).index(port)]

    def _arrival(self, target: Port, now: str = "now") -> str:
        """The expression for the value that reaches an input."""
        link = self._feed(target)
        origin = link.origin
        if origin.part in self._laws and not origin.is_target:
            return _scaled(self._variable(origin), link)
        if origin.part in self._signals:
            signal = as_signal(self._signals[origin.part].functions[origin.name])
            return _scaled(self._source.signal(origin.part, signal, now), link)
        like = self._wiring.variable(origin)
        if like.type in ("String", "Binary"):
            raise UsageError(f"{target} is of type {like.type}, which an exported controller cannot read.")
        if origin not in self.inputs:
            is_open = origin.is_target or origin.part == OWN
            start = UNBOUNDED if is_open and like.start is None else like.start
            name = self.inputs[origin] = self._source.input(str(origin), like, start)
            self._missing += [f'assert({name} < {number(UNBOUNDED)}, "Nothing gives {name} a value");'] * (
                start == UNBOUNDED and like.type == "Real"
            )
        name = self.inputs[origin]
        return _scaled(f"(if {name} then 1 else 0)" if like.type == "Boolean" else name, link)

    def _take_inputs(self, law: Law) -> list[str]:
        return [f"{self._variable(port)} := {self._arrivals[port]};" for port in self._wiring.inputs_of(law.name)]

    def _rest(self, law: Law) -> list[str]:
        outputs = zip(law.outputs, law.at_rest(law.inputs) or (), strict=False)
        return [*self._take_inputs(law), *(f"{y} := {value};" for y, value in outputs)]

    def _start(self) -> list[str]:
        """The twin of `Rest.settle`. It begins at what that has found, since it cannot solve a decoupler itself."""
        wiring, laws = self._wiring, self._laws
        statements = [line for law in laws.values() for line in self._rest(law)]
        free = [
            port
            for name in wiring.controllers
            if not laws[name].at_rest(laws[name].inputs)
            for port in wiring.outputs_of(name)
        ]
        for port in [*free, *free]:
            if value := next(self._wanted(port), None):
                statements.append(f"{self._variable(port)} := {value};")
                statements += [line for name in self._behind(port) for line in self._rest(laws[name])]
        return [*statements, *(line for law in laws.values() for line in law.join())]

    def _behind(self, output: Port) -> list[str]:
        """The participants that an output reaches, in their order."""
        reached = {output.part}
        for name in self._laws:
            if any(self._feed(port).origin.part in reached for port in self._wiring.inputs_of(name)):
                reached.add(name)
        return [name for name in self._laws if name in reached and name != output.part]

    def _wanted(self, output: Port, seen: frozenset[str] = frozenset()) -> Iterator[str]:
        wiring = self._wiring
        for target, link in sorted(wiring.onward(output), key=lambda one: one[0].part in wiring.blocks):
            value = None
            if target.part in wiring.plants:
                start = reached_by_sources(wiring, wiring.given_starts).get(target, wiring.variable(target).start)
                value = None if start is None else number(start)
            elif measurement := wiring.measurement_of(target):
                value = self._variable(measurement)
            elif target.part in wiring.blocks and target.part not in seen:
                ahead = [next(self._wanted(one, seen | {target.part}), None) for one in wiring.outputs_of(target.part)]
                value = self._laws[target.part].input_for(wiring.inputs_of(target.part).index(target), ahead)
            if value and link.factor:
                yield _unscaled(value, link)

    def _readbacks(self) -> list[str]:
        """The statements that read back, from the valves upstream. They see what each part did at its last sample."""
        wiring, source, cyclic, statements = self._wiring, self._source, on_cycles(self._wiring), []
        known: set[Port] = set()

        def read(name: str) -> None:
            law = self._laws[name]
            for place, port in enumerate(wiring.outputs_of(name)):
                is_wired = name not in cyclic and getattr(law.body, "_resets_by_structure", True)
                if port in known or not is_wired or not (paths := readback_paths(wiring, port)):
                    continue
                known.add(port)
                status, value = law.backs[place] = Back(
                    source.temporary(f"{port}.status"), source.temporary(f"{port}.back")
                )
                for count, path in enumerate(paths):
                    read(path.part)
                    one = Back(source.temporary(f"{port}.pathStatus"), source.temporary(f"{port}.pathBack"))
                    statements.extend(self._laws[path.part].readback(path.place, one))
                    own = one.status if path.may_follow else f"min({one.status}, 1)"
                    taken = [f"{status} := {own};", f"{value} := {_unscaled(one.value, path.link)};"]
                    statements.extend(only_if(f"{own} < {status}", taken) if count else taken)

        for name in (name for name in wiring.controllers if name not in wiring.blocks):
            read(name)
        return statements

    def _add_outputs(self, law: Law) -> None:
        wiring = self._wiring
        for port in wiring.outputs_of(law.name):
            first = self._initial(port, frozenset()) or number(wiring.variable(port).start or 0.0)
            self.outputs[port] = self._source.output(str(port), wiring.variable(port), self._variable(port), first)
        taken = {port: wiring.variable(port) for port in wiring.inputs_of(law.name)}
        shown = {port: (replace(like, type="Real"), self._variable(port)) for port, like in taken.items()}
        known = {port.name: like for port, like in taken.items()}
        records = record_variables(getattr(law.body, "records", ()), known, law.name)
        shown |= {Port(law.name, one.name, False): (one, at) for one, at in zip(records, law.records(), strict=True)}
        for port, (like, value) in shown.items():
            self.outputs[port] = self._source.output(f"{port}{'.read' * port.is_target}", like, value)

    def _initial(self, output: Port, seen: frozenset[str], reads_plants: bool = True) -> str | None:
        """An output during initialisation: a sensor passes its input on, and a block does if only sources feed it."""
        wiring, law = self._wiring, self._laws[output.part]
        is_sensor, inputs = isinstance(law.body, Block), []
        if output in wiring.given_starts:
            return number(wiring.given_starts[output])
        if output.part in seen or not (is_sensor or output.part in wiring.blocks):
            return None
        for port in wiring.inputs_of(output.part):
            origin = (link := self._feed(port)).origin
            if origin.part in self._laws and not origin.is_target:
                value = self._initial(origin, seen | {output.part}, reads_plants and is_sensor)
                inputs.append(value and _scaled(value, link))
            elif origin.part in wiring.plants and not (reads_plants and is_sensor):
                return None
            else:
                inputs.append(self._arrival(port, "startTime"))
        outputs = law.at_rest([value for value in inputs if value]) if all(inputs) else None
        return outputs[wiring.outputs_of(output.part).index(output)] if outputs else None
