"""The first outputs of controllers that act through blocks, worked out backwards from where the valves stand."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pyfmi_ctl._support.graphs import strong_components
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import warn
from pyfmi_ctl.master.parts import Port
from pyfmi_ctl.master.sensors import Block
from pyfmi_ctl.master.wiring import Wiring

_NEWTON_STEPS = 8
_CLOSE = 1e-9


class Rest:
    """The values in a system at rest. Its blocks must have been started.

    `values` has the outputs of FMUs, sources and controllers, and `given` the start values that users gave for inputs.
    """

    def __init__(self, wiring: Wiring, values: Mapping[Port, Any], given: Mapping[Port, Any]) -> None:
        self._wiring, self.values, self._given = wiring, dict(values), given

    def input(self, target: Port, seen: frozenset[str] = frozenset()) -> Any:
        """Return the value that reaches an input, or NaN if it is not known."""
        link = self._wiring.link(target, Block)
        return math.nan if link is None else link.apply(self.output(link.origin, seen))

    def inputs(self, part: str, seen: frozenset[str] = frozenset()) -> list[Any]:
        return [self.input(port, seen) for port in self._wiring.inputs_of(part)]

    def output(self, port: Port, seen: frozenset[str] = frozenset()) -> Any:
        block = self._wiring.blocks.get(port.part)
        if block and port.part not in seen and (outputs := block._at_rest(self.inputs(port.part, seen | {port.part}))):
            return outputs[self._wiring.outputs_of(port.part).index(port)]
        return self.values.get(port, math.nan)

    def block_outputs(self) -> dict[Port, float]:
        """Return the blocks' outputs, as far as they follow from `values`."""
        found = {port: self.output(port) for name in self._wiring.blocks for port in self._wiring.outputs_of(name)}
        return {port: value for port, value in found.items() if not math.isnan(value)}

    def close_rings(self) -> None:
        """Give the blocks that feed back into themselves the outputs that come round unchanged, if there are any."""
        wiring = self._wiring
        origins = {name: map(wiring.origin_of, wiring.inputs_of(name)) for name in wiring.blocks}
        needs = {name: [port.part for port in ports if port] for name, ports in origins.items()}
        for ring in (group for group in strong_components(needs) if len(group) > 1 or group[0] in needs[group[0]]):
            from scipy.optimize import root

            ports = [port for name in ring for port in wiring.outputs_of(name)]

            def change(point: Array, ports: list[Port] = ports) -> Array:
                self.values |= zip(ports, point.tolist(), strict=True)
                return np.array([self.output(port) - self.values[port] for port in ports])

            guess = np.array([self.values[port] for port in ports])
            found = root(change, guess)
            change(found.x if found.success else guess)

    def settle(self, free: Sequence[Port]) -> None:
        """Choose the `free` outputs so that each valve stays at its start value, and each set point at its measurement.

        Where that leaves a choice, as for a sum of two controllers, the earlier output takes all of it.
        """
        for port in [*free, *free]:
            self.values[port] = next(self._wanted(port), self.values[port])
        # Outputs that meet in several sums, as behind a decoupler, have to be solved for together.
        point = swept = np.array([self.values[port] for port in free])
        for _ in range(_NEWTON_STEPS):
            misses = self._misses(free, point)
            if np.allclose(misses, 0, atol=1e-14 * np.abs(point).max(initial=0)):
                return
            nudges = 1e-3 * np.where(point, np.abs(point), 1.0)
            nudged = [self._misses(free, point + nudge) for nudge in np.diag(nudges)]
            if any(len(one) != len(misses) for one in nudged):
                break
            point = point + np.linalg.lstsq((np.array(nudged) - misses).T, -misses, rcond=_CLOSE)[0] * nudges
        if not np.allclose(self._misses(free, point), 0, atol=_CLOSE * np.abs(point).max(initial=0)):
            self._misses(free, swept)

    def warn_of_bumps(self, free: Sequence[Port]) -> None:
        """Warn of each valve or set point that the blocks would move at once, although a free output leads to it."""
        for target in dict.fromkeys(target for port in free for target in self._ends(port, frozenset())):
            wanted, value = self._anchor(target), self.input(target)
            if wanted is not None and not math.isclose(value, wanted, rel_tol=1e-6, abs_tol=_CLOSE):
                warn(
                    f"The run starts with a bump: at rest {target} is {wanted:g}, and its blocks give {value:g}. No "
                    "start of the controllers before them suits all that they move. Give it another start in inputs."
                )

    def _ends(self, output: Port, seen: frozenset[str]) -> Iterator[Port]:
        """Yield the inputs that an output reaches through blocks, and that no select may give to another."""
        for target in self._wiring.destinations(output):
            block = self._wiring.blocks.get(target.part)
            if block is None:
                yield from [target] * bool(seen)
            elif target.part not in seen and not block._selects:
                for port in self._wiring.outputs_of(target.part):
                    yield from self._ends(port, seen | {target.part})

    def _misses(self, free: Sequence[Port], point: Array) -> Array:
        """Put the free outputs at `point`, and return how far each is from what each of its destinations asks."""
        self.values |= zip(free, point.tolist(), strict=True)
        return np.array([wanted - self.values[port] for port in free for wanted in self._wanted(port)])

    def _anchor(self, target: Port) -> float | None:
        """Return the value that an input should have at rest, if it has one of its own."""
        if target.part in self._wiring.plants:
            return self._wiring.variable(target).start  # type: ignore[no-any-return]
        measurement = self._wiring.measurement_of(target)
        return self._given.get(target, measurement and self.input(measurement))  # type: ignore[no-any-return]

    def _wanted(self, output: Port, seen: frozenset[str] = frozenset()) -> Iterator[float]:
        """Yield what each destination of an output asks of it, beginning with those that are no blocks."""
        wiring = self._wiring
        for target, link in sorted(wiring.onward(output), key=lambda one: one[0].part in wiring.blocks):
            value, block = self._anchor(target), wiring.blocks.get(target.part)
            if value is None and block and target.part not in seen:
                ahead = [next(self._wanted(one, seen | {target.part}), None) for one in wiring.outputs_of(target.part)]
                value = block._input_for(wiring.inputs_of(target.part).index(target), ahead, self.inputs(target.part))
            if value is not None and link.factor and not math.isnan(value):
                yield (value - link.offset) / link.factor
                if block is None:
                    return
