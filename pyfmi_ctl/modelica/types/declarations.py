"""What its declaration and its modifiers give a variable: its sizes, its value and its attributes."""

from __future__ import annotations

from typing import Any

from pyfmi_ctl.modelica.instantiation import lookup, restrictions
from pyfmi_ctl.modelica.instantiation.modifiers import FirstPosition, Index, Layer, says_the_same
from pyfmi_ctl.modelica.instantiation.tree import Element, Scope
from pyfmi_ctl.modelica.places import near_matches
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.types import expressions, operators, references, typed
from pyfmi_ctl.modelica.types.typed import BOOLEAN, INTEGER, STRING, Node, Type, type_of

_COMMON = ("quantity", "start", "fixed")
ATTRIBUTES = {
    "Real": (*_COMMON, "unit", "displayUnit", "min", "max", "nominal", "stateSelect", "unbounded"),
    "Integer": (*_COMMON, "min", "max"),
    "Enumeration": (*_COMMON, "min", "max"),
    "Boolean": _COMMON,
    "String": _COMMON,
}
_LITERALS = {"Real": (float, int), "Integer": (int,), "Boolean": (bool,), "String": (str,)}
_LABELS = ("quantity", "unit", "displayUnit")


def written_in(scope: Scope, expression: nodes.Expression) -> typed.Shared:
    """An expression of a declaration or a modifier."""
    if id(expression) not in scope.memo:
        typer = expressions.Typer(scope)
        value = typer(expression)
        # The expression is kept with it, so that its identity is not used again.
        scope.memo[id(expression)] = typed.Shared(value.type, value.place, value, bool(typer.locals_used)), expression
    return scope.memo[id(expression)][0]  # type: ignore[no-any-return]


def dimension_type(element: Element, dimension: int) -> Type:
    size, scope = element.dimensions[dimension]
    if not isinstance(size, nodes.Name) or any(size.subscripts):
        return INTEGER
    name = lookup.converted(scope, size)[0]
    found = lookup.find_first(scope, name, "variable")[0]
    for count in range(1, len(name.parts)):
        if not found.is_class or found.cls.primitive:
            return INTEGER
        found = lookup.find_member(scope, name, count, found)
    return (found.is_class and references.index_type(found.cls)) or INTEGER


def sizes_of(element: Element) -> list[Node | None]:
    """One for each dimension, with None for a colon."""
    if "sizes" not in element.memo:
        element.memo["sizes"] = [_size(element, dimension) for dimension in range(len(element.dimensions))]
    return element.memo["sizes"]  # type: ignore[no-any-return]


def _size(element: Element, dimension: int) -> Node | None:
    size, scope = element.dimensions[dimension]
    if isinstance(size, nodes.Colon):
        return None
    if (of := dimension_type(element, dimension)) is not INTEGER:
        return typed.Constant(INTEGER, scope.at(size.at), len(of.literals) if of.kind == "Enumeration" else 2)
    found = written_in(scope, size)
    if not found.type.is_numeric or found.type.rank:
        raise found.place.error(f"a size of {element.name} must be an Integer, and this is {found.type}.")
    if found.type.kind == "Real":
        scope.breach(size.at, f"a size of {element.name} should be an Integer, and this is Real.")
    return found


def is_plain_constant(element: Element) -> bool:
    """Whether a function's variable is a constant that is the same in every call."""
    if "constant" not in element.prefixes or "input" in element.prefixes:
        return False
    if "plain" not in element.memo:
        element.memo["plain"] = False
        parts = [binding_of(element), *filter(None, sizes_of(element))]
        element.memo["plain"] = all(part is not None and not getattr(part, "uses_locals", False) for part in parts)
    return bool(element.memo["plain"])


def binding_of(element: Element) -> Node | None:
    """The value that the outermost modifier gives."""
    if "binding" not in element.memo:
        element.memo["binding"] = _binding(element, from_records=True)
    return element.memo["binding"]  # type: ignore[no-any-return]


def own_binding_of(element: Element) -> Node | None:
    """As `binding_of`, but for the values of enclosing records."""
    return _binding(element, from_records=False)


def _binding(element: Element, from_records: bool) -> Node | None:
    wanted = type_of(element)
    if not element.layers:
        return None
    layers = [layer for layer in element.layers if layer.gives_value]
    if not from_records:
        layers = [layer for layer in layers if not layer.from_record]
    for layer in reversed(layers):
        if not layer.from_record:
            return None if layer.node.value is None else _share(layer, wanted, wanted.rank, element.name)
        record = element.owner.element and binding_of(element.owner.element)
        if record and record.type.kind == "Record" and element.name in record.type.detail.fields:
            return _field(_element_of(record, element.owner.index, "its value"), element.name)
    return None


def _share(layer: Layer, wanted: Type, rank: int, name: str) -> Node:
    """The part of a modifier's value that is for this element of the component arrays around."""
    assert layer.node.value is not None
    value: Node = written_in(layer.scope, layer.node.value)
    surplus = value.type.rank - rank
    if not 0 <= surplus <= len(layer.indices):
        expected = wanted.with_rank(rank + len(layer.indices))
        raise value.place.error(f"{name} needs a value of the type {expected}, and this is {value.type}.")
    if surplus < len(layer.indices) and not layer.each:
        layer.scope.breach(layer.node.at, f"this one value is for every element of an array. Write `each {name}`.")
    value = _element_of(value, layer.indices[:surplus], f"this value of {name}")
    if (converted := operators.converted(value, wanted)) is None:
        if (wanted.kind, value.type.kind) not in _CONVERTIBLE:
            raise value.place.error(f"{name} is {wanted.with_rank(rank)}, but this value is {value.type}.")
        layer.scope.breach(value.place.token, f"{name} is {wanted.with_rank(rank)}, but this value is {value.type}.")
        return typed.Operation(wanted.with_rank(rank), value.place, "whole", (value,))
    return converted


_CONVERTIBLE = {("Integer", "Real"), ("Integer", "Enumeration"), ("Enumeration", "Integer")}


def _element_of(array: Node, index: Index, what: str) -> Node:
    if not index:
        return array
    if any(isinstance(at, FirstPosition) for at in index):
        wanted = typed.Constant(INTEGER, array.place, (index, what))
        array = typed.Operation(array.type, array.place, "for_components", (array, wanted))
    # An empty array has no element to take sizes from, so its prototype reads the first and may fail.
    return references.indexed(array, tuple(typed.Constant(INTEGER, array.place, (at or 0) + 1) for at in index))


def _field(record: Node, name: str) -> Node:
    """Taken from inside the expression where that can be done, since one field may decide the size of another."""
    found = references.field_of(record, name, record.place)
    inner = record.value if isinstance(record, typed.Shared) and not record.uses_locals else record
    if isinstance(inner, typed.Reference) and (member := inner.steps[-1][0].prototype.find(name)):
        through_array = len(inner.steps) > 1 or inner.steps[0][0].dimensions
        return typed.Reference(found.type, found.place, (*(inner.steps if through_array else ()), (member.target, ())))
    if isinstance(inner, typed.Call) and inner.function.is_constructor and not inner.vectorised:
        return inner.arguments.get(name) or found
    return found


def attributes_of(element: Element) -> dict[str, Any]:
    """Each is a `Node`, or a plain value that is for all scalars of the variable.

    A node may have fewer dimensions than the variable, and is then for each of the first ones.
    """
    cls, own = element.cls, type_of(element)
    if "attributes" not in cls.memo:
        layers = _attribute_layers(own.kind, cls.layers, {})
        cls.memo["attributes"] = layers, {name: _plain_value(name, x[0], own, True) for name, x in layers.items()}
    found, plain = cls.memo["attributes"]
    if element.layers:
        of_class, found = found, _attribute_layers(own.kind, element.layers, dict(found))
        plain = {
            name: plain[name] if entry is of_class.get(name) else _plain_value(name, entry[0], own, entry[1])
            for name, entry in found.items()
        }
    return {
        name: _attribute(name, layer, of_type, element) if plain[name] is None else plain[name]
        for name, (layer, of_type, _) in found.items()
        if layer.node.value
    }


def _plain_value(name: str, layer: Layer, own: Type, of_type: bool) -> Any:
    """That of a literal that surely fits, such as a unit. Most attributes are such, and they need no typing."""
    if not isinstance(written := layer.node.value, nodes.Literal):
        return None
    if not layer.each and (layer.indices or (own.rank and not of_type)):
        return None
    kind = "String" if name in _LABELS else "Boolean" if name in ("fixed", "unbounded") else own.kind
    return written.value if name != "stateSelect" and type(written.value) in _LITERALS.get(kind, ()) else None


def has_start_of_type(element: Element) -> bool:
    """Whether no modifier of the component itself gives a start value."""
    return not any(layer.type_rank is None and layer.argument("start") for layer in element.layers)


# By attribute: its outermost layer, whether that stands on a type, and whether it is final.
_Attributes = dict[str, tuple[Layer, bool, bool]]


def _attribute_layers(kind: str, layers: list[Layer] | tuple[Layer, ...], found: _Attributes) -> _Attributes:
    known = ATTRIBUTES.get(kind, ())
    for layer in layers:
        if layer.from_record:
            continue
        restrictions.check_not_repeated(layer)
        for name, node in layer.node.arguments.items():
            argument = layer.argument(name)
            assert argument is not None
            if name not in known or node.arguments or node.redeclaration:
                cause = "takes only a value" if name in known else f"is no attribute of {kind}"
                raise argument.place.error(f"{name} {cause}.{near_matches(name, known)}")
            earlier = found.get(name)
            if earlier and earlier[2] and not says_the_same(node, earlier[0].node):
                if name not in _LABELS:
                    raise argument.place.error(f"{name} is final, and cannot be modified.")
                layer.scope.breach(node.at, f"{name} is final, and cannot be modified.")
            if node.spelling:
                found[name] = argument, layer.type_rank is not None, node.final or bool(earlier and earlier[2])
    return found


def _attribute(name: str, layer: Layer, of_type: bool, element: Element) -> Node:
    assert layer.node.value is not None
    own = type_of(element)
    if name == "stateSelect":
        wanted = Type("Enumeration", 0, element.scope.program.predefined["StateSelect"].cls)
    else:
        wanted = STRING if name in _LABELS else BOOLEAN if name in ("fixed", "unbounded") else own
    given = written_in(layer.scope, layer.node.value).type.rank
    if given == 0 and not layer.indices:
        rank = 0
    elif 0 in layer.node.each or given < own.rank or of_type:
        rank = min(max(given - len(layer.indices), 0), own.rank)
    else:
        rank = own.rank
    if rank < own.rank and not (layer.each or of_type):
        layer.scope.breach(layer.node.at, f"this one value is for every element of an array. Write `each {name}`.")
    return _share(layer, wanted, rank, name)
