"""A study's runs as files: a CSV for each, summary.csv and report.html."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from pyfmi_ctl.errors import UsageError
from pyfmi_ctl.files import replacing
from pyfmi_ctl.parameters import by_name
from pyfmi_ctl.performance import controlled_variables, score
from pyfmi_ctl.report.content import Run, Section
from pyfmi_ctl.report.folder import claim_files
from pyfmi_ctl.report.summary import COLUMNS, write_summary
from pyfmi_ctl.result import Result


class Report:
    """Collects runs, and writes them as CSV files and as one HTML page that works offline."""

    def __init__(self, title: str, description: str = "") -> None:
        self._title, self._description = str(title), str(description)
        self._sections = [Section("", "")]

    def __len__(self) -> int:
        return sum(len(section.runs) for section in self._sections)

    def section(self, title: str, description: str = "") -> None:
        """Put the runs that follow under a heading."""
        self._sections.append(Section(str(title), str(description)))

    def add(
        self, name: str, result: Result, *, until: float = math.inf, notes: Mapping[str, float | str] | None = None
    ) -> None:
        """Add a run. Each loop with a set point is scored, with `until` as in `score`; `notes` go into the summary."""
        if not isinstance(result, Result):
            raise UsageError(f"Report.add needs a name and then a result from simulate, not {result!r:.80}.")
        notes = {key: v.item() if isinstance(v, np.generic) else v for key, v in by_name(notes, "notes").items()}
        if taken := set(notes) & set(COLUMNS):
            raise UsageError(f"notes cannot have {min(taken)!r}, which is a column of the summary already.")
        loops = [score(result, measure=measure, until=until) for measure in controlled_variables(result) if len(result)]
        self._sections[-1].runs.append(Run(str(name), result, loops, dict(notes)))

    def write(self, folder: str | os.PathLike[str]) -> Path:
        """Write the files into a folder, and return the path of report.html."""
        from pyfmi_ctl.report.page import render

        folder = Path(folder)
        files = iter(claim_files(folder, (run.name for section in self._sections for run in section.runs)))
        sections = [replace(s, runs=[replace(run, file=next(files)) for run in s.runs]) for s in self._sections]
        runs = [run for section in sections for run in section.runs]
        for run in runs:
            run.result.to_csv(folder / run.file)
        notes = list(dict.fromkeys(key for run in runs for key in run.notes))
        write_summary(folder / "summary.csv", runs, notes)
        with replacing(folder / "report.html") as scratch:
            scratch.write_text(render(self._title, self._description, sections, notes), encoding="utf-8")
        return folder / "report.html"
