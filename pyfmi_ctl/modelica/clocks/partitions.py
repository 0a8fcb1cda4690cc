"""Which variables and equations share a clock (section 16.7 of the specification)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyfmi_ctl.modelica.clocks.operators import CONVERSIONS, SAMPLE, is_clock, is_condition, name_of, operator_of
from pyfmi_ctl.modelica.evaluation.constants import Constants
from pyfmi_ctl.modelica.evaluation.signatures import Output
from pyfmi_ctl.modelica.flat import Assertion, CallSite, Equation, FlatModel, Operator, Role, Scalar
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.terms import Term, postorder

_UNKNOWN = (Role.ALGEBRAIC, Role.STATE, Role.DERIVATIVE, Role.PRE, Role.INPUT)


@dataclass(eq=False)
class Partition:
    """A sub-clock partition. `place` is that of an operator that shows it to be clocked."""

    place: Place
    variables: list[Scalar] = field(default_factory=list)
    equations: list[Equation] = field(default_factory=list)
    initial_equations: list[Equation] = field(default_factory=list)
    constructors: list[Term] = field(default_factory=list)

    @property
    def has_derivatives(self) -> bool:
        return any(variable.derivative for variable in self.variables)


@dataclass(frozen=True)
class Conversion:
    """An operator that leads from one clock to another. Clock(c, solverMethod) counts as one."""

    term: Term
    source: Partition
    target: Partition


class Partitions:
    """The clocked partitions of a model. All else is the continuous-time partition, for which `of` gives None."""

    def __init__(self, model: FlatModel) -> None:
        self._parent: dict[Hashable, Hashable] = {}
        self._nodes: dict[Any, Hashable | None] = {}
        self._clocked: dict[Hashable, Place] = {}
        self._continuous: dict[Hashable, Operator] = {}
        self._operators: dict[Operator, Term] = {}
        self._read(model)

        self._found: dict[Hashable, Partition] = {}
        for node, place in self._clocked.items():
            self._found.setdefault(self._root(node), Partition(place))
        self.clocked = list(self._found.values())
        self._fill(model)
        self._check_continuous()
        self.conversions: list[Conversion] = []
        for operator, term in self._operators.items():
            if source := self.argument_of(operator):
                self.conversions.append(Conversion(term, source, self.around(operator)))
            elif operator.name == "Clock" and term.operands:
                self.around(operator).constructors.append(term)

    def of(self, item: Any) -> Partition | None:
        """That of a variable, an expression, an equation or an assertion."""
        node = self._nodes.get(item) if isinstance(item, Term | Scalar | Equation | Assertion) else None
        return None if node is None else self._found.get(self._root(node))

    def is_bound(self, term: Term) -> bool:
        """False for an expression of parameters and time alone, which fits any partition."""
        return self._nodes[term] is not None

    def around(self, operator: Operator) -> Partition:
        return self._found[self._root(operator)]

    def argument_of(self, operator: Operator) -> Partition | None:
        """That of the first argument, if the operator is a conversion."""
        return self._found.get(self._root((operator, 0)))

    def _read(self, model: FlatModel) -> None:
        for variable in model.variables:
            self._nodes[variable] = variable if variable.role in _UNKNOWN else None
            if variable.role in _UNKNOWN:
                self._join([variable, variable.derivative, variable.pre])
            if variable.type == "Clock":
                self._clocked[variable] = variable.place
        for equation in model.equations:
            self._nodes[equation] = self._join([self._node(equation.residual), self._node(equation.clock)])
            if any(is_clock(x) and _is_choice(x) for x in (equation.residual, equation.clock)):
                raise equation.place.error("only parameters can choose between clocks.")
        for equation in model.initial_equations:
            self._nodes[equation] = self._node(equation.residual)
        for assertion in model.assertions:
            self._nodes[assertion] = self._join([self._node(x) for x in (assertion.violated, *assertion.message)])
        for site in model.calls:
            nodes = [self._node(site.call), self._node(site.guard)]
            if _is_statement(site):  # another call may stand in sample(), and so on another clock than its guard
                self._join(nodes)
        for value, _ in model.resets.values():
            self._node(value)

    def _node(self, root: Any) -> Hashable | None:
        """What stands for the partition of an expression. One of parameters and time alone fits any."""
        nodes = self._nodes
        for item in postorder(root):
            if isinstance(item, Term) and item not in nodes:
                operands = [nodes.get(x) if isinstance(x, Term | Scalar) else None for x in item.operands]
                nodes[item] = self._of_operator(item, operands) if name_of(item) else self._join(operands)
        return nodes.get(root) if isinstance(root, Term | Scalar) else None

    def _of_operator(self, term: Term, operands: list[Hashable | None]) -> Hashable | None:
        """The elements of an array share their operator, and so their clock."""
        operator = operator_of(term)
        name, first = operator.name, next(iter(term.operands), None)
        if name in ("previous", "hold", "backSample") and not is_clock(first):
            if not (isinstance(first, Scalar) or Constants.is_parametric(first)):
                raise operator.place.error(
                    f"{name}() needs a variable, whose start value it has before the first tick."
                )
            if name != "backSample" and operands[0] is None:
                return None
        if name in ("previous", "hold"):
            self._clocked[operands[0]] = operator.place
            if name == "previous":
                return operands[0]
            self._continuous[term] = operator
            return term
        if name not in (*CONVERSIONS, SAMPLE, "Clock", "interval", "firstTick"):
            return self._join(operands)
        if name in (SAMPLE, "Clock") and any(is_clock(x) and _is_choice(x) for x in term.operands):
            raise operator.place.error("only parameters can choose between clocks.")
        self._operators[operator] = term
        self._clocked[operator] = operator.place
        if name in CONVERSIONS or (name == "Clock" and is_clock(first)):
            self._clocked[operator, 0] = operator.place
            self._join([(operator, 0), operands.pop(0)])
        elif name == SAMPLE or (name == "Clock" and is_condition(first)):
            self._continuous[operands.pop(0)] = operator
        return self._join([operator, *operands])

    def _fill(self, model: FlatModel) -> None:
        for variable in model.variables:
            if partition := self.of(variable):
                partition.variables.append(variable)
        for equation in model.equations:
            if partition := self.of(equation):
                partition.equations.append(equation)
        for equation in model.initial_equations:
            if partition := self.of(equation):
                partition.initial_equations.append(equation)

    def _check_continuous(self) -> None:
        for node, operator in self._continuous.items():
            if partition := self._found.get(self._root(node)):
                what = {"hold": "the result of hold()", SAMPLE: "the argument of sample()"}
                raise operator.place.error(
                    f"{what.get(operator.name, 'the condition of a clock')} is continuous in time, but here it is tied "
                    f"to what is clocked at {partition.place}. Only sample() and hold() lead between the two."
                )

    def _root(self, node: Hashable) -> Hashable:
        parent = self._parent
        while node in parent:
            parent[node] = parent.get(parent[node], parent[node])
            node = parent[node]
        return node

    def _join(self, nodes: Sequence[Hashable | None]) -> Hashable | None:
        roots = list(dict.fromkeys(self._root(node) for node in nodes if node is not None))
        self._parent.update((other, roots[0]) for other in roots[1:])
        return roots[0] if roots else None


def _is_choice(clock: Any) -> bool:
    """Whether an expression of clocks still has an if in it."""
    return isinstance(clock, Term) and (
        clock.operation == "if" or any(is_clock(x) and _is_choice(x) for x in clock.operands)
    )


def _is_statement(site: CallSite) -> bool:
    return isinstance(site.call.operation, Output) and not site.call.operation.signature.function.outputs
