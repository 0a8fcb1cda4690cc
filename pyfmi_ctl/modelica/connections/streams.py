"""inStream(), actualStream() and the equations of outside connectors (chapter 15 of the specification)."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyfmi_ctl.modelica.connections.sets import ConnectionSets, Member
from pyfmi_ctl.modelica.evaluation.context import Context
from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.flat import Scalar
from pyfmi_ctl.modelica.instantiation.tree import Element
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.terms import apply, fold, is_number

# A mix counts each flow as at least this share of its nominal value, so that it is defined when nothing flows.
_LEAST_FLOW = 1e-7


class Streams:
    def __init__(self, variables: Variables, sets: ConnectionSets) -> None:
        self._variables, self._sets = variables, sets
        self._inflows: dict[Member, Any] = {}

    def in_stream(self, variable: Any, place: Place) -> Any:
        self._flow_of(variable, place)
        return self._towards((variable, True))

    def actual_stream(self, context: Context, place: Place, variable: Any) -> Any:
        flows_in = context.discontinuity("lt", place, 0, self._flow_of(variable, place))
        return apply("if", flows_in, self._towards((variable, True)), variable)

    def equations(self, members: list[Member]) -> Iterator[tuple[Scalar, Any]]:
        return ((variable, self._towards((variable, False))) for variable, inside in members if not inside)

    def _towards(self, member: Member) -> Any:
        """The mix of what the others in its set deliver."""
        if member not in self._inflows:
            peers = [peer for peer in self._sets.of(member) if peer != member]
            peers = peers if len(peers) < 2 else list(filter(self._can_deliver, peers))
            values = [variable if inside else self._towards((variable, True)) for variable, inside in peers]
            if len(values) < 2:
                alone = member[0] if member[1] else self._towards((member[0], True))
                self._inflows[member] = values[0] if values else alone
            else:
                weights = list(map(self._weight, peers))
                mixed = fold("add", (apply("mul", *pair) for pair in zip(weights, values, strict=True)), 0)
                self._inflows[member] = apply("div", mixed, fold("add", weights, 0))
        return self._inflows[member]

    def _can_deliver(self, member: Member) -> bool:
        """A sensor's port, say, has a limit that keeps it out of the mix."""
        flow = self._flow_of(member[0], member[0].place)
        limit = flow.min if member[1] else flow.max
        limit = limit if limit is None else self._variables.constants.fixed_if_possible(limit)
        return not (is_number(limit) and (limit >= 0 if member[1] else limit <= 0))  # type: ignore[operator]

    def _weight(self, member: Member) -> Any:
        flow = self._flow_of(member[0], member[0].place)
        return apply("max", apply("neg", flow) if member[1] else flow, apply("mul", _LEAST_FLOW, flow.nominal or 1))

    def _flow_of(self, variable: Any, place: Place) -> Scalar:
        element: Element | None = self._variables.element_of.get(variable)
        if element is None or "stream" not in element.all_prefixes:
            raise place.error("this takes a stream variable.")
        while element.owner.element and "stream" in element.owner.element.all_prefixes:
            element = element.owner.element
        flows = [one for one in element.owner.components if "flow" in one.all_prefixes]
        if len(flows) != 1 or flows[0].dimensions or not flows[0].cls.primitive:
            raise element.place.error(f"the stream variable {element.name} needs one scalar flow variable beside it.")
        self._variables.describe(flows[0])
        return self._variables.scalars(flows[0])  # type: ignore[no-any-return]
