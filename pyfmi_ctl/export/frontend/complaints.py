"""Giving each of rumoca's complaints a file, a line and plain words."""

from __future__ import annotations

import bisect
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from pyfmi_ctl.errors import ExportError, unknown_name
from pyfmi_ctl.export.frontend.screening.library import Class, File
from pyfmi_ctl.export.frontend.screening.rewrites import Edit, written
from pyfmi_ctl.export.model import OTHER_COMPILER, Place
from pyfmi_ctl.export.tokens import IDENTIFIER

if TYPE_CHECKING:
    from pyfmi_ctl.export.frontend.compiler import Compilation

LOCATION = re.compile(r"\s*\[[^\[\]]*?(file\d+\.mo):(\d+):\d+\]")

_UNRESOLVED = re.compile(r"unresolved ([a-z ]+?)(?: reference)?: '(.+)'")
_STAGE = re.compile(r"^(\w+ failed: )?.*? (failed in \w+|could not be compiled): ")
_JARGON = re.compile(
    r"canonical DAE construction rejected an invalid operation: | in canonical DAE|Flat semantic owner "
)
_MOST_PROBES = 40

# Words in a complaint that mean a construct which rumoca cannot lower, and our name for it.
_CONSTRUCTS = {
    "function loop domain": "a loop whose range changes during a run",
    "external function": "external functions",
    "array comprehension": "this array comprehension; write it as a for-loop or as a function",
}


def explain(complaint: str, compilation: Compilation) -> ExportError:
    first = _first_line(complaint)
    cause = _JARGON.sub("", LOCATION.sub("", first))
    cause = re.sub(r"file\d+\.mo", lambda name: str(compilation.files[name[0]].path), cause)[:400]
    if "expected Real, found Integer" in cause:
        cause += ". Write whole numbers here as 1.0"
    location = LOCATION.search(complaint)
    place = compilation.files[location[1]].place(int(location[2])) if location else None
    if unresolved := _UNRESOLVED.search(cause):
        return _undeclared(unresolved[1], unresolved[2], complaint, compilation)
    place = place or _statement_at_fault(first, compilation) or _first_mention(cause, compilation)
    for words, construct in _CONSTRUCTS.items():
        if words in cause:
            return place.unsupported(construct)
    return place.error(f"{cause}. {OTHER_COMPILER}" if "unsupported" in cause else cause)


def _first_line(complaint: str) -> str:
    return _STAGE.sub("", complaint.split("\nRelated failures")[0]).strip()


def _mentions(name: str, compilation: Compilation) -> Iterator[tuple[Class, int]]:
    wanted = re.findall(IDENTIFIER, name)
    for cls in compilation.used:
        yield from ((cls, at) for at, parts in cls.names() if parts[: len(wanted)] == wanted)


def _undeclared(kind: str, name: str, complaint: str, compilation: Compilation) -> ExportError:
    """Of several uses of a name, the one at fault is the one whose renaming changes nothing else in the complaint."""
    candidates = list(_mentions(name, compilation))[:_MOST_PROBES]
    for cls, at in candidates if len(candidates) > 1 else ():
        token = cls.file.tokens[at]
        changed = compilation.complaint_with([(cls.file, (range(at, at + 1), written(token, f"probe_{token.text}")))])
        if changed != complaint == changed.replace("probe_", ""):
            candidates = [(cls, at)]
            break
    cause = f"the {'variable' if kind == 'component' else kind} {name} is not declared."
    if name.startswith("Modelica."):
        cause += " Name the library's folder with -L, or put it in MODELICAPATH."
    if not candidates:
        return compilation.source.place.error(cause)
    cls, at = candidates[0]
    hint = str(unknown_name(kind, name, compilation.library.components(cls), "")).partition("Did you mean")
    return cls.file.place(cls.file.tokens[at]).error(f"{cause} {hint[1]}{hint[2]}".strip())


def _statement_at_fault(first_line: str, compilation: Compilation) -> Place | None:
    """Leave out more and more of the bindings and equations, and see with which of them the complaint goes."""
    parts: list[tuple[Class, range]] = []
    for cls in compilation.used:
        if cls.found.kind != "function":
            variables = [e for e in cls.outline.elements if e.value and not {"parameter", "constant"} & e.prefixes]
            parts += [(cls, range(element.value.start - 1, element.value.stop)) for element in variables]
            statements = [*cls.outline.statements("equation"), *cls.outline.statements("algorithm")]
            parts += [(cls, statement.tokens) for statement in statements if not statement.branches]

    def persists(kept: int) -> bool:
        edits: list[tuple[File, Edit]] = [(cls.file, (indices, [])) for cls, indices in parts[kept:]]
        return _first_line(compilation.complaint_with(edits)) == first_line

    # A fault inside a function would be pinned on the call.
    needed = (
        0
        if "owner `function" in first_line or "owner `external" in first_line
        else bisect.bisect_left(range(len(parts)), True, key=persists)
    )
    if needed == 0:
        return None
    cls, indices = parts[needed - 1]
    return cls.file.place(cls.file.tokens[indices.start])


def _first_mention(cause: str, compilation: Compilation) -> Place:
    """The class or the declaration of a name that the complaint quotes."""
    for backticked, plain in re.findall(r"`([^` ]+)`|'([^' ]+)'", cause):
        name = re.sub(r"\[.*?\]", "", backticked or plain)
        for cls in compilation.used:
            if f".{cls.name}".endswith(f".{name}"):
                return cls.file.place(cls.file.tokens[cls.found.tokens.start])
            for element in cls.outline.elements:
                if element.name in (name.split(".")[0], name.split(".")[-1]) and element.name:
                    return cls.file.place(cls.file.tokens[element.at])
    return compilation.source.place
