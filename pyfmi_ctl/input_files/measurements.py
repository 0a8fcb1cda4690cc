"""Columns of measurements. Unlike an input, one may have bad cells, no values at all, or several at one time."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pyfmi_ctl.errors import ModelWarning
from pyfmi_ctl.input_files.columns import Column
from pyfmi_ctl.input_files.headers import MEASURED
from pyfmi_ctl.input_files.numbers import NumberReader
from pyfmi_ctl.input_files.values import element_columns, input_values
from pyfmi_ctl.signals import Array, Table
from pyfmi_ctl.variables import Variable

_SIGNS_AND_MARKS = "+-\N{MINUS SIGN}.,\N{FULLWIDTH PLUS SIGN}\N{FULLWIDTH HYPHEN-MINUS}\N{FULLWIDTH FULL STOP} "


def with_measured(variables: Mapping[str, Variable], measured: Collection[str]) -> dict[str, Variable]:
    """The variables to give a reader, so that it reads the columns of the `measured` ones besides the inputs."""
    return {name: replace(one, causality=MEASURED) if name in measured else one for name, one in variables.items()}


def measured_tables(
    column: Column, elements: Sequence[Variable], times: Array, numbers: NumberReader, where: str
) -> dict[str, Table]:
    """The good values of a column at their times, for each of its variables that has some."""
    tables = {}
    for own, variable in element_columns(_without_bad_cells(column), elements):
        filled, values = input_values(own, variable, numbers, where)
        if len(filled):
            tables[variable.name] = Table(times[filled], values)
    if not tables:
        warnings.warn(
            f"{column.source}: the {column.label} has no values, and is not used.", ModelWarning, stacklevel=6
        )
    return tables


def _without_bad_cells(column: Column) -> Column:
    """Bad is what does not even start as a number. A mistyped number stays, to be refused."""
    cells: list[str] | Array = column.cells.copy()
    if isinstance(cells, np.ndarray):
        bad = np.flatnonzero(np.isinf(cells)).tolist()
        cells[bad] = np.nan
    else:
        bad = [index for index, cell in enumerate(cells) if cell and not cell.lstrip(_SIGNS_AND_MARKS)[:1].isdigit()]
        for index in bad:
            cells[index] = ""
    if bad:
        others = (
            f", and so are {len(bad) - 1} more such cells" if len(bad) > 2 else ", and so is one more" * (len(bad) > 1)
        )
        cause = f"{column.shown(bad[0])} is no number and is left out{others}."
        warnings.warn(str(column.error(bad[0], cause)), ModelWarning, stacklevel=7)
    return replace(column, cells=cells)
