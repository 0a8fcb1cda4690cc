"""The constant arrays of a model."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

_LEAST_LARGE, _CHARACTERS_PER_OPERATION = 50_000, 400
_SELF_CONTAINED = ("int", "char", "double", "char *const", "Reference")


def wrapped(items: Iterable[object], per_line: int = 16) -> str:
    texts = list(map(str, items))
    return ",\n    ".join([", ".join(texts[at : at + per_line]) for at in range(0, len(texts), per_line)])


class Source(NamedTuple):
    """A definition that can be compiled apart from model.c, and what that costs (see costs.py)."""

    text: str
    cost: int


class Arrays:
    """`definitions` are in an order in which C can read them. They only declare the arrays that are `large`."""

    def __init__(self, prefix: str) -> None:
        self.definitions: list[str] = []
        self.large: list[Source] = []
        self._prefix = prefix
        self._names: dict[tuple[str, str], str] = {}

    def __call__(self, type_: str, items: Iterable[object], per_line: int = 16) -> str:
        """Define an array unless an equal one exists, and give its name."""
        key = type_, _integers(items) if type_ in ("int", "char") else wrapped(items, per_line)
        if key[1] and key not in self._names:
            self._names[key] = f"{self._prefix}{len(self._names)}"
            head = f"const {type_} {self._names[key]}[]"
            if len(key[1]) < _LEAST_LARGE or type_ not in _SELF_CONTAINED:
                self.definitions.append(f"static {head} = {{{key[1]}}};")
            else:
                self.definitions.append(f"#ifdef SEPARATE_UNITS\nextern {head};\n#endif")
                self.large.append(Source(f"SHARED {head} = {{{key[1]}}};\n", len(key[1]) // _CHARACTERS_PER_OPERATION))
        return self._names.get(key, "NULL")


def _integers(items: Iterable[object], per_line: int = 32) -> str:
    """They are most of a large model's C, and one format writes them several times as fast as a join."""
    numbers = tuple(items)
    lines, rest = divmod(len(numbers), per_line)
    return ((("%d," * per_line + "\n") * lines + "%d," * rest) % numbers).rstrip(",\n")
