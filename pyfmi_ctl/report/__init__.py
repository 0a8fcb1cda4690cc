"""A study's runs as files: a CSV for each, summary.csv and report.html."""

from __future__ import annotations

import csv
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path

from pyfmi_ctl.errors import UsageError
from pyfmi_ctl.files import replacing, spreadsheet_text
from pyfmi_ctl.performance import controlled_variables, score
from pyfmi_ctl.report.content import FIGURES, Run, Section
from pyfmi_ctl.result import Result


class Report:
    """Collects runs, and writes them as CSV files and as one HTML page that works offline."""

    def __init__(self, title: str, description: str = "") -> None:
        self._title, self._description = title, description
        self._sections = [Section("", "")]

    def __len__(self) -> int:
        return len(self._runs())

    def section(self, title: str, description: str = "") -> None:
        """Put the runs that follow under a heading."""
        self._sections.append(Section(title, description))

    def add(
        self, name: str, result: Result, *, until: float = math.inf, notes: Mapping[str, float | str] | None = None
    ) -> None:
        """Add a run. One with a set point is scored, with `until` as in `score`; `notes` go into the summary."""
        if not isinstance(result, Result):
            raise UsageError(f"Report.add needs a name and then a result from simulate, not {result!r:.80}.")
        stem = re.sub(r"[^\w-]+", "_", str(name)).strip("_-")[:80] or "run"
        taken = {"summary.csv", *(run.file.lower() for run in self._runs())}
        candidates = [f"{stem}.csv", *(f"{stem}_{number}.csv" for number in range(2, len(taken) + 2))]
        file = next(candidate for candidate in candidates if candidate.lower() not in taken)
        scored = controlled_variables(result) and result.manipulates and len(result)
        performance = score(result, until=until) if scored else None
        self._sections[-1].runs.append(Run(str(name), file, result, performance, dict(notes or {})))

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write the files into a folder, and return the path of report.html."""
        from pyfmi_ctl.report.page import render

        folder = Path(folder)
        runs = self._runs()
        for run in runs:
            run.result.to_csv(folder / run.file)
        notes = list(dict.fromkeys(key for run in runs for key in run.notes))
        with replacing(folder / "summary.csv") as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
            rows: list[list[object]] = [["plant", "run", *FIGURES, *notes]]
            rows += [
                [run.result.plant, run.name, *run.figures(), *(run.notes.get(key, "") for key in notes)] for run in runs
            ]
            csv.writer(stream, lineterminator="\n").writerows(map(_cell, row) for row in rows)
        with replacing(folder / "report.html") as scratch:
            scratch.write_text(render(self._title, self._description, self._sections, notes), encoding="utf-8")
        return folder / "report.html"

    def _runs(self) -> list[Run]:
        return [run for section in self._sections for run in section.runs]


def _cell(value: object) -> object:
    if isinstance(value, int | float):
        return "" if math.isnan(value) else value
    return spreadsheet_text(str(value))
