"""A column's cells, and errors that point at one of them."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass

from pyfmi_ctl.errors import UsageError
from pyfmi_ctl.signals import Array

_SHORT = reprlib.Repr()
_SHORT.maxstring = 60


@dataclass(frozen=True)
class Column:
    """One column of a file or a DataFrame.

    Attributes
    ----------
    source, header : str
        The file's name and the column's, for messages.
    cells : list of str, or ndarray
        Trimmed text, or numbers with NaN for an empty cell.
    rows : sequence of int
        The number by which the user finds each cell's row.
    unit : str
        The unit that the table states; empty if it states none.
    """

    source: str
    header: str
    cells: list[str] | Array
    rows: Sequence[int]
    unit: str = ""

    def shown(self, index: int) -> str:
        """A cell as a message quotes it."""
        cell = self.cells[index]
        return _SHORT.repr(cell if isinstance(cell, str) else float(cell))

    def error(self, index: int, cause: str) -> UsageError:
        return UsageError(f"{self.source}, row {self.rows[index]}, column {self.header!r}: {cause}")
