"""The last step of flattening: what has become structural on the way is put into the equations."""

from __future__ import annotations

from contextlib import suppress

from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.flat import Assertion, CallSite, FlatModel, Role, Scalar
from pyfmi_ctl.modelica.flattening.components import Declared
from pyfmi_ctl.modelica.instantiation.tree import Element, breach
from pyfmi_ctl.modelica.places import LimitError, ModelError
from pyfmi_ctl.modelica.terms import Rewriter, Term, is_known, is_number, symbols_of


def finish(variables: Variables, declared: Declared) -> None:
    model = variables.model
    valueless: set[Scalar] = set()
    for element, scalars in declared.elements.items():
        if scalars and scalars[0].role in (Role.CONSTANT, Role.PARAMETER):
            valueless.update(_settle(element, scalars, variables))
        elif element.all_prefixes & {"discrete", "input"} == {"discrete"} and any(s.continuous for s in scalars):
            breach(element.place, f"{element.path} is declared discrete, but no when-clause assigns it.")
    for variable in model.with_role(Role.INPUT):
        # FMI gives an input a number to start from, which no parameter can move.
        for value in (variable.binding, variable.start):
            variables.constants.fixed_if_possible(value)
    model.variables = [variable for variable in model.variables if variable not in valueless]
    collect_effects(variables)
    substitute_constants(variables)


def _settle(element: Element, scalars: list[Scalar], variables: Variables) -> list[Scalar]:
    """Check a parameter, and evaluate a constant. Gives the constants that have no value, which nothing has read."""
    is_constant = "constant" in element.all_prefixes
    bindings = Term("all", tuple([scalar.binding or 0 for scalar in scalars]))
    for scalar in scalars if is_constant or not variables.constants.is_parametric(bindings) else ():
        if not is_known(scalar.binding):
            for symbol in symbols_of(scalar.binding or 0):
                if symbol.role not in (Role.PARAMETER, Role.CONSTANT):
                    raise scalar.place.error(
                        f"the {_kind(element)} {scalar.name} depends on the variable {symbol.name}."
                    )
                if is_constant and (symbol.role is Role.PARAMETER or symbol.structural):
                    breach(scalar.place, f"the constant {scalar.name} depends on the parameter {symbol.name}.")
    try:
        variables.value(element)
    except LimitError:
        raise
    except ModelError as error:
        if any(scalar.binding is not None for scalar in scalars):
            raise
        breach(element.place, error.cause)
        return scalars
    if all(scalar.final and is_number(scalar.binding) for scalar in scalars):  # nothing can ever change it
        variables.constants.fixed_if_possible(variables.scalars(element))
    return []


def _kind(element: Element) -> str:
    return "constant" if "constant" in element.all_prefixes else "parameter"


def collect_effects(variables: Variables) -> None:
    model, effects = variables.model, dict.fromkeys(variables.effects)
    model.assertions += (effect for effect in effects if isinstance(effect, Assertion))
    model.calls += (effect for effect in effects if isinstance(effect, CallSite))
    variables.effects.clear()


def fix_whole_arrays(variables: Variables) -> None:
    """A modifier sets a whole array, so one structural element makes the others so too."""
    done: set[Element] = set()
    while more := dict.fromkeys(x for s in variables.constants.values if (x := variables.element_of[s]) not in done):
        done.update(more)
        for element in (element for element in more if element.dimensions):
            with suppress(ModelError):
                variables.constants.fixed_if_possible(variables.scalars(element))


def substitute_constants(variables: Variables) -> None:
    fix_whole_arrays(variables)
    rewrite(variables.model, Rewriter(variables.constants.values))


def rewrite(model: FlatModel, change: Rewriter) -> None:
    """What can no longer happen is dropped first, since it need not even be possible."""
    model.calls = [site for site in model.calls if change(site.guard) is not False]
    model.assertions = [one for one in model.assertions if change(one.violated) is not False]
    model.rewrite(change)
    model.rewrite_attributes(change)
