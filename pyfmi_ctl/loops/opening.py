"""`margins`: choosing a loop of a system, and opening it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Literal

from pyfmi_ctl._support.graphs import strong_components
from pyfmi_ctl.analysis.steady import OperatingPoint
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.controller import Controller
from pyfmi_ctl.core.errors import AnalysisError, UsageError, listing, unknown_name, warn
from pyfmi_ctl.fmu.plant import Plant
from pyfmi_ctl.loops.diagram import Diagram
from pyfmi_ctl.loops.held_outputs import held_outputs, warn_of_held
from pyfmi_ctl.loops.interface import analysed
from pyfmi_ctl.loops.network import Network
from pyfmi_ctl.loops.points import point_for, point_inputs, steady_point
from pyfmi_ctl.loops.response import Cut, OpenedLoop
from pyfmi_ctl.loops.stability import Margins, margins_of
from pyfmi_ctl.master.parts import INPUTS, Port
from pyfmi_ctl.master.simulation import as_system
from pyfmi_ctl.master.structure import structure_of
from pyfmi_ctl.master.system import System
from pyfmi_ctl.master.wiring import Wiring


def margins(
    plant: Plant | System,
    controller: Controller | str | None = None,
    *,
    port: str | None = None,
    at: OperatingPoint | Literal["start"] | None = None,
    dt: float | None = None,
) -> Margins:
    """Open one loop, with the others closed, and find its stability margins. Dead times and sampling are exact.

    Parameters
    ----------
    plant : Plant or System
        What `simulate` would run.
    controller : Controller or str, optional
        The controller of a plain plant, or one in the system, by itself or by its name. The loop is opened at its
        output. By default the system's only controller.
    port : str, optional
        Where to open the loop instead: an input, or an output with all that it feeds, such as `"valve.position"`.
        A controller with several outputs needs it. For a plain plant it is the name of the plant's variable.
    at : OperatingPoint or "start", optional
        A point from `steady_state`, or "start" for the initial state. By default the steady state of the closed loops.
    dt : float, optional
        The sample time of the controllers that have none of their own, as for `simulate`.

    Returns
    -------
    Margins

    Raises
    ------
    AnalysisError
        If there is no steady state, or no loop at that place, as when the controller is in manual or at a limit.

    Warns
    -----
    ModelWarning
        If the loop is the idle side of an override. The margins are then those that it has once it is selected.

    Examples
    --------
    >>> system = fc.System()
    >>> system.add("evaporator", fc.load("GrapeJuiceLumped"))
    >>> system.add("pipe", fc.DeadTime(120))
    >>> system.add("pid", fc.PID("brix", "steamFlow", gain=0.4, integral_time=900), plant="evaporator")
    >>> system.connect("evaporator.productConcentration", "pipe.u")
    >>> system.connect("pipe.y", "pid.brix")
    >>> print(fc.margins(system, "pid", dt=10))
    pid: stable, gain margin ...
    """
    lone_plant = isinstance(plant, Plant)
    if isinstance(plant, System) and controller is not None:
        controller = next(
            (name for name, part in structure_of(plant).parts.items() if part.body is controller), controller
        )
    if lone_plant and not isinstance(controller, Controller):
        raise UsageError(f"The margins of a plain plant need its controller, not {controller!r:.80}.")
    if port is not None and not isinstance(port, str):
        raise UsageError(f"port must be a name such as 'tank.level', not {port!r:.80}.")
    system = as_system(plant, None if isinstance(controller, str) else controller)
    name = controller if controller is None or isinstance(controller, str) else "controller"
    with analysed(system, lone_plant, dt, point_inputs(at)) as network:
        label, cut = _chosen(network, name, port)
        return margins_at(network, point_for(network, at), cut, label)


def margins_at(network: Network, z: Array, cut: Cut, label: str) -> Margins:
    diagram = network.diagram_at(z)
    if diagram.sampled:
        diagram.clock.warn_of_rounding()
    reasons = [
        f"{network.wiring.title(name)} {why}" for name, pid in network.scheme.pids.items() if (why := pid.why_open())
    ]
    # A controller whose only output is held back has no part in the loops.
    held = [port for port in held_outputs(network, z) if len(network.wiring.outputs_of(port.part)) > 1]
    warn_of_held(network, held, "The opened loop")
    forced = selections(network.wiring, cut)
    if any(_is_idle(diagram, port) for port in forced):
        loop = OpenedLoop(network.diagram_at(z := as_if_selected(network, z, forced)), cut)
        network.scheme.force(())
        if not loop.is_cut_off:
            warn(f"{label} is not selected at this point. Its margins are those that it has once it is.")
    else:
        loop = OpenedLoop(diagram, cut)
    if loop.is_cut_off:
        cause = ", and ".join(reasons) if reasons else "nothing that leaves there comes back, or a limit is in the way"
        raise AnalysisError(f"There is no closed loop through {label} at this point: {cause}.")
    return margins_of(loop, label)


def _is_idle(diagram: Diagram, port: Port) -> bool:
    """Whether a select passes on another input than this one."""
    part = diagram.part_of(port)
    return bool(part and not part.samples[0].d[0, part.inputs.index(port)] and part.samples[0].d.any())


def selections(wiring: Wiring, cut: Cut) -> list[Port]:
    """Return the inputs of selects that the signal at a cut has to pass, through controllers and blocks."""

    def onward(targets: list[Port], seen: frozenset[str]) -> Iterator[Port]:
        for target in targets:
            block = wiring.blocks.get(target.part)
            is_main = target not in wiring.side_ports(target.part) and not (
                block and block._compensates and len(targets) > 1
            )
            if target.part not in seen and target.part not in wiring.plants and is_main:
                yield from [target] if block and block._selects else []
                outputs = wiring.outputs_of(target.part) if target.part else [target._replace(is_target=False)]
                yield from onward([one for port in outputs for one in wiring.destinations(port)], seen | {target.part})

    return list({port.part: port for port in onward(list(cut.targets), frozenset())}.values())


def as_if_selected(network: Network, z: Array, inputs: list[Port]) -> Array:
    """Make the selects take these inputs, and return the steady state that follows, or else the one that there is."""
    network.scheme.force(inputs)
    with suppress(AnalysisError):
        return steady_point(network, z, may_run=False)
    return z


def feedback_ports(network: Network) -> list[Port]:
    """Return an input on each loop between FMUs: one that a controller sets, or else one that closes a cycle."""
    wiring, order = network.wiring, list(network.wiring.plants)
    links = wiring.links(port for port in network.inputs if port.part in order)
    links = {port: link for port, link in links.items() if link.origin.part in order}
    cycles = strong_components(
        {name: [one.origin.part for port, one in links.items() if port.part == name] for name in order}
    )
    found = []
    for cycle in cycles:
        inner = {port: link.origin for port, link in links.items() if port.part in cycle and link.origin.part in cycle}
        moved = [port for port, origin in inner.items() if wiring.is_move(origin)]
        found += moved or [port for port, origin in inner.items() if order.index(origin.part) >= order.index(port.part)]
    return found


def cut_at_controller(network: Network, name: str) -> Cut:
    wiring = network.wiring
    pid = network.scheme.pids.get(name)
    # Behind the output, the way to a port for external reset would count as a part of the loop.
    port = pid.inputs[0] if pid and pid.run.reset_place else wiring.outputs_of(name)[0]
    return cut_at(network, port)


def cut_at(network: Network, port: Port) -> Cut:
    if port.is_target:
        return Cut(network.links[port].origin, [port])
    return Cut(port, [target for target, link in network.links.items() if link.origin == port])


def _chosen(network: Network, name: str | None, port: str | None) -> tuple[str, Cut]:
    wiring = network.wiring
    connected = [
        one for target, link in network.links.items() if link.origin.part != INPUTS for one in (link.origin, target)
    ]
    ports = {network.label(one): one for one in connected if not wiring.lone_plant or one.part in wiring.controllers}
    controllers = [one for one in wiring.controllers if one not in wiring.blocks and wiring.outputs_of(one)]
    if name is not None and name not in wiring.controllers:
        if port is not None or name not in ports:
            raise unknown_name("controller", name, controllers, wiring.name)
        port = name
    if port is not None:
        label = port if port in ports else f"{name}.{port}"
        if label not in ports:
            raise unknown_name("connected port", port, ports, wiring.name)
        return label, cut_at(network, ports[label])
    if name is None and len(controllers) != 1:
        choices = f"one of its controllers, which are {listing(controllers)}, or " * bool(controllers)
        raise UsageError(f"Say which loop of {wiring.name} to open: name {choices}a connection with port=.")
    name = name or controllers[0]
    if len(outputs := wiring.outputs_of(name)) != 1:
        raise UsageError(
            f"{wiring.title(name)} has {len(outputs)} outputs, and one loop is opened at a time. "
            f"Name one with port=: {listing([network.label(one) for one in outputs or ports.values()])}."
        )
    return wiring.title(name), cut_at_controller(network, name)
