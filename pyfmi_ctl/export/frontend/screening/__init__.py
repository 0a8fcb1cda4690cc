"""A look at the source before rumoca sees it.

rumoca 0.10 silently drops or misreads some legal Modelica. Where the same can be said in a form that it reads well,
it gets that form; the rest is refused. Each case is a test, which shows when a newer rumoca no longer needs it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from pyfmi_ctl.export.frontend.screening.assertions import assertion_edits
from pyfmi_ctl.export.frontend.screening.library import Class, File, Library
from pyfmi_ctl.export.frontend.screening.loops import plain_loop_edits
from pyfmi_ctl.export.frontend.screening.rewrites import Edit, modifier_edits
from pyfmi_ctl.export.model import Place
from pyfmi_ctl.export.source import place_of_line


@dataclass(frozen=True)
class Screened:
    """A file as rumoca gets it. If it was rewritten, `lines` holds the user's line for each of its own."""

    path: Path
    original: str
    text: str
    lines: tuple[int, ...] = ()

    def place(self, line: int) -> Place:
        return place_of_line(
            self.path, self.original, self.lines[min(line, len(self.lines)) - 1] if self.lines else line
        )


def rewritten_files(
    used: Iterable[Class], library: Library, lowered: Collection[Class], extra: Iterable[tuple[File, Edit]] = ()
) -> dict[Path, Screened]:
    """`lowered` are the functions that are to lose while, break and return. An edit inside another one is void."""
    edits: dict[File, list[Edit]] = defaultdict(list)
    for file, edit in extra:
        edits[file].append(edit)
    for cls in used:
        edits[cls.file] += [
            *modifier_edits(cls, library),
            *assertion_edits(cls),
            *(plain_loop_edits(cls) if cls in lowered else ()),
        ]
    return {file.path: _edited(file, found) for file, found in edits.items() if found}


def _edited(file: File, edits: list[Edit]) -> Screened:
    tokens, done = [], 0
    for indices, replacement in sorted(edits, key=lambda edit: (edit[0].start, bool(edit[0]), -edit[0].stop)):
        if indices.start >= done:
            tokens += file.tokens[done : indices.start] + replacement
            done = indices.stop
    pieces: list[str] = []
    lines: list[int] = []
    previous = None
    for token in tokens + file.tokens[done:]:
        line = file.line(token)
        if not lines or lines[-1] != line:
            pieces.append("\n" * bool(lines))
            lines.append(line)
        elif (
            previous
            and {previous.kind, token.kind} != {"name", "mark"}
            and previous.offset + len(previous.text) != token.offset
        ):
            pieces.append(" ")
        pieces.append(token.text)
        lines += range(line + 1, line + 1 + token.text.count("\n"))
        previous = token
    return Screened(file.path, file.text, "".join(pieces), tuple(lines))
