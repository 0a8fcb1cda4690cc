"""The order in which the runtime eliminates the unknowns of a sparse system."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from pyfmi_ctl.export.structure.matching import Pair
from pyfmi_ctl.modelica.flat import Role


def least_fill_order(pairs: Sequence[Pair], states_with_derivatives: bool = False) -> list[Pair]:
    """An order of elimination that keeps the factors sparse: approximate minimum degree."""
    column = {unknown: index for index, (_, unknown) in enumerate(pairs)}
    rows, columns = [], []
    for index, (row, _) in enumerate(pairs):
        for variable in (row.arguments[i] for i in row.shape.differentiable):
            entry = variable.derivative if states_with_derivatives and variable.role is Role.STATE else variable
            if entry in column:
                rows.append(index)
                columns.append(column[entry])
    pattern = ca.Sparsity.triplet(len(pairs), len(pairs), rows + columns, columns + rows)
    return [pairs[index] for index in pattern.amd()] if pairs else []
