"""The rows of one run."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np
from numpy.typing import NDArray

from pyfmi_ctl._support.files import csv_writer, spreadsheet_text, text_output
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.hooks import hook
from pyfmi_ctl.core.units import from_variable, mismatch, named_unit
from pyfmi_ctl.core.variables import Variable, Variables

if TYPE_CHECKING:
    import pandas as pd
    import plotly.graph_objects as go

_COLUMN_TYPES = {"Integer": np.int64, "Enumeration": np.int64, "Boolean": np.bool_}
_CSV_BATCH = 10_000
_TIME = Variable(name="time", unit="s")


class Result:
    """The rows of one run, as `simulate` returns them.

    `result["name"]` is a column as a NumPy array, in the plant's own unit. `len(result)` is the number of rows, and
    iterating gives the names of the columns.

    The row at time t holds the outputs that the controller saw at t and the inputs applied from t on.

    Attributes
    ----------
    plant : str
        The plant's or the system's name.
    time : ndarray
        The rows' times in seconds.
    variables : mapping of str to Variable
        The columns in order, with their units. A set point is the column `<measurement>.setpoint`.
    measures, manipulates, records : tuple of str
        The names of the controller's measurements, of the inputs that it sets, and of the columns that it records.
        They are empty in open loop.
    limits : mapping of str to (float, float)
        The limits of the manipulated inputs: the controller's, or else the plant's. They may be infinite.
    steps : int
        How many steps the FMUs have taken in all, including those that a master has rejected and repeated.

    Examples
    --------
    >>> result = fc.simulate(fc.load("GrapeJuiceLumped"), stop=600, dt=60, inputs={"steamFlow": 0.56})
    >>> len(result), result.variables["steamFlow"].unit
    (11, 'kg/s')
    >>> result["steamFlow"][:3]
    array([0.56, 0.56, 0.56])
    >>> result.in_unit("steamFlow", "kg/h")[:3]
    array([2016., 2016., 2016.])
    >>> result.to_pandas().loc[120, "steamFlow"].item()
    0.56
    >>> result.to_csv("run.csv")
    >>> result.write("run.mat")
    """

    _is_streamed = False

    def __init__(
        self,
        plant: str,
        time: NDArray[np.float64],
        columns: Sequence[tuple[Variable, NDArray[Any]]],
        *,
        measures: Sequence[str] = (),
        manipulates: Sequence[str] = (),
        records: Sequence[str] = (),
        limits: Mapping[str, tuple[float, float]] | None = None,
        steps: int = 0,
    ) -> None:
        self.steps = steps
        self.plant = plant
        self.time = time
        self.variables: Mapping[str, Variable] = Variables((v for v, _ in columns), "The result", "column")
        self.measures = tuple(measures)
        self.manipulates = tuple(manipulates)
        self.records = tuple(records)
        self.limits: Mapping[str, tuple[float, float]] = dict(limits or {})
        self._columns: dict[str, NDArray[Any]] = {
            v.name: values.astype(_COLUMN_TYPES.get(v.type, float), copy=False)
            if values.dtype.kind == "f" and (v.type in _COLUMN_TYPES or values.itemsize != 8)
            else values
            for v, values in columns
        }

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.time if name == "time" else self._columns[self.variables[name].name]

    def __contains__(self, name: object) -> bool:
        return name == "time" or name in self._columns

    def __iter__(self) -> Iterator[str]:
        """The names of the columns, as for a DataFrame."""
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return f"<Result of {self.plant}: {len(self)} rows of {', '.join(self.variables)}>"

    def _repr_html_(self) -> str:
        return str(hook("result_html")(self))

    def plot(self, show: str | Sequence[str] = ()) -> go.Figure:
        """Draw the trends in display units, with set points, limits, and an MPC's zones and targets.

        Parameters
        ----------
        show : str or sequence of str, optional
            The columns to draw. By default they are the variables of the loops, or in open loop the first ten outputs
            and recorded variables, and then the inputs that change.

        Returns
        -------
        plotly.graph_objects.Figure
            A panel for each column. A notebook displays it. Elsewhere, call its `show()` or `write_html(file)`.
        """
        return hook("plot")(self, show)

    def in_unit(self, name: str, unit: str) -> Array:
        """A column converted to another unit.

        Parameters
        ----------
        name : str
            The name of a column, or `"time"`.
        unit : str
            A unit such as `"degC"`, `"kg/min"` or `"min"`, or one that the plant's FMU defines.

        Returns
        -------
        ndarray
            A new array of floats. A temperature difference is converted without an offset.

        Raises
        ------
        UsageError
            If the column holds no numbers, has no unit, or has one that cannot be converted to `unit`.
        """
        values, variable = self[name], _TIME if name == "time" else self.variables[name]
        if not isinstance(unit, str):
            raise UsageError(f'unit must be a text such as "kg/h", not {unit!r:.80}.')
        if values.dtype == object:
            raise UsageError(f"{name} is a column of type {variable.type}, and not one of numbers.")
        factor, offset = _conversion(variable, unit)
        return factor * np.asarray(values, dtype=np.float64) + offset

    def to_pandas(self) -> pd.DataFrame:
        """The rows as a table.

        Returns
        -------
        DataFrame
            It is indexed by the time in seconds, and has a column for each signal.
        """
        import pandas as pd

        return pd.DataFrame(self._columns, index=pd.Index(self.time, name="time"))

    def to_csv(self, file: str | os.PathLike[str] | TextIO) -> None:
        """Write the rows as CSV: UTF-8 with commas, one header row, and `time` first. The numbers read back exactly.

        Parameters
        ----------
        file : str, path or text stream
            Where to write. An existing file is replaced only once the new one is complete.
        """
        with text_output(file) as stream:
            write_csv(self, stream)

    def write(self, file: str | os.PathLike[str]) -> None:
        """Write the rows in the format that the file's suffix names.

        Parameters
        ----------
        file : str or path
            A `.csv` file, a `.mat` result as Dymola and OpenModelica write it, an `.xlsx` workbook, or a `.parquet`
            file, which needs the extra `parquet`. A suffix that names no format, such as `.txt`, gives CSV.

        Raises
        ------
        UsageError
            If the suffix names any other format.
        """
        hook("write_result")(self, file)


def write_csv(result: Result, stream: TextIO, header: bool = True) -> None:
    """Write the rows to an open stream, in batches."""
    writer = csv_writer(stream)
    if header:
        writer.writerow(["time", *map(spreadsheet_text, result)])
    columns = [result.time, *result._columns.values()]
    is_numeric = all(column.dtype != object for column in columns)
    line = ",".join(["%r"] * len(columns)) + "\n"
    for first in range(0, len(result), _CSV_BATCH):
        rows = zip(*(_cells(column[first : first + _CSV_BATCH]).tolist() for column in columns), strict=True)
        if is_numeric:  # nothing needs quotes, and this is quicker
            stream.write("".join(map(line.__mod__, rows)))
        else:
            writer.writerows(rows)


def rows_from(result: Result, first: int) -> Result:
    """The rows from index `first` on, marked as the part of a run that was streamed to an output file."""
    part = with_rows(result, result.time[first:], [column[first:] for column in result._columns.values()])
    part._is_streamed = True
    return part


def with_rows(result: Result, time: Array, columns: Sequence[NDArray[Any]]) -> Result:
    """A result with the same variables and other rows."""
    other = copy.copy(result)
    other.time, other._columns, other._is_streamed = time, dict(zip(result, columns, strict=True)), False
    return other


def is_streamed(result: Result) -> bool:
    return result._is_streamed


def require_all_rows(result: Result, purpose: str) -> None:
    """Refuse the result of a streamed run, which keeps only its last row. `purpose` is a word such as "scored"."""
    if result._is_streamed:
        raise UsageError(f"The rows of this run went into its output, so they cannot be {purpose}.")


def _conversion(variable: Variable, unit: str) -> tuple[float, float]:
    """The factor and the offset that take the variable's values to the unit."""
    if found := from_variable(variable, unit):
        return found
    if unit and unit == variable.display_unit:  # an FMU may define one that only renames the unit
        return variable.display_factor, variable.display_offset
    if not variable.unit:
        raise UsageError(f"{variable.name} has no unit, so it cannot be converted to {unit}.")
    reason = mismatch(named_unit(variable.unit, variable._units), named_unit(unit, variable._units))
    raise UsageError(f"{variable.name} is in {variable.unit}, and cannot be converted to {unit!r}: {reason}.")


def _cells(column: NDArray[Any]) -> NDArray[Any]:
    """A column as CSV holds it: bytes in hexadecimal, Booleans as 0 and 1, and text guarded against spreadsheets."""
    if column.dtype == object:
        return np.array([one.hex() if isinstance(one, bytes) else spreadsheet_text(one) for one in column], object)
    return column.view(np.int8) if column.dtype == bool else column
