"""From the cells of a file or a DataFrame to one checked table for each input."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pyfmi_ctl.errors import ModelWarning, UsageError
from pyfmi_ctl.input_files.columns import Column
from pyfmi_ctl.input_files.headers import CALENDAR_NAMES, Layout
from pyfmi_ctl.input_files.measurements import measured_tables
from pyfmi_ctl.input_files.numbers import NumberReader
from pyfmi_ctl.input_files.times import read_times
from pyfmi_ctl.input_files.timestamps import is_clock_time
from pyfmi_ctl.input_files.values import element_columns, input_values
from pyfmi_ctl.signals import Table


def input_tables(layout: Layout, columns: Mapping[int, Column], numbers: NumberReader, where: str) -> dict[str, Table]:
    """`columns` holds the layout's used columns by place. `where` names the row that states their units."""
    columns = _without_empty_rows(layout, columns)
    time, unused = columns[layout.time], dict(layout.unused)
    if layout.date is not None and is_clock_time(str(time.cells[0])):
        date = columns[layout.date]
        stamps = [f"{day} {clock}".strip() for day, clock in zip(date.cells, time.cells, strict=True)]
        time = replace(time, cells=stamps, unit=date.unit)
        del unused[layout.date]
    times = read_times(time, numbers, layout.headers[layout.time].time_name in CALENDAR_NAMES, where)

    tables: dict[str, Table] = {}
    for place, elements in layout.inputs.items():
        if layout.is_measured(place):
            tables |= measured_tables(columns[place], elements, times, numbers, where)
            continue
        for column, variable in element_columns(columns[place], elements):
            filled, values = input_values(column, variable, numbers, where)
            if not len(filled):
                raise UsageError(f"{where}: the {column.label} has no values. Fill it or remove it.")
            table = Table(times[filled], values, variable.type == "Real" and variable.variability == "continuous")
            _check_steps(table, column, filled)
            tables[variable.name] = table
    for place, hint in unused.items():
        message = f"{time.source}: the column {layout.headers[place].text!r} is not used. {hint}"
        warnings.warn(message, ModelWarning, stacklevel=5)
    return tables


def _without_empty_rows(layout: Layout, columns: Mapping[int, Column]) -> Mapping[int, Column]:
    time = columns[layout.time]
    timed = _filled(time)
    if not timed.all():
        for place in layout.inputs:
            columns[place].refuse(_filled(columns[place]) & ~timed, "has no time.")
        kept = np.flatnonzero(timed).tolist()
        rows = [time.rows[index] for index in kept]
        columns = {place: _select(column, kept, rows) for place, column in columns.items()}
    if not timed.any():
        raise UsageError(f"{time.source} has a header but no rows of values.")
    return columns


def _filled(column: Column) -> NDArray[np.bool_]:
    cells = column.cells
    return ~np.isnan(cells) if isinstance(cells, np.ndarray) else np.fromiter(map(bool, map(str.strip, cells)), bool)


def _select(column: Column, kept: list[int], rows: Sequence[int]) -> Column:
    cells = column.cells
    return replace(column, cells=cells[kept] if isinstance(cells, np.ndarray) else [cells[i] for i in kept], rows=rows)


def _check_steps(table: Table, column: Column, indices: NDArray[np.intp]) -> None:
    """A step has a first and a last value. Another between them would be lost."""
    inner = np.flatnonzero(table.times[:-2] == table.times[2:]) + 1
    first = np.searchsorted(table.times, table.times[inner], side="left")
    last = np.searchsorted(table.times, table.times[inner], side="right") - 1
    lost = inner[(table.values[inner] != table.values[first]) & (table.values[inner] != table.values[last])]
    if len(lost):
        index = int(indices[lost[0]])
        cause = "is one of three or more values at one time, and a step has only two. Write the times with more digits."
        raise column.error(index, f"{column.shown(index)} {cause}")
