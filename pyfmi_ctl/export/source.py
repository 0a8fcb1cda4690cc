"""Finding the model that a user means."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pyfmi_ctl._support import bundled
from pyfmi_ctl._support.cache import digest
from pyfmi_ctl.core.errors import UsageError, listing, unknown_name
from pyfmi_ctl.modelica.library import Sources
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.search_path import PathLike, SearchPath, Snapshot, main_file, read_text
from pyfmi_ctl.modelica.summary import ModelicaClass, classes_in
from pyfmi_ctl.modelica.syntax.lexer import IDENTIFIER

_LIBRARY = bundled.MODELICA / "ProcessPlants"
_PLANT_PACKAGES = ("Evaporators", "Variants", "Reactors", "Examples")


@dataclass(frozen=True, eq=False)
class Source:
    """A model, and the files that it may use. Only those that it does use are ever read."""

    model: ModelicaClass
    sources: Sources

    @property
    def file(self) -> Path:
        return self.sources.file

    @property
    def place(self) -> Place:
        return self.model.place

    @property
    def identifier(self) -> str:
        """A name for files and for C."""
        name = re.findall(IDENTIFIER, self.model.name)[-1]
        return re.sub(r"^(?![A-Za-z])", "Model_", re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_"))[:100]

    def own_files(self, used: Iterable[Path]) -> dict[str, str]:
        """The text of those of the files that belong to no library, by a relative name."""
        sources = self.sources
        return {
            f"modelica/{path.relative_to(root.parent).as_posix()}": sources.snapshot.text(path)
            for path in used
            for root in dict.fromkeys([sources.root, *sources.search_path.neighbours])
            if path.is_relative_to(root) and sources.is_own(root)
        }

    @cached_property
    def digest(self) -> str:
        """A hash of the model's own file. It is the same wherever that lies."""
        sources = self.sources
        files = [(file.name, sources.snapshot.text(file)) for file in (main_file(sources.root), sources.file)]
        return digest(self.model.name, sources.root.name, sources.root_is_library, files)


def library_plants() -> dict[str, Path]:
    """The file of each plant in the bundled library, by its short name."""
    return {
        name: _LIBRARY / package / f"{name}.mo"
        for package in _PLANT_PACKAGES
        for name in read_text(_LIBRARY / package / "package.order").split()
    }


def find_source(source: PathLike, model: str | None = None, libraries: Sequence[PathLike] = ()) -> Source:
    """Read a library plant, a .mo file, a package folder or a library's class, and choose the model in it."""
    found = Location(source, libraries)
    return found.source(_choose(found, model or found.class_name))


class Location:
    """A file or a package folder with classes. `class_name` is set if it was named as a class of a library."""

    def __init__(self, source: PathLike, libraries: Sequence[PathLike], snapshot: Snapshot | None = None) -> None:
        self._snapshot = snapshot or Snapshot()
        in_library = _class_in_library(source, libraries)
        self.class_name = str(source) if in_library else None
        path = in_library or _locate(source)
        self.path = self._root = path.parent if path.name == "package.mo" else path
        if not main_file(self.path).is_file():
            raise UsageError(
                f"{path} is not a Modelica package: it has no package.mo. Name one of its .mo files instead."
            )
        self._own = not in_library or in_library.is_relative_to(_LIBRARY)
        self._within = self._snapshot.parsed(main_file(self.path), self._own).within
        while self._within and (self._root.parent / "package.mo").is_file():
            self._root = self._root.parent
        self._search_path = SearchPath(libraries, None if self._root == _LIBRARY else self._root.parent)

    def source(self, model: ModelicaClass) -> Source:
        return Source(model, Sources(model.place.file, self._root, not self._own, self._search_path, self._snapshot))

    def files(self) -> list[Path]:
        return self._snapshot.package_files(self.path)

    def classes_of(self, file: Path) -> list[ModelicaClass]:
        return classes_in(self._snapshot.parsed(file, self._own))

    def by_full_name(self, name: str) -> ModelicaClass | None:
        """It reads only the file that the name leads to."""
        file = main_file(self.path)
        for part in name.split(".")[len(self._within) + 1 :]:
            file = (file.name == "package.mo" and self._snapshot.class_file(file.parent, part)) or file
        around = classes_in(self._snapshot.parsed(file, self._own), towards=name)
        return next((found for found in around if found.name == name), None)


def _class_in_library(name: PathLike, libraries: Sequence[PathLike]) -> Path | None:
    """The file or the folder that holds a class such as Modelica.Blocks.Examples.Filter."""
    if (
        not isinstance(name, str)
        or not re.fullmatch(r"\w+(\.\w+)*", name)
        or os.path.exists(name)
        or name.endswith(".mo")
    ):
        return None
    first, *parts = name.split(".")
    if name in library_plants() or not (path := SearchPath(libraries).choose(first, None, Snapshot())):
        return None
    for part in parts:
        if not (inner := next((entry for entry in (path / part, path / f"{part}.mo") if entry.exists()), None)):
            break
        path = inner
    return path


def _locate(source: str | os.PathLike[str]) -> Path:
    plants = library_plants()
    name = os.fspath(source)
    if isinstance(source, str) and name in plants:
        return plants[name]
    path = Path(os.path.abspath(os.path.expanduser(name)))
    if path.is_dir() or (path.is_file() and path.suffix.lower() == ".mo"):
        return path
    if path.exists():
        raise UsageError(f"{name} is not a Modelica file (.mo), a package folder or an FMU (.fmu).")
    if path.suffix.lower() == ".mo" or Path(name).name != name:
        raise UsageError(f"{name} does not exist.")
    raise unknown_name("plant", name, plants, "There is no such file, and the library")


def outermost_models(classes: Sequence[ModelicaClass]) -> list[ModelicaClass]:
    """Those that can be run, and are not declared in another such."""
    known = {found.parts for found in classes if found.simulable}
    return [x for x in classes if x.simulable and known.isdisjoint(x.parts[:n] for n in range(len(x.parts)))]


def _choose(location: Location, model: str | None) -> ModelicaClass:
    path = location.path
    if model and (found := location.by_full_name(model)) and found.simulable:
        return found
    classes = [found for file in location.files() for found in location.classes_of(file)]
    simulable = [found for found in classes if found.simulable]
    names = [found.name for found in simulable]
    if model is not None:
        matches = [found for found in classes if found.name == model]
        matches = matches or [found for found in classes if found.name.endswith(f".{model}")]
        if not matches:
            raise unknown_name("model", model, names, str(path))
    else:
        outermost = outermost_models(classes)
        matches = [found for found in outermost if found.parts[-1] == path.stem] or outermost or classes[:1]
        if not matches:
            raise UsageError(f"{path} defines no model.")
    if len(matches) > 1:
        choices = listing([found.name for found in matches])
        raise UsageError(f"{path} has several models: {choices}. Choose one with --model, or model= in Python.")
    found = matches[0]
    if not found.simulable:
        what = f"a partial {found.kind}" if found.partial else f"a {found.kind}"
        choices = f" Its models are: {listing(names)}." if names else ""
        raise UsageError(f"{found.name} in {path} is {what}, which cannot be run.{choices}")
    return found
