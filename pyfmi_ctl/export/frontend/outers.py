"""rumoca decides sizes, branches and conditions on an outer component by its class's defaults, not by the inner one.

So a first run finds the inner component's values, and a second has them as the defaults.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pyfmi_ctl.export.frontend.compiler import Compilation
from pyfmi_ctl.export.frontend.dae import Dae
from pyfmi_ctl.export.frontend.flatten import Flattener
from pyfmi_ctl.export.frontend.nodes import Declaration, Span
from pyfmi_ctl.export.frontend.screening.library import Class, File
from pyfmi_ctl.export.frontend.screening.outline import Element
from pyfmi_ctl.export.frontend.screening.references import declarations_along, referent
from pyfmi_ctl.export.frontend.screening.rewrites import Edit, written
from pyfmi_ctl.export.model import Role, Scalar
from pyfmi_ctl.export.terms import is_number, substitute, symbols_of


def inner_value_edits(compilation: Compilation, dae: Dae) -> list[tuple[File, Edit]]:
    """No edits if nothing that the structure may rest on has been modified."""
    outers = {e.name for cls in compilation.used for e in cls.outline.elements if "outer" in e.prefixes}
    modified = {d.span: found for d in dae.declarations if (found := _modified_in_inner(d, outers, compilation))}
    if not modified:
        return []
    variables = {variable.name: variable for variable in Flattener(compilation, dae).declare().variables}
    instances: dict[Span, list[Scalar]] = defaultdict(list)
    for declaration in (declaration for declaration in dae.declarations if declaration.span in modified):
        instances[declaration.span] += [
            v for name, v in variables.items() if name.partition("[")[0] == declaration.name or name == declaration.name
        ]
    edits: list[tuple[File, Edit]] = []
    matters = False
    for span, (element, owner) in modified.items():
        values = {_value(variable) for variable in instances[span]}
        structural = any(variable.role is Role.CONSTANT for variable in instances[span])
        if len(values) == 1 and None not in values and not element.dimensions:
            edits += _default(element, owner, instances[span][0], values.pop(), compilation)
            matters |= structural or instances[span][0].type != "Real"
        elif structural and instances[span][0].type != "String":
            raise span.place.unsupported(f"an array, or several values, for {element.name} of an inner component")
    return edits if matters else []


def _modified_in_inner(
    declaration: Declaration, outers: set[str], compilation: Compilation
) -> tuple[Element, Class] | None:
    binding, span = declaration.attributes.get("binding"), declaration.span
    if declaration.role != "parameter" or binding is None or not any(f"{name}." in declaration.name for name in outers):
        return None
    path = declarations_along(declaration.name, compilation.root, compilation.library)
    if len(path) < 2 or "inner" not in path[-2][0].prefixes:
        return None
    between = span._replace(end=binding.span.start)
    is_own = binding.span.file is span.file and span.start <= binding.span.start and ";" not in between.text
    return None if is_own else path[-1]


def _value(variable: Scalar) -> Any:
    if variable.binding is None:
        return None
    known = {symbol: _value(symbol) for symbol in symbols_of(variable.binding)}
    value = None if None in known.values() else substitute(variable.binding, known)
    return value if is_number(value) else None


def _default(
    element: Element, owner: Class, variable: Scalar, value: Any, compilation: Compilation
) -> Iterator[tuple[File, Edit]]:
    name = owner.file.tokens[element.at]
    literal = str(bool(value)).lower() if variable.type == "Boolean" else repr(value)
    if variable.type == "Enumeration":
        found = referent([name], owner, compilation.library)
        if not (found and found.definition and variable.literals):
            return
        literal = f"{found.definition.name}.{variable.literals[int(value) - 1]}"
    after = range(element.brackets.stop, element.brackets.stop)
    yield owner.file, (element.value or after, written(name, "=" * (not element.value), literal))
