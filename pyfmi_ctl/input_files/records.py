"""Finding the header and the separator in lines of text, and parting the rows into cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from pyfmi_ctl.errors import UsageError
from pyfmi_ctl.input_files.headers import Header, HeaderMatcher, join_subscripts, time_place, unit_in_cell
from pyfmi_ctl.input_files.unit_labels import is_time_unit

_SEPARATORS = ",;\t"
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_SEARCHED_LINES = 1000
_NUMBER_START = re.compile(r"\s*[-+.,]?\d")
# Spreadsheet errors such as #N/A, #DIV/0! and #### are bad cells, not comments.
_COMMENT = re.compile(r"```|//|#(?!#+$|[A-Z][A-Z/0]*[!?]?$)")


@dataclass(frozen=True)
class HeaderRow:
    """The header, the rows of the file where it starts and ends, and the separator that parts it."""

    headers: Sequence[Header]
    row: int
    last_row: int
    separator: str


class _Rank(NamedTuple):
    """How much a row looks like the header. Earlier fields weigh more."""

    convincing: bool
    complete: bool
    only_names: bool
    signs: int
    no_comment: bool
    nearness_to_values: int
    width: int


def starts_with_number(cell: str) -> bool:
    return bool(_NUMBER_START.match(cell))


def find_header(lines: Sequence[str], matcher: HeaderMatcher, source: str) -> HeaderRow:
    """The row that names the time and an input; failing that, the likeliest one, for the error to speak of."""
    declared = _SEPARATOR_LINE.fullmatch(lines[0])
    best: HeaderRow | None = None
    best_rank: _Rank | None = None
    for start in range(bool(declared), min(len(lines), _SEARCHED_LINES)):
        for separator in declared[1] if declared else _SEPARATORS:
            try:
                last_row, cells = next(_records(lines, start, separator, source))
            except UsageError:
                continue  # a title may leave a quote open
            if best and best_rank and best_rank.convincing and separator == best.separator and start >= best.last_row:
                time = time_place(best.headers) or 0
                if starts_with_number("".join(cells[time : time + 1])):
                    return best
            if all(starts_with_number(cell) or not cell.strip() for cell in cells):
                continue
            is_comment = cells[0].startswith("#")
            if is_comment and not matcher.header(cells[0]).variables:  # as numpy.savetxt writes a header
                cells[0] = cells[0].lstrip("#")
            headers = [matcher.header(cell) for cell in join_subscripts(cells)]
            rank = _rank(headers, is_comment, start)
            if best_rank is None or rank > best_rank:
                best, best_rank = HeaderRow(headers, start + 1, last_row, separator), rank
    if best is None:
        raise UsageError(f"{source} has no header. Its first row must name the columns: time and the inputs.")
    if len(best.headers) == 1:
        raise UsageError(
            f"{source}, row {best.row}: {best.headers[0].text[:60]!r} is a single column. "
            "A table needs a time and an input, with commas, semicolons or tabs between them."
        )
    return best


def body_rows(lines: Sequence[str], header: HeaderRow, time: int, source: str) -> Iterator[tuple[int, list[str]]]:
    """Each row under the header that is no comment, with its number and as many cells as the header has."""
    width, previous = len(header.headers), header.last_row
    for last_row, cells in _records(lines, header.last_row, header.separator, source):
        row, previous = previous + 1, last_row
        if last_row > row:
            for line in lines[row:last_row]:
                swallowed = line.split(header.separator)
                if len(swallowed) >= width and starts_with_number(swallowed[time]):
                    raise _open_quote(source, row)
        if len(cells) < width:
            cells += [""] * (width - len(cells))
        if _COMMENT.match(cells[0]) and (time == 0 or not starts_with_number(cells[time])):
            # Under a header that is a comment, the units are one too.
            cells[0] = cells[0].lstrip("# ")
            if row > header.last_row + 1 or not is_time_unit(unit_in_cell(cells[time])):
                continue
        if len(cells) > width and "".join(cells[width:]).strip():
            advice = " Numbers with commas need quotes, or semicolons between them." if header.separator == "," else ""
            raise UsageError(f"{source}, row {row}: there are {len(cells)} cells, but the header has {width}.{advice}")
        yield row, cells


def _rank(headers: Sequence[Header], is_comment: bool, start: int) -> _Rank:
    time = time_place(headers)
    has_input = any(header.names_input for place, header in enumerate(headers) if place != time)
    complete = time is not None and has_input
    only_names = not any(starts_with_number(header.text) for header in headers)
    signs = (time is not None) + has_input + (len(headers) > 1)
    return _Rank(complete and only_names, complete, only_names, signs, not is_comment, start * complete, len(headers))


def _records(lines: Sequence[str], start: int, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each record from the line at index `start` on, with the number of its last row."""
    reader = csv.reader(
        (f"{line}\n" for line in islice(lines, start, None)), delimiter=separator, skipinitialspace=True
    )
    last_row = start
    try:
        for cells in reader:
            last_row = start + reader.line_num
            yield last_row, cells
    except csv.Error:  # without `strict`, only a cell of huge length
        raise _open_quote(source, last_row + 1) from None


def _open_quote(source: str, row: int) -> UsageError:
    return UsageError(f"{source}, row {row}: a cell does not end. Is a closing quote missing?")
