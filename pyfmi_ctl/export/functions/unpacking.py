"""Local arrays that can be separate variables, as the tables of intermediate results in a medium's functions can."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

from pyfmi_ctl.modelica.instantiation.tree import Element
from pyfmi_ctl.modelica.types import declarations, typed
from pyfmi_ctl.modelica.types.functions import Function
from pyfmi_ctl.modelica.types.typed import Node, type_of
from pyfmi_ctl.modelica.types.walking import own_parts, parts_of

_MOST_ELEMENTS = 200

Known = Callable[[Node], Any]


def unpacked_arrays(function: Function, known: Known) -> dict[Element, list[float]]:
    """The first values of the protected vectors of Reals that are used only by elements with constant subscripts."""
    protected = [x for x in function.variables if x not in function.inputs and x not in function.outputs]
    found = {x: values for x in protected if (values := _first_values(x, known))}
    if function.external or not found:
        return {}
    parts = [*own_parts(function), *parts_of([declarations.sizes_of(variable) for variable in function.variables])]
    uses = Counter(part.variable for part in parts if isinstance(part, typed.Local))
    for part in parts_of(function.body):
        if isinstance(part, typed.Index) and isinstance(part.array, typed.Local) and part.array.variable in found:
            index = known(part.subscripts[0]) if part.subscripts and part.subscripts[0] else None
            uses[part.array.variable] -= type(index) is int and 1 <= index <= len(found[part.array.variable])
    return {variable: values for variable, values in found.items() if not uses[variable]}


def _first_values(variable: Element, known: Known) -> list[float]:
    of = type_of(variable)
    if (of.kind, of.rank) != ("Real", 1) or declarations.is_plain_constant(variable):
        return []
    (size,), binding = declarations.sizes_of(variable), declarations.binding_of(variable)
    count = known(size) if size else None
    if type(count) is not int or count > _MOST_ELEMENTS:
        return []
    values = [0.0] * count if binding is None else known(binding)
    is_usable = values is not None and len(values) == count and all(isinstance(x, int | float) for x in values)
    return list(map(float, values)) if is_usable else []
