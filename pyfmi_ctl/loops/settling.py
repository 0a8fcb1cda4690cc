"""The steady state of a closed loop by running it, where its equations are missing or too hard to solve."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from pyfmi_ctl._support.graphs import strong_components
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError, SimulationError
from pyfmi_ctl.fmu.stepper import Call, ModelEnded, perform
from pyfmi_ctl.loops.clock import clock_of
from pyfmi_ctl.loops.network import Network
from pyfmi_ctl.loops.python_state import snapshot_of
from pyfmi_ctl.master.parts import OWN, Port, Source

_LEAST_STEPS, _MOST_STEPS = 256, 2**18
_AT_REST = 1e-7  # of the way that a signal has gone
_NOISE = 1e-8  # of its size, which is what the FMUs' solvers may leave
_SWINGS = 40  # turns of a signal, after which a swing that has not shrunk will not


def settling(network: Network, allows_drift: bool) -> Iterator[Array]:
    """Run the network with its settings, and yield its unknowns at ever later times. The last are those at rest.

    It raises an error if the network does not come to rest. A further call goes on from the last of those times.
    """
    clock, wiring = clock_of([*network.periods.values(), network.dt]), network.wiring
    strides = {name: clock.strides[network.periods[name]] if name in network.periods else 1 for name in wiring.parts}
    ports = [port for port in network.signals if port.part != OWN]
    slots, row = [network.layout.slots[port] for port in ports], network.layout.row
    matters = [not allows_drift or port in wiring.targets for port in ports]
    sizes = network.nominals[len(network.states) :][[port.part != OWN for port in network.signals]]
    needs = {
        name: [link.origin.part for link in wiring.links(wiring.inputs_of(name)).values()] for name in wiring.plants
    }
    order = [name for group in strong_components(needs) for name in group]
    taking = {name: _taking(network, name) for name in order}
    reading = {name: network.exchanges.reading(name) for name in order}
    instant = cache(lambda step: network.exchanges.at_instant({name for name in strides if step % strides[name] == 0}))
    # Rest may be a dead time, or hide something slow, so it has to last.
    least = max(_LEAST_STEPS, (4 * sum(one.seconds for one in wiring.delays.values()) + network.span) / clock.step)
    check, rows, start = clock.frame * int(np.ceil(least / clock.frame)), list[Array](), row.time.value
    _put_settings(network)
    try:
        for step in range(1, max(_MOST_STEPS, 2 * check) + 1):
            for name in (name for name in order if step % strides[name] == 0):
                perform(taking[name])
                network.steppers[name].advance(start + (step - strides[name]) * clock.step, strides[name] * clock.step)
                perform(reading[name])
            row.time.value = start + step * clock.step
            if step == check:
                network.as_last_run = snapshot_of(*wiring.controllers.values())
                yield network.as_it_runs()
                if not (moving := _still_moving(np.array(rows)[:, matters], sizes[matters])):
                    return
                network.as_last_run.restore()
                (place, cause), check = moving, 2 * check
                if cause == "oscillates":
                    break
            perform(instant(step % clock.frame))
            rows.append(row.array[slots])
    except (SimulationError, ModelEnded) as error:
        raise AnalysisError(f"The run fails after {row.time.value - start:g} s: {error}") from None
    port = [port for port, counts in zip(ports, matters, strict=True) if counts][place]
    raise AnalysisError(f"After {row.time.value - start:g} s, {network.label(port)} still {cause}")


def _taking(network: Network, name: str) -> list[Call]:
    """The calls with which an FMU takes what those before it have reached, as under the master of Gauss and Seidel."""
    wiring = network.wiring
    links = {} if name in network.periods else wiring.links(wiring.inputs_of(name))
    return network.exchanges.writing([port for port, link in links.items() if link.origin.part in wiring.plants])


def _put_settings(network: Network) -> None:
    wiring, layout = network.wiring, network.layout
    network.as_last_run.restore()
    for name, part in wiring.parts.items():
        if isinstance(part.body, Source):
            network.exchanges.python[name] = []
    for port, value in network.settings.items():
        if port.part in wiring.plants:
            variable = wiring.variable(port)
            network.steppers[port.part].setter([port.name])([value if variable.type == "Real" else round(value)])
        elif port.part not in wiring.controllers:
            layout.row.numbers[layout.slots[Port(port.part, port.name, False)]] = value
    for element in network.elements:
        element.hold(network.settings)


def _still_moving(rows: Array, sizes: Array) -> tuple[int, str] | None:
    """Return the place of the signal that is farthest from rest in the second half of the rows, and what it does."""
    half, quarter = rows[len(rows) // 2 :], rows[len(rows) // 4 : len(rows) // 2]
    excess = np.ptp(half, axis=0) / (_AT_REST * np.ptp(rows, axis=0) + _NOISE * np.maximum(np.abs(rows[-1]), sizes))
    if np.all(excess <= 1):
        return None
    worst = int(np.nan_to_num(excess, nan=np.inf).argmax())
    signs = np.sign(np.diff(half[:, worst]))
    swings = np.count_nonzero(np.diff(signs[signs != 0])) > _SWINGS and np.ptp(half[:, worst]) > 0.99 * np.ptp(
        quarter[:, worst]
    )
    if swings and np.all(excess <= 100):  # the solvers' noise
        return None
    return worst, "oscillates" if swings else "moves"
