"""Dates and clock times as seconds from the first row."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date, datetime

import numpy as np

from pyfmi_ctl.input_files.columns import Column
from pyfmi_ctl.signals import Array

# fmt: off
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)
# fmt: on
_DATE = r"(\d{1,4}|[A-Za-z]{3,9})[-/. ]+(\d{1,2}|[A-Za-z]{3,9})[-/., ]+(\d{1,4})"
_DATE_FIELDS = re.compile(_DATE)
_STAMP = re.compile(rf"(?P<date>{_DATE}(?![\d:]))?[T\s,_]*(?P<clock>\d+:.*)?")
_CLOCK = re.compile(
    r"(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?(?:[.,](?P<fraction>\d+))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_MICROSECONDS = 10**6
_DAY = 86_400 * _MICROSECONDS


def is_timestamp(cell: str) -> bool:
    return bool(cell and _STAMP.fullmatch(cell))


def is_clock_time(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


def elapsed_seconds(column: Column) -> Array:
    """Seconds since the first cell. The column's unit may state the format, as ``dd/mm/yyyy`` or ``mm:ss``."""
    cells = list(map(str, column.cells))
    if re.match(r"\d{4}-\d\d-\d\d", cells[0]) and _stated_order(column) in (None, "ymd"):
        with suppress(ValueError, TypeError):  # the slower way below names the row
            first = datetime.fromisoformat(cells[0])
            return np.array([(stamp - first).total_seconds() for stamp in map(datetime.fromisoformat, cells)])

    dates: list[str] = []
    clocks: list[int] = []
    known_clocks: dict[str | None, tuple[int, bool]] = {None: (0, False)}
    for index, cell in enumerate(cells):
        match = _STAMP.fullmatch(cell)
        day, clock = match.group("date", "clock") if match else (None, None)
        if not (day or clock) or (dates and bool(day) != bool(dates[0])):
            raise column.error(index, f"{column.shown(index)} is not a timestamp like that of the first row.")
        if clock not in known_clocks:
            known_clocks[clock] = _clock(column, index, str(clock), has_date=bool(day))
        microseconds, has_zone = known_clocks[clock]
        if index == 0:
            first_has_zone = has_zone
        elif has_zone != first_has_zone:
            raise column.error(index, "some timestamps have a time zone and some have none.")
        dates.append(day or "")
        clocks.append(microseconds)

    days = _elapsed_days(column, dates) if dates[0] else [0]
    elapsed: Array = (np.array(days) * _DAY + np.array(clocks) - clocks[0]) / _MICROSECONDS
    return elapsed


def _clock(column: Column, index: int, text: str, has_date: bool) -> tuple[int, bool]:
    """Microseconds since midnight, in UTC if the text has a zone, and whether it has one."""
    invalid = "{} is not a valid time. Write it as 2024-01-31 14:30:00."
    match = _CLOCK.fullmatch(text)
    if match is None:
        raise column.error(index, invalid.format(column.shown(index)))
    hours, minutes, seconds = int(match["hours"]), int(match["minutes"]), int(match["seconds"] or 0)
    half, zone, fraction = match.group("half", "zone", "fraction")
    if not (match["seconds"] or has_date or half):
        stated = column.unit.lower()
        if fraction or re.match(r"m+(in)?:s", stated):
            hours, minutes, seconds = 0, hours, minutes
        elif not re.match(r"h+:m", stated):
            cause = "may be hours and minutes, or minutes and seconds"
            raise column.error(
                index, f"{column.shown(index)} {cause}. Name the column 'time [hh:mm]' or 'time [mm:ss]'."
            )
    elif (fraction and not match["seconds"]) or (half and hours > 12) or (has_date and hours > 24):
        raise column.error(index, invalid.format(column.shown(index)))
    if half:
        hours = hours % 12 + 12 * (half.upper() == "PM")
    if zone and zone[0] in "+-":
        minutes -= int(f"{zone[0]}1") * (60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0))
    whole_seconds = 3600 * hours + 60 * minutes + seconds
    return whole_seconds * _MICROSECONDS + int((fraction or "").ljust(6, "0")[:6]), bool(zone)


def _elapsed_days(column: Column, dates: list[str]) -> list[int]:
    """Try each order of day, month and year. All that fit every row must agree."""
    distinct = list(dict.fromkeys(dates))
    stated = _stated_order(column)
    readings: list[list[int]] = []
    for order in [stated] if stated else _usual_orders(dates[0]):
        reading: list[int] = []
        with suppress(ValueError):
            for text in distinct:
                reading.append(_day_number(text, order))
        readings.append([day - reading[0] for day in reading])
    best = max(readings, key=len)
    if len(best) < len(distinct):
        index = dates.index(distinct[len(best)])
        raise column.error(index, f"{column.shown(index)} is not a valid date in the column's format.")
    for reading in readings:
        if len(reading) == len(best) and reading != best:
            index = dates.index(next(text for text, a, b in zip(distinct, best, reading, strict=True) if a != b))
            fix = "State it in the header, as 'time [dd/mm/yyyy]' or 'time [mm/dd/yyyy]', or write dates as 2024-01-31."
            raise column.error(index, f"the order of day and month in {column.shown(index)} is ambiguous. {fix}")
    by_text = dict(zip(distinct, best, strict=True))
    return [by_text[text] for text in dates]


def _stated_order(column: Column) -> str | None:
    match = re.match(r"([dmy])\1*\W([dmy])\2*\W([dmy])", column.unit.lower())
    return "".join(match.groups()) if match and len(set(match.groups())) == 3 else None


def _usual_orders(text: str) -> tuple[str, ...]:
    # 01.02.2024 and 01-Feb-24 put the day first wherever they are written.
    if re.fullmatch(r"\d\d?(\.\d\d?\.|\W+[A-Za-z]+\W+)\d+", text):
        return ("dmy",)
    return ("dmy", "mdy", "ymd")


def _day_number(text: str, order: str) -> int:
    match = _DATE_FIELDS.fullmatch(text)
    assert match is not None
    year, month, day = (match[order.index(field) + 1] for field in "ymd")
    if len(year) not in (2, 4):
        raise ValueError(text)
    by_name = (number for number, name in enumerate(_MONTHS, 1) if name.startswith(month.lower()))
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as strptime does
    return date(century + int(year), next(by_name, None) or int(month), int(day)).toordinal()
