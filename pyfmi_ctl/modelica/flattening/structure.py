"""What must be known of all equations before any is evaluated: the connections, and what when-clauses assign."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from pyfmi_ctl.modelica.connections import Connections
from pyfmi_ctl.modelica.connections.ports import Side
from pyfmi_ctl.modelica.evaluation import expressions
from pyfmi_ctl.modelica.evaluation.arrays import scalars
from pyfmi_ctl.modelica.evaluation.context import Context
from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.flat import Role, Scalar
from pyfmi_ctl.modelica.instantiation.tree import Instance, Scope
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.types import statements
from pyfmi_ctl.modelica.types.builtins import GRAPH_OPERATORS
from pyfmi_ctl.modelica.types.expressions import Typer
from pyfmi_ctl.modelica.types.typed import Node, Reference

if TYPE_CHECKING:
    from pyfmi_ctl.modelica.flattening.algorithms import Algorithm

CONNECT, WHEN, OTHER = "connect", "when", "other"
_Typed = TypeVar("_Typed")


def sections(instances: Sequence[Instance], algorithm: bool) -> Iterator[tuple[Scope, nodes.Section]]:
    for instance in instances:
        for scope in instance.scopes:
            for found in scope.definition.sections:
                if found.is_algorithm == algorithm:
                    yield scope, found


def bodies(clause: nodes.Clause) -> list[list[nodes.Clause]]:
    if isinstance(clause, nodes.If | nodes.When):
        return [*(body for _, body in clause.branches), getattr(clause, "otherwise", [])]
    return [clause.body] if isinstance(clause, nodes.For) else []


def require_variable(target: Any, place: Place, initial: bool = False) -> Scalar:
    if not isinstance(target, Scalar):
        raise place.error("the left side here must be a variable.")
    solved = initial and target.role is Role.PARAMETER and not target.fixed
    if target.role not in (Role.ALGEBRAIC, Role.STATE) and not solved:
        raise place.error(f"{target.name} is an input or has a value, so it cannot be assigned.")
    return target


class Structure:
    """Also types each part of an equation once, however often a loop passes it."""

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._kinds: dict[int, frozenset[str]] = {}
        self._typed: dict[tuple[int, Typer], Any] = {}
        self.has_when = False

    def typer(self, scope: Scope) -> Typer:
        """For a new section."""
        self._typed.clear()
        return Typer(scope)

    def typed(self, node: object, typer: Typer, make: Callable[[], _Typed]) -> _Typed:
        if (id(node), typer) not in self._typed:
            self._typed[id(node), typer] = make()
        return self._typed[id(node), typer]  # type: ignore[no-any-return]

    def sides(self, clause: nodes.Equality, typer: Typer) -> tuple[Node, Node, Place]:
        if (found := self._typed.get(key := (id(clause), typer))) is None:
            found = self._typed[key] = *statements.equation_sides(typer, clause), typer.at(clause.at)
        return found

    def kinds(self, clause: nodes.Clause) -> frozenset[str]:
        """What it is or has in it."""
        if id(clause) not in self._kinds:
            found = {kind for body in bodies(clause) for inner in body for kind in self.kinds(inner)}
            if isinstance(clause, nodes.When):
                found.add(WHEN)
            elif not bodies(clause):
                in_graph = (
                    isinstance(clause, nodes.Invocation) and ".".join(clause.call.function.parts) in GRAPH_OPERATORS
                )
                found.add(CONNECT if in_graph or isinstance(clause, nodes.Connect) else OTHER)
            self._kinds[id(clause)] = frozenset(found)
        return self._kinds[id(clause)]

    def rounds(self, loop: nodes.For, typer: Typer, context: Context) -> Iterator[Typer]:
        inner, indices = self.typed(loop, typer, lambda: typer.looping(loop.indices, loop.body))
        for _ in expressions.iterations(indices, context):
            for index in indices:
                if type(value := context.store[index]) is not int:
                    what = "the range of a for-equation"
                    context.store[index] = self._variables.constants.fixed(value, index.range.place, what)
            yield inner

    def condition(self, test: nodes.Expression, typer: Typer) -> Node:
        return self.typed(test, typer, lambda: typer.condition(test, "if"))

    def when_conditions(self, clause: nodes.When, typer: Typer) -> list[Node]:
        def conditions() -> list[Node]:
            first = typer(clause.branches[0][0])
            return (
                [first] if first.type.kind == "Clock" else [typer.condition(c, "when", 1) for c, _ in clause.branches]
            )

        return self.typed(clause, typer, conditions)

    def _sections_with(self, kind: str, instances: Sequence[Instance]) -> Iterator[tuple[Scope, nodes.Section]]:
        has_kind: dict[int, bool] = {}
        for scope, section in sections(instances, algorithm=False):
            if id(section) not in has_kind:
                has_kind[id(section)] = any(kind in self.kinds(clause) for clause in section.body)
            if has_kind[id(section)]:
                yield scope, section

    def _leaves(
        self, clauses: Sequence[nodes.Clause], typer: Typer, context: Context, kind: str
    ) -> Iterator[tuple[nodes.Clause, Typer]]:
        """The clauses of one kind, through the loops and branches around them, which parameters must decide."""
        for clause in (clause for clause in clauses if kind in self.kinds(clause)):
            if isinstance(clause, nodes.For):
                for inner in self.rounds(clause, typer, context):
                    yield from self._leaves(clause.body, inner, context, kind)
            elif isinstance(clause, nodes.If):
                yield from self._leaves(self._taken(clause, typer, context, kind), typer, context, kind)
            else:
                yield clause, typer

    def _taken(self, clause: nodes.If, typer: Typer, context: Context, kind: str) -> list[nodes.Clause]:
        last = max(at for at, body in enumerate(bodies(clause)) if any(kind in self.kinds(inner) for inner in body))
        for at, (test, body) in enumerate(clause.branches):
            if at > last:
                return []
            node = self.condition(test, typer)
            what = f"a condition around {kind}"
            if self._variables.constants.fixed(expressions.evaluate(node, context), node.place, what):
                return body
        return clause.otherwise

    def connect(self, instances: Sequence[Instance], connections: Connections) -> None:
        context = self._variables.context()
        for scope, section in self._sections_with(CONNECT, instances):
            left_out = _deselected(scope)
            for clause, typer in self._leaves(section.body, self.typer(scope), context, CONNECT):
                if isinstance(clause, nodes.When) or section.initial:
                    raise typer.at(clause.at).error("a connection cannot stand in a when-clause or an initial section.")
                if isinstance(clause, nodes.Invocation):
                    connections.add_to_graph(clause.call, typer, context)
                elif isinstance(clause, nodes.Connect) and left_out.isdisjoint(
                    (clause.spelling, clause.left.parts[0], clause.right.parts[0])
                ):
                    sides = (self.typed(x, typer, partial(Side.named, x, typer)) for x in (clause.left, clause.right))
                    left, right = (side.end(context) for side in sides)
                    connections.add(left, right, typer.at(clause.at))
        connections.close()

    def mark_discrete(self, instances: Sequence[Instance], algorithms: Sequence[Algorithm]) -> None:
        """What a when-clause assigns changes only at events. Relations need to know that before they are read."""
        context = self._variables.context()
        for scope, section in self._sections_with(WHEN, instances):
            for clause, typer in self._leaves(section.body, self.typer(scope), context, WHEN):
                assert isinstance(clause, nodes.When)
                self.has_when = True
                if self.when_conditions(clause, typer)[0].type.kind != "Clock":
                    self._mark([inner for body in bodies(clause) for inner in body], typer, context)
        for algorithm in algorithms:
            algorithm.mark_discrete()

    def _mark(self, clauses: Sequence[nodes.Clause], typer: Typer, context: Context) -> None:
        for clause in clauses:
            if isinstance(clause, nodes.For):
                for inner in self.rounds(clause, typer, context):
                    self._mark(clause.body, inner, context)
            elif isinstance(clause, nodes.If):
                for test, body in [*clause.branches, (None, clause.otherwise)]:
                    holds = test is None or expressions.evaluate(self.condition(test, typer), context)
                    self._mark(body if holds is not False else [], typer, context)
                    if holds is True:
                        break
            elif isinstance(clause, nodes.Equality):
                lefts = clause.left.items if isinstance(clause.left, nodes.Outputs) else [clause.left]
                for left in filter(None, lefts):
                    if not isinstance(target := self.typed(left, typer, partial(typer, left)), Reference):
                        raise target.place.error("in a when-clause, the left side must be a variable.")
                    for variable in scalars(expressions.variables_named(target, context)):
                        require_variable(variable, typer.at(clause.at)).discrete = True


def _deselected(scope: Scope | None) -> set[object]:
    """The components and connections that derived classes leave out (section 7.4)."""
    found: set[object] = set()
    while scope and scope.clause:
        found.update(one if isinstance(one, str) else one.spelling for one in scope.clause.deselected)
        scope = scope.derived
    return found
