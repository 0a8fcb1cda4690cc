"""What is in a typed expression or function."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import fields
from functools import cache
from typing import Any

from pyfmi_ctl.modelica.instantiation.tree import Element
from pyfmi_ctl.modelica.types import declarations, typed
from pyfmi_ctl.modelica.types.functions import Function
from pyfmi_ctl.modelica.types.typed import LoopIndex, Node, Statement, Type, type_of

_PARTS, _SEQUENCES = (Node, Statement, LoopIndex), (list, tuple)


@cache
def _fields_of(kind: Any) -> list[str]:
    skipped = ("type", "place", "known", "variable", "error", *["value"] * (kind is typed.Constant))
    return [one.name for one in fields(kind) if one.name not in skipped]


def parts_of(*roots: Any) -> Iterator[Node | Statement | LoopIndex]:
    """Every node, statement and loop index in these, but not in the functions that they call."""
    stack = list(roots)
    while stack:
        item = stack.pop()
        if isinstance(item, _PARTS):
            yield item
            kind: type = item.__class__
            for name in _fields_of(kind):
                stack.append(getattr(item, name))
        elif isinstance(item, _SEQUENCES):
            stack += item
        elif isinstance(item, dict):
            stack += item.values()


def locals_in(node: Node) -> list[Element | LoopIndex]:
    """The variables that it reads, and the indices of the loops around it."""
    parts = list(parts_of(node))
    inner = {part for part in parts if isinstance(part, LoopIndex)}
    return [part.variable for part in parts if isinstance(part, typed.Local) and part.variable not in inner]


def is_constant(node: Node) -> bool:
    """Whether it is the same in every call of its function."""
    inner = set()
    for part in parts_of(node):
        inner.add(part)
        if isinstance(part, typed.Local) and isinstance(part.variable, Element):
            return False
        if isinstance(part, typed.Call) and (part.function.is_impure or part.type.kind == "Object"):
            return False
    return all(part.variable in inner for part in inner if isinstance(part, typed.Local))


def assigned_locals(statements: Iterable[Statement]) -> Iterator[Element | LoopIndex]:
    for part in parts_of(list(statements)):
        for target in [part.target] if isinstance(part, typed.Assign) else getattr(part, "targets", ()):
            while isinstance(target, typed.Index | typed.Field):
                target = target.array if isinstance(target, typed.Index) else target.record
            if isinstance(target, typed.Local):
                yield target.variable


def has_kind(of: Type, kind: str) -> bool:
    """Whether it is such a simple type, or a record with one in it."""
    return any(has_kind(x, kind) for x in of.detail.fields.values()) if of.kind == "Record" else of.kind == kind


def has_open_size(variable: Element) -> bool:
    """Whether it, or a field of it, has a colon for a size."""
    is_record = type_of(variable).kind == "Record"
    return not all(declarations.sizes_of(variable)) or (
        is_record and any(map(has_open_size, variable.prototype.components))
    )


def own_parts(function: Function) -> list[Any]:
    """Those of its statements and of its variables' values."""
    if "parts" not in function.cls.memo:
        values = [declarations.binding_of(x) for x in function.variables if not declarations.is_plain_constant(x)]
        function.cls.memo["parts"] = list(parts_of(function.body, values))
    return function.cls.memo["parts"]  # type: ignore[no-any-return]


def _called_by(function: Function) -> Iterable[Function]:
    if "called" not in function.cls.memo:
        kinds = typed.Call, typed.Closure
        function.cls.memo["called"] = dict.fromkeys(x.function for x in own_parts(function) if isinstance(x, kinds))
    return function.cls.memo["called"]  # type: ignore[no-any-return]


def reached_from(function: Function) -> list[Function]:
    """The function, and all that it may call."""
    if "reached" not in function.cls.memo:
        found = {function: None}
        for one in (queue := [function]):
            more = [other for other in _called_by(one) if other not in found]
            found |= dict.fromkeys(more)
            queue += more
        function.cls.memo["reached"] = queue
    return function.cls.memo["reached"]  # type: ignore[no-any-return]


def iterates(function: Function) -> bool:
    """Whether it leads to a while-loop or to C."""
    return any(
        one.external or any(isinstance(x, typed.While) for x in own_parts(one)) for one in reached_from(function)
    )
