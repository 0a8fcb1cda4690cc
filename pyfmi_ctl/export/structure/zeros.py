"""Storage that is always zero, such as a transistor's capacitances when they are switched off, makes no state."""

from __future__ import annotations

from pyfmi_ctl.modelica.derivatives import ask_for_derivative
from pyfmi_ctl.modelica.flat import FlatModel, Role, Scalar
from pyfmi_ctl.modelica.terms import Expr, Rewriter, Term, symbols_of

_DEEPEST = 50  # how far a chain of definitions is followed


def drop_idle_derivatives(model: FlatModel) -> None:
    """Take out each derivative that is multiplied by a variable whose equation makes it 0."""
    zeros = _Zeros(model)
    idle: set[Scalar] = set()
    for at, equation in enumerate(model.equations):
        factors: dict[Scalar, Expr] = {}
        for term in _products_with_derivatives(equation.residual):
            factors |= {v: 0 for v in symbols_of(term) if v.role is Role.ALGEBRAIC and zeros.has(v)}
        if factors:
            model.equations[at] = equation.changed(Rewriter(factors))
            idle.update(v for v in symbols_of(equation.residual) if v.role is Role.DERIVATIVE)
    if not idle:
        return
    needed = {v for equation in model.equations for v in symbols_of(equation.residual)}
    mentioned: set[Scalar] = set()

    def note(expr: Expr) -> Expr:
        mentioned.update(symbols_of(expr))
        return expr

    model.rewrite(note)
    dropped = set()
    for state in model.with_role(Role.STATE):
        derivative = state.derivative
        if derivative is None or derivative not in idle or derivative in needed or derivative.derivative:
            continue
        if derivative in mentioned:
            ask_for_derivative(state, model)
        else:
            dropped.add(derivative)
            state.role, state.derivative = Role.ALGEBRAIC, None
    model.variables[:] = [variable for variable in model.variables if variable not in dropped]


def _products_with_derivatives(root: Expr) -> list[Term]:
    products, derivative = [], Role.DERIVATIVE
    seen = set(queue := [root] if isinstance(root, Term) else [])
    for term in queue:
        for operand in term.operands:
            if isinstance(operand, Term):
                if operand not in seen:
                    seen.add(operand)
                    queue.append(operand)
            elif term.operation == "mul" and isinstance(operand, Scalar) and operand.role is derivative:
                products.append(term)
    return products


class _Zeros:
    def __init__(self, model: FlatModel) -> None:
        self._values: dict[Scalar, Expr] = {}
        self._known: dict[Expr, bool] = {}
        for residual in (equation.residual for equation in model.equations):
            sides = residual.operands if isinstance(residual, Term) and residual.operation == "sub" else (residual, 0)
            if isinstance(sides[0], Scalar):
                self._values.setdefault(sides[0], sides[1])

    def has(self, expr: Expr, depth: int = 0) -> bool:
        if not isinstance(expr, Term | Scalar):
            return expr == 0
        if expr not in self._known and depth < _DEEPEST:
            self._known[expr] = False  # for a definition that leads back to itself
            self._known[expr] = self._follows(expr, depth + 1)
        return self._known.get(expr, False)

    def _follows(self, expr: Term | Scalar, depth: int) -> bool:
        if isinstance(expr, Scalar):
            return expr in self._values and self.has(self._values[expr], depth)
        operands = (self.has(operand, depth) for operand in expr.operands[expr.operation == "if" :])
        if expr.operation in ("add", "sub", "neg", "if"):
            return all(operands)
        return any(operands) if expr.operation == "mul" else expr.operation == "div" and next(operands)
