"""The linear block diagram of a system, and its models: continuous, or sampled over a cycle of its sample times."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from pyfmi_ctl._support.graphs import strong_components
from pyfmi_ctl.analysis.delayed import LinearModel
from pyfmi_ctl.analysis.matrices import Matrices, closure, or_one, product, sparse_if_large
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError
from pyfmi_ctl.loops.clock import Clock, clock_of
from pyfmi_ctl.loops.elements import LinearPart, gains, split
from pyfmi_ctl.master.parts import Link, Port

_MANY_STATES, _MANY_STEPS = 100, 20
_RANK = 1e-13


@dataclass(frozen=True)
class Diagram:
    """`links` lead from the parts' outputs to their inputs. A `deferred` input does not wait for its value.

    A model's inputs are added to the ports that it names, and its outputs are any ports.
    """

    parts: Sequence[LinearPart]
    links: Mapping[Port, Link]
    deferred: Collection[Port] = ()

    @property
    def sampled(self) -> list[LinearPart]:
        return [part for part in self.parts if part.period]

    @property
    def clock(self) -> Clock:
        return clock_of(part.period for part in self.sampled)

    def part_of(self, port: Port) -> LinearPart | None:
        return next((part for part in self.parts if port in (part.inputs if port.is_target else part.outputs)), None)

    def with_part(self, new: LinearPart) -> Diagram:
        return replace(self, parts=[new if part.outputs == new.outputs else part for part in self.parts])

    def holding(self, names: Collection[str]) -> Diagram:
        """Return the diagram with the outputs of these participants held, as in manual."""
        return replace(self, parts=[part for part in self.parts if part.name not in names])

    def continuous(self, inputs: Sequence[Port], outputs: Sequence[Port]) -> LinearModel:
        """Return the model of a diagram that has no sampled parts."""
        return self._connected([], inputs, [{port: 1.0} for port in outputs])

    def lifted(self, inputs: Sequence[Port], outputs: Sequence[Port], clock: Clock, stride: int) -> Matrices:
        """Return the model from one frame of the clock to the next, for ports that are sampled every `stride` steps.

        It has all inputs of the frame's first sample, then those of its second, and so on, and likewise the outputs.
        """
        frame, columns = _Frame(self, clock, inputs, outputs, stride), len(inputs) * (clock.frame // stride)
        into = out_of = np.eye(frame.size)
        if frame.size > _MANY_STATES and clock.frame > _MANY_STEPS:
            into, out_of = frame.reached_basis(columns)
        n = into.shape[1]
        states, readings = frame.passed(np.pad(into, ((0, 0), (0, columns))), np.eye(columns, n + columns, n))
        return split(np.vstack([product(out_of, states), readings]), n)

    def _connected(
        self, held: Sequence[Port], inputs: Sequence[Port], outputs: Sequence[Mapping[Port, float]]
    ) -> LinearModel:
        """Join the continuous parts. The model takes the `held` signals and the `inputs`, and gives sums of ports."""
        parts = [(part, part.model) for part in self.parts if isinstance(part.model, LinearModel)]
        models = [gains(np.zeros((0, 0))), *(model.matrices for _, model in parts)]
        a, b, c, d = (block_diag(*group) for group in zip(*models, strict=True))
        # The ports of the parts' delays have no names.
        takes = [port for part, model in parts for port in (*part.inputs, *[None] * len(model.delays))]
        gives = [port for part, model in parts for port in (*part.outputs, *[None] * len(model.delays))]
        delayed, delaying = ([k for k, port in enumerate(ports) if port is None] for ports in (takes, gives))
        # Every port is a linear form in the parts' outputs, and then the model's inputs and the delays' outputs.
        columns = {port: k for k, port in enumerate([*gives, *held]) if port}
        width = len(gives) + len(held) + len(inputs) + len(delayed)

        def form(port: Port | None) -> Array:
            row = np.zeros(width)
            link = None if port is None else self.links.get(port) if port.is_target else Link(port)
            if link and link.origin in inputs:
                row[len(gives) + len(held) + inputs.index(link.origin)] = link.factor
            if link and link.origin in columns:
                row[columns[link.origin]] = link.factor
            row[len(gives) + len(held) : width - len(delayed)] += [port == one and one.is_target for one in inputs]
            return row

        feeding = np.reshape([form(port) for port in takes], (len(takes), width))
        feeding[delayed, width - len(delayed) :] = np.eye(len(delayed))
        sums = [sum((factor * form(port) for port, factor in one.items()), np.zeros(width)) for one in outputs]
        reading = np.vstack([np.reshape(sums, (len(sums), width)), np.eye(width)[delaying]])
        given = _resolved(d @ feeding[:, : len(gives)], np.hstack([c, d @ feeding[:, len(gives) :]]))
        whole = np.vstack([given, np.eye(len(a) + width - len(gives))[len(a) :]])
        rates, values = b @ feeding @ whole, reading @ whole
        matrices = Matrices(a + rates[:, : len(a)], rates[:, len(a) :], values[:, : len(a)], values[:, len(a) :])
        names = [
            f"{part.name}.{name}"
            for part, model in parts
            for name in model.states or (f"x[{k}]" for k in range(len(model.matrices.a)))
        ]
        return LinearModel(matrices, np.concatenate([np.zeros(0), *(model.delays for _, model in parts)]), names)


def _resolved(feedback: Array, driving: Array) -> Array:
    """Solve y = feedback y + driving, group by group, so that what has no effect stays exactly 0."""
    solved = np.zeros(driving.shape)
    for group in strong_components({k: np.flatnonzero(row).tolist() for k, row in enumerate(feedback)}):
        try:
            known = driving[group] + feedback[group] @ solved
            solved[group] = np.linalg.solve(np.eye(len(group)) - feedback[np.ix_(group, group)], known)
        except np.linalg.LinAlgError:
            raise AnalysisError("An algebraic loop between the FMUs has a gain of 1, and so no solution.") from None
    return solved


class _Frame:
    """Steps linear forms through a frame: those of the continuous states, the held signals and the sampled states."""

    def __init__(
        self, diagram: Diagram, clock: Clock, inputs: Sequence[Port], outputs: Sequence[Port], stride: int
    ) -> None:
        self._parts, self._clock, self._stride = diagram.sampled, clock, stride
        held = [port for part in self._parts for port in part.outputs]
        sums: list[Mapping[Port, float]] = []
        self._reads: list[slice] = []
        for part in self._parts:
            own = [*({port: 1.0} for port in part.inputs), *([part.readback] if part.readback else [])]
            self._reads.append(slice(len(sums), len(sums) + len(own)))
            sums += own
        model = diagram._connected(held, inputs, [*sums, *({port: 1.0} for port in outputs)]).minimal(keeps_states=True)
        self.a, self._b, self._c, self._d = (
            model.sampled(clock.step) if len(model.matrices.a) + len(model.delays) else model.matrices
        )
        self.held, self._outputs, self._a = len(held), slice(len(sums), None), sparse_if_large(self.a)
        sizes = [
            len(self.a),
            *(len(part.outputs) for part in self._parts),
            *(len(part.samples[0].a) for part in self._parts),
        ]
        ends = np.cumsum(sizes).tolist()
        self.size, rows = ends[-1], list(map(slice, ends, ends[1:]))
        self._gives, self._states = rows[: len(self._parts)], rows[len(self._parts) :]
        owners = [k for k, part in enumerate(self._parts) for _ in part.outputs]
        needs = {}
        for k, part in enumerate(self._parts):
            awaited = [self._reads[k].start + j for j, port in enumerate(part.inputs) if port not in diagram.deferred]
            needs[k] = [owners[j] for j in np.flatnonzero(self._d[awaited, : self.held].any(axis=0))]
        self._order = [k for group in strong_components(needs) for k in group]

    def passed(self, forms: Array, inputs: Array) -> tuple[Array, Array]:
        """Return the states after a frame and the outputs during it, given the states before it and all its inputs."""
        width, rows = len(inputs) * self._stride // self._clock.frame, []
        for step in range(self._clock.frame):
            given = inputs[width * (step // self._stride) :][:width]
            self._sample(step, forms, given)
            rows += [self._read(self._outputs, forms, given)] if step % self._stride == 0 else []
            self._advance(forms, given)
        return forms, np.vstack(rows)

    def reached_basis(self, inputs: int) -> tuple[Array, Array]:
        """Return a basis of the states that a frame can end in, and its inverse.

        They are few where a dead time of many steps holds the values of a slow sampler.
        """
        random, count = np.random.default_rng(0), 24
        while count < self.size / 2:
            ends = self.passed(random.normal(size=(self.size, count)), random.normal(size=(inputs, count)))[0]
            sizes = or_one(np.abs(ends).max(axis=1, keepdims=True))
            ends = self.passed(sizes * random.normal(size=ends.shape), random.normal(size=(inputs, count)))[0]
            sizes = or_one(np.abs(ends).max(axis=1, keepdims=True))
            vectors, values, _ = np.linalg.svd(ends / sizes, full_matrices=False)
            if (rank := int(np.sum(values > _RANK * values[0]))) < count - 4:
                return vectors[:, :rank] * sizes, (vectors[:, :rank] / sizes).T
            count *= 3
        return np.eye(self.size), np.eye(self.size)

    def _sample(self, step: int, forms: Array, given: Array) -> None:
        strides = [self._clock.strides[part.period] for part in self._parts]
        due = [k for k in self._order if step % strides[k] == 0]
        before = {k: self._read(self._reads[k], forms, given)[-1] for k in due if self._parts[k].readback}
        for k in due:
            samples = self._parts[k].samples
            (a, b, c, d), x = samples[step // strides[k] % len(samples)], forms[self._states[k]]
            u = self._read(self._reads[k], forms, given)
            if k in before:
                u[-1] = before[k]
            forms[self._gives[k]], forms[self._states[k]] = c @ x + d @ u, a @ x + b @ u

    def _advance(self, forms: Array, given: Array) -> None:
        n = len(self.a)
        free = product(self.a, forms[:n]) if self._a is self.a else self._a @ forms[:n]
        forms[:n] = free + self._b @ np.vstack([forms[n : n + self.held], given])

    def _read(self, rows: slice, forms: Array, given: Array) -> Array:
        n = len(self.a)
        return np.asarray(self._c[rows] @ forms[:n] + self._d[rows] @ np.vstack([forms[n : n + self.held], given]))


def pruned(model: Matrices) -> Matrices:
    """Drop the states that no input reaches or no output depends on."""
    a, b, c, d = model
    links, reached, seen = a != 0, np.asarray(b.any(axis=1)), np.asarray(c.any(axis=0))
    kept = closure(links.T, reached) & closure(links, seen)
    return Matrices(a[np.ix_(kept, kept)], b[kept], c[:, kept], d)
