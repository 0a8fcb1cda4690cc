"""What a report holds."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyfmi_ctl.performance import Performance
from pyfmi_ctl.result import Result


@dataclass(frozen=True)
class Run:
    name: str
    result: Result
    loops: list[Performance]
    notes: dict[str, float | str]
    file: str = ""  # chosen when the folder is known


@dataclass(frozen=True)
class Section:
    title: str
    description: str
    runs: list[Run] = field(default_factory=list)
