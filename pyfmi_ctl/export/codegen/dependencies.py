"""The lists of the model structure: which known variables each output, derivative and initial unknown depends on."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain

from pyfmi_ctl._support.graphs import strong_components
from pyfmi_ctl.export.codegen.interface import Port
from pyfmi_ctl.export.structure.matching import Pair
from pyfmi_ctl.export.structure.plan import Plan
from pyfmi_ctl.export.structure.schedule import pairs_in_order
from pyfmi_ctl.modelica.flat import Role, Scalar

# A longer list of dependencies is left out, which FMI reads as "all": the lists would grow with the square of the size.
_MOST_DEPENDENCIES = 400

Knowns = tuple[int, ...] | None  # their numbers in rising order, or None for too many


def model_structure(
    plan: Plan, ports: Sequence[Port], numbers: Mapping[Scalar, int], fmi: int
) -> Iterator[tuple[str, list[tuple[int, Knowns]]]]:
    """Each list by its tag in FMI 2, with its unknowns and what each depends on. All are given by their `numbers`."""
    moving, integrated = (Role.INPUT, Role.STATE), (Role.STATE, Role.DERIVATIVE)
    # FMI 3 counts parameters and the time among what a variable may depend on.
    time = [plan.model.time] * (fmi == 3)
    run_knowns = [p.variable for p in ports if p.variable.role in moving or (fmi == 3 and p.causality == "parameter")]
    start_knowns = [port.variable for port in ports if port.settable]
    run = _sources([plan.parameter_pairs, *pairs_in_order(plan.dynamics + plan.remainder)]) | _carried_in_events(plan)
    start = _sources(pairs_in_order(plan.preparation + plan.initial))
    running = _reached(run, {known: numbers[known] for known in run_knowns + time})
    initial = _reached(start, {known: numbers[known] for known in start_knowns + time})
    initial_unknowns = [
        port.variable
        for port in ports
        if port.start is None
        and (port.causality in ("output", "calculatedParameter") or port.variable.role in integrated)
    ]
    for tag, unknowns, knowns in (
        ("Outputs", [port.variable for port in ports if port.causality == "output"], running),
        ("Derivatives", [state.derivative for state in plan.states if state.derivative], running),
        ("InitialUnknowns", initial_unknowns, initial),
    ):
        yield tag, [(numbers[unknown], knowns.get(plan.aliases.resolve(unknown)[0], ())) for unknown in unknowns]


def _sources(blocks: Iterable[list[Pair]]) -> dict[Scalar, Sequence[Scalar]]:
    """What each unknown is computed from. A later equation for it, as after a guess, takes the place of an earlier."""
    return {unknown: row.arguments for row, unknown in chain.from_iterable(blocks)}


def _carried_in_events(plan: Plan) -> dict[Scalar, Sequence[Scalar]]:
    """Within one event, pre(v) takes the value of v, and a state the value that reinit gives it."""
    carried: dict[Scalar, Sequence[Scalar]] = {
        v.pre: plan.aliases.resolve(v)[:1] for v in plan.model.variables if v.pre
    }
    carried.update(zip(plan.reset_states, (row.arguments for batch in plan.resets for row in batch.rows), strict=True))
    return carried


def _reached(sources: Mapping[Scalar, Sequence[Scalar]], knowns: Mapping[Scalar, int]) -> dict[Scalar, Knowns]:
    """The knowns that each variable depends on. One that depends on none is left out."""
    reached: dict[Scalar, Knowns] = {known: (number,) for known, number in knowns.items()}
    for group in strong_components(sources):
        read = sources[group[0]] if len(group) == 1 else [source for one in group for source in sources[one]]
        if lists := [reached[variable] for variable in (*group, *read) if variable in reached]:
            joined = lists[0] if len(lists) == 1 else _joined(lists)
            for variable in group:
                reached[variable] = joined
    return reached


def _joined(lists: list[Knowns]) -> Knowns:
    if None in lists:
        return None
    numbers = set[int]().union(*lists)  # type: ignore[arg-type]
    return tuple(sorted(numbers)) if len(numbers) <= _MOST_DEPENDENCIES else None
