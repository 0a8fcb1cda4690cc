"""Lines of text as records of cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence

from pyfmi_ctl.errors import UsageError

_NUMBER_START = re.compile(r"\s*[-+.,]?\d")


def records(lines: Sequence[str], span: range, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each record in the lines at `span`, with the number of its last row."""
    reader = csv.reader((f"{lines[index]}\n" for index in span), delimiter=separator, skipinitialspace=True)
    last_row = span.start
    try:
        for cells in reader:
            last_row = span.start + reader.line_num
            yield last_row, cells
    except csv.Error:  # without `strict`, only a cell of huge length
        raise open_quote(source, last_row + 1) from None


def open_quote(source: str, row: int) -> UsageError:
    return UsageError(f"{source}, row {row}: a cell does not end. Is a closing quote missing?")


def starts_with_number(cell: str) -> bool:
    return bool(_NUMBER_START.match(cell))
