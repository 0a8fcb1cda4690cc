"""A linear model with dead times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyfmi_ctl.analysis.matrices import Complex, Matrices, closure, complex_frequencies, frequency_response
from pyfmi_ctl.analysis.pade import DEFAULT_ORDER, pade_matrices
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError

_MOST_CHANNELS = 200  # that joining delays in series may make


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A continuous system with internal delays: x' = a x + b (u, w) and (y, z) = c x + d (u, w).

    `matrices` has a, b, c and d. Its last inputs w and its last outputs z are one for each of the `delays`, and
    w(t) = z(t - delay). `states` names x, or is None if the states are not a plant's.
    """

    matrices: Matrices
    delays: Array = field(default_factory=lambda: np.zeros(0))
    states: Sequence[str] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs y and of inputs u."""
        rows, columns = self.matrices.d.shape
        return rows - len(self.delays), columns - len(self.delays)

    def frequency_response(self, frequencies: ArrayLike) -> Complex:
        """Return the exact response by frequency in rad/s, output and input."""
        (a, b, c, d), (p, m), s = self.matrices, self.shape, complex_frequencies(frequencies, 0.0)
        whole = d + (frequency_response(a, b, c, s) if len(a) else np.zeros((len(s), 1, 1), complex))
        whole[..., m:] *= np.exp(-s[:, None, None] * self.delays)
        inner = np.linalg.solve(np.eye(len(self.delays)) - whole[:, p:, m:], whole[:, p:, :m])
        return np.asarray(whole[:, :p, :m] + whole[:, :p, m:] @ inner)

    def pade(self, order: int = DEFAULT_ORDER) -> Matrices:
        """Replace each delay by its Padé approximant, whose states follow x. Order 0 leaves the delays out."""
        from scipy.linalg import block_diag

        if not len(self.delays):
            return self.matrices
        parts = [pade_matrices(delay, order) for delay in self.delays]
        return _closed(self.matrices, Matrices(*(block_diag(*group) for group in zip(*parts, strict=True))))

    def sampled(self, dt: float) -> Matrices:
        """Return x+ = a x + b u and y = c x + d u for inputs that are held. The delays' states follow x.

        It is exact for delays at inputs and outputs, also of fractions of a sample. `d` has only what acts at once.
        """
        from pyfmi_ctl.analysis.delay_sampling import sampled

        model = self._without_series()
        return sampled(model.matrices, model.delays, dt)

    def delayed(self, inputs: ArrayLike = 0.0, outputs: ArrayLike = 0.0) -> LinearModel:
        """Return the model with further dead times in seconds: one for all inputs or outputs, or one for each."""
        p, m = self.shape
        before, after = np.broadcast_to(inputs, m).astype(float), np.broadcast_to(outputs, p).astype(float)
        (a, b, c, d), delays = self.matrices, self.delays
        for k in np.flatnonzero(before).tolist():
            b, d = np.pad(b, ((0, 0), (0, 1))), np.pad(d, (0, 1))
            b[:, [k, -1]], d[:, [k, -1]] = b[:, [-1, k]], d[:, [-1, k]]
            c, d[-1, k], delays = np.pad(c, ((0, 1), (0, 0))), 1.0, np.append(delays, before[k])
        for k in np.flatnonzero(after).tolist():
            c, d = np.pad(c, ((0, 1), (0, 0))), np.pad(d, (0, 1))
            c[[k, -1]], d[[k, -1]] = c[[-1, k]], d[[-1, k]]
            b, d[k, -1], delays = np.pad(b, ((0, 0), (0, 1))), 1.0, np.append(delays, after[k])
        return LinearModel(Matrices(a, b, c, d), delays, self.states)

    def dead_times(self) -> Array:
        """Return by output and input the time until the output first responds. It is 0 if it never does."""
        return np.nan_to_num(self._shortest_paths(), posinf=0.0)

    def connections(self) -> NDArray[np.bool_]:
        """Return by output and input whether the output depends on the input."""
        return np.isfinite(self._shortest_paths())

    def _shortest_paths(self) -> Array:
        from scipy import sparse
        from scipy.sparse.csgraph import dijkstra

        (a, b, c, d), (p, m) = self.matrices, self.shape
        # The nodes are the states, the delays, the outputs and the inputs.
        n, count = len(a), len(self.delays)
        links = np.block([[a, b[:, m:], b[:, :m]], [c[p:], d[p:, m:], d[p:, :m]], [c[:p], d[:p, m:], d[:p, :m]]]) != 0
        ends, starts = np.array(links.nonzero(), np.intc)
        starts[starts >= n + count] += p
        graph = sparse.csr_array((np.pad(self.delays, (n, p))[ends], (starts, ends)), (n + count + p + m,) * 2)
        times = dijkstra(graph, indices=np.arange(m) + n + count + p)
        return np.asarray(times[:, n + count : n + count + p].T)

    def has_recycle(self) -> bool:
        """Return whether a delay lies in a feedback path."""
        from scipy.sparse.csgraph import connected_components

        (a, b, c, d), (p, m) = self.matrices, self.shape
        links = np.block([[a, b[:, m:]], [c[p:], d[p:, m:]]]) != 0
        groups = connected_components(links, connection="strong")[1]
        return bool(((np.bincount(groups)[groups] > 1) | links.diagonal())[len(a) :].any())

    def minimal(self, keeps_states: bool = False) -> LinearModel:
        """Drop the states and delays that no input reaches or no output depends on, and close delays of no length."""
        model = self._without_instant_delays()
        if keeps_states and not len(model.delays):
            return model
        (a, b, c, d), (p, m), n = model.matrices, model.shape, len(model.matrices.a)
        links = np.block([[a, b[:, m:]], [c[p:], d[p:, m:]]]) != 0
        reached = np.asarray(np.vstack([b[:, :m], d[p:, :m]]).any(axis=1))
        seen = np.asarray(np.hstack([c[:p], d[:p, m:]]).any(axis=0))
        if keeps_states:
            reached[:n] = seen[:n] = True
        kept = closure(links.T, reached) & closure(links, seen)
        return model.keeping(kept[:n], kept[n:])

    def keeping(self, states: NDArray[Any], delays: NDArray[Any]) -> LinearModel:
        """Return the model with only those states and delays that are marked True."""
        (a, b, c, d), (p, m) = self.matrices, self.shape
        rows, columns = np.append(np.ones(p, bool), delays), np.append(np.ones(m, bool), delays)
        kept = a[np.ix_(states, states)], b[np.ix_(states, columns)], c[np.ix_(rows, states)], d[np.ix_(rows, columns)]
        names = self.states and [name for name, is_kept in zip(self.states, states, strict=True) if is_kept]
        return LinearModel(Matrices(*kept), self.delays[delays], names)

    def _without_instant_delays(self) -> LinearModel:
        if self.delays.all():
            return self
        (a, b, c, d), (p, m), order = self.matrices, self.shape, np.argsort(self.delays == 0, kind="stable")
        rows, columns = [*range(p), *(p + order)], [*range(m), *(m + order)]
        count = int((self.delays == 0).sum())
        wire = Matrices(np.zeros((0, 0)), np.zeros((0, count)), np.zeros((count, 0)), np.eye(count))
        closed = _closed(Matrices(a, b[:, columns], c[rows], d[np.ix_(rows, columns)]), wire)
        return LinearModel(closed, self.delays[self.delays != 0], self.states)

    def _without_series(self) -> LinearModel:
        """Turn each delay that feeds another directly into one delay of their sum, unless they form a ring."""
        model, (p, m) = self.minimal(keeps_states=True), self.shape
        if np.linalg.matrix_power(model.matrices.d[p:, m:] != 0, len(model.delays)).any():
            return model
        while len(links := np.argwhere(model.matrices.d[p:, m:])) and len(model.delays) < _MOST_CHANNELS:
            (a, b, c, d), (second, first) = model.matrices, links[0]
            gain, d = d[p + second, m + first], d.copy()
            d[p + second, m + first] = 0.0
            b, d = (np.hstack([one, gain * one[:, [m + second]]]) for one in (b, d))
            c, d = (np.vstack([one, one[p + first]]) for one in (c, d))
            delays = np.append(model.delays, model.delays[first] + model.delays[second])
            model = LinearModel(Matrices(a, b, c, d), delays, self.states).minimal(keeps_states=True)
        return model


def _closed(outer: Matrices, inner: Matrices) -> Matrices:
    """Connect `inner` from the last outputs of `outer` to its last inputs. Its states come last."""
    (a, b, c, d), count = outer, len(inner.d)
    p, m, n, extra = len(d) - count, d.shape[1] - count, len(a), len(inner.a)
    # Each matrix below acts on the states of both, and then u.
    open_z = np.hstack([c[p:], np.zeros((count, extra)), d[p:, :m]])
    try:
        w = np.linalg.solve(np.eye(count) - inner.d @ d[p:, m:], inner.d @ open_z + np.pad(inner.c, ((0, 0), (n, m))))
    except np.linalg.LinAlgError:
        raise AnalysisError("A delay feeds itself with a gain of 1, which no rational model can show") from None
    rates = np.vstack(
        [
            np.hstack([a, np.zeros((n, extra)), b[:, :m]]) + b[:, m:] @ w,
            np.pad(inner.a, ((0, 0), (n, m))) + inner.b @ (open_z + d[p:, m:] @ w),
        ]
    )
    outputs = np.hstack([c[:p], np.zeros((p, extra)), d[:p, :m]]) + d[:p, m:] @ w
    return Matrices(rates[:, : n + extra], rates[:, n + extra :], outputs[:, : n + extra], outputs[:, n + extra :])
