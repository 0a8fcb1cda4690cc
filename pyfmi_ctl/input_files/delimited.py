"""Input tables from a CSV or TSV file."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path

from pyfmi_ctl.errors import ModelWarning, UsageError
from pyfmi_ctl.input_files.body import body_columns, body_rows
from pyfmi_ctl.input_files.columns import Column
from pyfmi_ctl.input_files.decoding import read_lines
from pyfmi_ctl.input_files.header_row import find_header
from pyfmi_ctl.input_files.headers import HeaderMatcher, Layout, unit_in_cell
from pyfmi_ctl.input_files.numbers import NumberReader
from pyfmi_ctl.input_files.records import starts_with_number
from pyfmi_ctl.input_files.tables import input_tables
from pyfmi_ctl.input_files.unit_labels import modelica_spelling
from pyfmi_ctl.signals import Table
from pyfmi_ctl.variables import Variable

# Of the columns that no input uses, only this many rows are kept, as a clue to the decimal mark.
_SAMPLE_ROWS = 1000


def read_input_file(path: str | os.PathLike[str], variables: Mapping[str, Variable]) -> dict[str, Table]:
    """Read a text table of input values over time.

    Parameters
    ----------
    path : str or path
        A CSV or TSV file with a time column and a column for each input that it sets.
    variables : mapping of str to Variable
        All of the plant's variables.

    Returns
    -------
    dict of str to Table
        For each input with a column, its values in its own unit over seconds.

    Raises
    ------
    UsageError
        If the file is unreadable or ambiguous, or holds a value that its input cannot take.

    Warns
    -----
    ModelWarning
        For each column that names neither a variable of the plant nor a set point.
    """
    source = str(Path(path))
    lines = read_lines(Path(path), variables)
    matcher = HeaderMatcher(variables)
    header = find_header(lines, matcher, source)
    where = f"{source}, row {header.row}"
    layout = matcher.layout(header.headers, where)

    body = body_rows(lines, range(header.last_row, len(lines)), header, layout.time, source)
    head = list(islice(((row, cells) for row, cells in body if "".join(cells).strip()), _SAMPLE_ROWS))
    unnamed = [place for place, column in enumerate(layout.headers) if not column.text]
    rows, texts = body_columns(lines, header, layout.time, layout.used + unnamed, source)

    units = {place: layout.headers[place].unit for place in layout.used}
    if head and _is_unit_row(head[0][1], layout):
        row, cells = head.pop(0)
        where = f"{source}, row {row}"
        units = {place: _stated_unit(unit, cells[place], where) for place, unit in units.items()}
        index = rows.index(row)
        del rows[index]
        for cells in texts.values():
            del cells[index]

    samples = [texts.get(place) or [cells[place].strip() for _, cells in head] for place in range(len(layout.headers))]
    numbers = NumberReader(samples, point_is_usual=header.separator == ",")
    columns = {place: Column(source, layout.headers[place].text, texts[place], rows, units[place]) for place in units}
    tables = input_tables(layout, columns, numbers, where)
    for place in unnamed:
        if any(texts[place]):
            warnings.warn(f"{source}: column {place + 1} has no name and is not used.", ModelWarning, stacklevel=2)
    return tables


def _is_unit_row(cells: Sequence[str], layout: Layout) -> bool:
    time = cells[layout.time].strip()
    if any(character.isdigit() for character in time):
        return False
    numeric = [cells[place].strip() for place in layout.inputs if starts_with_number(cells[place])]
    return all(cell.startswith("1/") or (cell == "1" and time) for cell in numeric)


def _stated_unit(in_header: str, cell: str, where: str) -> str:
    unit = unit_in_cell(cell)
    if in_header and unit and modelica_spelling(in_header) != modelica_spelling(unit):
        raise UsageError(f"{where}: the unit {unit!r} contradicts {in_header!r} in the header above it.")
    return unit or in_header
