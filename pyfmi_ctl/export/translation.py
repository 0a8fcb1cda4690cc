"""What the front end finds in a model, cached by the content of just those files that it reads."""

from __future__ import annotations

import json
import platform
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pyfmi_ctl._support.cache import cache_root, cached, digest, is_cached
from pyfmi_ctl._support.progress import progress
from pyfmi_ctl.export.settings import Structural, structural_parameters
from pyfmi_ctl.export.source import Source
from pyfmi_ctl.modelica.flat import FlatModel
from pyfmi_ctl.modelica.library import Library, Queries

EXPORTER_PACKAGES = ("export", "modelica", "core", "_support")  # the exporter, and every layer that it may import

_SUMMARY = "summary.json"


@dataclass
class Translation:
    """A model with a modification. `key` is a hash of the exporter and of all that the model's meaning depends on."""

    source: Source
    modifiers: str
    key: str
    structural: dict[str, Structural]
    warnings: list[str]
    _unused: FlatModel | None = None

    def model(self) -> FlatModel:
        """A new one each time, since the back end changes it."""
        model, self._unused = self._unused, None
        return model or _flattened(self.source, self.modifiers)[0]


def translate(source: Source, modifiers: str, before_flattening: Callable[[], object] = lambda: None) -> Translation:
    """Which files a model needs is known only once it is flattened. So the queries of earlier times are asked again."""
    start = digest(exporter_digest(), source.digest, modifiers)
    for file in (cache_root() / "queries" / start).glob("*/queries.json"):
        if not file.parent.suffix and is_cached(f"queries/{start}", file.parent.name, file.name):
            key = digest(start, Library(source.sources, Queries.from_json(file.read_text("utf-8"))).digest())
            if is_cached("models", key, _SUMMARY):
                summary = (cache_root() / "models" / key / _SUMMARY).read_text("utf-8")
                return Translation(source, modifiers, key, *json.loads(summary))
    before_flattening()
    with progress(f"Reading {source.model.name}"):
        model, library = _flattened(source, modifiers)
    library.queries.by_path |= bool(model.warnings)
    key, queries, structural = digest(start, library.digest()), library.queries.to_json(), structural_parameters(model)
    cached("models", key, _SUMMARY, lambda file: file.write_text(json.dumps([structural, model.warnings]), "utf-8"))
    cached(f"queries/{start}", digest(queries), "queries.json", lambda file: file.write_text(queries, "utf-8"))
    return Translation(source, modifiers, key, structural, model.warnings, model)


def _flattened(source: Source, modifiers: str) -> tuple[FlatModel, Library]:
    from pyfmi_ctl.export.structure.clocked import resolve_constraints
    from pyfmi_ctl.modelica.flattening import flatten

    library = Library(source.sources)
    model = flatten(library, source.model, modifiers).lowered(resolve_constraints)
    model.files = list(library.files)
    return model, library


@cache
def exporter_digest() -> str:
    """Any change to the exporter, in a release or in a checkout, outdates what it has made."""
    package = Path(__file__).parents[1]
    inner = (file for folder in EXPORTER_PACKAGES for file in (package / folder).rglob("*"))
    files = [package / "_version.py", *(file for file in inner if file.suffix in (".py", ".c", ".h", ".html"))]
    return digest(sys.platform, platform.machine(), [file.read_bytes() for file in sorted(files)])
