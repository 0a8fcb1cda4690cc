"""The operators of clocks as they stand in a flat model, and the parameters that decide how clocks are related."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyfmi_ctl.modelica.evaluation.signatures import Output
from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.flat import FlatModel, Operator, Scalar
from pyfmi_ctl.modelica.flattening import finishing
from pyfmi_ctl.modelica.terms import Expr, Term, postorder
from pyfmi_ctl.modelica.types.builtins import CLOCKED
from pyfmi_ctl.modelica.types.typed import type_of

SAMPLE = "sampleOnClock"
CONVERSIONS = frozenset(("subSample", "superSample", "shiftSample", "backSample", "noClock"))
OPERATORS = CLOCKED | {SAMPLE}


def name_of(expr: object) -> str:
    """That of the operator at the top of an expression, or nothing."""
    return expr.operation.name if isinstance(expr, Term) and isinstance(expr.operation, Operator) else ""


def operator_of(term: Term) -> Operator:
    assert isinstance(term.operation, Operator)
    return term.operation


def is_clock(expr: Any) -> bool:
    if isinstance(expr, Term) and (name_of(expr) in CONVERSIONS or expr.operation in ("if", "sub")):
        return is_clock(expr.operands[expr.operation == "if"])
    return name_of(expr) == "Clock" or (isinstance(expr, Scalar) and expr.type == "Clock")


def is_condition(expr: Any) -> bool:
    """Whether the first argument of Clock() makes it an event clock. An interval that changes is a variable."""
    if not isinstance(expr, Term):
        return isinstance(expr, bool) or (isinstance(expr, Scalar) and expr.type == "Boolean")
    if expr.operation in ("if", "held"):
        return is_condition(expr.operands[2])
    if isinstance(expr.operation, str):
        return expr.operation in ("lt", "le", "eq", "ne", "and", "or", "not")
    if name_of(expr) in ("hold", "delay"):
        return is_condition(expr.operands[0])
    return (
        isinstance(expr.operation, Output) and type_of(expr.operation.signature.function.outputs[0]).kind == "Boolean"
    )


def together(expressions: Iterable[Any]) -> Term:
    """One root, so that what the expressions share is walked once."""
    return Term("all", tuple(expressions))


def expressions_of(model: FlatModel) -> Term:
    roots: list[Any] = [x for e in (*model.equations, *model.initial_equations) for x in (e.residual, e.clock)]
    roots += (part for one in model.assertions for part in (one.violated, *one.message))
    roots += (part for site in model.calls for part in (site.call, site.guard))
    return together([*roots, *(value for value, _ in model.resets.values())])


def has_clocks(variables: Variables) -> bool:
    model = variables.model
    return any(variable.type == "Clock" for variable in model.variables) or (
        not OPERATORS.isdisjoint(variables.operators)
        and any(name_of(item) in OPERATORS for item in postorder(expressions_of(model)))
    )


def fix_structure(variables: Variables) -> None:
    """The parameters that choose between clocks, and the factors between clocks, become structural."""
    constants = variables.constants
    for choices in (True, False):  # a factor in a branch that is not taken need not have a value
        relating: set[Expr] = set()
        for item in postorder(expressions_of(variables.model)):
            name = name_of(item)
            if name in CONVERSIONS or is_clock(item):
                relating.add(item)
            if not isinstance(item, Term):
                continue
            if any(isinstance(operand, Term | Scalar) and operand in relating for operand in item.operands):
                relating.add(item)
            if choices and item.operation == "if" and item in relating:
                constants.fixed_if_possible(item.operands[0])
            elif not choices and (name in CONVERSIONS or (name == "Clock" and is_clock(next(iter(item.operands), 0)))):
                for operand in item.operands[1:]:
                    constants.fixed(operand, operator_of(item).place, f"this argument of {name}()")
        finishing.substitute_constants(variables)
