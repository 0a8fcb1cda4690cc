"""Which equation gives which discrete variable."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable
from dataclasses import replace

from pyfmi_ctl.modelica.flat import Assertion, Equality, Equation, FlatModel, Role, Scalar
from pyfmi_ctl.modelica.terms import Expr, Term, apply, breadth_first, symbols_of


def equations_from(equalities: Iterable[Equality], model: FlatModel) -> list[Equation]:
    """A discrete variable that stands alone on one side is defined there. Others are solved for as Real ones are."""
    equations: list[Equation] = []
    defined = {equation.defines: equation.place for equation in model.equations if equation.defines}
    either_way: list[Equality] = []

    def define(one: Equality) -> None:
        variable = one.left
        assert isinstance(variable, Scalar)
        if variable in defined:
            raise one.place.error(f"{variable.name} is given both here and at {defined[variable]}.")
        defined[variable] = one.place
        equations.append(replace(one.equation(), defines=variable))

    for one in equalities:
        if (
            isinstance(one.left, Scalar)
            and one.left.discrete
            and one.left.pre
            and (one.right is one.left.pre or not isinstance(one.right, Scalar))
            and _keeps(one)
        ):
            define(one)
        elif one.is_real:
            equations.append(one.equation())
        else:
            either_way.append(_without_not(one))
    implicit = []
    for one, variable in _matched(either_way, set(defined)):
        if variable is None:
            implicit.append(one)
        else:
            define(one if one.left is variable else one.swapped())
    _solve_for_the_rest(implicit, defined, model)
    return equations + [one.equation() for one in implicit]


def _keeps(one: Equality) -> bool:
    """Whether it comes from a when-clause, and is not merely about a variable that one assigns."""
    assert isinstance(one.left, Scalar)
    return any(part is one.left.pre for part in breadth_first(one.right))


def _without_not(one: Equality) -> Equality:
    """``not b = x`` as ``b = not x``."""
    for turned in (one, one.swapped()) if not (_is_open(one.left) or _is_open(one.right)) else ():
        if isinstance(turned.left, Term) and turned.left.operation == "not" and _is_open(turned.left.operands[0]):
            return replace(turned, left=turned.left.operands[0], right=apply("not", turned.right))
    return one


def _matched(equalities: list[Equality], defined: set[Scalar]) -> Iterable[tuple[Equality, Expr | None]]:
    """Each with the side that it defines. One such as a = b, from a connection, leads away from a definition."""
    chosen: dict[Equality, Expr | None] = dict.fromkeys(equalities)
    links: dict[Expr, list[tuple[Equality, Expr]]] = defaultdict(list)
    known: list[Expr] = list(defined)
    taken: set[Expr] = set(defined)
    for one in equalities:
        sides = [side for side in (one.left, one.right) if _is_open(side)]
        if len(sides) == 2:
            links[one.left].append((one, one.right))
            links[one.right].append((one, one.left))
        elif sides and (sides[0] not in taken or not _has_other_unknown(one, sides[0])):
            chosen[one] = sides[0]
            known.append(sides[0])
            taken.add(sides[0])
    for variable in known:
        for one, other in links.get(variable, ()):
            if chosen[one] is None:
                chosen[one] = other
                known.append(other)
    return chosen.items()


def _has_other_unknown(one: Equality, side: Expr) -> bool:
    others = symbols_of(one.right if one.left is side else one.left)
    return getattr(side, "type", "") == "Integer" and any(_is_open(x) and x.type == "Integer" for x in others)


def _solve_for_the_rest(implicit: list[Equality], defined: Container[Scalar], model: FlatModel) -> None:
    """An Integer may follow from an equation such as 2*n = m, if that leaves it whole."""
    undefined = [variable for variable in model.variables if _is_open(variable) and variable not in defined]
    residuals = [one.residual for one in implicit]
    mentioned = {symbol for residual in residuals for symbol in symbols_of(residual)} if undefined else set()
    for variable in undefined:
        if variable.type == "Clock":  # it may be inferred
            continue
        if variable.type != "Integer" or variable not in mentioned:
            raise variable.place.error(f"no equation gives {variable.name}. It needs one with it alone on one side.")
        broken = apply("ne", variable, apply("floor", variable))
        model.assertions.append(
            Assertion(broken, (f"The Integer {variable.name} would be ", variable, ""), variable.place)
        )


def _is_open(side: Expr) -> bool:
    return isinstance(side, Scalar) and side.role is Role.ALGEBRAIC and side.type != "Real"
