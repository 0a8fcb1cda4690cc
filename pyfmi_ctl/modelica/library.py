"""Finds a class's file when a name first needs it, and remembers what it was asked."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from pyfmi_ctl.modelica.search_path import SearchPath, Snapshot, main_file, version_of
from pyfmi_ctl.modelica.syntax.nodes import ClassDefinition, Declaration

_ROOT = ""  # in place of a library's name: the file or package that holds the model


@dataclass(frozen=True, eq=False)
class Sources:
    """`file` holds the model, and lies in the top-level file or package `root`, which may be a library's."""

    file: Path
    root: Path
    root_is_library: bool
    search_path: SearchPath
    snapshot: Snapshot

    def is_own(self, entry: Path) -> bool:
        """A neighbour that has a version is a library too."""
        return entry == self.root or (entry in self.search_path.neighbours and not version_of(entry, self.snapshot))


@dataclass
class Queries:
    """All that a model's meaning depends on, whether it was found or not.

    A query is a library, a folder in it, and the name of a class or of a file. `versions` are those asked for.
    `by_path` says that it also matters where the files lie, since their paths are in the model or in its warnings.
    """

    asked: dict[str, None] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    by_path: bool = False
    data_files: list[str] = field(default_factory=list)  # that sizes or other structure were read from

    def to_json(self) -> str:
        return json.dumps([list(self.asked), self.versions, self.by_path, self.data_files])

    @staticmethod
    def from_json(text: str) -> Queries:
        asked, *others = json.loads(text)
        return Queries(dict.fromkeys(asked), *others)


class Library:
    """The classes of one export. `files` are those that it has read."""

    def __init__(self, sources: Sources, queries: Queries | None = None) -> None:
        self.sources = sources
        self.queries = queries or Queries()
        self.files: dict[Path, None] = {}
        self.loaded_resources: set[str] = set()  # the paths that loadResource has given
        self._snapshot = sources.snapshot
        self._entries: dict[str, Path | None] = {_ROOT: sources.root}
        self._folders: dict[ClassDefinition, tuple[str, Path]] = {}
        self._members: dict[tuple[ClassDefinition, str], Declaration | None] = {}
        self._placed: dict[str, dict[str, ClassDefinition]] = {}

    def open(self) -> None:
        """Put the classes of the model's file where its within-clause says, even if no folder leads there."""
        for file in dict.fromkeys([main_file(self.sources.root), self.sources.file]):
            stored = self._snapshot.parsed(file, not self.sources.root_is_library)
            for definition in self._load(_ROOT, file, not self.sources.root_is_library):
                self._placed.setdefault(".".join(stored.within), {})[definition.name] = definition

    def digest(self) -> str:
        """A hash of the answers to the queries. It is the same wherever the files lie."""
        content = hashlib.sha256(self.queries.to_json().encode())
        content.update(os.fsencode(self.sources.file) * self.queries.by_path)
        for query in self.queries.asked:
            library, folder, name = query.split("\n")
            if file := self._answer(library, folder, name):
                own = not name and self.sources.is_own(self._entries[library] or file)
                where = file if self.queries.by_path else ""
                content.update(f"\0{query}\0{own}\0{where}\0{self._snapshot.text(file)}".encode(errors="replace"))
        for data in map(Path, self.queries.data_files):
            content.update(hashlib.sha256(data.read_bytes() if data.is_file() else b"").digest())
        return content.hexdigest()

    def want(self, name: str, version: str) -> None:
        """The first to ask for a version of a library decides, and the model comes first."""
        if name not in self._entries:
            self.queries.versions.setdefault(name, version)

    def top_level(self, name: str) -> ClassDefinition | None:
        if name in self._placed.get("", ()):
            return self._placed[""][name]
        if (file := self._ask(name, "", "")) and (entry := self._entries[name]):
            for definition in self._load(name, file, self.sources.is_own(entry)):
                if definition.name == name:
                    return definition
        return self._placed_in("", name)

    def has_files(self, owner: ClassDefinition) -> bool:
        """Whether it may have members that its own text lacks."""
        return owner.kind == "package" or owner in self._folders

    def member(self, owner: ClassDefinition, owner_name: str, name: str) -> Declaration | None:
        if found := owner.members.get(name):
            if type(found) is ClassDefinition:
                found.read()
            return found
        if not self.has_files(owner):
            return None
        if (owner, name) not in self._members:
            self._members[owner, name] = self._stored_member(owner, name) or self._placed_in(owner_name, name)
        return self._members[owner, name]

    def member_names(self, owner: ClassDefinition) -> Iterable[str]:
        """For near matches. It reads no file."""
        return [*owner.members, *(self._snapshot.listing(self._folders[owner][1]) if owner in self._folders else ())]

    def top_level_names(self) -> Iterable[str]:
        return [*self._placed.get("", ()), *self.sources.search_path.versions]

    def resource(self, uri: str) -> Path | None:
        """The file that a name such as modelica://Library.Package/Resources/data.txt stands for."""
        found = self._locate(uri)
        self.queries.by_path = True
        return found and found[1]

    def resource_text(self, uri: str) -> str | None:
        if not (found := self._locate(uri)) or not (entry := self._entries[found[0]]):
            return None
        file = self._ask(found[0], Path(os.path.relpath(found[1].parent, entry)).as_posix(), found[1].name)
        return self._snapshot.text(file) if file else None

    def _locate(self, uri: str) -> tuple[str, Path] | None:
        name, _, relative = uri.partition("://")[2].partition("/")
        first, *inner = name.split(".")
        if not (definition := self.top_level(first)):
            return None
        library, folder = self._folders.get(definition, (_ROOT, definition.source.path.parent))
        return library, folder.joinpath(*inner, unquote(relative))

    def _stored_member(self, owner: ClassDefinition, name: str) -> ClassDefinition | None:
        if owner not in self._folders:
            return None
        library, folder = self._folders[owner]
        entry = self._entries[library]
        assert entry is not None
        if not (file := self._ask(library, "/".join(folder.parts[len(entry.parts) :]), name)):
            return None
        return next((found for found in self._load(library, file, owner.source.own) if found.name == name), None)

    def _placed_in(self, owner: str, name: str) -> ClassDefinition | None:
        if found := self._placed.get(owner, {}).get(name):
            return found
        path = f"{owner}.{name}." if owner else f"{name}."
        for within, classes in self._placed.items():
            if f"{within}.".startswith(path) and classes:
                return ClassDefinition(0, name, "package", frozenset(), next(iter(classes.values())).source)
        return None

    def _load(self, library: str, file: Path, own: bool) -> list[ClassDefinition]:
        self.files[file] = None
        classes = self._snapshot.parsed(file, own).classes
        if file.name == "package.mo" and classes:
            self._folders[classes[0]] = library, file.parent
        return classes

    def _ask(self, library: str, folder: str, name: str) -> Path | None:
        if "\n" in library + name:  # a quoted name that no file has
            return None
        self.queries.asked[f"{library}\n{folder}\n{name}"] = None
        return self._answer(library, folder, name)

    def _answer(self, library: str, folder: str, name: str) -> Path | None:
        if library not in self._entries:
            version = self.queries.versions.get(library)
            self._entries[library] = self.sources.search_path.choose(library, version, self._snapshot)
        if not (entry := self._entries[library]) or not name:
            return entry and main_file(entry)
        if name.endswith(".mos"):
            script = Path(os.path.normpath(entry / folder / name))  # `entry` may be a file
            return script if os.path.isfile(script) else None
        return self._snapshot.class_file(entry / folder, name) if self._snapshot.is_folder(entry / folder) else None
