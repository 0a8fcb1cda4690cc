"""Where other Modelica packages are found."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from pyfmi_ctl import bundled
from pyfmi_ctl.errors import UsageError

PathLike = str | os.PathLike[str]


class Libraries:
    """The top-level classes on offer: beside the model, then those given, ours, and those on MODELICAPATH."""

    def __init__(self, given: Sequence[PathLike] | PathLike, beside: Path | None = None) -> None:
        folders = [bundled.MODELICA, *map(Path, filter(None, os.environ.get("MODELICAPATH", "").split(os.pathsep)))]
        self.neighbours = _classes_in(beside) if beside else []
        named = [
            entry for path in ([given] if isinstance(given, str | os.PathLike) else given) for entry in _given(path)
        ]
        self.neighbours = [entry for entry in self.neighbours if entry not in named]
        self.versions: dict[str, list[Path]] = defaultdict(list)
        for entry in [*self.neighbours, *named, *(entry for folder in folders for entry in _classes_in(folder))]:
            self.versions[entry.name.removesuffix(".mo").split(" ")[0]].append(entry)

    def choose(self, name: str, texts: Iterable[str] = ()) -> Path:
        """The version that a uses-annotation asks for, if it is there, and else the first."""
        pattern = re.compile(rf'\b{re.escape(name)}\s*\(\s*version\s*=\s*"([^"]+)"')
        wanted = {version for text in texts if "uses" in text for version in pattern.findall(text)}
        matching = (
            e
            for e in self.versions[name]
            if re.split(r"[ +]", e.name.removesuffix(".mo"))[1:2] in ([v] for v in wanted)
        )
        return next(matching, self.versions[name][0])


def _given(path: PathLike) -> list[Path]:
    """A library, or a folder of libraries."""
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"A library must be a path, not {path!r}.")
    entry = Path(os.path.abspath(os.path.expanduser(path)))
    entry = entry.parent if entry.name == "package.mo" else entry
    if not entry.exists():
        raise UsageError(f"The library {path} does not exist.")
    if not (found := [entry] if _is_class(entry) else _classes_in(entry)):
        raise UsageError(f"The library {path} is no .mo file or package folder, and holds none.")
    return found


def _is_class(entry: Path) -> bool:
    return (entry.suffix == ".mo" and entry.name != "package.mo") or os.path.isfile(entry / "package.mo")


def _classes_in(folder: Path) -> list[Path]:
    """Of "Library 1.9" and "Library 1.10", the newer comes first."""
    entries = sorted(filter(_is_class, folder.absolute().glob("*")))
    return sorted(entries, key=lambda entry: list(map(int, re.findall(r"\d+", entry.name))), reverse=True)
