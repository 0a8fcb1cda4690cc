"""Where something stands in the source, and the messages that point there."""

from __future__ import annotations

import difflib
from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate
from operator import itemgetter
from pathlib import Path
from typing import Any, Protocol

from pyfmi_ctl._support.lazy import cached_property
from pyfmi_ctl.core.errors import ExportError, listing
from pyfmi_ctl.modelica.syntax.lexer import token_offsets, tokenize

OTHER_COMPILER = "With OpenModelica installed, try --compiler openmodelica."
_SHOWN = 160  # characters of a line


class SourceFile:
    """The text of a file. It is `own` if it is the user's, and not a library's.

    `words` are the tokens of those parts of it that have been read, in the order of the reading.
    """

    def __init__(self, path: Path, text: str, own: bool = True) -> None:
        self.path, self.text, self.own = path, text, own
        self.words: list[str] = []
        self._parts: list[tuple[int, int, int]] = []  # the first token of each, and its range in the text
        self._offsets: dict[int, list[int]] = {}

    def read(self, start: int, stop: int) -> None:
        self._parts.append((len(self.words), start, stop))
        found = tokenize(self.text, start, stop)
        self.words += found[: found.index("", max(len(found) - 2, 0))]

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")

    @cached_property
    def _line_starts(self) -> list[int]:
        return [0, *accumulate(len(line) + 1 for line in self.lines[:-1])]

    def line_and_column(self, token: int) -> tuple[int, int]:
        part = bisect_right(self._parts, token, key=itemgetter(0)) - 1
        first, start, stop = self._parts[part] if self._parts else (0, 0, len(self.text))
        if part not in self._offsets:
            self._offsets[part] = token_offsets(self.text, start, stop)
        offset = self._offsets[part][min(token - first, len(self._offsets[part]) - 1)]
        line = bisect_right(self._line_starts, offset)
        return line, offset - self._line_starts[line - 1] + 1


class Origin(Protocol):
    """The component that a piece of source is read for, and the declaration or extends-clause that brought it in."""

    @property
    def path(self) -> str: ...

    @property
    def place(self) -> Place | None: ...


class Place:
    """A token of Modelica source. Its line is worked out only when someone asks."""

    __slots__ = ("origin", "source", "token")

    def __init__(self, source: SourceFile, token: int, origin: Origin | None = None) -> None:
        self.source, self.token, self.origin = source, token, origin

    @property
    def file(self) -> Path:
        return self.source.path

    @property
    def line(self) -> int:
        return self.source.line_and_column(self.token)[0]

    @property
    def text(self) -> str:
        return self.source.lines[self.line - 1].strip()[:_SHOWN]

    @property
    def component(self) -> str:
        return self.origin.path if self.origin else ""

    def __str__(self) -> str:
        return f"{self.file}:{self.line}"

    def users_place(self) -> Place | None:
        """This place if it is the user's, or else the user's declaration that led here."""
        place: Place | None = self
        while place and not place.source.own:
            place = place.origin.place if place.origin else None
        return place

    def excerpt(self) -> str:
        """The line, and under it a mark with the column and the component."""
        line, column = self.source.line_and_column(self.token)
        text = self.source.lines[line - 1].replace("\t", " ")
        first = max(len(text) - len(text.lstrip()), column - 1 - _SHOWN // 2 if len(text) > _SHOWN else 0)
        within = f", in {self.component}" if self.component else ""
        mark = f"{' ' * (column - 1 - first)}^ {self.file.name}:{line}:{column}{within}"
        return f"    {text[first : first + _SHOWN].rstrip()}\n    {mark}"

    def error(self, cause: str) -> ModelError:
        return ModelError(self, cause)

    def unsupported(self, construct: str) -> UnsupportedError:
        return UnsupportedError(self, f"the exporter does not support {construct}. {OTHER_COMPILER}")


class ModelError(ExportError):
    """A fault at a place. `caller` is the use that led there, if the place is in a function or a package."""

    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(cause)
        self.place, self.cause = place, cause
        self.caller: Place | None = None

    def reached_from(self, place: Place) -> ModelError:
        if self.caller is None or self.caller.users_place() is None:
            self.caller = place
        return self

    def __str__(self) -> str:
        place = self.place
        first = place.users_place() or (self.caller and self.caller.users_place()) or place
        if first is place:
            caller = self.caller if self.caller and not place.component else None
            trail = f"\n  It is reached from {caller}:\n{caller.excerpt()}" if caller else ""
            return f"{place}: {self.cause}\n{place.excerpt()}{trail}"
        return (
            f"{first}: {self.cause}\n{first.excerpt()}\n  This leads into the library, to {place}:\n{place.excerpt()}"
        )

    def __reduce__(self) -> Any:
        return ExportError, (str(self),)


class UnsupportedError(ModelError):
    """Legal Modelica that the exporter cannot evaluate or compile."""


class LimitError(ModelError):
    """A model beyond one of `limits`. No other way of reading it is tried."""


class Warnings:
    """Harmless breaches of the language's rules. Only the user's own files are told of, and each place once."""

    def __init__(self) -> None:
        self._found: dict[tuple[SourceFile, int], str] = {}
        self._notes: dict[str, None] = {}

    def breach(self, place: Place, cause: str) -> None:
        if place.source.own and (place.source, place.token) not in self._found:
            self._found[place.source, place.token] = str(place.error(cause))

    def note(self, text: str) -> None:
        """Something that the user must know, whoever wrote the file."""
        self._notes[text] = None

    def __iter__(self) -> Any:
        return iter([*self._notes, *self._found.values()])


def near_matches(name: str, known: Iterable[str]) -> str:
    """A question to end a message with, or nothing."""
    by_lower_case: dict[str, list[str]] = {}
    for choice in dict.fromkeys(known):
        by_lower_case.setdefault(choice.lower(), []).append(choice)
    close = difflib.get_close_matches(name.lower()[:100], by_lower_case, n=3)
    near = [choice for match in close for choice in by_lower_case[match] if choice != name]
    return f" Did you mean {listing(near)}?" if near else ""
