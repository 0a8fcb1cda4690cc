"""Built-in operators that rumoca refuses or restricts, in forms that it passes on.

Where no other expression means the same, the operand goes through as ``smooth(mark, operand)``. That takes
only a Real, so pre() of a discrete input goes as noEvent() three times over.
"""

from __future__ import annotations

from collections.abc import Iterator

from pyfmi_ctl.export.frontend.screening.library import Class, Library
from pyfmi_ctl.export.frontend.screening.references import listed_items, referent
from pyfmi_ctl.export.frontend.screening.rewrites import written
from pyfmi_ctl.export.frontend.screening.selection import is_fixed
from pyfmi_ctl.export.tokens import Token, closing_bracket

MARKS = {90001: "pre", 90002: "der", 90003: "sample", 90004: "symmetric"}

_MARK_OF = {name: mark for mark, name in MARKS.items()}

# What takes the place of an operator's name and opening bracket, and of its closing bracket.
_FORMS = {
    "symmetric": (f"smooth({_MARK_OF['symmetric']},", ")"),
    "sample": (f"(0 < smooth({_MARK_OF['sample']}, max({{time,", "})))"),
    "scalar": ("sum(", ")"),
    "matrix": ("[", "]"),
    "ndims": ("size(size(", "), 1)"),
}
_OPERATORS = {*_FORMS, "pre", "der", "edge", "change", "Integer", "String", "semiLinear"}
# Where nothing flows, a mix of semiLinear terms has no solution of its own. This much exchange makes it their mean.
_LEAST_FLOW = 1e-25


def operator_replacements(cls: Class, library: Library, every_derivative: bool) -> Iterator[tuple[Token, list[Token]]]:
    """Tokens of the class, each with those that are to stand for it wherever an edit has moved it."""
    tokens, words = cls.file.tokens, cls.file.words
    for at, parts in cls.names():
        if words[at] in ("discrete", "impure"):  # both need a when-clause, which rumoca does not get to see
            yield tokens[at], []
        name = parts[0]
        yield from _conversion(at, parts, cls, library)
        if len(parts) > 1 or words[at + 1] != "(" or name not in _OPERATORS:
            continue
        closing = closing_bracket(words, at + 1)
        own = library.look_up(parts, cls)
        if (own and not own.outline.external) or name in library.components(cls):
            continue
        if closing > at + 2 and (form := _form(name, tokens[at + 2 : closing], cls, library, every_derivative)):
            yield tokens[at], []
            yield tokens[at + 1], written(tokens[at], *form[0])
            yield tokens[closing], written(tokens[closing], *form[1])


_Pieces = tuple[str | list[Token], ...]


def _form(
    name: str, operand: list[Token], cls: Class, library: Library, every_derivative: bool
) -> tuple[_Pieces, _Pieces] | None:
    if name in _FORMS:
        return (_FORMS[name][0],), (_FORMS[name][1],)
    if name == "semiLinear":
        slopes = listed_items(written(operand[0], "(", operand, ")"))[1:]
        exchange = (f") + {_LEAST_FLOW} * ((", slopes[0], ") - (", slopes[1], ")))") if len(slopes) == 2 else None
        return exchange and (("(semiLinear(",), exchange)
    is_pre = name == "Integer" and [token.text for token in operand[:2]] == ["pre", "("]
    found = referent(operand[2:-1] if is_pre else operand, cls, library)
    if name in ("Integer", "String"):
        ordinal = (
            _ordinal(operand, found.definition) if found and found.base == "enumeration" and found.definition else None
        )
        return ordinal and ((f"{name}(" * (name == "String"), *ordinal[0]), (*ordinal[1], ")" * (name == "String")))
    if name == "der":
        plain = found is not None and not {"parameter", "constant"} & found.element.prefixes
        return None if plain and not every_derivative else ((f"smooth({_MARK_OF[name]},",), (")",))
    if found and found.discrete_valued and found.is_input:
        comparison = {"pre": (), "edge": (operand, "and not"), "change": (operand, "<>")}[name]
        return ("(", *comparison, "noEvent(" * 3), (")" * 4,)
    if (found and found.discrete_valued) or name == "edge":
        return None
    if name == "change":
        return ("(abs(",), (f"- smooth({_MARK_OF['pre']},", operand, ")) > 0)")
    return (f"smooth({_MARK_OF[name]},",), (")",)


def _literals(enumeration: Class) -> list[str]:
    """Their full names; none if the enumeration is left open."""
    words = enumeration.file.words
    opening = words.index("enumeration", enumeration.found.tokens.start) + 1
    items = listed_items(enumeration.file.tokens[opening : closing_bracket(words, opening) + 1])
    return [f"{enumeration.name}.{item[0].text}" for item in items if item and item[0].kind == "name"]


def _ordinal(operand: list[Token], enumeration: Class) -> tuple[_Pieces, _Pieces] | None:
    pieces: list[str | list[Token]] = []
    for number, literal in enumerate(_literals(enumeration), 1):
        pieces += ("elseif", operand) if number > 1 else ()
        pieces.append(f"== {literal} then {number}")
    return (("(if",), (*pieces, "else 0)")) if pieces else None


def _conversion(at: int, parts: list[str], cls: Class, library: Library) -> Iterator[tuple[Token, list[Token]]]:
    """Mode(k), which rumoca takes only of a constant, as the k-th of the literals."""
    tokens, words, opening = cls.file.tokens, cls.file.words, at + 2 * len(parts) - 1
    if words[opening] != "(" or any(element.brackets.start == opening for element in cls.outline.elements):
        return
    named, closing = library.look_up(parts, cls), closing_bracket(words, opening)
    is_enumeration = named and named.outline.short and named.outline.elements[0].type_name == ["enumeration"]
    if named and is_enumeration and not is_fixed(tokens[opening + 1 : closing], cls, library):
        yield from ((token, []) for token in tokens[at:opening])
        yield tokens[opening], written(tokens[at], f"({{{', '.join(_literals(named))}}})[")
        yield tokens[closing], written(tokens[closing], "]")
