"""What a report holds."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from pyfmi_ctl.performance import Performance
from pyfmi_ctl.result import Result

# The columns of summary.csv, with the fields of Performance.
FIGURES = {
    "IAE": "iae",
    "overshoot": "overshoot",
    "settling_time": "settling_time",
    "input_movement": "input_movement",
    "final_error": "final_error",
}


@dataclass(frozen=True)
class Run:
    name: str
    file: str
    result: Result
    performance: Performance | None
    notes: dict[str, float | str]

    def figures(self) -> list[float]:
        return [getattr(self.performance, name, math.nan) for name in FIGURES.values()]


@dataclass(frozen=True)
class Section:
    title: str
    description: str
    runs: list[Run] = field(default_factory=list)
