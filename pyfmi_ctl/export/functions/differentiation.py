"""Derivatives that do not come from a function's statements: from its annotation, or else by differences.

The numbers carry derivatives in several directions (see numbers.h). A rule here takes the last direction off them,
works with one direction fewer, and puts the tangent that it has found back on.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from pyfmi_ctl.export.functions.writer import Code, Fields, Value, leaves, mapped
from pyfmi_ctl.modelica.places import ModelError
from pyfmi_ctl.modelica.types.functions import Derivative, Function, function_of
from pyfmi_ctl.modelica.types.typed import REAL, Type, type_of
from pyfmi_ctl.modelica.types.walking import has_kind, iterates, reached_from

if TYPE_CHECKING:
    from pyfmi_ctl.export.functions.bodies import Body


def has_rule(function: Function) -> bool:
    """The derivative of an iteration's steps need not be that of its result, so there an annotation is better."""
    if function.is_impure or not any(_has_reals(type_of(output)) for output in function.outputs):
        return False
    return bool(function.external or (iterates(function) and function.derivatives()))


def takes_one_direction(function: Function) -> bool:
    """Whether its first derivatives come one at a time, as all rules here give them."""
    return any(one.differentiated_by or has_rule(one) for one in reached_from(function))


def write_rule(c: Body) -> None:
    function = c.function
    if not has_rule(function):
        return
    c.add("#if ORDER")
    for derivative in function.derivatives():
        if _fits(c, derivative):
            _by_annotation(c, derivative)
    if function.external:
        _by_differences(c)
    c.add("#endif")


def declared_partial(function: Function) -> tuple[Function, tuple[str, ...]]:
    """For ``function f = der(g, x, y)``, g and the names."""
    cls, by = function.cls, function.cls.steps[0][1].differentiated_by
    if not (cls.same_as and by):
        raise function.place.unsupported(f"the modified derivative {function.name} in a function that runs in the FMU")
    if not set(by) <= {formal.name for formal in function.inputs if type_of(formal) == REAL}:
        raise function.place.error(f"{function.name} can be a derivative only by inputs that are scalar and Real.")
    return function_of(cls.same_as), by


def own_order(function: Function, callers: tuple[Function, ...] = ()) -> int:
    """The order of the derivatives that its plain value takes, since it calls functions that are declared as such."""
    order = 0
    for one in (one for one in reached_from(function) if one.differentiated_by and one not in callers):
        base, by = declared_partial(one)
        order = max(order, len(by) + own_order(base, (*callers, one)))
    return order


def write_partial(c: Body) -> None:
    """It puts a direction on for each name, and takes them off the results again."""
    (base, by), place = declared_partial(c.function), c.function.place
    arguments = dict(zip((formal.name for formal in c.function.inputs), c.inputs, strict=True))
    c.add(f"if (m->order + {len(by)} > ORDER)")
    c.fail(place.error(f"{c.function.name} takes too many derivatives here"))
    c.add("#if ORDER")
    for name in by:
        arguments[name] = _each(c, "with_tangent(m, {0}, REAL(1))", arguments[name])
        c.add("m->order++;")
    results = c.invoke(base, list(arguments.values()), place)
    for _ in by:
        c.add("m->order--;")
        results = [_each(c, "tangent_of(m, {0})", result) for result in results]
    for result, value in zip(c.results, results, strict=True):
        c.set(result, value)
    c.add("#endif")


def _has_reals(of: Type) -> bool:
    return has_kind(of, "Real")


def _fits(c: Body, derivative: Derivative) -> bool:
    try:
        count = len(c.function.inputs) + len(_moving(c, derivative))
        outputs = sum(_has_reals(type_of(output)) for output in c.function.outputs)
        return (len(derivative.function.inputs), len(derivative.function.outputs)) == (count, outputs)
    except ModelError:
        return False


def _moving(c: Body, derivative: Derivative) -> list[int]:
    """The inputs whose derivatives the annotation's function takes."""
    left_out = derivative.zero | derivative.ignored
    return [at for at, x in enumerate(c.function.inputs) if _has_reals(type_of(x)) and x.name not in left_out]


def _each(c: Body, form: str, *values: Value) -> Value:
    """A form of C, applied to whatever can carry derivatives."""

    def one(*leaves_: Code) -> Code:
        if leaves_[0].type not in ("real", "Array"):
            return leaves_[0]
        found = c.elementwise(lambda *x: Code(form.format(*(y.real for y in x)), "real"), c.function.place, *leaves_)
        return c.simple(found)

    return mapped(one, *values)


def _visit(c: Body, value: Value, line: Callable[[str], str]) -> None:
    for leaf in leaves(value):
        if leaf.type == "real":
            c.add(line(leaf.text))
        elif leaf.rank:
            with c.counting(f"count_of({leaf.text})") as at:
                c.add(line(f"{leaf.text}.data[{at}]"))


def _finish(c: Body, bases: list[Value], tangents: list[Value]) -> None:
    rest = iter(tangents)
    for result, output, base in zip(c.results, c.function.outputs, bases, strict=True):
        c.set(result, base)
        if _has_reals(type_of(output)):
            c.set(result, _each(c, "with_tangent(m, {0}, {1})", base, next(rest)))
    c.add("m->order++;")
    c.add("return;")


def _by_annotation(c: Body, derivative: Derivative) -> None:
    applies = c.keep(Code("m->order > 0", "double"))
    for formal, value in zip(c.function.inputs, c.inputs, strict=True):
        if formal.name in derivative.zero:
            _visit(c, value, lambda x: f"if (!is_constant({x})) {applies.text} = 0;")
    with c.block(f"if ({applies.text} != 0)"):
        c.add("m->order--;")
        bases = [_each(c, "base_of(m, {0})", value) for value in c.inputs]
        tangents = [_each(c, "tangent_of(m, {0})", c.inputs[at]) for at in _moving(c, derivative)]
        place = c.function.place
        _finish(c, c.invoke(c.function, bases, place), c.invoke(derivative.function, bases + tangents, place))


def _by_differences(c: Body) -> None:
    function, place = c.function, c.function.place
    with c.block("if (m->order > 0)"):
        c.add("m->order--;")
        step = c.keep(Code("1", "double")).text
        _visit(
            c,
            Fields(dict(zip(map(str, range(len(c.inputs))), c.inputs, strict=True))),
            lambda x: f"{step} = difference_step(m, {x}, {step});",
        )

        def moved(by: str) -> list[Value]:
            form = f"r_add(base_of(m, {{0}}), r_mul(REAL({by}), tangent_of(m, {{0}})))"
            return c.invoke(function, [_each(c, form, value) for value in c.inputs], place)

        ahead, behind = moved(step), moved(f"-{step}")
        tangents = [
            _each(c, f"r_div(r_sub({{0}}, {{1}}), REAL(2 * {step}))", one, other)
            for output, one, other in zip(function.outputs, ahead, behind, strict=True)
            if _has_reals(type_of(output))
        ]
        _finish(c, moved("0"), tangents)
