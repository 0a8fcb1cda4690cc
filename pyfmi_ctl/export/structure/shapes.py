"""Shapes: expressions with their variables left open.

The hundred cells of a tube have one shape between them. It is differentiated and compiled once, so the work of an
export follows the length of the source, and hardly the size of its arrays.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import compress, count
from typing import Any, NamedTuple

import casadi as ca

from pyfmi_ctl.export.structure.outlines import NUMBER, VARIABLE, Form, Outlines
from pyfmi_ctl.modelica.flat import Equation, Role, Scalar
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.terms import Opaque, Subroutine, WithPartials

_UNARY = {
    **{name: name for name in ("neg", "not", "sqrt", "exp", "log", "floor", "ceil", "sign")},
    **{name: name for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")},
    "abs": "fabs",
}
_BINARY = {name: name for name in ("add", "sub", "mul", "div", "pow", "atan2", "lt", "le", "eq", "ne", "and", "or")}
_BINARY |= {"min": "fmin", "max": "fmax"}
# CasADi's operators take ten times as long, to find out the types of their operands.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(ca.SX.unary, getattr(ca, f"OP_{code.upper()}")) for name, code in _UNARY.items()},
    **{name: partial(ca.SX.binary, getattr(ca, f"OP_{code.upper()}")) for name, code in _BINARY.items()},
    "log10": ca.log10,
    "if": ca.if_else,
    "trunc": lambda x: ca.if_else(x < 0, ca.ceil(x), ca.floor(x)),
    "held": lambda is_live, held, live: ca.if_else(is_live, live, held),
}
_JUMPS = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN}
# These have finite derivatives at all finite operands.
_TAME = _JUMPS | {
    getattr(ca, f"OP_{name}")
    for name in ("INPUT", "OUTPUT", "CONST", "ADD", "SUB", "NEG", "MUL", "SQ", "TWICE", "FABS", "FMIN", "FMAX")
}
_TAME |= {ca.OP_NOT, ca.OP_AND, ca.OP_OR, ca.OP_IF_ELSE_ZERO}
_WIDE = 64  # arguments


class Call(NamedTuple):
    """A symbol that stands for a compiled function's output or a delayed value, of which CasADi knows nothing."""

    symbol: Any
    operation: Opaque
    operands: list[Any]


class Shape:
    """`value` in terms of the column `symbols`, and of `calls`, each of which may use those before it."""

    def __init__(self, symbols: Any, value: Any, calls: Sequence[Call] = ()) -> None:
        self.symbols = symbols
        self.value = value
        self.calls = list(calls)
        self.arity: int = symbols.numel()
        self._linear: dict[frozenset[int], bool] = {}
        self._coefficients: dict[int, frozenset[int]] = {}
        self.solves = cache(self._solves)

    @property
    def results(self) -> Any:
        """The column of the calls' symbols."""
        return ca.vertcat(ca.SX(0, 1), *(call.symbol for call in self.calls))

    @cached_property
    def _operands(self) -> list[Any]:
        lists = {id(call.operands): call.operands for call in self.calls}  # a call shares them with its derivatives
        return [operand for listed in lists.values() for operand in listed]

    @cached_property
    def _function(self) -> Any:
        return ca.Function("f", [self.symbols, self.results], [ca.densify(self.value)], {"live_variables": False})

    @cached_property
    def _operations(self) -> list[int]:
        return list(map(self._function.instruction_id, range(self._function.n_instructions())))

    @cached_property
    def partials(self) -> list[Any]:
        """Forward mode keeps a NaN in the inactive branch of an if-expression out of the result, and reverse mode does
        not. But its work grows with the square of the arity, as for the maximum of a long array."""
        return (
            self._partials_in_reverse()
            if self.arity > _WIDE and self._is_safe_in_reverse()
            else self._partials_forward()
        )

    def _is_safe_in_reverse(self) -> bool:
        if not self.calls and _TAME.issuperset(self._operations):
            return True
        whole = ca.Function("f", [self.symbols, self.results], [self.value, *self._operands])
        return ca.OP_IF_ELSE_ZERO not in map(whole.instruction_id, range(whole.n_instructions()))

    def _partials_in_reverse(self) -> list[Any]:
        known = ca.vertcat(self.symbols, self.results)
        adjoints = ca.gradient(self.value, known)
        for number, call in reversed(list(enumerate(self.calls))):
            if (adjoint := adjoints[self.arity + number]).is_zero():
                continue
            seeds = ca.SX.zeros(len(call.operands))
            for at in filter(call.operation.is_smooth_in, range(len(call.operands))):
                if not call.operands[at].is_constant():
                    self.calls.append(Call(ca.SX.sym("c"), call.operation.partial(at), call.operands))
                    seeds[at] = adjoint * self.calls[-1].symbol
            adjoints += ca.jtimes(ca.vertcat(*call.operands), known, seeds, True)
        return list(ca.vertsplit(ca.densify(adjoints[: self.arity])))

    def _partials_forward(self) -> list[Any]:
        known, seeds = self.symbols, ca.SX(ca.DM.eye(self.arity).full())
        for call in list(self.calls):
            tangents = ca.densify(ca.jtimes(ca.vertcat(*call.operands), known, seeds))
            seed = ca.SX.zeros(1, self.arity)
            for at in filter(call.operation.is_smooth_in, range(len(call.operands))):
                if not tangents[at, :].is_zero():
                    self.calls.append(Call(ca.SX.sym("c"), call.operation.partial(at), call.operands))
                    seed += self.calls[-1].symbol * tangents[at, :]
            known, seeds = ca.vertcat(known, call.symbol), ca.vertcat(seeds, seed)
        return list(ca.horzsplit(ca.densify(ca.jtimes(self.value, known, seeds))))

    @cached_property
    def differentiable(self) -> tuple[int, ...]:
        """The arguments that the value changes with, other than by jumps."""
        return tuple(i for i in range(self.arity) if not self.partials[i].is_zero())

    def _reads(self, values: Sequence[Any]) -> frozenset[int]:
        """The arguments that any of the values depends on, and after those, the calls."""
        depends = ca.which_depends(ca.vertcat(ca.SX(0), *values), ca.vertcat(self.symbols, self.results), 1, False)
        return frozenset(compress(count(), depends))

    def calls_needed(self, values: Sequence[Any]) -> list[int]:
        needed = {at - self.arity for at in self._reads(values)} if self.calls else set()
        for at in (at for at in reversed(range(len(self.calls))) if at in needed):
            needed.update(column - self.arity for column in self._reads(self.calls[at].operands))
        return sorted(at for at in needed if at >= 0)

    @cached_property
    def _passed(self) -> frozenset[int]:
        """The arguments that reach a call."""
        return frozenset(at for at in (self._reads(self._operands) if self._operands else ()) if at < self.arity)

    def coefficient_arguments(self, argument: int) -> frozenset[int]:
        """The arguments that the partial derivative by this one depends on."""
        if argument not in self._coefficients:
            reads = self._reads([self.partials[argument]])
            direct = frozenset(at for at in reads if at < self.arity)
            self._coefficients[argument] = direct if direct == reads else direct | self._passed
        return self._coefficients[argument]

    @cached_property
    def jumping(self) -> frozenset[int]:
        """The arguments that reach a relation, a rounding or a call."""
        function, operations = self._function, self._operations
        found, needed = set(self._passed), set[int]()
        for at, operation in reversed(list(enumerate(operations))) if _JUMPS.intersection(operations) else ():
            if operation in _JUMPS or (operation != ca.OP_OUTPUT and function.instruction_output(at)[0] in needed):
                inputs = function.instruction_input(at)
                if operation != ca.OP_INPUT:
                    needed.update(inputs)
                elif inputs[0] == 0:
                    found.add(inputs[1])
        return frozenset(found)

    def is_linear_in(self, arguments: Iterable[int]) -> bool:
        if (key := frozenset(arguments)) not in self._linear:
            self._linear[key] = self.jumping.isdisjoint(key) and not (
                key and ca.depends_on(ca.vertcat(*(self.partials[at] for at in key)), self.symbols[list(key)])
            )
        return self._linear[key]

    def _solves(self, argument: int) -> bool:
        """Whether it can be rearranged to give the argument."""
        return not self.partials[argument].is_zero() and self.is_linear_in([argument])

    def solved_for(self, argument: int) -> Any:
        return -ca.substitute(self.value, self.symbols[argument], ca.SX(0)) / self.partials[argument]


@dataclass(eq=False, slots=True)
class Row:
    """A shape with variables filled in: one scalar equation or expression."""

    shape: Shape
    arguments: tuple[Scalar, ...]
    equation: Equation

    @property
    def place(self) -> Place:
        return self.equation.place

    @property
    def generated(self) -> bool:
        return self.equation.generated

    @property
    def defines(self) -> Scalar | None:
        return self.equation.defines

    def solves(self, variable: Scalar) -> bool:
        """Whether the equation can be rearranged to give the variable."""
        return self.shape.solves(self.arguments.index(variable))


class Shapes:
    """The shapes of one model, and the constants that differ between rows of one shape."""

    def __init__(self) -> None:
        self.constants: dict[float, Scalar] = {}
        self.outlines = Outlines()
        self._shapes: dict[Any, Shape] = {}
        self._subroutines: dict[Subroutine, Any] = {}

    def rows(self, equations: Sequence[Equation]) -> list[Row]:
        outlines = [self.outlines.of(equation.residual) for equation in equations]
        by_form: dict[Form, list[tuple[float, ...]]] = defaultdict(list)
        for form, _, numbers in outlines:
            by_form[form].append(numbers)
        shapes = {form: self._shape_for(form, group) for form, group in by_form.items()}
        rows = []
        for equation, (form, arguments, numbers) in zip(equations, outlines, strict=True):
            shape, lifted = shapes[form]
            if lifted:
                arguments += tuple(self._constant(numbers[at], equation.place) for at in lifted)
            rows.append(Row(shape, arguments, equation))
        return rows

    def _shape_for(self, form: Form, numbers: Sequence[tuple[float, ...]]) -> tuple[Shape, list[int]]:
        """A number stays in the code where all rows agree on it. The others, which are listed, become arguments."""
        literals = tuple(column[0] if len(set(column)) == 1 else None for column in zip(*numbers, strict=True))
        if (form, literals) not in self._shapes:
            self._shapes[form, literals] = self._build(form.steps, literals)
        return self._shapes[form, literals], [at for at, literal in enumerate(literals) if literal is None]

    def _constant(self, value: float, place: Place) -> Scalar:
        if value not in self.constants:
            self.constants[value] = Scalar(f"{value:g}", Role.CONSTANT, place, generated=True, binding=value)
        return self.constants[value]

    def _build(self, code: Sequence[Any], literals: tuple[float | None, ...]) -> Shape:
        variables = code.count(VARIABLE)
        symbols = ca.SX.sym("a", variables + literals.count(None))
        arguments = ca.vertsplit(symbols)
        lifted = iter(arguments[variables:])
        numbers = [next(lifted) if literal is None else ca.SX(literal) for literal in literals]
        calls: list[Call] = []
        return Shape(symbols, self._run(code, arguments, numbers, calls), calls)

    def _run(self, code: Sequence[Any], arguments: Sequence[Any], numbers: Sequence[Any], calls: list[Call]) -> Any:
        values: list[Any] = []
        next_argument, next_number = iter(arguments), iter(numbers)
        for step in code:
            if step is VARIABLE or step is NUMBER:
                values.append(next(next_argument if step is VARIABLE else next_number))
            elif isinstance(step, float):
                values.append(ca.SX(step))
            elif isinstance(step[0], WithPartials):
                values.append(values[step[1]])
            elif isinstance(step[0], Opaque):
                calls.append(Call(ca.SX.sym("c"), step[0], [values[operand] for operand in step[1:]]))
                values.append(calls[-1].symbol)
            else:
                operation, *operands = step
                function = self._subroutine(operation) if isinstance(operation, Subroutine) else _OPERATIONS[operation]
                values.append(function(*(values[operand] for operand in operands)))
                if operation in ("sqrt", "pow") and isinstance(inner := code[operands[0]], tuple) and inner[0] == "max":
                    # Where sqrt(max(x, 0)) is clipped its slope is 0, but the chain rule would make it 0/0.
                    at_zero = function(ca.SX(0), *(values[operand] for operand in operands[1:]))
                    values[-1] = ca.if_else(values[operands[0]] == 0, at_zero, values[-1])
        return values[-1]

    def _subroutine(self, subroutine: Subroutine) -> Any:
        if subroutine not in self._subroutines:
            form, order, numbers = self.outlines.of(subroutine.body)
            symbols = {argument: ca.SX.sym("a") for argument in subroutine.arguments}
            body = self._run(form.steps, [symbols[argument] for argument in order], list(map(ca.SX, numbers)), [])
            self._subroutines[subroutine] = ca.Function("f", list(symbols.values()), [body])
        return self._subroutines[subroutine]
