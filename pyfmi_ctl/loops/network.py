"""A system that has started as it would in a run, as elements and the connections between them."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyfmi_ctl._support.graphs import strong_components
from pyfmi_ctl.analysis.equations import Equations, has_equations
from pyfmi_ctl.analysis.hidden_memory import has_hidden_memory
from pyfmi_ctl.control.pid import PID
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.controller import Controller
from pyfmi_ctl.core.errors import AnalysisError, SimulationError
from pyfmi_ctl.fmu.plant import Plant, with_settings
from pyfmi_ctl.fmu.rewinding import Rewinder, open_rewindable
from pyfmi_ctl.fmu.running import chosen_interface, open_stepper
from pyfmi_ctl.fmu.stepper import FmuError, ModelEnded, Stepper, perform
from pyfmi_ctl.loops.clock import clock_of
from pyfmi_ctl.loops.diagram import Diagram
from pyfmi_ctl.loops.elements import Element, Point, Wire
from pyfmi_ctl.loops.fmus import MOMENT, FmuEquations, RunningFmu, SampledFmu
from pyfmi_ctl.loops.probed import NoState, ProbedController, hold_setpoints
from pyfmi_ctl.loops.python_state import snapshot_of
from pyfmi_ctl.loops.scheme import Scheme
from pyfmi_ctl.master.exchanges import Exchanges
from pyfmi_ctl.master.grid import Grid
from pyfmi_ctl.master.initialisation import Initialisation
from pyfmi_ctl.master.parts import INPUTS, OWN, Link, Port, Source
from pyfmi_ctl.master.row import TEXT_TYPES
from pyfmi_ctl.master.sensors import Block, SensorNoise
from pyfmi_ctl.master.structure import structure_of
from pyfmi_ctl.master.system import System

_LINEAR = "pid", "linear", "lqg", "mpc", "smith"  # the modules of `control`
_TOLERANCE = 1e-10  # asked of the FMUs' solvers, should the system have to be run
_ZERO = 1e-9


def is_linear(controller: Controller) -> bool:
    """Whether it is a built-in controller with a linear law, or a block."""
    family = type(controller).__module__.split(".")[:3]
    return family[0] == "pyfmi_ctl" and (family[1] == "blocks" or family[-1] in _LINEAR)


def has_plain_law(controller: Controller) -> bool:
    """Whether it is a PID, and no subclass that samples in a way of its own."""
    return isinstance(controller, PID) and type(controller).step is PID.step


def _holds_controllers(plant: Plant) -> bool:
    """Whether an FMU changes only at its samples."""
    if plant.states or not plant.inputs:
        return False
    if not has_equations(plant):
        return {one.variability for one in plant.outputs.values()} == {"discrete"}
    with Equations(plant) as equations:
        return equations.is_sampled()


@contextmanager
def started(
    system: System, lone_plant: bool, given: Mapping[Port, Any], start: float, dt: float, record: Sequence[str] = ()
) -> Iterator[Network]:
    """Initialise the system, and let its controllers take their first sample. Afterwards they are as they were."""
    structure = structure_of(system := copy.copy(system))
    with ExitStack() as stack:
        for name, part in structure.parts.items():
            if isinstance(part.body, SensorNoise):
                structure.parts[name] = replace(part, body=replace(part.body, std=0.0))
            elif isinstance(controller := part.body, Controller):
                if type(controller).__module__.startswith("pyfmi_ctl."):
                    structure.parts[name] = replace(part, body=(controller := copy.copy(controller)))
                else:  # a copy would share its closures, or fail
                    stack.callback(snapshot_of(controller).restore)
                if not has_plain_law(controller):
                    hold_setpoints(controller)
        try:
            initialisation = Initialisation(system, lone_plant, given, Grid(start, math.inf, dt), record)
            network = Network(stack, initialisation, start, dt)
        except (SimulationError, ModelEnded) as error:
            raise AnalysisError(f"{system.name} cannot be started: {str(error).rstrip('.')}.") from error
        try:
            yield network
        except FmuError as error:
            raise AnalysisError(
                f"{error.owner or system.name} failed in the analysis: {str(error).rstrip('.')}."
            ) from None


class Network:
    """The unknowns are the elements' states and then their outputs, the `signals`.

    An input that no signal feeds has its value in `settings`: a source, a set point, or an input of an FMU.
    """

    def __init__(self, stack: ExitStack, initialisation: Initialisation, time: float, dt: float) -> None:
        initialisation.prepare()
        self.layout, self.periods, self.time, self.dt = initialisation.layout, initialisation.periods, time, dt
        self.wiring = wiring = self.layout.wiring
        self.limits = initialisation.limits
        self.span = max(structure_of(initialisation._system).default("stop", time) - time, 0.0)  # of a usual run
        self.steppers: dict[str, Stepper] = {}
        self._rewinders: dict[str, Rewinder] = {}
        for name, plant in wiring.plants.items():
            title = wiring.title(name)
            if _holds_controllers(plant):
                stepper, self._rewinders[name] = open_rewindable(
                    plant, title, chosen_interface(plant, title), False, True
                )
            else:
                stepper = open_stepper(plant, title, chosen_interface(plant, title))
            self.steppers[name] = stack.enter_context(stepper)
        self.exchanges = Exchanges(self.layout, self.steppers, True)
        feeds = initialisation.finish(self.steppers, self.exchanges, _TOLERANCE)
        self.links: dict[Port, Link] = {port: link for port, link in wiring.direct_links.items() if wiring.link(port)}
        self.elements: list[Element] = [self._fmu(stack, name, initialisation) for name in wiring.plants]
        self.first = {
            port: self.layout.row.numbers[slot] for port, slot in self.layout.slots.items() if not port.is_target
        }
        for feed in feeds.values():
            feed.precompute(np.array([time]), False)
        perform(self.exchanges.at_instant(wiring.parts))
        self.as_last_run = snapshot_of(*wiring.controllers.values())  # since the analysis changes their states
        self.settings: dict[Port, float] = {}
        self._add_wires()
        self._add_controllers()
        self._index()

    def label(self, port: Port) -> str:
        """Return a port's name for the user. What `inputs` has given a value goes by the name of its target."""
        if port.part == INPUTS:
            return port.name
        return self.wiring.label(port)

    def inputs_at(self, z: Array) -> Array:
        settings = [self.settings.get(port, 0.0) for port in self.inputs]
        return np.asarray(self.feeding @ z[len(self.states) :] + self._offsets + settings)

    def points(self, z: Array) -> Iterator[tuple[Element, Point]]:
        u, sizes = self.inputs_at(z), np.maximum(np.abs(z), self.nominals)
        input_sizes = np.maximum(np.abs(u), self._input_nominals)
        for element, (states, inputs, outputs) in zip(self.elements, self.places, strict=True):
            yield element, Point(z[states], u[inputs], z[outputs], np.append(sizes[states], input_sizes[inputs]))

    def values(self, z: Array) -> dict[Port, float]:
        values = np.append(z[len(self.states) :], self.inputs_at(z))
        return dict(zip((*self.signals, *self.inputs), values.tolist(), strict=True))

    @property
    def obstacle(self) -> str:
        """Why only a run can find the steady state, or nothing."""
        return next((element.obstacle for element in self.elements if element.obstacle), "")

    def only_run(self, controller: ProbedController, obstacle: str) -> None:
        """Give up on a controller's state. This changes which unknowns there are."""
        self.elements[self.elements.index(controller)] = controller.as_black_box(obstacle)
        self._index()

    def as_it_runs(self) -> Array:
        """Return the unknowns as the run has them now."""
        links = (
            self.wiring.link(port._replace(is_target=True)) if port.part == OWN else Link(port) for port in self.signals
        )
        z = self.start.copy()
        z[len(self.states) :] = [
            link.apply(self.layout.row.numbers[self.layout.slots[link.origin]]) for link in links if link
        ]
        for element, (states, _, outputs) in zip(self.elements, self.places, strict=True):
            z[states] = z[outputs] if (found := element.running_states()) is None else found
        return z

    def bumpless(self, z: Array) -> Array:
        """Return the unknowns with integrals that keep the PIDs' outputs as they are, whatever their errors."""
        z, place = z.copy(), self.elements.index(self.scheme)
        z[self.places[place][0]] = self.scheme.bumpless(dict(self.points(z))[self.scheme])
        return z

    def load_scheme(self, z: Array) -> None:
        """Put the PIDs and blocks at this point, so that they can say whether they are at a limit."""
        point = dict(self.points(z))[self.scheme]
        self.scheme.evaluate(point.x, point.u)

    def diagram_at(self, z: Array) -> Diagram:
        wiring, order = self.wiring, [OWN, *self.wiring.parts]
        parts = [part for element, point in self.points(z) if element.outputs for part in element.linearised(point)]
        awaited = {port for name in wiring.controllers for port in wiring.awaited_inputs(name)}
        deferred = {port for name in wiring.controllers for port in wiring.inputs_of(name)} - awaited
        return Diagram(sorted(parts, key=lambda part: order.index(part.name)), self.links, deferred)

    def _sampled_value(self, target: Port) -> float:
        return float(self.layout.row.numbers[self.layout.slots[target]])

    def _is_number(self, port: Port) -> bool:
        return self.wiring.variable(port).type not in TEXT_TYPES

    def _fmu(self, stack: ExitStack, name: str, initialisation: Initialisation) -> Element:
        wiring, plant = self.wiring, self.wiring.plants[name]
        links = wiring.links(wiring.inputs_of(name), Block)
        fed = {
            port.name: initialisation._initial_input(port)
            for port, link in links.items()
            if link.origin.part in wiring.plants
        }
        plant = with_settings(plant, fed, check_limits=False)
        ports = (
            [*filter(self._is_number, wiring.inputs_of(name))],
            [*filter(self._is_number, self.layout.readings[name])],
        )
        arguments = name, plant, ports, [port for port, link in links.items() if wiring.is_move(link.origin)]
        equations = stack.enter_context(Equations(plant)) if has_equations(plant) else None
        fmu: FmuEquations | RunningFmu
        if name in self._rewinders:
            fmu = SampledFmu(*arguments)
            fmu.rewinder, fmu.clock, fmu.dt = self._rewinders[name], lambda: self.layout.row.time.value, self.dt
        elif equations and not (equations.is_sampled() or has_hidden_memory(plant)):
            fmu = FmuEquations(*arguments)
        else:
            fmu = RunningFmu(*arguments)
        fmu.stepper, fmu.period, fmu.moment = self.steppers[name], self.periods.get(name, 0.0), self.moment
        if isinstance(fmu, RunningFmu):
            fmu.obstacle = f"{wiring.title(name)} " + (
                "remembers more than its states" if equations else "has Co-Simulation alone"
            )
            fmu.begin()
        elif equations:
            fmu.begin(equations)
        return fmu

    @property
    def moment(self) -> float:
        """The seconds by which a move comes after the readings of the same instant."""
        return MOMENT * min(self.periods.values(), default=self.dt if self._rewinders else 0.0)

    def _add_wires(self) -> None:
        wiring = self.wiring
        for name, part in wiring.parts.items():
            for outlet in filter(self._is_number, wiring.outputs_of(name)) if isinstance(part.body, Source) else ():
                inlet = outlet._replace(is_target=True)
                self.settings[inlet] = self.first[outlet]
                self.elements.append(Wire(inlet, outlet, self.first[outlet]))
            if isinstance(part.body, Block) and self._is_number(outlet := Port(name, "y", False)):
                inlet, delay = Port(name, "u", True), wiring.delays[name].seconds if name in wiring.delays else 0.0
                if (link := wiring.link(inlet)) and link.origin.part in wiring.plants and not part.sample_time:
                    # It takes in an FMU's output after the controllers have moved it.
                    delay = max(delay - 2 * self.moment, 0.0)
                self.elements.append(Wire(inlet, outlet, self.first[outlet], delay, part.sample_time or 0.0))
        for inlet in (Port(OWN, name, True) for name in wiring.own):
            if (link := wiring.link(inlet)) and self._is_number(inlet):
                outlet = inlet._replace(is_target=False)
                self.first[outlet] = link.apply(self.first[link.origin])
                self.elements.append(Wire(inlet, outlet, self.first[outlet]))

    def _add_controllers(self) -> None:
        wiring = self.wiring
        names = [name for name, one in wiring.controllers.items() if name in wiring.blocks or has_plain_law(one)]
        origins = {name: filter(None, map(wiring.origin_of, wiring.awaited_inputs(name))) for name in names}
        order = [
            name
            for group in strong_components({k: [port.part for port in v] for k, v in origins.items()})
            for name in group
        ]
        first = {port: self._sampled_value(port) for name in wiring.controllers for port in wiring.inputs_of(name)}
        self.scheme = Scheme(wiring, order, self.periods, self.time, first)
        self.elements.append(self.scheme)
        for pid in self.scheme.pids.values():
            self.settings |= pid.setpoints
        for name in (name for name in wiring.controllers if name not in names and wiring.outputs_of(name)):
            probed = ProbedController(name, wiring, self.periods[name], lambda: self.layout.row.time.value)
            self.settings |= probed.setpoints
            u = np.array([(first | probed.setpoints)[port] for port in probed.inputs])
            scales, clock = np.maximum(np.abs(u), self._nominals(probed.inputs, u)), clock_of(self.periods.values())
            try:
                probed.probe(self.time, u, scales, clock.frame // clock.strides[self.periods[name]])
                self.elements.append(probed)
            except NoState as error:
                self.elements.append(probed.as_black_box(str(error)))

    def _nominals(self, ports: Sequence[Port], values: Array) -> Array:
        stated = [self.wiring.variable(port).nominal if port in self.layout.slots else None for port in ports]
        return np.array(
            [one or (abs(value) if abs(value) > _ZERO else 1.0) for one, value in zip(stated, values, strict=True)]
        )

    def _index(self) -> None:
        self.states = [state for element in self.elements for state in element.states]
        self.inputs = [port for element in self.elements for port in element.inputs]
        self.signals = [port for element in self.elements for port in element.outputs]
        counts = np.array([[len(one.states), len(one.inputs), len(one.outputs)] for one in self.elements])
        ends = counts.cumsum(axis=0) + np.array([0, 0, len(self.states)])
        self.places = [tuple(map(slice, starts, stops)) for starts, stops in zip(ends - counts, ends, strict=True)]
        self.feeding, self._offsets = np.zeros((len(self.inputs), len(self.signals))), np.zeros(len(self.inputs))
        columns = {port: k for k, port in enumerate(self.signals)}
        for k, port in enumerate(self.inputs):
            if link := self.links.get(port):
                self.feeding[k, columns[link.origin]], self._offsets[k] = link.factor, link.offset
            elif port not in self.settings:
                start = self.wiring.variable(port).start
                self.settings[port] = float(self.first[port._replace(is_target=False)] if start is None else start)
        signals = np.array([self.first[port] for port in self.signals], dtype=float)
        self.start = np.append([state.start for state in self.states], signals)
        self.nominals = np.append([state.nominal for state in self.states], self._nominals(self.signals, signals))
        self._input_nominals = self._nominals(self.inputs, self.inputs_at(self.start))
