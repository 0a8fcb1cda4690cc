"""rumoca takes all calls that are written alike, such as f(x) in two models, for calls of one function."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from pyfmi_ctl.export.frontend.screening.library import Class, Library
from pyfmi_ctl.export.frontend.screening.rewrites import written
from pyfmi_ctl.export.tokens import Token


class Namesakes:
    """`replacements` give such calls their full names, except where that would undo a redeclaration.

    `choices` holds, for each name that is redeclared, the classes that it stands for in one place or another.
    """

    def __init__(self, used: list[Class], library: Library) -> None:
        self.choices: dict[str, set[Class]] = defaultdict(set)
        for cls in used:
            for name, choice in _redeclarations(cls, library):
                self.choices[name].update(_definition(choice, library))
        calls: dict[str, list[tuple[Class, int, tuple[Class, ...]]]] = defaultdict(list)
        for cls in used:
            words = cls.file.words
            for at, parts in cls.names() if cls.found.kind not in ("function", "package") else ():
                route = library.route(parts, cls) if words[at + 2 * len(parts) - 1] == "(" else []
                if len(route) == len(parts) and route[-1].found.kind == "function" and words[at - 1] != ".":
                    calls[".".join(parts)].append((cls, at, tuple(route)))
        self.replacements: dict[Class, list[tuple[Token, list[Token]]]] = defaultdict(list)
        for found in calls.values():
            for cls, at, (first, *rest) in found:
                token = cls.file.tokens[at]
                if token.text in self.choices and (first.replaceable or first.redeclares):
                    self.choices[token.text].update(_definition(first, library))
                elif any(other != (first, *rest) for _, _, other in found):
                    self.replacements[cls].append((token, written(token, first.name)))


def _redeclarations(cls: Class, library: Library) -> Iterator[tuple[str, Class | None]]:
    if cls.redeclares and (outer := library.enclosing(cls)) and outer.found.kind != "package":
        yield cls.name.rpartition(".")[2], cls
    pending = [modifier for element in cls.outline.elements for modifier in element.modifiers]
    for modifier in pending:
        pending += modifier.arguments
        words = [token.text for token in modifier.verbatim]
        if "=" in words and {"package", "function"} & set(words[: words.index("=")]):
            yield modifier.name.text, library.look_up(_dotted(words[words.index("=") + 1 :]), cls)


def _dotted(words: list[str]) -> list[str]:
    words = words[words[0] == "." :]
    return [words[0], *(_dotted(words[1:]) if words[1:2] == ["."] else ())]


def _definition(cls: Class | None, library: Library) -> list[Class]:
    """The class behind any short definitions, unless it is partial."""
    found = next((base for base in library.ancestry(cls) if base and not base.outline.short), None) if cls else None
    return [found] if found and not found.found.partial else []
