"""Mistakes that rumoca lets pass, and constructs that it gets wrong without a word. Neither may become an FMU."""

from __future__ import annotations

from pyfmi_ctl.errors import listing, unknown_name
from pyfmi_ctl.export.frontend.screening.library import Class, Library
from pyfmi_ctl.export.frontend.screening.outline import Modifier, Statement
from pyfmi_ctl.export.frontend.screening.records import inherited_values
from pyfmi_ctl.export.terms import ARITHMETIC
from pyfmi_ctl.export.tokens import CLASS_KINDS, closing_bracket, first_of

_ATTRIBUTES = {"quantity", "unit", "displayUnit", "min", "max", "start", "fixed", "nominal", "stateSelect", "unbounded"}
_BUILT_INS = {*ARITHMETIC, "integer", "mod", "rem", "sum", "product", "smooth", "fill", "size", "cross", "linspace"}
_BUILT_INS -= {"add", "sub", "mul", "neg", "lt", "le", "eq", "ne", "pow", "trunc"}
_OPERATORS = {"delay", "spatialDistribution", "hold", "previous", "interval", "firstTick", "noClock"}
_OPERATORS |= {"subSample", "superSample", "shiftSample", "backSample", "transition", "initialState"}


def refuse_hazards(used: list[Class], library: Library) -> None:
    for cls in used:
        for element in cls.outline.elements:
            _check_modifiers(element.modifiers, library.type_of(element, cls), cls, library)
        _check_calls(cls, library)
        _check_records(cls, library)
        _check_short_definition(cls, library)
        for statement in cls.outline.statements("equation"):
            _check_equation(statement, cls, library)
    _check_packages(used, library)


def _check_modifiers(modifiers: list[Modifier], target: Class | None, cls: Class, library: Library) -> None:
    components = library.components(target) if target else {}
    for modifier in modifiers:
        name, words = modifier.name.text, [token.text for token in modifier.verbatim]
        if CLASS_KINDS & set(words) and "(" in words and words[words.index("(") + 1] != ")":
            raise cls.file.place(modifier.name).unsupported(
                f"modifiers in the redeclaration of the class {name}; define the modified class first, and name it here"
            )
        if target is None or None in library.ancestry(target) or library.member(target, name):
            continue
        if name not in components:
            error = unknown_name("element", name, components, target.name)
            raise cls.file.place(modifier.name).error(str(error))
        element, owner = components[name]
        if "final" in element.prefixes and modifier.value:
            raise cls.file.place(modifier.name).error(f"{name} is final, and cannot be modified.")
        functions = [found for found in owner.inner if found.kind == "function" and owner.found.kind != "package"]
        if (
            any(name in owner.file.words[found.tokens.start : found.tokens.stop] for found in functions)
            and "constant" in element.prefixes
        ):
            raise cls.file.place(modifier.name).unsupported(
                f"modifying {name}, a constant that its model's function uses"
            )
        _check_modifiers(modifier.arguments, library.type_of(element, owner), cls, library)


def _check_calls(cls: Class, library: Library) -> None:
    for at, parts in cls.names():
        if parts == ["Clock"] and not library.look_up(parts, cls) and "Clock" not in library.components(cls):
            raise cls.file.place(cls.file.tokens[at]).unsupported("clocks")
        if len(parts) > 1 or cls.file.words[at + 1] != "(" or cls.file.tokens[at - 1].text in ("function", "."):
            continue
        name = parts[0]
        if name in _BUILT_INS and (own := library.look_up(parts, cls)) and own.found.kind == "function":
            is_built_in = any(ancestor and ancestor.outline.external for ancestor in library.ancestry(own))
            if not is_built_in and own.name != f"Modelica.Math.{name}":
                raise cls.file.place(cls.file.tokens[at]).unsupported(
                    f"a function that hides the built-in {name}; rename it"
                )
        elif (
            name in {*_OPERATORS, "sample"} and not library.look_up(parts, cls) and name not in library.components(cls)
        ):
            words = cls.file.words
            if name != "sample" or words[first_of(words, at + 2, {","})] != ",":
                raise cls.file.place(cls.file.tokens[at]).unsupported("clocks" if name == "sample" else f"{name}()")


def _check_records(cls: Class, library: Library) -> None:
    """In a function, rumoca gives a record's fields the values that they were declared with."""
    for element in cls.outline.elements if cls.found.kind == "function" else ():
        modified = any(modifier.value and modifier.name.text not in _ATTRIBUTES for modifier in element.modifiers)
        local = element.name and "input" not in element.prefixes and not element.value
        if local and (modified or inherited_values(library.look_up(element.type_name, cls), library)):
            raise cls.file.place(cls.file.tokens[element.at]).unsupported(
                f"modifiers on the record {element.name} in a function; assign its fields in the algorithm"
            )


def _check_short_definition(cls: Class, library: Library) -> None:
    """In ``model D = B(g=k)`` the k is the enclosing class's, but rumoca takes B's if there is one."""
    base = library.look_up(cls.outline.elements[0].type_name, cls) if cls.outline.short else None
    pending = list(cls.outline.elements[0].modifiers) if base else []
    for modifier in pending:
        pending += modifier.arguments
        for before, token in zip([None, *modifier.value], modifier.value, strict=False):
            if base and token.text in library.components(base) and not (before and before.text == "."):
                raise cls.file.place(token).unsupported(
                    f"the name {token.text} in this short class definition, since {base.name} has it too; rename one"
                )


def _check_equation(statement: Statement, cls: Class, library: Library) -> None:
    words, start = cls.file.words, statement.tokens.start
    place = cls.file.place(cls.file.tokens[start])
    if statement.keyword == "connect":
        comma = first_of(words, start + 2, {","})
        sides = [words[start + 2 : comma], words[comma + 1 : closing_bracket(words, start + 1)]]
        left, right = (_connector_members(side, cls, library) for side in sides)
        if left and right and left != right:
            raise place.error(f"the connectors do not match: only one has {listing(sorted(left ^ right))}.")


def _connector_members(reference: list[str], cls: Class, library: Library) -> set[str]:
    """The variables in the connector that a reference names; empty if they cannot be told."""
    current: Class | None = cls
    at = 0
    while at < len(reference) and current:
        element, owner = library.components(current).get(reference[at], (None, None))
        current = library.type_of(element, owner) if element and owner else None
        at = first_of([*reference, ";"], at, {"."}) + 1
    ancestry = library.ancestry(current) if current else [None]
    if not current or any(a is None or a.file.words[a.found.tokens.start - 1] == "expandable" for a in ancestry):
        return set()
    return set(library.components(current))


def _check_packages(used: list[Class], library: Library) -> None:
    """rumoca mixes up the constants of a package and of its variants, which are the packages that modify it."""
    variants: dict[Class, list[Class]] = {}
    for cls in used:
        modifies = any(m.value for element in cls.outline.elements if not element.name for m in element.modifiers)
        for base in filter(None, library.ancestry(cls)[1:]) if modifies and cls.found.kind == "package" else ():
            variants.setdefault(base, []).append(cls)
    for cls in used if variants else ():
        for at, parts in cls.names():
            route = library.route(parts, cls)
            for package, member in zip(route[: len(parts) - 1], [*route[1:], None], strict=False):
                if construct := _mixed_up(cls, package, member, variants, library):
                    raise cls.file.place(cls.file.tokens[at]).unsupported(construct)


def _mixed_up(
    user: Class, package: Class, member: Class | None, variants: dict[Class, list[Class]], library: Library
) -> str:
    """What is wrong with taking a member from a package; None stands for a constant."""
    if package in variants and not (member and member.found.kind in ("type", "package")):
        family = [package, *variants[package]]
        if not any(f"{user.name}.".startswith(f"{relative.name}.") for relative in family):
            return f"using {package.name} itself beside {variants[package][0].name}, which modifies it"
    if member and member.found.simulable and (owner := library.enclosing(member)):
        rivals = variants.get(owner, [])
        siblings = [rival.name for rival in rivals if not any(rival in library.ancestry(r)[1:] for r in rivals)]
        if len(siblings) > 1:
            return f"the model {member.name} from a package with several variants ({listing(siblings)})"
    return ""
