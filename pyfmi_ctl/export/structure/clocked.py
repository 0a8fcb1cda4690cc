"""Constraints between the states of a clocked partition, as an inverse plant model has them."""

from __future__ import annotations

from dataclasses import replace

from pyfmi_ctl.export.structure.aliases import Aliases
from pyfmi_ctl.export.structure.index import reduce_index
from pyfmi_ctl.export.structure.outlines import Outlines
from pyfmi_ctl.export.structure.parameters import Parameters
from pyfmi_ctl.modelica.clocks.discretisation import System
from pyfmi_ctl.modelica.clocks.operators import together
from pyfmi_ctl.modelica.clocks.solving import matched
from pyfmi_ctl.modelica.flat import FlatModel, Role
from pyfmi_ctl.modelica.terms import Opaque, Rewriter, Term, postorder, symbols_of


def resolve_constraints(system: System, model: FlatModel) -> None:
    """A solver method needs the state-space form, so the index is reduced first. The states are chosen once."""
    others = [variable for variable in system.unknowns if not variable.derivative]
    if not len(system.equations) == len(others) > len(matched(system.equations, others)):
        return
    for equation in system.equations:
        for item in postorder(equation.residual):
            if isinstance(item, Term) and isinstance(item.operation, Opaque):
                raise equation.place.unsupported("calls in a clocked partition that has constraints between its states")

    part = FlatModel(model.name, "", system.place, {}, variables=list(system.unknowns))
    hints = Aliases(part).hints
    # As a discrete variable an input would have the derivative 0. With a symbol for it, its use shows.
    inputs = {one: replace(one, role=Role.INPUT, discrete=False) for one in system.inputs if one.type == "Real"}
    rates = {one: replace(one, role=Role.INPUT) for one in inputs.values()}
    part.rates = [*rates.items(), *((rate, rate) for rate in rates.values())]
    part.equations = [equation.changed(Rewriter(inputs)) for equation in system.equations]
    reduce_index(part, hints, Parameters(model).default, Outlines())
    needed = set(symbols_of(together(equation.residual for equation in part.equations)))
    for rate in (rate for rate in rates.values() if rate in needed):
        raise rate.place.error("the equations on this clock need the derivative of this value, which has none.")
    back = Rewriter({symbol: one for one, symbol in inputs.items()})
    system.equations = [equation.changed(back) for equation in part.equations]
    model.variables += part.variables[len(system.unknowns) :]
    system.unknowns = part.variables
