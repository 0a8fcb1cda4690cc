"""Modelica text as tokens, for the few facts that rumoca does not report: classes, experiments and places."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

IDENTIFIER = r"[A-Za-z_][A-Za-z0-9_]*|'(?:[^'\\]|\\.)+'"

_TOKEN = re.compile(
    rf"""//[^\n]*|/\*.*?\*/|(?P<string>"(?:[^"\\]|\\.)*")|(?P<name>{IDENTIFIER})"""
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)|(?P<mark>==|<=|>=|<>|:=|\S)",
    re.DOTALL,
)
CLASS_KINDS = {"model", "block", "class", "package", "record", "connector", "type", "function", "operator"}
_EXPERIMENT_KEYS = {"StartTime": "startTime", "StopTime": "stopTime", "Tolerance": "tolerance", "Interval": "stepSize"}
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "a": "\a", "b": "\b", "f": "\f", "v": "\v"}


class Token(NamedTuple):
    kind: str
    text: str
    offset: int


@dataclass
class ModelicaClass:
    """A class that a file defines. `name` is qualified, and `tokens` indexes the file's tokens."""

    name: str
    kind: str
    partial: bool
    offset: int
    tokens: range
    description: str = ""
    experiment: dict[str, float] = field(default_factory=dict)

    @property
    def simulable(self) -> bool:
        return self.kind in ("model", "block", "class") and not self.partial


@lru_cache(maxsize=256)
def tokenize(text: str) -> list[Token]:
    return [Token(m.lastgroup, m[0], m.start()) for m in _TOKEN.finditer(text) if m.lastgroup]


def unescape(text: str) -> str:
    """The characters that the inside of a Modelica string stands for."""
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), text, flags=re.DOTALL)


def enclosing_package(text: str) -> str:
    """The name in a file's `within` clause."""
    words = (match[0] for match in _TOKEN.finditer(text) if match.lastgroup)
    return "".join(iter(lambda: next(words, ";"), ";")) if next(words, "") == "within" else ""


def classes_in(text: str) -> list[ModelicaClass]:
    """The classes of a file, outer before inner. Broken text gives a partial answer, and no error."""
    tokens = tokenize(text)
    words = [token.text for token in tokens] + ["", "", ""]
    package = enclosing_package(text)
    found: list[ModelicaClass] = []
    nesting: list[tuple[str, ModelicaClass]] = []  # each open class, after the word that closes it
    depth = 0
    for at, word in enumerate(words):
        depth += (word == "(") - (word == ")")
        if word in CLASS_KINDS and depth == 0 and words[at + 1] not in CLASS_KINDS and at + 2 < len(tokens):
            named = at + 1 + (words[at + 1] == "extends")
            outer = nesting[-1][1].name if nesting else package
            name = f"{outer}.{words[named]}" if outer else words[named]
            partial = "partial" in words[max(at - 2, 0) : at]
            found.append(ModelicaClass(name, word, partial, tokens[at].offset, range(at, len(tokens))))
            if words[named + 1].startswith('"'):
                found[-1].description = unescape(words[named + 1][1:-1])
            nesting.append((";" if words[named + 1] == "=" else words[named], found[-1]))
        elif nesting and word == nesting[-1][0] and (word == ";" or words[at - 1] == "end"):
            closed = nesting.pop()[1]
            closed.tokens = range(closed.tokens.start, at)
        elif nesting and word == "experiment" and words[at + 1] == "(" and depth == 1:
            nesting[-1][1].experiment = _experiment(words[at + 2 : closing_bracket(words, at + 1)])
    return found


def closing_bracket(words: list[str], opening: int) -> int:
    """The index of the bracket that closes the one at `opening`."""
    depth = 0
    for at in range(opening, len(words)):
        depth += (words[at] in ("(", "[", "{")) - (words[at] in (")", "]", "}"))
        if depth == 0:
            return at
    return len(words)


def first_of(words: list[str], start: int, wanted: set[str]) -> int:
    """The index of the first wanted word outside brackets, or of the end of the enclosing bracket or statement."""
    at = start
    while at < len(words) - 1 and words[at] not in wanted and words[at] not in (";", ")", "]", "}"):
        at = closing_bracket(words, at) + 1 if words[at] in ("(", "[", "{") else at + 1
    return min(at, len(words) - 1)


def _experiment(words: list[str]) -> dict[str, float]:
    settings = {}
    for setting in "".join(words).split(","):
        key, _, value = setting.partition("=")
        with suppress(ValueError, KeyError):  # a number, or a product such as 2*3600
            settings[_EXPERIMENT_KEYS[key]] = math.prod(map(float, value.split("*")))
    return {key: value for key, value in settings.items() if math.isfinite(value) and (value > 0 or "Time" in key)}
