"""The types of operators, also of those that an operator record overloads (sections 3.4, 3.5, 10.6 and 14)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pyfmi_ctl.modelica.instantiation.tree import Instance
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.syntax import nodes
from pyfmi_ctl.modelica.types import calls, functions, typed
from pyfmi_ctl.modelica.types.typed import BOOLEAN, REAL, Node, Type, common_type

if TYPE_CHECKING:
    from pyfmi_ctl.modelica.types.expressions import Typer

_RELATIONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "<>": "ne"}
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow"}


def unary(typer: Typer, written: nodes.Unary) -> Node:
    operand, place, operator = typer(written.operand), typer.at(written.at), written.operator
    if operand.type.kind == "Record":
        if found := operand if operator == "+" else overloaded(operator, [operand], {}, place):
            return found
    elif operand.type.kind == "Boolean" if operator == "not" else operand.type.is_numeric:
        if operator == "-" and isinstance(operand, typed.Constant):
            return typed.Constant(operand.type, place, -operand.value)
        name = "neg" if operator == "-" else "not"
        return operand if operator == "+" else typed.Operation(operand.type, place, name, (operand,))
    raise place.error(f"{operator} cannot be applied to {operand.type}.")


def chain(typer: Typer, written: nodes.Chain) -> Node:
    left = typer(written.first)
    growing: typed.Chain | None = None
    for operator, at, operand in written.rest:
        right, place = typer(operand), typer.at(at)
        if "Record" in (left.type.kind, right.type.kind):
            left, growing = _overloaded_binary(operator, left, right, place), None
            continue
        if not (found := _binary(operator, left.type, right.type)):
            raise place.error(f"{operator} cannot be applied to {left.type} and {right.type}.")
        if {left.type.kind, right.type.kind} == {"Enumeration", "Integer"}:
            typer.scope.breach(at, "an enumeration value is compared with an Integer. Convert one of them.")
        if growing is None:
            left = growing = typed.Chain(found[1], left.place, left, [])
        growing.type = found[1]
        growing.rest.append((found[0], right, place))
    return left


def _binary(operator: str, left: Type, right: Type) -> tuple[str, Type] | None:
    """The name of the operation and the type of its result."""
    if left is REAL and right is REAL and operator in _ARITHMETIC:
        return _ARITHMETIC[operator], REAL
    joint = common_type(left, right)
    if operator in _RELATIONS:
        by_number = {left.kind, right.kind} == {"Enumeration", "Integer"}
        comparable = (joint and joint.kind in ("Real", "Integer", "Boolean", "String", "Enumeration")) or by_number
        return (_RELATIONS[operator], BOOLEAN) if comparable and not (left.rank or right.rank) else None
    if joint is None:
        return None
    if operator in ("and", "or"):
        return (operator, left) if joint.kind == "Boolean" and left.rank == right.rank else None
    plain = operator.lstrip(".")
    if not (joint.is_numeric or (joint.kind == "String" and plain == "+")):
        return None
    name = "join" if joint.kind == "String" else _ARITHMETIC[plain]
    joint = REAL if plain in "/^" else joint
    ranks = left.rank, right.rank
    if operator == "*" and all(ranks):
        return ("matrix_product", joint.with_rank(sum(ranks) - 2)) if max(ranks) <= 2 else None
    if operator == "^" and ranks == (2, 0) and right.kind == "Integer":
        return "matrix_power", left
    allowed = {
        "+": ranks[0] == ranks[1],
        "-": ranks[0] == ranks[1],
        "/": not right.rank,
        "^": not any(ranks),
    }.get(operator, ranks[0] == ranks[1] or not all(ranks))
    return (name, joint.with_rank(max(ranks))) if allowed else None


def _overloaded_binary(operator: str, left: Node, right: Node, place: Place) -> Node:
    plain, elementwise = operator.lstrip("."), operator.startswith(".")
    for first, second in ((left, right), (left, converted(right, left.type)), (converted(left, right.type), right)):
        if first and second and (found := overloaded(plain, [first, second], {}, place, elementwise)):
            if plain == "*" and not elementwise and first.type.rank and second.type.rank and found.vectorised:
                return _matrix_product(first, second, place)
            return found
    raise place.error(f"{operator} cannot be applied to {left.type} and {right.type}.")


def _matrix_product(left: Node, right: Node, place: Place) -> Node:
    """Sums of products, by the record's own operators."""

    def over(array: Node, dimension: int) -> tuple[typed.LoopIndex, Node]:
        one, which = (typed.Constant(typed.INTEGER, place, value) for value in (1, dimension))
        size = typed.Operation(typed.INTEGER, place, "size", (array, which))
        index = typed.LoopIndex("", typed.INTEGER, typed.Operation(Type("Integer", 1), place, "range", (one, size)))
        return index, typed.Local(typed.INTEGER, place, index)

    inner, k = over(right, 1)
    rows = [over(left, 1)] * (left.type.rank == 2)
    columns = [over(right, 2)] * (right.type.rank == 2)
    first = typed.Index(left.type.with_rank(0), place, left, (*(i for _, i in rows), k))
    second = typed.Index(right.type.with_rank(0), place, right, (k, *(j for _, j in columns)))
    found = summed(_overloaded_binary("*", first, second, place), [inner], place)
    for index, _ in columns + rows:
        found = typed.Comprehension(found.type.with_rank(found.type.rank + 1), place, found, index)
    return found


def summed(item: Node, indices: list[typed.LoopIndex], place: Place) -> Node:
    """The sum of operator records."""
    if not (addition := overloaded("+", [item, item], {}, place)):
        raise place.error(f"{item.type} has no operator '+', so it cannot be summed.")
    return typed.Reduction(item.type, place, addition.function, item, indices)


def overloaded(
    operator: str, operands: Sequence[Node], named: dict[str, Node], place: Place, elementwise: bool = False
) -> typed.Call | None:
    """The call of the one function among those of the operands' records that fits best."""
    records = [operand.type.detail.instance for operand in operands if operand.type.kind == "Record"]
    candidates = {found.cls.definition: found for record in records for found in operator_functions(record, operator)}
    if elementwise:
        candidates = {key: f for key, f in candidates.items() if not any(typed.type_of(x).rank for x in f.inputs)}
    return calls.best_match(list(candidates.values()), operands, named, place)


def operator_functions(record: Instance, operator: str) -> list[functions.Function]:
    record = record.cls.instance  # whose functions are the same for every component
    element = record.find(f"'{operator}'")
    if element is None or not element.is_class:
        return []
    if element.cls.kind == "function":
        return [functions.function_of(element.cls)]
    group = element.cls.instance
    members = (group.find(name) for name in dict.fromkeys(group.scope.member_names()))
    return [functions.function_of(m.cls) for m in members if m and m.is_class and m.cls.kind == "function"]


def converted(value: Node, wanted: Type) -> Node | None:
    """The value as that type, by an overloaded constructor if need be. Its dimensions stay."""
    if wanted.takes(value.type):
        return value
    if wanted.kind != "Record":
        return None
    return calls.best_match(operator_functions(wanted.detail.instance, "constructor"), [value], {}, value.place)


def promoted(items: list[Node]) -> list[Node]:
    """Numbers among operator records become such records."""
    record = next((item.type for item in items if item.type.kind == "Record"), None)
    return [converted(item, record) or item for item in items] if record else items
