"""Running rumoca on a source, with the detours that some of its refusals call for."""

from __future__ import annotations

import json
import os
import re
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import rumoca

from pyfmi_ctl.errors import ExportError
from pyfmi_ctl.export.frontend.complaints import LOCATION, explain
from pyfmi_ctl.export.frontend.dae import Dae
from pyfmi_ctl.export.frontend.screening import Screened, rewritten_files
from pyfmi_ctl.export.frontend.screening.assertions import connection_checks
from pyfmi_ctl.export.frontend.screening.library import Class, File, Library
from pyfmi_ctl.export.frontend.screening.refusals import refuse_hazards
from pyfmi_ctl.export.frontend.screening.rewrites import Edit
from pyfmi_ctl.export.frontend.streams import disguise_stream_operators
from pyfmi_ctl.export.source import Source, place_of_line

# The model that applies the user's structural settings stands in this file.
WRAPPER_FILE = Path("(settings)")

_WRAPPER = "PyfmiCtlExport"
_UNBALANCED = re.compile(r"unbalanced model: (\d+) equations, (\d+) unknowns")
_UNLOWERED = re.compile(r"owner `function [^`]*`: .*?`([^`]+)`")
_UNRESOLVED_IMPORT = re.compile(r"unresolved import: '(.+)\.\*'")

# A run changes the environment and the standard error of the whole process.
_ONE_AT_A_TIME = threading.Lock()


class _Refusal(Exception):
    """rumoca's own message."""


def syntax_error(texts: Mapping[Path, str]) -> ExportError | None:
    for file, text in texts.items():
        for diagnostic in rumoca.validate_source(text, filename="file0.mo"):
            message = re.sub(r"\x1b\[[\d;]*m", "", diagnostic.message)
            if (location := LOCATION.search(message)) and (cause := re.search("\N{MULTIPLICATION SIGN} (.*)", message)):
                return place_of_line(file, text, int(location[2])).error(f"syntax error: {cause[1].strip()}")
    return None


def _check_syntax(file: Path, text: str) -> None:
    if error := syntax_error({file: text}):
        raise error


class Compilation:
    """One model, with a Modelica modification such as ``cells=40``. `used` holds the classes that it names."""

    def __init__(self, source: Source, modifiers: str = "") -> None:
        self.source = source
        self._modifiers = modifiers
        self._padding = ""
        self._disguised = False
        self._lowered: set[Class] = set()
        self._dropped_imports: list[tuple[File, Edit]] = []
        self.library = Library({**source.texts, WRAPPER_FILE: self._wrapper()}, _check_syntax)
        root = self.library.named(_WRAPPER)
        assert root is not None
        self.root = root
        self.used = self.library.used_by(root)
        self._checks = [(cls.file, edit) for cls in self.used for edit in connection_checks(cls, self.library)]
        self.files: dict[str, Screened] = {}

    def dae(self) -> Dae:
        refuse_hazards(self.used, self.library)
        while True:
            try:
                return self._run()
            except _Refusal as refusal:
                complaint = str(refusal)
            if self._padding or not self._take_detour(complaint):
                raise syntax_error(self.source.texts) or explain(
                    complaint.replace(_WRAPPER, self.source.model.name), self
                )

    def complaint_with(self, edits: Iterable[tuple[File, Edit]]) -> str:
        """What rumoca says of the model with some text changed; empty if it has no complaint."""
        try:
            self._run(edits)
        except _Refusal as refusal:
            return str(refusal).replace(_WRAPPER, self.source.model.name)
        except ExportError:
            pass
        return ""

    def _take_detour(self, complaint: str) -> bool:
        if counts := _UNBALANCED.search(complaint):
            # rumoca gives only the counts. Padding gets the equations out, and the analysis names the fault.
            missing = int(counts[2]) - int(counts[1])
            self._padding = "equation " + "0 = time; " * missing if missing > 0 else f"Real pyfmiCtlSpare[{-missing}];"
            return True
        if "cannot resolve indexed stream reference" in complaint and not self._disguised:
            self._disguised = True
            return True
        if function := _UNLOWERED.search(complaint):
            named = {cls for cls in self.used if function[1].split(".")[-1] == cls.name.split(".")[-1]} - self._lowered
            self._lowered |= named
            return bool(named)
        if (package := _UNRESOLVED_IMPORT.search(complaint)) and self.library.named(package[1]):
            # rumoca finds a package in another file only if something is taken from it.
            clauses: list[tuple[File, Edit]] = [
                (cls.file, (range(c.start - 1, c.stop + 1), []))
                for cls in self.used
                for c in cls.outline.imports
                if "".join(cls.file.words[c.start : c.stop]) == f"{package[1]}.*"
            ]
            new = [clause for clause in clauses if clause not in self._dropped_imports]
            self._dropped_imports += new
            return bool(new)
        # The complaint may be about what we added.
        had_checks, self._checks = bool(self._checks), []
        return had_checks

    def _wrapper(self) -> str:
        return f"model {_WRAPPER} extends {self.source.model.name}({self._modifiers}); end {_WRAPPER};"

    def _run(self, edits: Iterable[tuple[File, Edit]] = ()) -> Dae:
        texts = {WRAPPER_FILE: self._wrapper(), **self.source.texts}
        screened = {path: Screened(path, text, text) for path, text in texts.items()}
        screened |= rewritten_files(
            self.used, self.library, self._lowered, [*self._dropped_imports, *self._checks, *edits]
        )
        wrapper = screened[WRAPPER_FILE].text
        padded = f"{wrapper[: wrapper.rindex('end')]} {self._padding} end {_WRAPPER};"
        screened[WRAPPER_FILE] = Screened(WRAPPER_FILE, self._modifiers, padded)
        self.files = {f"file{number}.mo": file for number, file in enumerate(screened.values())}
        # rumoca loads every file beside the one that it is given; their within-clauses rebuild the packages.
        with tempfile.TemporaryDirectory() as folder, _ONE_AT_A_TIME, _without_modelica_path(), _silenced():
            for name, file in self.files.items():
                text = disguise_stream_operators(file.text) if self._disguised else file.text
                Path(folder, name).write_bytes(text.encode())
            try:
                name = _WRAPPER if self._modifiers or self._padding else self.source.model.name
                model = rumoca.Session().load(str(Path(folder, "file0.mo")), model=name)
                dae, flat = model.to_json("dae"), model.to_json("flat")
            except (KeyboardInterrupt, SystemExit):
                raise
            except BaseException as error:  # a panic in rumoca is no Exception
                raise _Refusal(str(error).replace(folder + os.sep, "")) from None
        return Dae(json.loads(dae), json.loads(flat), self.files)


@contextmanager
def _without_modelica_path() -> Iterator[None]:
    """The snapshot already holds what the model takes from MODELICAPATH, and the cache knows only the snapshot."""
    hidden = os.environ.pop("MODELICAPATH", None)
    try:
        yield
    finally:
        if hidden is not None:
            os.environ["MODELICAPATH"] = hidden


@contextmanager
def _silenced() -> Iterator[None]:
    """A panic in rumoca prints a Rust backtrace, besides raising the exception that becomes our message."""
    with open(os.devnull, "wb") as nowhere:
        kept = os.dup(2)
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(kept, 2)
            os.close(kept)
