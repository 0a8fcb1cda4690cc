"""Where the classes of a file begin and end, found without its tokens. A model needs few of a large package's classes.

It sees only what stands at the start of a line. Any other class is simply read with the one around it.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from pyfmi_ctl.modelica.syntax.lexer import QUOTED_NAME, STRING

_NAME = r"[A-Za-z_][A-Za-z0-9_]*+"
_PREFIXES = "redeclare|replaceable|final|inner|outer|encapsulated|partial|expandable|pure|impure|operator"
_START = rf"""(?:(?:{_PREFIXES})[ \t]++)*+(?P<kind>function|package|model|record|block|connector|class)[ \t]++
    (?:extends[ \t]++(?P<inherited>{_NAME}) | (?P<name>{_NAME})(?!\s*+[=(./]))"""
_END = rf"(?P<end>end)[ \t]++(?!(?:if|for|when|while)\b)(?P<ended>{_NAME})(?=[ \t]*+;)"
_NEXT_LIMIT = re.compile(
    rf"""(?:[^"'/\n]++ | {STRING} | {QUOTED_NAME} | //[^\n]*+ | /\*.*?(?:\*/|\Z) | /
           | \n[ \t]*+(?!{re.sub(r"[?]P<[a-z]+>", "?:", f"{_START}|{_END}")}))*+
        (?:\n[ \t]*+(?:{_START}|{_END}) | \Z)""",
    re.DOTALL | re.VERBOSE,
)


class Body(NamedTuple):
    """The text of a class between its name and its `end`. `inner` are those of its classes, if it is a package."""

    start: int
    stop: int
    inner: list[Body]


def bodies_in(text: str) -> list[Body]:
    """Those of the classes in the file's packages."""
    open_: list[tuple[re.Match[str], list[Body]]] = []
    found: list[Body] = []
    for match in _NEXT_LIMIT.finditer(text := f"\n{text}"):
        if match["kind"]:
            open_.append((match, []))
        elif match["end"]:
            depth = len(open_) - 1
            while depth >= 0 and match["ended"] not in open_[depth][0].group("name", "inherited"):
                depth -= 1
            if depth >= 0:
                start, inner = open_[depth]
                del open_[depth:]
                inner = inner if start["kind"] == "package" else []
                if open_:
                    open_[-1][1].append(Body(start.end() - 1, match.start("end") - 1, inner))
                else:
                    found += inner
    return found
