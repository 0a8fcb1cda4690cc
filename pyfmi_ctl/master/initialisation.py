"""Bringing a system to its first instant: first values, the controllers' start, and initialisation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyfmi_ctl.core.errors import Error, UsageError, warn
from pyfmi_ctl.core.function_block import Start
from pyfmi_ctl.core.hooks import hook
from pyfmi_ctl.fmu.plant import Plant, PlantWithoutModel
from pyfmi_ctl.fmu.stepper import Stepper, perform
from pyfmi_ctl.master.back_initialisation import Rest
from pyfmi_ctl.master.control_scheme import readback_reader, sample_times
from pyfmi_ctl.master.controller_plant import plant_for_controller
from pyfmi_ctl.master.exchanges import Exchanges
from pyfmi_ctl.master.grid import Grid
from pyfmi_ctl.master.held_outputs import readback_calls
from pyfmi_ctl.master.layout import Layout
from pyfmi_ctl.master.participants import Feed, UserCodeError, block_calls, controller_calls, output_checker
from pyfmi_ctl.master.parts import HAND, Port
from pyfmi_ctl.master.ports import Ports, limits_of
from pyfmi_ctl.master.scenario import reached_by_sources, values_at, with_start_values
from pyfmi_ctl.master.sensors import Block
from pyfmi_ctl.master.structure import structure_of
from pyfmi_ctl.master.system import System
from pyfmi_ctl.master.wiring import Wiring


class Initialisation:
    """Brings a system to its first instant, with `prepare` before the FMUs are opened and `finish` after.

    `system` has its inputs as a source already, and `given` has start values for ports that are no FMU's. `layout` is
    rebuilt once the controllers have chosen their ports. `periods` has the sample times by participant.
    """

    def __init__(
        self, system: System, lone_plant: bool, given: Mapping[Port, Any], grid: Grid, record: Sequence[str]
    ) -> None:
        self._system, self._given, self._grid, self._record = system, given, grid, record
        self.layout = Layout(Wiring(system, lone_plant), record)
        self.periods = sample_times(self._wiring, grid.dt)
        self.limits: dict[Port, tuple[float, float]] = {}
        self._tuning: dict[str, Error | None] = {}  # the PIDs that tune themselves, and why they could not alone

    @property
    def _wiring(self) -> Wiring:
        return self.layout.wiring

    def prepare(self) -> None:
        """Evaluate the sources at the start time, and start the controllers that need no initialised FMU."""
        self._first_source_values = self._first_values()
        self._early = self._start_early(self._first_source_values)

    def finish(self, steppers: Mapping[str, Stepper], exchanges: Exchanges, tolerance: float | None) -> dict[str, Feed]:
        """Initialise the FMUs, start the other participants, and return the feed of each source."""
        self._initialise(steppers, exchanges, self._first_source_values, tolerance)
        feeds = self._start_python_participants(exchanges, self._early)
        if self._tuning:
            hook("tune_in_sequence")(self._system, self._given, self._grid, self._first_source_values, self._tuning)
        return feeds

    def _first_values(self) -> dict[Port, Any]:
        """Return the sources' first values, and make them the start values of the inputs that they reach."""
        wiring, start = self._wiring, self._grid.start
        firsts: dict[Port, Any] = dict(wiring.given_starts)
        for name, source in structure_of(self._system).sources.items():
            values = output_checker(wiring, name)(next(values_at(source, name, np.array([start]), start)))
            firsts.update(zip(wiring.outputs_of(name), values, strict=True))
        for name in wiring.blocks:
            inputs = [replace(wiring.variable(port), causality="input") for port in wiring.outputs_of(name)]
            self._start(name, PlantWithoutModel(wiring.name, inputs, f"{name} is a block, which needs no model."))
        firsts |= Rest(wiring, firsts, self._given).block_outputs()
        self._system = with_start_values(self._system, reached_by_sources(wiring, firsts))
        return firsts

    def _start_early(self, firsts: Mapping[Port, Any]) -> set[str]:
        """Start the controllers that are connected by name alone, which may choose their ports from the plant."""
        structure, wiring = structure_of(self._system), self._wiring
        connected = {port.part for target, one in structure.connections.items() for port in (target, one.origin)}
        # A plant that others feed has its initial inputs only after initialisation.
        links = wiring.links(structure.connections, Block)
        fed = {port.part for port, link in links.items() if link.origin.part in wiring.plants}
        plants = {name: structure.parts[name].plant for name in wiring.controllers if name not in connected}
        early = {name: bound for name, bound in plants.items() if bound and bound not in {*fed, *self.periods}}
        early = {name: bound for name, bound in early.items() if name not in wiring.blocks}
        for name, bound in early.items():
            self._start(name, structure.plants[bound])
        if early or firsts:
            self.layout = Layout(Wiring(self._system, wiring.lone_plant), self._record)
        for port in self._wiring.all_inputs():
            if port.part and port.part not in wiring.plants and port not in self.layout.links:
                raise UsageError(f"Nothing gives {port} a value. Connect it, or give it a value in inputs.")
        return {*early, *wiring.blocks}

    def _start(self, name: str, plant: Plant) -> None:
        controller = self._wiring.controllers[name]
        try:
            if self._wiring.lone_plant or name not in self._wiring.function_blocks:
                controller.start(plant, self.periods[name])
            elif outcome := self._wiring.function_blocks[name]._start_among_others(plant, self.periods[name]):
                self._tuning[name] = outcome if isinstance(outcome, Error) else None
            self.limits |= {Port(name, one, False): range_ for one, range_ in limits_of(controller, plant).items()}
        except Error:
            raise
        except Exception as error:
            raise UserCodeError(f"the controller {self._wiring.title(name)}", error) from error

    def _initialise(
        self, steppers: Mapping[str, Stepper], exchanges: Exchanges, firsts: Mapping[Port, Any], tolerance: float | None
    ) -> None:
        layout, row = self.layout, self.layout.row
        row.time.value = self._grid.start
        for port, slot in layout.slots.items():
            if (port.part in steppers) == port.is_target and (start := self._wiring.variable(port).start) is not None:
                row.numbers[slot] = row.encode(start)
        for port, value in {**self._controller_start_values(), **firsts}.items():
            row.numbers[layout.slots[port]] = row.encode(value)
        for stepper in steppers.values():
            stepper.enter_initialisation(
                self._grid.start, None if self._grid.is_endless else self._grid.stop, tolerance
            )
        perform(exchanges.initial())
        for name, stepper in steppers.items():
            stepper.exit_initialisation()
            perform(exchanges.reading(name))

    def _controller_start_values(self, is_initialised: bool = False) -> dict[Port, Any]:
        """Each controller's outputs before its first sample: the start values of the inputs that they reach."""
        wiring, starts = self._wiring, {}
        for port in (port for name in wiring.controllers for port in wiring.outputs_of(name)):
            variable = wiring.variable(port)
            starts[port] = (
                {"String": "", "Binary": b""}.get(variable.type, 0.0) if variable.start is None else variable.start
            )
            for target in wiring.destinations(port) if variable.start is None else ():
                # A set point starts at its measurement, so that a cascade closes without a bump.
                measurement = wiring.measurement_of(target) if is_initialised else None
                value = self._given.get(target, measurement and self._initial_value(measurement))
                if value is not None and (link := wiring.link(target, Block)) and link.factor:
                    starts[port] = (value - link.offset) / link.factor
                    break
        return starts

    def _back_initialised(self, starts: Mapping[Port, Any]) -> dict[Port, Any]:
        """Return the controllers' outputs before the first sample, with those that pass through blocks put right."""
        wiring, numbers = self._wiring, self.layout.row.numbers
        values = {port: numbers[slot] for port, slot in self.layout.slots.items() if not port.is_target} | {**starts}
        rest, free = Rest(wiring, values, self._given), []
        # A PID comes first, to take up what the others leave. A block is free only if it adapts, as a ratio can.
        for name in sorted(wiring.controllers, key=lambda name: name not in wiring.function_blocks):
            stated = getattr(wiring.function_blocks.get(name), "_stated_start", None)
            if name in wiring.blocks and wiring.blocks[name]._at_rest(rest.inputs(name)):
                continue
            for port in wiring.outputs_of(name):
                if stated is not None:
                    rest.values[port] = stated
                elif wiring.variable(port).type == "Real":
                    free.append(port)
        rest.close_rings()
        rest.settle(free)
        rest.warn_of_bumps(free)
        return {port: rest.values[port] for port in starts} | rest.block_outputs()

    def _join_function_blocks(self, starts: Mapping[Port, Any]) -> None:
        wiring = self._wiring
        for name, block in wiring.function_blocks.items():
            inputs, outputs = wiring.inputs_of(name), wiring.outputs_of(name)
            if not wiring.lone_plant:
                readers = [readback_reader(wiring, port) for port in outputs]
                values = list(map(self._initial_value, inputs)), [starts[port] for port in outputs]
                block._join(Start(self._grid.start, *values, readers))
            if name not in wiring.blocks and block._stated_start is None:
                self._warn_of_unknown_start(outputs[0], starts[outputs[0]])

    def _warn_of_unknown_start(self, output: Port, start: float) -> None:
        wiring, (lower, upper) = self._wiring, self.limits[output]
        if start or lower < 0 < upper or wiring.variable(output).start is not None:
            return
        for target in wiring.destinations(output):
            is_users = target.part in wiring.controllers and target.part not in wiring.function_blocks
            if (
                is_users
                and wiring.outputs_of(target.part)
                and not (target in self._given or wiring.measurement_of(target))
            ):
                return warn(
                    f"{output} starts at its limit, since nothing shows what {target.part} makes of it. Give "
                    f"{output.part} a bias, or build {target.part} from pyfmi_ctl.blocks, which also stop windup."
                )

    def _initial_value(self, target: Port) -> Any:
        link = self._wiring.link(target, Block)
        return link and link.apply(self.layout.row.numbers[self.layout.slots[link.origin]])

    def _start_python_participants(self, exchanges: Exchanges, early: set[str]) -> dict[str, Feed]:
        layout, wiring, row = self.layout, self._wiring, self.layout.row
        starts = self._controller_start_values(is_initialised=True)
        if wiring.blocks or any(one._stated_start is not None for one in wiring.function_blocks.values()):
            starts = self._back_initialised(starts)
        for port, value in starts.items():
            row.numbers[layout.slots[port]] = row.encode(value)
        sources = structure_of(self._system).sources
        feeds = {name: Feed(layout, name, source, self._grid.start) for name, source in sources.items() if name != HAND}
        exchanges.python |= {HAND: []} | {name: [feed.give] for name, feed in feeds.items()}
        for name, part in wiring.parts.items():
            if isinstance(part.body, Block):
                inlet, outlet = Port(name, "u", True), Port(name, "y", False)
                first = row.numbers[layout.slots[outlet]] = wiring.given_starts.get(outlet, self._initial_value(inlet))
                readers = [self.periods[port.part] for port in wiring.destinations(outlet) if port.part in self.periods]
                period = part.sample_time or min([self._grid.dt, *readers])
                exchanges.python[name], exchanges.after_moves[name] = block_calls(
                    layout, name, part.body, period, first
                )
            elif name in wiring.controllers:
                if name not in early:
                    self._start(name, plant_for_controller(wiring, name, starts, self._initial_input))
                if Ports.of(wiring.controllers[name]) != wiring.ports[name]:
                    raise UsageError(f"{name} has changed its ports in start(), after they were connected.")
                exchanges.python[name] = [*readback_calls(layout, name, self.limits), *controller_calls(layout, name)]
        self._join_function_blocks(starts)
        return feeds

    def _initial_input(self, port: Port) -> Any:
        return self.layout.row.decode(self._initial_value(port), self._wiring.variable(port))
