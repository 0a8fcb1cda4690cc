"""The table functions behind CombiTable1Ds, CombiTable1Dv and CombiTimeTable, for small tables without splines."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from pyfmi_ctl.modelica.evaluation.arrays import Value, constant
from pyfmi_ctl.modelica.evaluation.context import Context
from pyfmi_ctl.modelica.flat import Assertion
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.terms import Expr, apply, fold

PREFIXES = ("ModelicaStandardTables_CombiTable1D_", "ModelicaStandardTables_CombiTimeTable_")

# The values of Modelica.Blocks.Types.Smoothness and Extrapolation.
_LINEAR, _CONSTANT = 1, 3
_HOLD, _LAST_TWO_POINTS, _PERIODIC, _NO_EXTRAPOLATION = 1, 2, 3, 4
_MOST_ROWS = 50
_NEVER = sys.float_info.max
_JUST_PAST = 1e-13


@dataclass(frozen=True, eq=False)
class Table:
    """`knots` include any shift in time. `start` is None unless it is a time table."""

    knots: list[Expr]
    columns: list[list[Expr]]
    linear: bool
    extrapolation: int
    start: Expr | None
    first: Expr
    last: Expr

    @property
    def span(self) -> Any:
        return apply("sub", self.last, self.first)


def table_function(symbol: str, arguments: list[Value], context: Context, place: Place) -> Value:
    name = symbol.rpartition("_")[2]
    table, *others = arguments
    if name.startswith(("minimum", "maximum")):
        return table.first if name.startswith("min") else table.last
    if name == "nextTimeEvent":
        return _next_event(table, others[0])
    if name != "getValue":
        raise place.unsupported(f"the table function {name}")
    column = table.columns[constant(others[0], "a table's column") - 1]
    if table.start is None:
        return _value(table, column, others[1], others[1], context, place)
    # The next event tells which piece of the table holds, so no relation on time is needed.
    before_next = apply("sub", others[2], _blur(table, others[2]))
    started = apply("lt", table.start, others[2])
    return apply("if", started, _value(table, column, others[1], before_next, context.under(started), place), 0)


def is_small_and_plain(arguments: dict[str, Value]) -> bool:
    """Such a table becomes equations, so its numbers stay parameters and the FMU's state can be saved."""
    is_plain = arguments["tableName"] == "NoName" and arguments["smoothness"] in (_LINEAR, _CONSTANT)
    return is_plain and len(arguments["table"]) <= _MOST_ROWS


def make_table(arguments: dict[str, Value], context: Context, place: Place) -> Table:
    """`arguments` are those of the constructor, by name."""
    rows = arguments["table"]
    chosen = [constant(column, "a table's column") for column in arguments["columns"]]
    if not rows.size or not all(1 <= column <= rows.shape[1] for column in chosen):
        raise place.error(f"the table has the size {list(rows.shape)}, and so lacks the columns {chosen}.")
    start = arguments.get("startTime")
    for before, after in pairwise(rows[:, 0]):
        falls = apply("le" if start is None else "lt", after, before)
        context.require(
            Assertion(falls, ("The first column of the table must rise, but does not at ", after, ""), place)
        )
    return Table(
        [apply("add", knot, arguments.get("shiftTime", 0)) for knot in rows[:, 0]],
        [list(rows[:, column - 1]) for column in chosen],
        arguments["smoothness"] == _LINEAR,
        constant(arguments.get("extrapolation", _LAST_TWO_POINTS), "a table's extrapolation")
        if len(rows) > 1
        else _HOLD,
        start,
        rows[0, 0],
        rows[-1, 0],
    )


def _blur(table: Table, time: Expr) -> Any:
    """More than the rounding errors of a time, and less than any step of a table."""
    least = table.span if table.extrapolation == _PERIODIC else 1e-100
    return apply("mul", _JUST_PAST, apply("add", apply("abs", time), least))


def _whole_periods(table: Table, at: Expr) -> Any:
    if table.extrapolation != _PERIODIC:
        return 0
    return apply("mul", apply("floor", apply("div", apply("sub", at, table.knots[0]), table.span)), table.span)


def _piece(at: Expr, knots: Sequence[Expr], values: Sequence[Expr]) -> Any:
    """`values` has one entry before the first knot, and one from each knot on."""
    if not knots:
        return values[0]
    middle = len(knots) // 2
    below, above = (
        _piece(at, knots[:middle], values[: middle + 1]),
        _piece(at, knots[middle + 1 :], values[middle + 1 :]),
    )
    return apply("if", apply("lt", at, knots[middle]), below, above)


def _value(table: Table, column: list[Expr], at: Expr, chooser: Expr, context: Context, place: Place) -> Any:
    knots = table.knots
    if table.extrapolation == _NO_EXTRAPOLATION:
        outside = apply("or", apply("lt", at, knots[0]), apply("lt", knots[-1], at))
        context.require(Assertion(outside, ("The table does not cover ", at, ""), place))
    periods = _whole_periods(table, chooser)
    at, chooser = apply("sub", at, periods), apply("sub", chooser, periods)
    slopes: list[Expr] = []
    for (x0, y0), (x1, y1) in pairwise(zip(knots, column, strict=True)):
        width = apply("sub", x1, x0)
        slopes.append(apply("if", apply("lt", 0, width), apply("div", apply("sub", y1, y0), width), 0))
    ends = (slopes[0], slopes[-1]) if table.extrapolation == _LAST_TWO_POINTS else (0, 0)
    slope = _piece(chooser, knots, [ends[0], *(slopes if table.linear else [0] * len(slopes)), ends[1]])
    origin, level = (_piece(chooser, knots, [values[0], *values]) for values in (knots, column))
    return apply("add", level, apply("mul", slope, apply("sub", at, origin)))


def _next_event(table: Table, time: Expr) -> Any:
    assert table.start is not None
    now = apply("add", time, apply("mul", 2, _blur(table, time)))
    periods = _whole_periods(table, now)
    ahead = (apply("add", knot, periods) for knot in table.knots)
    following = fold("min", (apply("if", apply("lt", now, knot), knot, _NEVER) for knot in ahead), math.inf)
    return apply("if", apply("lt", now, table.start), table.start, following)
