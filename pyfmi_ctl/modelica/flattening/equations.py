"""Equation sections to scalar equalities (chapter 8 of the specification)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyfmi_ctl.modelica.evaluation import calls
from pyfmi_ctl.modelica.evaluation.arrays import Record, Value, elements, same_size, shape_of
from pyfmi_ctl.modelica.evaluation.context import Context
from pyfmi_ctl.modelica.evaluation.expressions import evaluate, located
from pyfmi_ctl.modelica.flat import Equality, Role, Scalar
from pyfmi_ctl.modelica.flattening.structure import CONNECT, OTHER, WHEN, Structure, sections
from pyfmi_ctl.modelica.instantiation.tree import Instance, breach
from pyfmi_ctl.modelica.places import LimitError, ModelError, Place
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.terms import Expr, Term, apply, is_known, is_number, symbols_of
from pyfmi_ctl.modelica.types import calls as typed_calls
from pyfmi_ctl.modelica.types import statements, typed
from pyfmi_ctl.modelica.types.expressions import Typer
from pyfmi_ctl.modelica.types.typed import Type

_FIXED = (Role.PARAMETER, Role.CONSTANT)
_STEPS_OF_AN_EQUATION = 5
# A branch whose condition is not known: that condition, its equations, and how many effects there were after it.
_OpenBranch = tuple[Expr, list[Equality], int]


class Equations:
    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._in_when = False

    def of(self, instances: Sequence[Instance], context: Context, initial: bool) -> Iterator[Equality]:
        for scope, section in sections(instances, algorithm=False):
            if section.initial == initial:
                yield from self._block(section.body, self._structure.typer(scope), context)

    def _block(self, clauses: Sequence[nodes.Clause], typer: Typer, context: Context) -> list[Equality]:
        found: list[Equality] = []
        for clause in clauses:
            if isinstance(clause, nodes.Equality):
                if made := self._equality(clause, typer, context):
                    context.charge(_STEPS_OF_AN_EQUATION * len(made), made[0].place)
                    found += made
            elif self._structure.kinds(clause).isdisjoint((OTHER, WHEN)):
                continue
            elif isinstance(clause, nodes.For):
                for inner in self._structure.rounds(clause, typer, context):
                    found += self._block(clause.body, inner, context)
            elif isinstance(clause, nodes.If):
                found += self._if(clause, typer, context)
            elif isinstance(clause, nodes.When):
                found += self._when(clause, typer, context)
            elif isinstance(clause, nodes.Invocation):
                self._invoke(clause, typer, context)
        return found

    def _invoke(self, clause: nodes.Invocation, typer: Typer, context: Context) -> None:
        call = self._structure.typed(clause, typer, lambda: typed_calls.call(typer, clause.call))
        if isinstance(call, typed.Operation) and call.name == "reinit" and not self._in_when:
            raise call.place.error("reinit can stand only in a when-clause.")
        evaluate(call, context.quiet().unsplit())

    def _equality(self, clause: nodes.Equality, typer: Typer, context: Context) -> list[Equality]:
        if isinstance(written := clause.left, nodes.Outputs):
            place = typer.at(clause.at)
            found = self._structure.typed(
                clause, typer, lambda: statements.outputs_statement(typer, written, clause.right, place)
            )
            with located(place):
                pairs = zip(found.targets, calls.outputs(found.call, context), strict=False)
            return [one for node, x in pairs if node for one in _pairs(evaluate(node, context), x, node.type, place)]
        left, right, place = self._structure.sides(clause, typer)
        of = right.type if right.type.kind == "Real" else left.type
        context = context if of.kind == "Real" else context.unsplit()
        return _pairs(evaluate(left, context), evaluate(right, context), of, place)

    def _if(self, clause: nodes.If, typer: Typer, context: Context) -> list[Equality]:
        """All branches as one set of equations. Where that cannot be, the parameters that choose become structural."""
        open_: list[_OpenBranch] = []
        found = _attempt(self._up_to_the_last, clause, open_, typer, context)
        for condition, then, effects in reversed(open_):
            if not isinstance(found, ModelError):
                found = _attempt(self._either, condition, then, found, typer.at(clause.at), context)
            elif _rules_out(found, condition, False, context):
                del context.effects[effects:]
                found = then
        if isinstance(found, ModelError):
            raise found
        return found

    def _up_to_the_last(
        self, clause: nodes.If, open_: list[_OpenBranch], typer: Typer, context: Context
    ) -> list[Equality]:
        """The equations that hold if none of the branches does that this adds to `open_`."""
        for test, body in clause.branches:
            condition = evaluate(self._structure.condition(test, typer), context.unsplit())
            if not is_number(condition) and not self._structure.kinds(clause).isdisjoint((CONNECT, WHEN)):
                condition = context.fixed(condition)
            if is_number(condition):
                if condition:
                    return self._block(body, typer, context)
                continue
            effects = len(context.effects)
            then = _attempt(self._block, body, typer, context.under(condition))
            if not isinstance(then, ModelError):
                open_.append((condition, then, len(context.effects)))
            elif _rules_out(then, condition, True, context):
                del context.effects[effects:]
            else:
                raise then
            context = context.under(apply("not", condition))
        return self._block(clause.otherwise, typer, context)

    def _either(
        self, condition: Expr, then: list[Equality], otherwise: list[Equality], place: Place, context: Context
    ) -> list[Equality]:
        if self._in_when:
            return self._kept_otherwise(condition, then, otherwise, context)
        pairs = _paired(then, otherwise) if len(then) == len(otherwise) else None
        must_choose = context.variables.constants.is_parametric(condition) and (
            pairs is None or not all(map(_alike, pairs))
        )
        if must_choose and is_number(value := context.fixed(condition)):
            return then if value else otherwise
        if pairs is None:
            raise place.error("the branches of this if-equation differ in their number of equations.")
        return [_merged(condition, *pair) for pair in pairs]

    def _when(self, clause: nodes.When, typer: Typer, context: Context) -> list[Equality]:
        if self._in_when or context.guard is not True:
            raise typer.at(clause.at).error(
                "a when-clause cannot stand in another, in an initial section or in a changing if."
            )
        conditions = self._structure.when_conditions(clause, typer)
        if conditions[0].type.kind == "Clock":
            clock = evaluate(conditions[0], context)
            # The guard puts the assertions and calls on the clock too.
            ticking = Term(context.variables.operator("sampleOnClock", conditions[0].place), (True, clock))
            at_ticks = context.quiet().unsplit().under(ticking)
            return [replace(one, clock=clock) for one in self._block(clause.branches[0][1], typer, at_ticks)]
        firing = [context.firing(evaluate(node, context.unsplit()), node.place) for node in conditions]
        branches, context = [], context.quiet().unsplit()
        self._in_when = True
        try:
            for fires, (_, body) in zip(firing, clause.branches, strict=True):
                branches.append(self._block(body, typer, context.under(fires)))
                context = context.under(apply("not", fires))
        finally:
            self._in_when = False
        if any({one.left for one in branch} != {one.left for one in branches[0]} for branch in branches):
            typer.scope.breach(clause.at, "the branches of a when-equation should assign the same variables.")
        found: list[Equality] = []
        for fires, branch in zip(reversed(firing), reversed(branches), strict=True):
            found = self._kept_otherwise(fires, branch, found, context)
        return found

    @staticmethod
    def _kept_otherwise(
        condition: Expr, then: list[Equality], otherwise: list[Equality], context: Context
    ) -> list[Equality]:
        """In a when-clause, a variable that a branch does not assign keeps its value."""
        sides: list[dict[Any, Equality]] = [{}, {}]
        for side, branch in zip(sides, (then, otherwise), strict=True):
            for one in branch:
                if side.setdefault(one.left, one) is not one:
                    raise one.place.error(f"{one.left.name} is given twice in when-equations.")  # type: ignore[union-attr]
        pre = context.variables.events.pre
        return [
            replace(one, right=apply("if", condition, *(s[left].right if left in s else pre(left) for s in sides)))
            for left, one in (sides[1] | sides[0]).items()
        ]


def _attempt(make: Callable[..., list[Equality]], *arguments: Any) -> list[Equality] | ModelError:
    try:
        return make(*arguments)
    except LimitError:
        raise
    except ModelError as error:
        return error


def _rules_out(error: ModelError, condition: Expr, holds: bool, context: Context) -> bool:
    """Whether parameters keep the model from the branch with this error."""
    if not is_number(value := context.fixed(condition)) or bool(value) == holds:
        return False
    if " is not declared" in error.cause:
        breach(error.place, error.cause)
    return True


def _pairs(left: Value, right: Value, of: Type, place: Place) -> list[Equality]:
    if of.kind != "Record" and not (isinstance(left, np.ndarray) or isinstance(right, np.ndarray)):
        return [Equality(left, right, place, of.kind == "Real")]
    if not same_size(shape_of(left), shape_of(right)):
        raise place.error(f"the two sides differ in size: {list(shape_of(left))} and {list(shape_of(right))}.")
    sides = zip(elements(left), elements(right), strict=True)
    if of.kind != "Record":
        return [Equality(one, other, place, of.kind == "Real") for one, other in sides]
    return [found for one, other in sides for found in _fields(one, other, of, place)]


def _fields(left: Record, right: Record, of: Type, place: Place) -> Iterator[Equality]:
    """The constants and parameters of a record have their values already."""
    for name, of_field in of.detail.fields.items():
        if name in left.fields and name in right.fields:
            is_given = of.detail.instance.find(name).prefixes & {"constant", "parameter"}
            for found in _pairs(left.fields[name], right.fields[name], of_field, place):
                if not (is_given and (is_known(found.left) or getattr(found.left, "fixed", True))):
                    yield found


def _paired(then: list[Equality], otherwise: list[Equality]) -> list[tuple[Equality, Equality]]:
    """Those with the same variable on the left go together."""
    by_left = {other.left: other for other in reversed(otherwise) if isinstance(other.left, Scalar)}
    twins = [by_left.pop(one.left, None) if isinstance(one.left, Scalar) else None for one in then]
    taken = set(twins)
    rest = (other for other in otherwise if other not in taken)
    return [(one, twin or next(rest)) for one, twin in zip(then, twins, strict=True)]


def _alike(pair: tuple[Equality, Equality]) -> bool:
    """Whether a parameter can choose between two equations without changing what is solved from what."""
    first, second = ({s for x in (one.left, one.right) for s in symbols_of(x) if s.role not in _FIXED} for one in pair)
    return first == second


def _merged(condition: Expr, one: Equality, other: Equality) -> Equality:
    for this, that in ((one, other), (one, other.swapped()), (one.swapped(), other), (one.swapped(), other.swapped())):
        if isinstance(this.left, Scalar) and this.left is that.left:
            return replace(this, right=apply("if", condition, this.right, that.right))
    return replace(one, left=apply("if", condition, one.residual, other.residual), right=0)
