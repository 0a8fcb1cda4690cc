"""Running rumoca on a source, with the detours that some of its refusals call for."""

from __future__ import annotations

import json
import os
import re
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import rumoca

from pyfmi_ctl.errors import ExportError, listing
from pyfmi_ctl.export.frontend.complaints import LOCATION, explain
from pyfmi_ctl.export.frontend.dae import Dae
from pyfmi_ctl.export.frontend.screening import Detours, Screened, rewritten_files
from pyfmi_ctl.export.frontend.screening.assertions import connection_checks
from pyfmi_ctl.export.frontend.screening.library import Class, File, Library
from pyfmi_ctl.export.frontend.screening.namesakes import Namesakes
from pyfmi_ctl.export.frontend.screening.refusals import refuse_hazards
from pyfmi_ctl.export.frontend.screening.rewrites import Edit
from pyfmi_ctl.export.frontend.screening.transcripts import Transcripts
from pyfmi_ctl.export.frontend.streams import disguise_stream_operators
from pyfmi_ctl.export.source import Source, place_of_line

# The model that applies the user's structural settings stands in this file.
WRAPPER_FILE = Path("(settings)")

_WRAPPER = "PyfmiCtlExport"
_UNBALANCED = re.compile(r"unbalanced model: (\d+) equations, (\d+) unknowns")
_UNLOWERED = re.compile(r"owner `function [^`]*`: (?:.*?`([^`]+)`)?")
_DERIVATIVE = re.compile("derivative (expression|target)")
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
        self._missing = 0  # equations, by rumoca's count
        self._disguised = False
        self._every_file = False
        self._detours = Detours()
        self.library = Library({**source.texts, WRAPPER_FILE: self._wrapper()}, _check_syntax)
        root = self.library.named(_WRAPPER)
        assert root is not None
        self.root = root
        self.used = self.library.used_by(root)
        self._checks = [(cls.file, edit) for cls in self.used for edit in connection_checks(cls, self.library)]
        self._transcripts = Transcripts(self.used, self.library)
        self._namesakes = Namesakes(self.used, self.library)
        self.files: dict[str, Screened] = {}

    def dae(self, edits: Sequence[tuple[File, Edit]] = ()) -> Dae:
        self._detours.edits += edits
        refuse_hazards(self.used, self.library)
        while True:
            try:
                return self._unambiguous(self._balanced())
            except _Refusal as refusal:
                complaint = str(refusal)
            if not self._take_detour(complaint):
                raise explain(complaint.replace(_WRAPPER, self.source.model.name), self)

    def complaint_with(self, edits: Sequence[tuple[File, Edit]]) -> str:
        """What rumoca says of the model with some text changed; empty if it has no complaint."""
        try:
            self._balanced(edits)
        except _Refusal as refusal:
            return str(refusal).replace(_WRAPPER, self.source.model.name)
        except ExportError:
            pass
        return ""

    def _unambiguous(self, dae: Dae) -> Dae:
        """A function that is left under the name of a replaceable default may be that of any of its choices."""
        for call in (node for node in dae.nodes if node.kind == "call"):
            name = dae.functions[call.data[0]].name.partition(".")[0]
            if len(choices := self._namesakes.choices.get(name, ())) > 1:
                raise call.span.place.unsupported(
                    f"{name} with its default here and another choice elsewhere, among "
                    f"{listing(sorted(choice.name for choice in choices))}; "
                    "give it a partial default, and redeclare it in every component"
                )
        return dae

    def _balanced(self, edits: Sequence[tuple[File, Edit]] = ()) -> Dae:
        """rumoca lacks the transcribed equations. Padding gets the rest out, and the analysis names any fault."""
        try:
            return self._run(edits)
        except _Refusal as refusal:
            if not (counts := _UNBALANCED.search(str(refusal))):
                raise
        self._missing += int(counts[2]) - int(counts[1])
        return self._run(edits)

    def _take_detour(self, complaint: str) -> bool:
        if "cannot resolve indexed stream reference" in complaint and not self._disguised:
            self._disguised = True
            return True
        if "discrete solved form" in complaint and not self._transcripts.takes_connections:
            self._transcripts = Transcripts(self.used, self.library, takes_connections=True)
            return True
        if _DERIVATIVE.search(complaint) and not self._detours.every_derivative:
            self._detours.every_derivative = True
            return True
        if function := _UNLOWERED.search(complaint):
            lowered, self._detours.lowered = self._detours.lowered, self._lowered_too(function[1] or "")
            if lowered != self._detours.lowered:
                return True
            had_them, self._detours.without_derivative_functions = not self._detours.without_derivative_functions, True
            return had_them and any("noDerivative" in cls.file.words for cls in self.used)
        if re.search("unresolved|not found", complaint) and not self._every_file:
            self._every_file = True
            return True
        if (package := _UNRESOLVED_IMPORT.search(complaint)) and self.library.named(package[1]):
            # rumoca finds a package in another file only if something is taken from it.
            clauses: list[tuple[File, Edit]] = [
                (cls.file, (range(c.start - 1, c.stop + 1), []))
                for cls in self.used
                for c in cls.outline.imports
                if "".join(cls.file.words[c.start : c.stop]) == f"{package[1]}.*"
            ]
            new = [clause for clause in clauses if clause not in self._detours.edits]
            self._detours.edits += new
            return bool(new)
        # The complaint may be about what we added.
        had_checks, self._checks = bool(self._checks), []
        return had_checks

    def _lowered_too(self, name: str) -> set[Class]:
        """A complaint about a return names no function."""
        named = {cls for cls in self.used if name.split(".")[-1] == cls.name.split(".")[-1]}
        returning = {c for c in self.used if any(s.keyword == "return" for s in c.outline.statements("algorithm"))}
        return self._detours.lowered | (named or returning)

    def _wrapper(self) -> str:
        return f"model {_WRAPPER} extends {self.source.model.name}({self._modifiers}); end {_WRAPPER};"

    def _run(self, edits: Iterable[tuple[File, Edit]] = ()) -> Dae:
        # Reading all of a large library would take rumoca many seconds.
        needed = self.source.texts if self._every_file else {cls.file.path: cls.file.text for cls in self.used}
        texts = {WRAPPER_FILE: self._wrapper(), **needed}
        screened = {path: Screened(path, text, text) for path, text in texts.items()}
        screened |= rewritten_files(
            self.used, self.library, self._transcripts, self._namesakes, self._detours, [*self._checks, *edits]
        )
        wrapper = screened[WRAPPER_FILE].text
        missing = self._missing
        padding = "equation " + "0 = time; " * missing if missing >= 0 else f"Real pyfmiCtlSpare[{-missing}];"
        padded = f"{wrapper[: wrapper.rindex('end')]} {padding} end {_WRAPPER};"
        screened[WRAPPER_FILE] = Screened(WRAPPER_FILE, self._modifiers, padded)
        self.files = {f"file{number}.mo": file for number, file in enumerate(screened.values())}
        # rumoca loads every file beside the one that it is given; their within-clauses rebuild the packages.
        with tempfile.TemporaryDirectory() as folder, _ONE_AT_A_TIME, _without_modelica_path(), _silenced():
            for name, file in self.files.items():
                text = disguise_stream_operators(file.text) if self._disguised else file.text
                Path(folder, name).write_bytes(text.encode())
            try:
                name = _WRAPPER if self._modifiers or missing else self.source.model.name
                model = rumoca.Session().load(str(Path(folder, "file0.mo")), model=name)
                dae, flat = model.to_json("dae"), model.to_json("flat")
            except (KeyboardInterrupt, SystemExit):
                raise
            except BaseException as error:  # a panic in rumoca is no Exception
                raise _Refusal(str(error).replace(folder + os.sep, "")) from None
        return Dae(json.loads(dae), json.loads(flat), self.files, self._transcripts.lines)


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
