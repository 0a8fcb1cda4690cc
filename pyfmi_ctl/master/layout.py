"""Where each value of a run lies in the row, and how the stored rows become a `Result`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyfmi_ctl._support.garbage import collection_paused
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.controller import SETPOINT_SUFFIX
from pyfmi_ctl.core.errors import unknown_name
from pyfmi_ctl.core.result import Result
from pyfmi_ctl.core.variables import Variable, renamed
from pyfmi_ctl.fmu.plant import Plant
from pyfmi_ctl.master.controller_fmus import FmuLoop, fmu_loops
from pyfmi_ctl.master.parts import HAND, INPUTS, OWN, Link, Port, by_part
from pyfmi_ctl.master.ports import record_variables
from pyfmi_ctl.master.row import Row, column_of
from pyfmi_ctl.master.wiring import Wiring


class Layout:
    """Assigns a slot of the row to each port. Those of one FMI call are adjacent, so it can work on the row itself.

    `links` has every connected input of a participant, `readings` the ports that are read from each FMU, and `records`
    the controllers' own columns.
    """

    @collection_paused()
    def __init__(self, wiring: Wiring, record: Sequence[str]) -> None:
        self.wiring = wiring
        self.links = wiring.links(wiring.all_inputs())
        self.records = {name: self._records(name) for name in wiring.controllers}
        measured = [link.origin for link in self.links.values() if link.origin.part in wiring.plants]
        self.recorded = self._recorded_ports([*measured, *(port for name in record for port in self._expanded(name))])
        self._fmu_loops = list(fmu_loops(wiring))
        measured += [loop.setpoint.origin for loops, _ in self._fmu_loops for loop in loops]
        self.readings: dict[str, list[Port]] = {}
        self.slots: dict[Port, int] = {}
        self._size, self.converted_readings = 1, 0  # those are the readings that are not Real
        read = by_part([*measured, *self.recorded])
        for name in wiring.parts:
            self._place_outputs(name, read.get(name, []))
        for name in wiring.parts:
            self._place_inputs(name)
        self.record_slots = {name: self._take(len(variables)) for name, variables in self.records.items()}
        self.row = Row(self._size)

    def move(self, target: Port, link: Link | None = None) -> tuple[int, int, float, float]:
        origin, factor, offset = link or self.links[target]
        return self.slots[target], self.slots[origin], factor, offset

    def _take(self, count: int) -> range:
        self._size += count
        return range(self._size - count, self._size)

    def _place(self, ports: Iterable[Port]) -> None:
        ports = list(dict.fromkeys(ports))
        self.slots |= zip(ports, self._take(len(ports)), strict=True)

    def _place_outputs(self, name: str, read: Sequence[Port]) -> None:
        wiring = self.wiring
        if name not in wiring.plants:
            return self._place(wiring.outputs_of(name))
        # An input whose start value the FMU keeps to itself has to be read.
        unknown = [
            port for port in wiring.inputs_of(name) if port not in self.links and wiring.variable(port).start is None
        ]
        ports = dict.fromkeys([*read, *(port._replace(is_target=False) for port in unknown)])
        variables = wiring.plants[name].variables
        others = dict.fromkeys(port for port in ports if variables[port.name].type != "Real")
        self.readings[name] = sorted(ports, key=others.__contains__) if others else list(ports)
        self.converted_readings += len(others)
        self._place(self.readings[name])

    def _place_inputs(self, name: str) -> None:
        wiring, own = self.wiring, []
        for port in (port for port in wiring.inputs_of(name) if port in self.links):
            link = self.links[port]
            # Where the two always hold the same, they share a slot.
            is_held = (
                name in wiring.plants and link.origin.part not in wiring.plants and not wiring.parts[name].sample_time
            )
            if link.is_plain and (is_held or (wiring.lone_plant and name in wiring.controllers)):
                self.slots[port] = self.slots[link.origin]
            else:
                own.append(port)
        if name in wiring.plants:
            own.sort(key=lambda port: (wiring.variable(port).type != "Real", self.links[port].origin.part))
        self._place(own)

    def _records(self, name: str) -> list[Variable]:
        wiring = self.wiring
        bound = wiring.parts[name].plant
        own = {port.name: wiring.variable(port) for port in (*wiring.inputs_of(name), *wiring.outputs_of(name))}
        if wiring.lone_plant and bound:
            return record_variables(wiring.ports[name].records, wiring.plants[bound].variables, wiring.title(bound))
        return record_variables(
            wiring.ports[name].records, {**(wiring.plants[bound].variables if bound else {}), **own}, name
        )

    def _expanded(self, wanted: str) -> list[Port]:
        """The FMU ports that a name in ``record=`` stands for: one variable, or all of an array or a component."""
        wiring = self.wiring
        plants = [(part, wiring.label(Port(part, "", False)), plant.variables) for part, plant in wiring.plants.items()]
        for part, prefix, names in plants:
            if wanted.startswith(prefix) and wanted[len(prefix) :] in names:
                return [Port(part, wanted[len(prefix) :], False)]
        stems = f"{wanted}[", f"{wanted}."
        found = [
            Port(part, name, False)
            for part, prefix, names in plants
            for name in names
            if (prefix + name).startswith(stems)
        ]
        others = (str(port) for port in self._python_ports())
        if not found and wanted not in (*others, *wiring.own):
            labels = [prefix + name for _, prefix, names in plants for name in names]
            raise unknown_name("variable", wanted, labels, wiring.name)
        return found

    def _recorded_ports(self, further: Sequence[Port]) -> dict[Port, None]:
        plants = self.wiring.plants
        usual = [Port(part, name, False) for part, plant in plants.items() for name in plant.outputs or plant.states]
        usual = usual or [Port(part, name, False) for part, plant in plants.items() for name in _changing(plant)]
        ports = dict.fromkeys([*usual, *further])
        for port in (Port(part, name, False) for part, plant in plants.items() for name in plant.inputs):
            ports.pop(port, None)
        return ports

    def _python_ports(self) -> Iterator[Port]:
        wiring = self.wiring
        for name in wiring.parts:
            if name not in wiring.plants and name not in (INPUTS, HAND) and not wiring.lone_plant:
                yield from (*wiring.inputs_of(name), *wiring.outputs_of(name))

    def _columns(self, stored: Array, part: str, ports: Sequence[Port]) -> list[tuple[Variable, NDArray[Any]]]:
        """The `_column` of each port. An FMU may have thousands, so its Reals take a shorter way."""
        if part not in self.wiring.plants:
            return [self._column(stored, port) for port in ports]
        variables, prefix = self.wiring.plants[part].variables, self.wiring.label(Port(part, "", False))
        return [
            (renamed(variable, prefix + port.name) if prefix else variable, stored[self.slots[port]])
            if (variable := variables[port.name]).type == "Real" and not port.is_target
            else self._column(stored, port)
            for port in ports
        ]

    def _column(self, stored: Array, port: Port) -> tuple[Variable, NDArray[Any]]:
        wiring, row = self.wiring, self.row
        variable = renamed(wiring.variable(port), wiring.label(port))
        if port.part == OWN:
            causality = wiring.own[port.name].causality
            variable = replace(variable, causality=causality, description=wiring.own[port.name].description)
        if port.part == OWN and port in self.links:
            link = self.links[port]
            return variable, link.apply(row.decoded(stored[self.slots[link.origin]], variable))
        slot = self.slots.get(port)
        if slot is None and variable.start is None:
            slot = self.slots.get(port._replace(is_target=False))
        if slot is None:
            return variable, np.repeat(column_of([0 if variable.start is None else variable.start], variable), len(row))
        return variable, row.decoded(stored[slot], variable)

    @collection_paused()
    def result(self, limits: Mapping[Port, tuple[float, float]], steps: int) -> Result:
        wiring = self.wiring
        python, label = list(self._python_ports()), self._scored_labels()
        stored, shown = self.row.columns(), by_part([*self.recorded, *python])
        columns = [self._column(stored, Port(OWN, name, True)) for name in wiring.own]
        for name in wiring.parts:
            inputs = wiring.inputs_of(name) if name in wiring.plants else []
            columns += self._columns(stored, name, [*shown.get(name, ()), *inputs])
            for variable, slot in zip(self.records.get(name, ()), self.record_slots.get(name, ()), strict=True):
                columns.append((renamed(variable, label(name, variable.name)), stored[slot]))
        # A score pairs the k-th measurement that has a set point with the k-th manipulated input.
        measures, paired, others = [], [], []
        for name, ports in wiring.ports.items():
            loops = [one for one in dict.fromkeys(ports.measures) if one + SETPOINT_SUFFIX in ports.records]
            moved = [self._label(name, one) for one in ports.manipulates]
            own = [port for port in wiring.inputs_of(name) if port not in wiring.side_ports(name)]
            measures += [label(name, port.name) for port in own if name not in wiring.blocks]
            paired += moved[: len(loops)] if wiring.lone_plant else (moved + moved[-1:] * len(loops))[: len(loops)]
            others += moved[len(loops) :]
        records = self.record_labels()
        for held, moves in self._fmu_loops:
            for loop in held:
                columns.append(self._fmu_setpoint(loop, records))
                records.append(columns[-1][0].name)
                measures.append(records[-1].removesuffix(SETPOINT_SUFFIX))
            moved = [wiring.label(move.port) for move in moves]
            paired += (moved + moved[-1:] * len(held))[: len(held)]
            others += moved[len(held) :]
            limits = {**limits, **dict(moves)}
        return Result(
            wiring.name,
            stored[0],
            columns,
            measures=measures,
            manipulates=paired + others,
            records=records,
            limits={wiring.label(port): range_ for port, range_ in limits.items()},
            steps=steps,
        )

    def _fmu_setpoint(self, loop: FmuLoop, taken: Sequence[str]) -> tuple[Variable, NDArray[Any]]:
        """The column for a set point in a controller's FMU, named as that of a controller in Python would be."""
        wiring, (measurement, setpoint) = self.wiring, loop
        sensed = wiring.sensed(measurement)
        if sensed is None or sensed not in self.recorded or wiring.label(sensed) + SETPOINT_SUFFIX in taken:
            sensed = measurement
        name = wiring.label(sensed) + SETPOINT_SUFFIX
        variable = replace(wiring.variable(sensed), name=name, type="Real", causality="local", start=None)
        return variable, setpoint.apply(self.row.columns()[self.slots[setpoint.origin]])

    def record_labels(self) -> list[str]:
        label = self._scored_labels()
        return [label(name, one) for name, ports in self.wiring.ports.items() for one in ports.records]

    def _scored_labels(self) -> Callable[[str, str], str]:
        """Return a function that gives the result's column for a controller's port or record.

        A measurement gets the FMU's own variable, so that a loop is not scored on what the sensors made of it.
        """
        wiring = self.wiring
        ports = [
            port for name in wiring.controllers for port in wiring.inputs_of(name) if not wiring.measurement_of(port)
        ]
        origins = {port: origin for port in ports if (origin := wiring.sensed(port)) in self.recorded}
        controlled = Counter(origins[p] for p in origins if p.name + SETPOINT_SUFFIX in wiring.ports[p.part].records)
        traced = {port: wiring.label(origin) for port, origin in origins.items() if controlled[origin] < 2}

        def label(part: str, name: str) -> str:
            stem = name.removesuffix(SETPOINT_SUFFIX)
            found = traced.get(Port(part, stem, True))
            return self._label(part, name) if found is None else found + name[len(stem) :]

        return label

    def _label(self, part: str, name: str) -> str:
        return self.wiring.label(Port(part, name, False))


def _changing(plant: Plant) -> list[str]:
    """The local variables that change, which are recorded for a plant with neither outputs nor states."""
    local = (variable for variable in plant.variables.values() if variable.causality == "local")
    return [variable.name for variable in local if variable.variability in ("continuous", "discrete")]
