"""Constructors of records that modify their base, such as ``Water()``. rumoca would take the base's values."""

from __future__ import annotations

from collections.abc import Iterator

from pyfmi_ctl.export.frontend.screening.library import Class, Library
from pyfmi_ctl.export.frontend.screening.references import listed_items
from pyfmi_ctl.export.frontend.screening.rewrites import written
from pyfmi_ctl.export.tokens import Token, closing_bracket


def inherited_values(record: Class | None, library: Library) -> dict[str, list[Token]]:
    """What the record's extends-clauses give to its fields; the nearest wins."""
    ancestors = library.ancestry(record) if record and record.found.kind == "record" else []
    clauses = [element for a in reversed(ancestors) if a for element in a.outline.elements if not element.name]
    return {modifier.name.text: modifier.value for clause in clauses for modifier in clause.modifiers if modifier.value}


def constructor_replacements(cls: Class, library: Library) -> Iterator[tuple[Token, list[Token]]]:
    """The values become named arguments, before the closing bracket. Only literals mean the same there."""
    words, tokens = cls.file.words, cls.file.tokens
    declared = {element.brackets.start for element in cls.outline.elements}
    for at, parts in cls.names():
        opening = at + 2 * len(parts) - 1
        record = library.look_up(parts, cls) if words[opening] == "(" and opening not in declared else None
        if not record or not (values := inherited_values(record, library)):
            continue
        closing = closing_bracket(words, opening)
        given = [item for item in listed_items(tokens[opening : closing + 1]) if item]
        named = {item[0].text for item in given if [token.text for token in item[1:2]] == ["="]}
        missing = {name: value for name, value in values.items() if name not in named}
        names = {token.text for value in missing.values() for token in value if token.kind == "name"}
        if len(named) < len(given) or names - {"true", "false"}:
            raise cls.file.place(tokens[at]).unsupported(
                f"this constructor of {parts[-1]}, a record that modifies its base; declare a parameter of that type"
            )
        arguments = ", ".join(f"{name} = {' '.join(token.text for token in value)}" for name, value in missing.items())
        yield tokens[closing], written(tokens[closing], "," * bool(given and missing), arguments, ")")
