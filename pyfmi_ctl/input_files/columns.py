"""A column's cells, and errors that point at one of them."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pyfmi_ctl.errors import UsageError
from pyfmi_ctl.signals import Array

_SHORT = reprlib.Repr()
_SHORT.maxstring = 60


class StoredNumber(str):
    """The text of a cell that a workbook stores as a number, so that its point is a decimal point beyond doubt."""

    __slots__ = ()


@dataclass(frozen=True)
class Column:
    """One column of a file or a DataFrame.

    Attributes
    ----------
    source, header : str
        The file's name and the column's, for messages.
    cells : list of str, or ndarray
        Text, trimmed unless it is for a String input, or numbers with NaN for an empty cell.
    rows : sequence of int
        The number by which the user finds each cell's row.
    unit : str
        The unit that the table states; empty if it states none.
    letter : str
        The column's letter, in a sheet.
    """

    source: str
    header: str
    cells: list[str] | Array
    rows: Sequence[int]
    unit: str = ""
    letter: str = ""

    @property
    def label(self) -> str:
        return f"column {self.letter} ({self.header!r})" if self.letter else f"column {self.header!r}"

    def texts(self) -> list[str]:
        if isinstance(self.cells, list):
            return list(map(str, self.cells))
        return ["" if math.isnan(number) else repr(number).removesuffix(".0") for number in self.cells.tolist()]

    def shown(self, index: int) -> str:
        """A cell as a message quotes it."""
        cell = self.cells[index]
        return _SHORT.repr(str(cell) if isinstance(cell, str) else float(cell))

    def error(self, index: int, cause: str) -> UsageError:
        return UsageError(f"{self.source}, row {self.rows[index]}, {self.label}: {cause}")

    def refuse(self, faulty: NDArray[np.bool_], cause: str) -> None:
        """Raise the error of the first faulty cell, if there is one."""
        if faulty.any():
            index = int(faulty.argmax())
            raise self.error(index, f"{self.shown(index)} {cause}")
