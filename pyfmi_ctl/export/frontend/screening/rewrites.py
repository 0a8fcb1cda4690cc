"""Saying the same in other words, where rumoca would drop or refuse the way that the source says it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from pyfmi_ctl.export.frontend.screening.library import Class, Library
from pyfmi_ctl.export.frontend.screening.outline import Element, Modifier
from pyfmi_ctl.export.tokens import Token, first_of, tokenize

# Tokens to put in place of a range of a file's tokens.
Edit = tuple[range, list[Token]]


def written(beside: Token, *pieces: str | Sequence[Token]) -> list[Token]:
    """Text and tokens in a row. The text counts as standing where `beside` does."""
    return [
        token
        for piece in pieces
        for token in ([t._replace(offset=beside.offset) for t in tokenize(piece)] if isinstance(piece, str) else piece)
    ]


def modifier_edits(cls: Class, library: Library) -> Iterator[Edit]:
    for element in cls.outline.elements:
        original = cls.file.slice(element.brackets)
        beside = cls.file.tokens[element.at]
        tokens = _bracketed(_repaired_modifiers(element, cls, library), beside)
        if _essence(tokens) != _essence(original):
            yield element.brackets, tokens


def _essence(tokens: list[Token]) -> list[str]:
    return [token.text for token in tokens if token.kind != "string" and token.text not in "()"]


def _bracketed(modifiers: list[Modifier], beside: Token) -> list[Token]:
    tokens: list[Token] = []
    for m in modifiers:
        own = written(m.name, m.prefixes, [m.name], _bracketed(m.arguments, m.name), "=" * bool(m.value), m.value)
        tokens += written(m.name, "," if tokens else "(", m.verbatim or own)
    return tokens + written(tokens[-1] if tokens else beside, ")" * bool(tokens))


def _repaired_modifiers(element: Element, cls: Class, library: Library) -> list[Modifier]:
    # rumoca ignores dotted modifiers, which the outline has nested, and those of `constrainedby`.
    modifiers = _merged(element.modifiers + element.constraints)
    target = library.type_of(element, cls)
    if target and not element.name:
        modifiers = [_with_declared_modifiers(modifier, target, library) for modifier in modifiers]
    return _spelled_out(modifiers, element, target, library)


def _merged(modifiers: list[Modifier]) -> list[Modifier]:
    """One modifier for each name. Where two give a value, the earlier wins."""
    by_name: dict[str, Modifier] = {}
    for modifier in modifiers:
        first = by_name.setdefault(modifier.name.text, replace(modifier, arguments=[], value=[]))
        first.arguments += modifier.arguments
        first.value = first.value or modifier.value
    return [replace(modifier, arguments=_merged(modifier.arguments)) for modifier in by_name.values()]


def _with_declared_modifiers(modifier: Modifier, base: Class, library: Library) -> Modifier:
    """In ``extends Base(a(b(j=1)))``, rumoca forgets the ``b(k=2)`` in the declaration of a. So say it again."""
    declared = library.components(base).get(modifier.name.text)
    if declared is None or modifier.verbatim:
        return modifier
    touched = {argument.name.text for argument in modifier.arguments if argument.arguments}
    # What an extends-clause in between sets wins over the declaration, and rumoca keeps that.
    between = [
        m
        for ancestor in filter(None, library.ancestry(base))
        for clause in ancestor.outline.elements
        for m in (() if clause.name else clause.modifiers)
        if m.name.text == modifier.name.text
    ]
    inherited = [argument for m in between for argument in m.arguments] + declared[0].modifiers
    again = [_moved(m, modifier.name) for m in inherited if m.name.text in touched]
    return replace(modifier, arguments=_merged(modifier.arguments + again))


def _moved(modifier: Modifier, beside: Token) -> Modifier:
    def move(tokens: list[Token]) -> list[Token]:
        return [token._replace(offset=beside.offset) for token in tokens if token.text != "final"]

    arguments = [_moved(argument, beside) for argument in modifier.arguments]
    (name,) = move([modifier.name])
    return Modifier(name, move(modifier.prefixes), arguments, move(modifier.value), move(modifier.verbatim))


def _spelled_out(modifiers: list[Modifier], element: Element, target: Class | None, library: Library) -> list[Modifier]:
    """Replace two forms whose values rumoca freezes: fill() for an array of components, and a record as a value."""
    components = library.components(target) if target else {}
    dimensions = _texts(element.dimensions)
    is_vector = element.name and dimensions and first_of(dimensions, 1, {","}) == len(dimensions) - 1
    result = []
    for modifier in modifiers:
        inner, owner = components.get(modifier.name.text, (None, None))
        inner_class = library.type_of(inner, owner) if inner and owner else None
        applies_whole = _has_each(modifier) or not dimensions
        if is_vector and (inner or not target) and not applies_whole and (filler := _filler(modifier.value)):
            modifier = replace(modifier, prefixes=written(modifier.name, "each", modifier.prefixes), value=filler)
        elif inner and inner_class and applies_whole and _is_passed_record(_texts(modifier.value), inner, inner_class):
            modifier = _field_by_field(modifier, inner_class, library)
        elif inner:
            modifier = replace(modifier, arguments=_spelled_out(modifier.arguments, inner, inner_class, library))
        result.append(modifier)
    return result


def _texts(tokens: list[Token]) -> list[str]:
    return [token.text for token in tokens]


def _has_each(modifier: Modifier) -> bool:
    return "each" in _texts(modifier.prefixes)


def _filler(value: list[Token]) -> list[Token]:
    """The x of a value that is just fill(x, n)."""
    words = [*_texts(value), ";"]
    if words[:2] != ["fill", "("]:
        return []
    comma = first_of(words, 2, {","})
    return value[2:comma] if first_of(words, comma + 1, {","}) == len(value) - 1 else []


def _is_passed_record(words: list[str], element: Element, cls: Class) -> bool:
    is_name = bool(words) and all(word == "." for word in words[1::2]) and len(words) % 2 == 1
    return is_name and cls.found.kind == "record" and not element.value and not element.dimensions


def _field_by_field(modifier: Modifier, record: Class, library: Library) -> Modifier:
    fields = []
    for name, (element, owner) in library.components(record).items():
        if not {"final", "constant"} & element.prefixes:
            field = Modifier(modifier.name._replace(text=name))
            field.value = written(modifier.name, modifier.value, f".{name}")
            inner = library.type_of(element, owner)
            nested = inner and _is_passed_record(_texts(field.value), element, inner)
            fields.append(_field_by_field(field, inner, library) if inner and nested else field)
    return replace(modifier, arguments=_merged(fields + modifier.arguments), value=[])
