"""Input tables from a pandas DataFrame."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyfmi_ctl.errors import UsageError
from pyfmi_ctl.input_files.columns import Column
from pyfmi_ctl.input_files.headers import Header, HeaderMatcher, time_place
from pyfmi_ctl.input_files.numbers import NumberReader
from pyfmi_ctl.input_files.tables import input_tables
from pyfmi_ctl.input_files.values import EXACT_IN_FLOAT
from pyfmi_ctl.signals import Array, Table
from pyfmi_ctl.variables import Variable

if TYPE_CHECKING:
    import pandas as pd

_SOURCE = "The DataFrame"


def read_input_frame(frame: pd.DataFrame, variables: Mapping[str, Variable]) -> dict[str, Table]:
    """Read a DataFrame of input values over time, with the column matching and checks of `read_input_file`.

    Parameters
    ----------
    frame : DataFrame
        Indexed by time (seconds, a TimedeltaIndex or a DatetimeIndex), or with a ``time`` column.
        A missing value is an empty cell. Messages count rows from 0, as ``iloc`` does.
    variables : mapping of str to Variable
        All of the plant's variables.

    Returns
    -------
    dict of str to Table
        For each input with a column, its values in its own unit over seconds.
    """
    matcher = HeaderMatcher(variables)
    headers = [matcher.header(str(label)) for label in frame.columns]
    series = [frame.iloc[:, place] for place in range(len(headers))]
    if index_header := _index_header(frame, headers, matcher):
        headers.append(index_header)
        series.append(frame.index.to_series())
    layout = matcher.layout(headers, _SOURCE)

    rows = range(len(frame))
    columns = {}
    strings = layout.places_of("String")
    for place in layout.used:
        header, values = headers[place], series[place]
        if place == layout.time and values.dtype.kind in "mM":
            columns[place] = Column(_SOURCE, header.text, _seconds(values), rows, "s")
        else:
            columns[place] = Column(_SOURCE, header.text, _cells(values, place in strings), rows, header.unit)
    clues = [columns[place].cells for place in layout.number_places if place in columns]
    texts = [cells for cells in clues if isinstance(cells, list)]
    return input_tables(layout, columns, NumberReader(texts, point_is_usual=True), _SOURCE)


def read_series(series: pd.Series[Any], name: str) -> Table:
    """Read a Series over time as a continuous signal. `name` says whose values they are, for messages."""
    return read_input_frame(series.to_frame(name), {name: Variable(name=name, causality="input")})[name]


def _index_header(frame: pd.DataFrame, headers: list[Header], matcher: HeaderMatcher) -> Header | None:
    """The header under which the index counts as a column, if it does."""
    import pandas as pd

    index = frame.index
    header = matcher.header("" if index.name is None else str(index.name))
    time = time_place(headers)
    if time is not None and headers[time].time_name == "time":
        return header if header.names_input or header.time_name == "date" else None
    if index.dtype.kind in "mM":
        return Header(header.text or "index", "time", time_name="time")
    if header.time_name == "time" or header.variables or (header.time_name and time is None):
        return header
    if time is not None:
        return None
    if index.name is None and isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1):
        raise UsageError(
            f"{_SOURCE} has no time column, and its index only counts the rows. "
            "Add a 'time' column, or name the index 'time' if it holds seconds."
        )
    return replace(header, text=header.text or "index", time_name="time")


def _seconds(values: pd.Series[Any]) -> Array:
    if values.dtype.kind == "M":
        values = values - values.min()  # the first row's, unless time runs backwards
    return np.asarray(values.to_numpy() / np.timedelta64(1, "s"), dtype=float)


def _cells(values: pd.Series[Any], is_string: bool) -> list[str] | Array:
    if values.dtype.kind in "biuf" and not is_string:
        numbers = np.array(values.to_numpy(dtype=float, na_value=np.nan))
        if values.dtype.kind == "f" or not (np.abs(numbers) >= EXACT_IN_FLOAT).any():
            return numbers
    texts = ["" if gap else _text(value) for value, gap in zip(values.tolist(), values.isna().tolist(), strict=True)]
    return texts if is_string else [text.strip() for text in texts]


def _text(value: object) -> str:
    if isinstance(value, bytes | bytearray):
        return value.hex()
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return " ".join(map(_text, value)) if isinstance(value, list | tuple) else str(value)
