"""Taking a run's rows in batches: checking them, and writing them if the run has an output file."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TextIO

import numpy as np

from pyfmi_ctl._support.files import check_output
from pyfmi_ctl._support.standard_output import is_standard_output, reserved_standard_output
from pyfmi_ctl._support.termination import interrupts_deferred, termination_as_ctrl_c
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.result import Result, rows_from
from pyfmi_ctl.master.row import TEXT_TYPES
from pyfmi_ctl.result_files import result_writer

_watcher: ContextVar[Callable[[Result], None] | None] = ContextVar("watcher", default=None)


class RowStream:
    """Takes the rows.

    `warnings` has a text for the first breach of each limit and the first output that is not finite.
    """

    def __init__(self, output: Path | TextIO | None, stack: ExitStack) -> None:
        self._write = None if output is None else stack.enter_context(result_writer(output))
        self._watch = _watcher.get()
        self.count, self._written_until, self.writes = 0, -np.inf, output is not None
        self.warnings: dict[tuple[str, str], str] = {}

    def check(self, result: Result) -> None:
        self._check_limits(result)
        self._check_finite(result)

    def start_again(self) -> None:
        """Let the rows of another run follow."""
        self._written_until = -np.inf

    def take(self, result: Result) -> None:
        self.check(result)
        if self._write is None:
            return
        # After Ctrl-C in here, the same rows come again.
        new = rows_from(result, int(np.searchsorted(result.time, self._written_until, side="right")))
        if not len(new):  # a run without a row leaves an older file alone
            return

        def raise_the_second(interrupt: BaseException) -> None:  # a full pipe may never let the writing end
            if len(interrupts) > 1:
                raise interrupt

        # Rows that are written, but not yet counted, would be written twice.
        with interrupts_deferred(raise_the_second) as interrupts:
            self._write(new)
            self.count, self._written_until = self.count + len(new), float(new.time[-1])
        if self._watch:
            self._watch(new)

    def _check_finite(self, result: Result) -> None:
        names = [name for name, one in result.variables.items() if one.causality == "output" and one.type == "Real"]
        for name in () if ("", "") in self.warnings else names:
            if not (finite := np.isfinite(result[name])).all():
                row = int(finite.argmin())
                self.warnings["", ""] = f"{name} is {result[name][row]} at t = {result.time[row]:g} s."
                return

    def _check_limits(self, result: Result) -> None:
        for name, variable in result.variables.items():
            if variable.causality != "input" or variable.type in TEXT_TYPES:
                continue
            for limit, side, beyond in zip(variable.limits, ("below", "above"), (np.less, np.greater), strict=True):
                is_watched = (name, side) not in self.warnings and abs(limit) < np.inf
                if is_watched and (outside := beyond(result[name], limit)).any():
                    row = int(outside.argmax())
                    self.warnings[name, side] = (
                        f"The input {name} is {result[name][row]:g} at t = {result.time[row]:g} s, {side} its limit "
                        f"of {limit:g}. It was applied as given."
                    )


@contextmanager
def watching_rows(watch: Callable[[Result], None]) -> Iterator[None]:
    """Also hand each batch that a run in this block writes to `watch`."""
    token = _watcher.set(watch)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def row_stream(output: str | os.PathLike[str] | TextIO | None, traps_signals: bool = True) -> Iterator[RowStream]:
    """Open a stream for the rows. A file is in the format of its suffix, and gets its name when the block ends."""
    if isinstance(output, str | os.PathLike):
        check_output(output := Path(output), ())
    elif output is not None and (not hasattr(output, "write") or isinstance(output, io.RawIOBase | io.BufferedIOBase)):
        raise UsageError(f"output must be a file's name or a text stream, not {output!r:.80}.")
    with ExitStack() as stack:
        if output is not None and traps_signals:
            stack.enter_context(termination_as_ctrl_c())
        if is_standard_output(output):
            output = stack.enter_context(reserved_standard_output())
        yield RowStream(output, stack)
