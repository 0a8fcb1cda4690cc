"""delay(), as a look-up in a history that the runtime keeps (section 3.7.4.1 of the specification)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.flat import Assertion, Delay, Equation, Role, Scalar
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.terms import Expr, Opaque, Term, apply, substitute, symbols_of

PIECE = -1  # in place of an order: which piece between two jumps a time lies in, as its number plus a half


@dataclass(frozen=True, slots=True)
class Past(Opaque):
    """A derivative of a delayed signal. The operands are a time, and the number of the piece to take it from."""

    number: int
    order: int = 0

    def is_smooth_in(self, operand: int) -> bool:
        return operand == 0 and self.order != PIECE

    def partial(self, operand: int) -> Past:
        return Past(self.number, self.order + 1)


def delayed(operands: tuple[Any, ...], place: Place, variables: Variables) -> Expr:
    model, (signal, time, longest) = variables.model, (*operands[:2], operands[-1])
    if variables.constants.is_parametric(signal) or (
        _default(longest) == 0 == variables.constants.fixed_if_possible(longest)
    ):
        return signal  # type: ignore[no-any-return]
    number, taken = len(model.delays), {variable.name.partition(".")[0] for variable in model.variables}
    stem = next(name for count in range(number + 1, len(taken) + number + 2) if (name := f"delay{count}") not in taken)

    def variable(name: str, value: Expr) -> Scalar:
        description = f"Of delay() at {place.file.name}:{place.line}{f', in {place.component}' * bool(place.component)}"
        model.variables.append(made := Scalar(f"{stem}.{name}", Role.ALGEBRAIC, place, description=description))
        model.equations.append(Equation(apply("sub", made, value), place))
        return made

    given, then = variable("input", signal), apply("sub", model.time, time)
    piece = variables.events.switch("floor", (Term(Past(number, PIECE), (then, 0)),), place)
    result = variable("output", apply("if", model.initial, given, Term(Past(number), (then, piece))))
    model.delays.append(Delay(given, result, variable("time", time), variable("longest", longest)))
    message = ("This delay is zero. Set that in the model, or leave it out",)
    model.assertions.append(Assertion(apply("le", longest, 0), message, place))
    return result


def _default(expr: Any) -> Any:
    """While no parameter is changed."""
    values = {p: _default(p.start if p.binding is None else p.binding) for p in symbols_of(expr) if p.fixed}
    return substitute(expr, {parameter: value for parameter, value in values.items() if value is not None})
