"""A look at the source before rumoca sees it.

rumoca 0.10 silently drops or misreads some legal Modelica. Where the same can be said in a form that it reads well,
it gets that form; the rest is refused. Each case is a test, which shows when a newer rumoca no longer needs it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pyfmi_ctl.export.frontend.screening.assertions import assertion_edits
from pyfmi_ctl.export.frontend.screening.calls import call_edits, derivative_annotation_edits
from pyfmi_ctl.export.frontend.screening.library import Class, File, Library
from pyfmi_ctl.export.frontend.screening.loops import plain_loop_edits
from pyfmi_ctl.export.frontend.screening.namesakes import Namesakes
from pyfmi_ctl.export.frontend.screening.operators import operator_replacements
from pyfmi_ctl.export.frontend.screening.records import constructor_replacements
from pyfmi_ctl.export.frontend.screening.rewrites import Edit, modifier_edits
from pyfmi_ctl.export.frontend.screening.transcripts import Transcripts
from pyfmi_ctl.export.model import Place
from pyfmi_ctl.export.source import place_of_line
from pyfmi_ctl.export.tokens import Token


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


@dataclass
class Detours:
    """Rewrites that are made only once rumoca has asked for them.

    `lowered` are the functions that lose while, break and return.
    """

    lowered: set[Class] = field(default_factory=set)
    every_derivative: bool = False
    without_derivative_functions: bool = False
    edits: list[tuple[File, Edit]] = field(default_factory=list)


def rewritten_files(
    used: Iterable[Class],
    library: Library,
    transcripts: Transcripts,
    namesakes: Namesakes,
    detours: Detours,
    extra: Iterable[tuple[File, Edit]] = (),
) -> dict[Path, Screened]:
    """An edit inside another one is void."""
    edits: dict[File, list[Edit]] = defaultdict(list)
    replacements: dict[File, dict[int, list[Token]]] = defaultdict(dict)
    for file, edit in [*detours.edits, *extra]:
        edits[file].append(edit)
    for cls in used:
        found = [
            *operator_replacements(cls, library, detours.every_derivative),
            *constructor_replacements(cls, library),
        ]
        found += namesakes.replacements[cls]
        replacements[cls.file] |= {id(token): instead for token, instead in found}
        edits[cls.file] += [*modifier_edits(cls, library), *assertion_edits(cls, transcripts.taken)]
        if cls.found.kind == "function":
            edits[cls.file] += derivative_annotation_edits(cls, detours.without_derivative_functions)
            edits[cls.file] += [
                *call_edits(cls, library),
                *(plain_loop_edits(cls, library) if cls in detours.lowered else ()),
            ]
        else:
            edits[cls.file] += transcripts.edits[cls]
    return {f.path: _edited(f, own, replacements[f]) for f, own in edits.items() if own or replacements[f]}


def _replaced(tokens: list[Token], replacements: dict[int, list[Token]]) -> Iterator[Token]:
    """`replacements` are by the identity of a token. They may repeat an operand, with its own operators."""
    for token in tokens:
        yield from _replaced(replacements[id(token)], replacements) if id(token) in replacements else (token,)


def _edited(file: File, edits: list[Edit], replacements: dict[int, list[Token]]) -> Screened:
    tokens, done = [], 0
    for indices, replacement in sorted(edits, key=lambda edit: (edit[0].start, bool(edit[0]), -edit[0].stop)):
        if indices.start >= done:
            tokens += file.tokens[done : indices.start] + replacement
            done = indices.stop
    pieces: list[str] = []
    lines: list[int] = []
    previous = None
    for token in _replaced(tokens + file.tokens[done:], replacements):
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
