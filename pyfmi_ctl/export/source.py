"""Finding a model and the files that it needs, and reading them once.

The cache key and the compiler both work on this snapshot, so an edit during an export cannot poison the cache.
"""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pyfmi_ctl import bundled
from pyfmi_ctl.errors import UsageError, listing, unknown_name
from pyfmi_ctl.export.libraries import Libraries, PathLike
from pyfmi_ctl.export.model import Place
from pyfmi_ctl.export.tokens import IDENTIFIER, ModelicaClass, classes_in, enclosing_package, tokenize

_LIBRARY = bundled.MODELICA / "ProcessPlants"
_PLANT_PACKAGES = ("Evaporators", "Variants", "Reactors", "Examples")


@dataclass(frozen=True, eq=False)
class Source:
    """A model, and the text of every file that it may use.

    `roots` are the top-level files and package folders, the model's first. Those in `own` are no libraries.
    """

    model: ModelicaClass
    file: Path
    texts: dict[Path, str]
    roots: list[Path]
    own: list[Path]

    @property
    def identifier(self) -> str:
        """A name for files and for C."""
        name = re.findall(IDENTIFIER, self.model.name)[-1]
        return re.sub(r"^(?![A-Za-z])", "Model_", re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_"))[:100]

    def own_files(self, used: Iterable[Path]) -> dict[str, str]:
        """The text of those of the files that belong to no library, by a relative name."""
        return {
            f"modelica/{path.relative_to(root.parent).as_posix()}": self.texts[path]
            for path in used
            for root in self.own
            if path.is_relative_to(root)
        }

    @property
    def place(self) -> Place:
        return self.place_at(self.file, self.model.offset)

    @cached_property
    def digest(self) -> str:
        """A hash of the content. It is the same wherever the files lie."""
        content = [
            self.model.name,
            *sorted(self.own_files(self.texts)),
            *sorted(f"{path.name}\0{text}" for path, text in self.texts.items()),
        ]
        return hashlib.sha256("\0".join(content).encode(errors="replace")).hexdigest()

    def place_at(self, file: Path, offset: int) -> Place:
        return place_of_line(file, self.texts[file], self.texts[file].count("\n", 0, offset) + 1)


def place_of_line(file: Path, text: str, line: int) -> Place:
    lines = text.split("\n", line)
    return Place(file, line, lines[min(line, len(lines)) - 1].strip()[:160])


def library_plants() -> dict[str, Path]:
    """The file of each plant in the bundled library, by its short name."""
    return {
        name: _LIBRARY / package / f"{name}.mo"
        for package in _PLANT_PACKAGES
        for name in _read(_LIBRARY / package / "package.order").split()
    }


def find_source(source: PathLike, model: str | None = None, libraries: Sequence[PathLike] = ()) -> Source:
    """Read a library plant, a .mo file, a package folder or a library's class, and choose the model in it."""
    if in_library := _class_in_library(source, libraries):
        source, model = in_library, model or str(source)
    path = _locate(source)
    if path.name == "package.mo":
        path = path.parent
    chosen = _read_all([path]) if path.is_file() else _read_all(_package_files(path))
    if not chosen:
        raise UsageError(f"{path} is not a Modelica package: it has no package.mo. Name one of its .mo files instead.")
    root = path
    if enclosing_package(next(iter(chosen.values()))):
        while (root.parent / "package.mo").is_file():
            root = root.parent
    texts = chosen if root == path else _read_all(_package_files(root)) | chosen
    classes = [(file, found) for file, text in chosen.items() for found in classes_in(text)]
    file, found = _choose(classes, model, path, chosen)
    if root == _LIBRARY:
        return Source(found, file, texts, [root], [root])
    offered = Libraries(libraries, root.parent)
    texts, roots = _with_dependencies(texts, {found.name.split(".")[0] for _, found in classes}, offered)
    # A neighbour that has a version is a library too.
    own = [root, *(other for other in roots if other in offered.neighbours and not _has_version(other, texts))]
    return Source(found, file, texts, [root, *roots], own)


def _has_version(root: Path, texts: dict[Path, str]) -> bool:
    """Its own, and not one in brackets after the name of a library that it uses."""
    text = texts.get(root / "package.mo") or texts.get(root, "")
    return bool(re.search(r'(?<![(\s])\s*\bversion\s*=\s*"|annotation\s*\(\s*version\s*=', text))


def _class_in_library(name: PathLike, libraries: Sequence[PathLike]) -> Path | None:
    """The file or the folder that holds a class such as Modelica.Blocks.Examples.Filter."""
    if (
        not isinstance(name, str)
        or not re.fullmatch(r"\w+(\.\w+)+", name)
        or os.path.exists(name)
        or name.endswith(".mo")
    ):
        return None
    first, *parts = name.split(".")
    if first not in (offered := Libraries(libraries)).versions and first != _LIBRARY.name:
        return None
    path = offered.choose(first) if first in offered.versions else _LIBRARY
    for part in parts:
        if not (inner := next((entry for entry in (path / part, path / f"{part}.mo") if entry.exists()), None)):
            break
        path = inner
    return path


def _locate(source: str | os.PathLike[str]) -> Path:
    plants = library_plants()
    name = os.fspath(source)
    for short_name, file in plants.items():
        if isinstance(source, str) and name in (short_name, f"{_LIBRARY.name}.{file.parent.name}.{short_name}"):
            return file
    path = Path(os.path.abspath(os.path.expanduser(name)))
    if path.is_dir() or (path.is_file() and path.suffix.lower() == ".mo"):
        return path
    if path.exists():
        raise UsageError(f"{name} is not a Modelica file (.mo), a package folder or an FMU (.fmu).")
    if path.suffix.lower() == ".mo" or Path(name).name != name:
        raise UsageError(f"{name} does not exist.")
    raise unknown_name("plant", name, plants, "There is no such file, and the library")


def _choose(
    classes: list[tuple[Path, ModelicaClass]], model: str | None, path: Path, texts: dict[Path, str]
) -> tuple[Path, ModelicaClass]:
    simulable = [entry for entry in classes if entry[1].simulable]
    names = [found.name for _, found in simulable]
    if model is not None:
        matches = [entry for entry in classes if entry[1].name == model]
        matches = matches or [entry for entry in classes if entry[1].name.endswith(f".{model}")]
        if not matches:
            raise _syntax_error(texts) or unknown_name("model", model, names, str(path))
    else:
        outermost = [entry for entry in simulable if not any(entry[1].name.startswith(f"{name}.") for name in names)]
        matches = [entry for entry in classes if entry[1].name.split(".")[-1] == path.stem and entry in outermost]
        matches = matches or outermost or classes[:1]
        if not matches:
            raise _syntax_error(texts) or UsageError(f"{path} defines no model.")
    if len(matches) > 1:
        choices = listing([found.name for _, found in matches])
        raise _syntax_error(texts) or UsageError(
            f"{path} has several models: {choices}. Choose one with --model, or model= in Python."
        )
    file, found = matches[0]
    if not found.simulable:
        what = f"a partial {found.kind}" if found.partial else f"a {found.kind}"
        choices = f" Its models are: {listing(names)}." if names else ""
        raise _syntax_error(texts) or UsageError(f"{found.name} in {path} is {what}, which cannot be run.{choices}")
    return file, found


def _syntax_error(texts: dict[Path, str]) -> Exception | None:
    """Broken syntax can hide a class from the scanner, and is then the cause to report."""
    from pyfmi_ctl.export.frontend.compiler import syntax_error

    return syntax_error(texts)


def _with_dependencies(
    texts: dict[Path, str], defined: set[str], offered: Libraries
) -> tuple[dict[Path, str], list[Path]]:
    """Add the top-level files and packages that the text names, and list them."""
    texts, unread, roots = dict(texts), list(texts.values()), []
    while unread:
        text = unread.pop()
        for name in sorted(offered.versions.keys() - defined):
            if name in text and _refers_to_class(text, name):
                defined.add(name)
                entry = offered.choose(name, texts.values())
                more = _read_all(_package_files(entry) if entry.is_dir() else [entry])
                if entry.is_dir() or any(found.name == name for found in classes_in(more[entry])):
                    texts |= more
                    unread += more.values()
                    roots.append(entry)
    return texts, roots


def _refers_to_class(text: str, name: str) -> bool:
    words = [token.text for token in tokenize(text)]
    uses = any(word == name and before != "." for before, word in zip(["", *words], words, strict=False))
    return uses and not any(found.name.split(".")[-1] == name for found in classes_in(text))


def _package_files(folder: Path) -> list[Path]:
    if not (folder / "package.mo").is_file():
        return []
    files = [folder / "package.mo"]
    for entry in sorted(folder.iterdir()):
        if entry.is_dir():
            files += _package_files(entry)
        elif re.fullmatch(r"[^.].*\.mo", entry.name) and entry.name != "package.mo":
            files.append(entry)
    return files


def _read_all(files: Iterable[Path]) -> dict[Path, str]:
    return {file: _read(file) for file in files}


def _read(file: Path) -> str:
    try:
        data = file.read_bytes()
    except OSError as error:
        raise UsageError(f"Cannot read {file}: {error.strerror}.") from error
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        # Modelica asks for UTF-8, but older tools wrote descriptions in the Windows code page.
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n")
