"""What a component reference such as ``a.b[i].c`` names, as far as the declarations alone can tell."""

from __future__ import annotations

from dataclasses import dataclass

from pyfmi_ctl.export.frontend.screening.library import Class, Library
from pyfmi_ctl.export.frontend.screening.outline import Element
from pyfmi_ctl.export.tokens import Token, closing_bracket, first_of, tokenize

_PREDEFINED = ("Real", "Integer", "Boolean", "String", "enumeration")


@dataclass(frozen=True)
class Referent:
    """`base` is the predefined type at the bottom, if there is one, and `definition` the class that names it."""

    element: Element
    cls: Class | None
    base: str
    definition: Class | None
    in_connector: bool
    conditional: bool
    is_input: bool

    @property
    def discrete_valued(self) -> bool:
        return self.base in ("Integer", "Boolean", "enumeration")


def referent(tokens: list[Token], scope: Class, library: Library) -> Referent | None:
    """None if the tokens are not just a reference, or name nothing that is known."""
    words, at = [*(token.text for token in tokens), ";"], 0
    in_connector = conditional = False
    cls: Class | None = scope
    while cls and (declared := library.components(cls).get(words[at])):
        element, owner = declared
        cls = library.look_up(element.type_name, owner)
        in_connector |= cls is not None and cls.found.kind == "connector"
        conditional |= bool(element.condition)
        at = closing_bracket(words, at + 1) + 1 if words[at + 1] == "[" else at + 1
        if at == len(tokens):
            shorts = [a.outline.elements[0] for a in (library.ancestry(cls) if cls else ()) if a and a.outline.short]
            is_input = any("input" in declaration.prefixes for declaration in (element, *shorts))
            return Referent(element, cls, *_predefined(element, cls, library), in_connector, conditional, is_input)
        if words[at : at + 1] != ["."]:
            break
        at += 1
    return None


def declarations_along(name: str, root: Class, library: Library) -> list[tuple[Element, Class]]:
    """The element for each part of a flattened name, with the class that declares it; none if one is not found."""
    cls: Class | None = root
    path = []
    for part in (token.text for token in tokenize(name) if token.kind == "name"):
        if cls is None or part not in (components := library.components(cls)):
            return []
        path.append(components[part])
        cls = library.look_up(path[-1][0].type_name, path[-1][1])
    return path


def _predefined(element: Element, cls: Class | None, library: Library) -> tuple[str, Class | None]:
    bases = [(clause, a) for a in (library.ancestry(cls) if cls else ()) if a for clause in a.outline.elements]
    for clause, definition in [(element, None), *(base for base in bases if not base[0].name)]:
        if clause.type_name[0] in _PREDEFINED:
            return clause.type_name[0], definition
    return "", None


def scalar_fields(tokens: list[Token], scope: Class, library: Library) -> list[list[Token]]:
    """A reference to a record as references to its fields; anything else as it is."""
    found = referent(tokens, scope, library)
    if not found or not found.cls or found.cls.found.kind != "record":
        return [tokens]
    dot = tokens[-1]._replace(kind="mark", text=".")
    fields = ([*tokens, dot, dot._replace(kind="name", text=name)] for name in library.components(found.cls))
    return [leaf for field in fields for leaf in scalar_fields(field, scope, library)]


def listed_items(bracketed: list[Token]) -> list[list[Token]]:
    """What stands between the commas inside a pair of brackets."""
    words, at, items = [*(token.text for token in bracketed), ";"], 0, []
    while at < len(bracketed) - 1:
        items.append(bracketed[at + 1 : (at := first_of(words, at + 1, {","}))])
        if words[at] != ",":
            break
    return items
