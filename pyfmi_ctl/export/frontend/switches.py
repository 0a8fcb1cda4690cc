"""Relations and roundings that cause events: held between events, and evaluated afresh at each."""

from __future__ import annotations

from typing import Any

from pyfmi_ctl.export.model import FlatModel, Phase, Place, Role, Scalar, Switch
from pyfmi_ctl.export.terms import Expr, Term, apply, symbols_of

# An event comes just past the crossing, so that the relation has surely changed by then.
_RELATIVE_HYSTERESIS = 1e-12
_ABSOLUTE_HYSTERESIS = 1e-14


def add_switch(model: FlatModel, operation: str, operands: tuple[Expr, ...], place: Place) -> Expr:
    """The value of `operation` (lt, le, floor, ceil or trunc), with an event wherever it may jump."""
    live: Expr = apply(operation, *operands)
    if not any(variable.continuous for variable in symbols_of(live, opaque="held")):
        return live
    held = Scalar(f"switch {len(model.switches) + 1}", Role.HELD, place, generated=True)
    model.variables.append(held)
    others = [operand for operand in operands if operand is not model.time]
    if len(operands) == 2 and len(others) == 1 and all(v.role is Role.PARAMETER for v in symbols_of(others[0])):
        # At the instant itself, an event takes the value that holds from then on.
        from_then_on = apply("le" if operands[1] is model.time else "lt", *operands)
        live = apply("if", apply("eq", model.phase, Phase.INITIAL), live, from_then_on)
        model.switches.append(Switch(held, live, place, instant=others[0]))
    else:
        size = apply("add", apply("abs", operands[0]), apply("abs", operands[-1]))
        hysteresis = apply("add", apply("mul", _RELATIVE_HYSTERESIS, size), _ABSOLUTE_HYSTERESIS)
        margin = apply("add", _distance(operation, operands, held), hysteresis)
        model.switches.append(Switch(held, live, place, margin=margin))
    return Term("held", (model.phase, held, live))


def _distance(operation: str, operands: tuple[Expr, ...], held: Scalar) -> Any:
    """How far the operands are from where `held` stops being right."""
    if len(operands) == 2:
        gap = apply("sub", operands[1], operands[0])
        return apply("if", held, gap, apply("neg", gap))
    below = {"floor": 0, "ceil": 1, "trunc": apply("le", held, 0)}[operation]
    above = {"floor": 1, "ceil": 0, "trunc": apply("le", 0, held)}[operation]
    excess = apply("sub", operands[0], held)
    return apply("min", apply("add", excess, below), apply("sub", above, excess))
