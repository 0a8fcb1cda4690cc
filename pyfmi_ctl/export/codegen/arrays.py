"""The constant arrays of model.c."""

from __future__ import annotations

from collections.abc import Iterable


def wrapped(items: Iterable[object], per_line: int = 16) -> str:
    texts = list(map(str, items))
    return ",\n    ".join([", ".join(texts[at : at + per_line]) for at in range(0, len(texts), per_line)])


class Arrays:
    """`definitions` are in an order in which C can read them."""

    def __init__(self, prefix: str) -> None:
        self.definitions: list[str] = []
        self._prefix = prefix
        self._names: dict[tuple[str, str], str] = {}

    def __call__(self, type_: str, items: Iterable[object], per_line: int = 16) -> str:
        """Define an array unless an equal one exists, and give its name."""
        key = type_, _integers(items) if type_ in ("int", "char") else wrapped(items, per_line)
        if key[1] and key not in self._names:
            self._names[key] = f"{self._prefix}{len(self._names)}"
            self.definitions.append(f"static const {type_} {self._names[key]}[] = {{{key[1]}}};")
        return self._names.get(key, "NULL")


def _integers(items: Iterable[object], per_line: int = 32) -> str:
    """They are most of a large model's C, and one format writes them several times as fast as a join."""
    numbers = tuple(items)
    lines, rest = divmod(len(numbers), per_line)
    return ((("%d," * per_line + "\n") * lines + "%d," * rest) % numbers).rstrip(",\n")
