"""Running statements. Where a condition is not known, both ways are run, and what they did is merged."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyfmi_ctl.modelica.evaluation import calls, expressions, indexing
from pyfmi_ctl.modelica.evaluation.arrays import (
    OperandError,
    Record,
    Value,
    copied,
    elements,
    elementwise,
    same_size,
    scalars,
    shape_of,
    shaped,
)
from pyfmi_ctl.modelica.evaluation.context import Context
from pyfmi_ctl.modelica.flat import Assertion, Scalar
from pyfmi_ctl.modelica.instantiation.tree import Element
from pyfmi_ctl.modelica.places import LimitError, ModelError, Place
from pyfmi_ctl.modelica.terms import Expr, apply, is_number
from pyfmi_ctl.modelica.types import declarations, typed
from pyfmi_ctl.modelica.types.typed import Node, Statement

# A loop whose end is not known at export is written out this many times, because the code must be differentiated.
MOST_ROUNDS = 100
_LARGEST_WHOLE = 2**63

# Keys of the store: whether a loop has been left by break or return, and whether the function has.
_LEFT, _RETURNED = "left", "returned"
_Action = Callable[[Context], None]


def run(statements: Sequence[Statement], context: Context) -> None:
    for at, statement in enumerate(statements):
        left = context.store.get(_LEFT, False)
        if left is not False:
            return _choose(apply("not", left), partial(_resume, statements[at:]), None, context, statement.place)
        context.budget.spend(1, statement.place)
        try:
            _RULES[type(statement)](statement, context)
        except OperandError:
            with expressions.located(statement.place):
                raise


def _resume(statements: Sequence[Statement], context: Context) -> None:
    context.store[_LEFT] = context.store[_RETURNED] = False
    run(statements, context)


def _choose(condition: Expr, then: _Action, otherwise: _Action | None, context: Context, place: Place) -> None:
    if is_number(condition):
        action = then if condition else otherwise
        return action(context) if action else None
    store, effects = context.store, len(context.effects)
    before = dict(store)
    try:
        outcomes = []
        for action, holds in ((then, condition), (otherwise, apply("not", condition))):
            store.clear()
            store.update((key, x.copy() if isinstance(x, np.ndarray) else x) for key, x in before.items())
            if action:
                action(context.under(holds))
            outcomes.append(dict(store))
        with expressions.located(place):
            for key, value in outcomes[0].items():
                if key in outcomes[1] or isinstance(key, str):
                    store[key] = elementwise(partial(_merged, condition), value, outcomes[1].get(key, False))
        for key in (_LEFT, _RETURNED):
            if key in outcomes[1] and key not in outcomes[0]:
                store[key] = _merged(condition, False, outcomes[1][key])
    except LimitError:
        raise
    except ModelError:
        if not is_number(condition := context.fixed(condition)):
            raise
        store.clear()
        store.update(before)
        del context.effects[effects:]
        _choose(condition, then, otherwise, context, place)


def _merged(condition: Expr, then: Any, otherwise: Any) -> Any:
    return then if type(then) is type(otherwise) and then == otherwise else apply("if", condition, then, otherwise)


def _if(statement: typed.If, context: Context, first: int = 0) -> None:
    for at in range(first, len(statement.branches)):
        test, body = statement.branches[at]
        condition = expressions.evaluate(test, context)
        if not is_number(condition):
            return _choose(
                condition, partial(run, body), partial(_if, statement, first=at + 1), context, statement.place
            )
        if condition:
            return run(body, context)
    run(statement.otherwise, context)


def _when(statement: typed.When, context: Context) -> None:
    if context.guard is not True:
        raise statement.place.error("a when-clause cannot stand in an initial section or in a changing if or while.")
    events = context.variables.events
    firing = [events.fires(elements(expressions.evaluate(test, context)), test.place) for test, _ in statement.branches]

    def from_branch(at: int, inner: Context) -> None:
        if at < len(firing):
            _choose(
                firing[at],
                partial(run, statement.branches[at][1]),
                partial(from_branch, at + 1),
                inner,
                statement.place,
            )

    from_branch(0, context.quiet())


def _for(statement: typed.For, context: Context) -> None:
    index, store = statement.index, context.store
    if isinstance(index.range, typed.Operation) and index.range.name == "range":
        bounds = [context.fixed(expressions.evaluate(bound, context)) for bound in index.range.operands]
        if not all(map(is_number, bounds)):
            return _counting(statement, bounds, context.quiet())
    for value in expressions.range_values(index, context):
        context.budget.spend(not statement.body, statement.place)
        store[index] = value
        run(statement.body, context)
        if store.get(_LEFT, False) is True:
            break
    _after_loop(store)
    store.pop(index, None)


def _counting(statement: typed.For, bounds: list[Expr], context: Context) -> None:
    """A for-loop whose range is known only during a run."""
    first, last, step = bounds[0], bounds[-1], bounds[1] if bounds[2:] else 1

    def goes_on(count: int, inner: Context) -> Any:
        value = inner.store[statement.index] = apply("add", first, apply("mul", count, step))
        return apply("le", 0, apply("mul", apply("sign", step), apply("sub", last, value)))

    _rounds(goes_on, statement.body, 0, 0, statement.place, context)
    _after_loop(context.store)


def _while(statement: typed.While, context: Context) -> None:
    def goes_on(_: int, inner: Context) -> Any:
        return expressions.evaluate(statement.condition, inner)

    _rounds(goes_on, statement.body, 0, 0, statement.place, context.quiet())
    _after_loop(context.store)


def _rounds(
    goes_on: Callable[[int, Context], Any],
    body: list[Statement],
    count: int,
    open_: int,
    place: Place,
    context: Context,
) -> None:
    """Each round that may not take place stands inside the one before, where a counter is still a known number."""
    while (left := context.store.get(_LEFT, False)) is not True:
        context.budget.spend(1, place)
        condition = apply("and", apply("not", left), goes_on(count, context.under(apply("not", left))))
        count += 1
        if not is_number(condition):
            break
        if not condition:
            return
        run(body, context)
    else:
        return

    def go_round(inner: Context) -> None:
        if open_ == MOST_ROUNDS:
            inner.require(Assertion(True, (f"The loop has not ended in {MOST_ROUNDS} rounds",), place))
        else:
            _resume(body, inner)
            _rounds(goes_on, body, count, open_ + 1, place, inner)

    _choose(condition, go_round, None, context, place)


def _after_loop(store: dict[Any, Value]) -> None:
    if _LEFT in store:
        store[_LEFT] = store.get(_RETURNED, False)


def _jump(statement: typed.Jump, context: Context) -> None:
    context.store[_LEFT] = True
    context.store[_RETURNED] = statement.keyword == "return"


def _assign(statement: typed.Assign, context: Context) -> None:
    give(statement.target, expressions.evaluate(statement.value, context), context)


def _assign_outputs(statement: typed.AssignOutputs, context: Context) -> None:
    for target, value in zip(statement.targets, calls.outputs(statement.call, context), strict=False):
        if target:
            give(target, value, context)


def give(target: Node, value: Value, context: Context) -> None:
    if isinstance(target, typed.Local):
        assert isinstance(target.variable, Element)
        if isinstance(value, np.ndarray):
            _check_size(target.variable, expressions.evaluate(target, context), value)
        elif type(value) is int and abs(value) > _LARGEST_WHOLE:
            value = apply("mul", 1.0, apply("div", value, 1))
        context.store[target.variable] = 0.0 if value is calls.UNSET else copied(value)
    elif isinstance(target, typed.Index):
        array = expressions.evaluate(target.array, context)
        in_place = isinstance(target.array, typed.Local) and "input" not in getattr(
            target.array.variable, "prefixes", ()
        )
        array = array if in_place else array.copy()
        indexing.assign(
            array, indexing.subscript_values(target.subscripts, context), copied(value), context, target.place
        )
        if not in_place:
            give(target.array, array, context)
    elif isinstance(target, typed.Field):
        give(target.record, _with_field(expressions.evaluate(target.record, context), target.name, value), context)
    else:
        assert isinstance(target, typed.Reference)
        _give_variables(target, value, context)


def _check_size(variable: Element, old: Value, new: Value) -> None:
    if not same_size(shape_of(old), new.shape) and all(declarations.sizes_of(variable)):
        raise OperandError(f"{variable.name} has the size {list(shape_of(old))}, but this value {list(new.shape)}")


def _with_field(records: Value, name: str, value: Value) -> Value:
    if isinstance(records, Record):
        return Record(records.fields | {name: value})
    if len(records) != len(value):
        raise OperandError(f"the two sides differ in size: {len(records)} and {len(value)}")
    changed = [_with_field(record, name, item) for record, item in zip(records, value, strict=True)]
    return shaped([record for part in changed for record in elements(part)], records.shape)


def _give_variables(target: typed.Reference, value: Value, context: Context) -> None:
    """A subscript that is not known chooses among variables, each of which is assigned if it is the one."""

    def assign(variable: Any, new: Any, condition: Expr = True) -> None:
        if isinstance(variable, Scalar):
            if variable in context.store:
                context.store[variable] = apply("if", condition, new, context.store[variable])
        elif not is_number(variable) and not isinstance(variable, str):
            is_it, this, others = variable.operands
            assign(this, new, apply("and", condition, is_it))
            assign(others, new, apply("and", condition, apply("not", is_it)))

    elementwise(assign, expressions.variables_named(target, context), value)


def assigned_variables(
    statements: Sequence[Statement], context: Context, in_when: bool = False
) -> Iterator[tuple[Any, Place, bool]]:
    """Each variable that an algorithm defines, with where, and whether in a when-clause.

    An algorithm that assigns an element defines the whole array (section 11.1.2).
    """
    for statement in statements:
        if isinstance(statement, typed.Assign | typed.AssignOutputs):
            for target in [statement.target] if isinstance(statement, typed.Assign) else statement.targets:
                if isinstance(target, typed.Reference):
                    whole = replace(target, steps=tuple((element, ()) for element, _ in target.steps))
                    for variable in scalars(expressions.variables_named(whole, context)):
                        yield variable, statement.place, in_when
        elif isinstance(statement, typed.If | typed.When):
            for body in [*(body for _, body in statement.branches), getattr(statement, "otherwise", [])]:
                yield from assigned_variables(body, context, in_when or isinstance(statement, typed.When))
        elif isinstance(statement, typed.For | typed.While):
            yield from assigned_variables(statement.body, context, in_when)


_RULES: dict[type, Callable[[Any, Context], Any]] = {
    typed.Assign: _assign,
    typed.AssignOutputs: _assign_outputs,
    typed.Evaluate: lambda statement, context: expressions.evaluate(statement.call, context),
    typed.If: _if,
    typed.When: _when,
    typed.For: _for,
    typed.While: _while,
    typed.Jump: _jump,
}
