"""Strong reachability by Lie brackets, on a plant's own equations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from pyfmi_ctl.analysis.equations import Array
from pyfmi_ctl.analysis.fields import Field, Fields, Point, chosen_inputs
from pyfmi_ctl.analysis.formulas import UNITY
from pyfmi_ctl.analysis.symbolic import Dynamics, dynamics
from pyfmi_ctl.analysis.uncertain import Span, TooLargeError
from pyfmi_ctl.errors import AnalysisError, UsageError
from pyfmi_ctl.fmu.plant import Plant

__all__ = ["Reachability", "lie_bracket", "lie_rank", "reachability_rank"]

SIZE_LIMIT = 200_000


@dataclass(frozen=True, eq=False)
class Reachability:
    """The dimension that Lie brackets span at a point; `reachability_rank` and `lie_rank` make it.

    Attributes
    ----------
    states : tuple of str
    ranks : tuple of int
        The dimension up to each level. Level 0 is the inputs' own fields.
    upper_bound : int
        What no depth can exceed.
    brackets : tuple of str
        Brackets that span the space, where ``f`` is the drift and an input's name stands for its field.
    unreachable : ndarray
        A row ``w`` for each missing dimension: no bracket that was found changes ``w @ x`` at the point. The columns
        are the `states`, in their own units.
    stopped : str
        What ended the search before the rank was exact, or else empty.
    """

    states: tuple[str, ...]
    ranks: tuple[int, ...]
    upper_bound: int
    brackets: tuple[str, ...]
    unreachable: Array
    stopped: str

    @property
    def rank(self) -> int:
        """The dimension found, which is a lower bound unless `is_exact`."""
        return self.ranks[-1]

    @property
    def level(self) -> int:
        """The first level that attains the rank."""
        return self.ranks.index(self.rank)

    @property
    def is_exact(self) -> bool:
        """Whether the rank meets its upper bound."""
        return self.rank == self.upper_bound

    @property
    def directions(self) -> tuple[str, ...]:
        """The rows of `unreachable` as sums of states, such as ``reactant + product``."""
        return tuple(_sum_text(row, self.states) for row in self.unreachable)

    def __str__(self) -> str:
        found = f"{self.rank} of {len(self.states)}, from level {self.level}"
        if self.is_exact:
            return f"Rank {found}."
        return f"Rank at least {found}, and at most {self.upper_bound}. {self.stopped}"


def lie_bracket(a: Any, b: Any, x: Any) -> Any:
    """The bracket ``[a, b] = (Db) a - (Da) b`` of two columns of CasADi expressions in the symbols `x`."""
    import casadi as ca

    if not (isinstance(x, ca.SX) and x.is_column() and x.is_valid_input()):
        raise UsageError(f"x must be a column of CasADi SX symbols, such as dynamics(plant).x, not {x!r:.80}.")
    a, b = _column(a, x), _column(b, x)
    return ca.jtimes(b, x, a) - ca.jtimes(a, x, b)


def reachability_rank(
    plant: Plant,
    at: Point = None,
    *,
    inputs: Sequence[str] | None = None,
    depth: int | None = None,
    size_limit: int = SIZE_LIMIT,
) -> Reachability:
    """Find the dimension of the set of states that the inputs can reach from a point at a fixed time.

    The plant is strongly reachable if that is the number of its states. The inputs' limits are ignored.

    Parameters
    ----------
    plant : Plant
        From Modelica source, without a nonlinear loop. Its inputs need not enter affinely.
    at : OperatingPoint, mapping or "start", optional
        Where: a point from `steady_state`, values of states and inputs with the rest as at the start, or the initial
        state. By default the steady state at the start inputs.
    inputs : sequence of str, optional
        Those that may move, by default all that are Real. The others are held.
    depth : int, optional
        The last level of brackets. By default the search goes on until the rank is exact.
    size_limit : int, optional
        The number of operations at which the search stops with a lower bound.

    Examples
    --------
    >>> reachability_rank(fc.load("ExothermicReactor"), inputs=["heating"]).directions
    ('reactant + product',)
    """
    check_counts(depth=depth, size_limit=size_limit)
    return plant_rank(Fields(dynamics(plant), at, chosen_inputs(plant, inputs), size_limit), depth)


def lie_rank(
    model: Dynamics,
    fields: Mapping[str, Any],
    at: Point = None,
    *,
    depth: int | None = None,
    size_limit: int = SIZE_LIMIT,
) -> Reachability:
    """Find the dimension at a point of the Lie algebra that any fields generate.

    Parameters
    ----------
    model : Dynamics
    fields : mapping
        Columns of expressions in the model's symbols, by name. The inputs and time are held.
    at, depth, size_limit : optional
        As for `reachability_rank`.
    """
    check_counts(depth=depth, size_limit=size_limit)
    if not isinstance(model, Dynamics) or not isinstance(fields, Mapping) or not fields:
        raise UsageError("lie_rank needs a model from dynamics(plant), and then its fields by name.")
    around = Fields(model, at, (), size_limit, [_column(field, model.x) for field in fields.values()])
    return _Search(around, None, dict(zip(map(str, fields), around.others, strict=True)), {}).run(depth)


def plant_rank(fields: Fields, depth: int | None) -> Reachability:
    try:
        search = _Search(fields, fields.drift, *fields.controls())
    except TooLargeError as error:
        raise AnalysisError(f"{error} before the first bracket of {fields.plant.name}.") from None
    return search.run(depth)


def check_counts(**counts: object) -> None:
    for name, count in counts.items():
        least = 0 if name == "depth" else 1
        is_count = isinstance(count, Integral) and not isinstance(count, bool) and int(count) >= least
        if not is_count and (name, count) != ("depth", None):
            raise UsageError(f"{name} must be a whole number of at least {least}, not {count!r:.80}.")


class _Search:
    """Brackets level by level, at the point and at a random point nearby.

    The fields are analytic, so the rank nearby is the greatest anywhere, and it is final once a level adds nothing.
    At the point itself the rank can stall and then grow again.
    """

    def __init__(self, fields: Fields, drift: Field | None, controls: dict[str, Field], curved: dict[str, int]) -> None:
        self._fields, self._controls = fields, controls
        self._generators = [(name, field, fields.along(field)) for name, field in controls.items()]
        moving = list(curved.values())
        if drift is not None:
            self._generators.insert(0, ("f", drift, fields.along(drift | {fields.time: UNITY})))
            moving.append(fields.time)
        # An input that is not affine also has its higher derivatives to offer.
        self._by_input = {name: fields.along({index: UNITY}) for name, index in curved.items()}
        for name, field in controls.items():
            if state := fields.undefined(field):
                raise AnalysisError(f"The field of {name} is not finite for {state} of {fields.plant.name} here.")
        self._nearby = fields.nearby([field for _, field, _ in self._generators], moving)
        self._span, self._nearby_span = Span(fields.formulas.budget), Span(fields.formulas.budget)
        self._spanning: list[str] = []
        self._is_trusted = True

    def run(self, depth: int | None) -> Reachability:
        states = self._fields.states
        ranks: list[int] = []
        candidates, bound, stopped = iter(self._controls.items()), len(states), ""
        while not stopped and (not ranks or ranks[-1] < bound):
            before = len(self._nearby_span)
            try:
                kept = [(name, field) for name, field in self._until(bound, candidates) if self._keeps(name, field)]
            except AnalysisError as error:
                stopped = f"{error} at level {len(ranks)}."
            else:
                if self._is_trusted and len(self._nearby_span) == before and len(self._span) < bound:
                    bound = before if kept else len(self._span)
                if len(ranks) == depth:
                    stopped = f"The search ended at depth {depth}."
                elif not kept:
                    stopped = "Rounding errors hide any further direction."
                candidates = self._brackets(kept)
            ranks.append(len(self._span))
        normals = self._span.normals(len(states))
        return Reachability(states, tuple(ranks), bound, tuple(self._spanning), normals, stopped * (ranks[-1] < bound))

    def _until(self, bound: int, candidates: Iterator[tuple[str, Field]]) -> Iterator[tuple[str, Field]]:
        while len(self._span) < bound and (candidate := next(candidates, None)):
            yield candidate

    def _brackets(self, parents: Sequence[tuple[str, Field]]) -> Iterator[tuple[str, Field]]:
        fields = self._fields
        along_parents = [fields.along(parent) for _, parent in parents]
        for name, field, along in self._generators:
            for (inner, parent), along_parent in zip(parents, along_parents, strict=True):
                bracket = fields.difference(fields.derived(parent, along), fields.derived(field, along_parent))
                yield f"[{name}, {inner}]", bracket
        for name, by_input in self._by_input.items():
            for inner, parent in parents:
                yield f"d({inner})/d({name})", fields.derived(parent, by_input)

    def _keeps(self, name: str, field: Field) -> bool:
        """Take a field in, and say whether its own brackets can add anything."""
        here, nearby = self._fields.here.of(field), self._nearby.of(field)
        if not all(entry.is_finite for entry in (*here.values(), *nearby.values())):
            raise AnalysisError("The equations are not smooth at this point, which shows")
        if grew := self._span.add(here):
            self._spanning.append(name)
        grew |= self._nearby_span.add(nearby)
        is_strained = self._span.is_strained or self._nearby_span.is_strained
        self._is_trusted &= not is_strained and len(self._span) <= len(self._nearby_span)
        # Where the two ranks agree, a field within the span is a smooth combination of the earlier ones. Elsewhere
        # only one that is zero everywhere may go.
        return grew or (len(self._span) < len(self._nearby_span) and any(nearby.values()))


def _column(field: Any, x: Any) -> Any:
    import casadi as ca

    try:
        column = ca.SX(field)
    except (NotImplementedError, TypeError, RuntimeError):
        raise UsageError(f"A field must be a column of CasADi SX expressions or numbers, not {field!r:.80}.") from None
    if column.shape != x.shape:
        raise UsageError(f"A field needs the shape of the states, {x.shape}, not {column.shape}.")
    return column


def _sum_text(weights: Array, names: Sequence[str]) -> str:
    terms = []
    for weight, name in zip(weights, names, strict=True):
        if weight:
            size = f"{abs(weight):.6g}"
            terms += ["-" if weight < 0 else "+", name if size == "1" else f"{size} {name}"]
    return " ".join(terms[1:] if terms[0] == "+" else terms)
