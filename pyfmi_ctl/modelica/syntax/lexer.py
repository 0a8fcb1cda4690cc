"""Modelica text as tokens (chapter 2 of the specification). A token is its text, and its kind shows in that."""

from __future__ import annotations

import re
import sys

IDENTIFIER = r"[A-Za-z_][A-Za-z0-9_]*|'(?:[^'\\]|\\.)+'"

KEYWORDS = frozenset(
    """algorithm and annotation block break class connect connector constant constrainedby der discrete each else
    elseif elsewhen encapsulated end enumeration equation expandable extends external false final flow for function if
    import impure in initial inner input loop model not operator or outer output package parameter partial protected
    public pure record redeclare replaceable return stream then true type when while within""".split()  # noqa: SIM905
)

STRING = r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?'
QUOTED_NAME = r"'[^'\\\n]*+(?:\\.[^'\\\n]*+)*+'?"
# A string or comment that is never closed takes the rest of the text, which keeps the search linear.
_TOKEN = re.compile(
    rf"""\s*+(?:(?://[^\n]*+|/\*.*?\*/|\ufeff)\s*+)*+(
        [A-Za-z_][A-Za-z0-9_]*+
      | [(){{}}\[\],;]
      | (?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?
      | {STRING}
      | {QUOTED_NAME}
      | ==|<=|>=|<>|:=|\.[-+*/^]|/\*.*|\S|\Z)""",
    re.DOTALL | re.VERBOSE,
)
_CLOSED = re.compile(r""""[^"\\]*+(?:\\.[^"\\]*+)*+"|'(?:[^'\\]|\\.)++'""", re.DOTALL)
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "a": "\a", "b": "\b", "f": "\f", "v": "\v"}
_NAME_STARTS = frozenset("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ_")


def tokenize(text: str, start: int = 0, stop: int = sys.maxsize) -> list[str]:
    """The last token is empty."""
    return _TOKEN.findall(text, start, stop)


def token_offsets(text: str, start: int, stop: int) -> list[int]:
    """With one more for the end."""
    end = start + len(text[start:stop].rstrip())
    return [min(match.start(1), end) for match in _TOKEN.finditer(text, start, stop)]


def is_identifier(token: str) -> bool:
    first = token[:1]
    return (first in _NAME_STARTS and token not in KEYWORDS) or (first == "'" and is_closed(token))


def is_closed(token: str) -> bool:
    """Whether a string or a quoted name has its closing quote."""
    if len(token) > 2 and token[0] == token[-1] == '"' and token[-2] != "\\":
        return True
    return _CLOSED.fullmatch(token) is not None


def string_value(token: str) -> str:
    """The characters that a string literal stands for. An unknown escape stays as it is written."""
    if "\\" not in token:
        return token[1:-1]
    return re.sub(r"""\\([abfnrtv'"?\\])""", lambda match: _ESCAPES.get(match[1], match[1]), token[1:-1])
