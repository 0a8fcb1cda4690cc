"""Expressions and statements whose names are resolved and whose types are known."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from pyfmi_ctl._support.lazy import cached_property
from pyfmi_ctl.modelica.instantiation.tree import Element, Instance
from pyfmi_ctl.modelica.places import ModelError, Place

if TYPE_CHECKING:
    from pyfmi_ctl.modelica.types.functions import Function


class Type(NamedTuple):
    """`kind` is a predefined type's name, Enumeration, Record, Object, Function, or Nothing for a call without output.

    `detail` is a `RecordType`, or else the class.
    """

    kind: str
    rank: int = 0
    detail: Any = None

    def __str__(self) -> str:
        name = self.detail.name if self.detail else self.kind
        return f"{name}[{','.join(':' * self.rank)}]" if self.rank else str(name)

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("Real", "Integer")

    @property
    def literals(self) -> tuple[str, ...]:
        return self.detail.definition.literals if self.kind == "Enumeration" else ()

    def with_rank(self, rank: int) -> Type:
        return self if rank == self.rank else Type(self.kind, rank, self.detail)

    def takes(self, given: Type) -> bool:
        """Whether a value of that type can be assigned to this one, whatever their dimensions."""
        if self.kind != given.kind:
            return (self.kind, given.kind) == ("Real", "Integer")
        if self.kind == "Enumeration":
            return self.literals == given.literals or not self.literals
        return self.kind != "Record" or bool(self.detail.takes(given.detail))


REAL, INTEGER, BOOLEAN, STRING, CLOCK, NOTHING = map(Type, ("Real", "Integer", "Boolean", "String", "Clock", "Nothing"))


class RecordType:
    """The fields of a record, or of a connector or model that is used as one."""

    def __init__(self, instance: Instance) -> None:
        self.instance, self.name = instance, instance.cls.name
        self._taken: dict[RecordType, bool] = {self: True}

    @cached_property
    def fields(self) -> dict[str, Type]:
        return {element.name: type_of(element) for element in self.instance.components}

    def takes(self, given: RecordType) -> bool:
        if given not in self._taken:
            self._taken[given] = all(
                self._takes_field(element, given.fields.get(element.name)) for element in self.instance.components
            )
        return self._taken[given]

    def _takes_field(self, element: Element, given: Type | None) -> bool:
        if given is None:
            return element.final or element.protected or "constant" in element.prefixes
        wanted = self.fields[element.name]
        return wanted.rank == given.rank and wanted.takes(given)


def type_of(element: Element) -> Type:
    if (found := element.type) is None:
        cls, rank = element.cls, len(element.dimensions)
        if cls.primitive:
            is_plain = cls.primitive == "Real" and not rank
            found = REAL if is_plain else Type(cls.primitive, rank, cls if cls.primitive == "Enumeration" else None)
        elif cls.kind == "function":
            found = Type("Function", rank, cls)
        elif cls.kind == "class" and cls.instance.is_external_object:
            found = Type("Object", rank, cls)
        else:
            found = Type("Record", rank, RecordType(element.prototype))
        element.type = found
    return found


def common_type(one: Type, other: Type) -> Type | None:
    return one if one.takes(other) else other if other.takes(one) else None


@dataclass(slots=True, eq=False)
class Node:
    type: Type
    place: Place


# None stands for a colon.
Subscripts = tuple[Node | None, ...]


@dataclass(slots=True, eq=False)
class Constant(Node):
    value: Any


@dataclass(slots=True, eq=False)
class Reference(Node):
    """A variable of the model or a package. `steps` are more than one only through an array of components."""

    steps: tuple[tuple[Element, Subscripts], ...]


@dataclass(slots=True, eq=False)
class LoopIndex:
    name: str
    type: Type
    range: Node


@dataclass(slots=True, eq=False)
class Local(Node):
    """A variable of a function, or the index of a loop."""

    variable: Element | LoopIndex


@dataclass(slots=True, eq=False)
class Index(Node):
    array: Node
    subscripts: Subscripts


@dataclass(slots=True, eq=False)
class Field(Node):
    record: Node
    name: str


@dataclass(slots=True, eq=False)
class Operation(Node):
    """A built-in function or operator, by its name in evaluation/operations.py."""

    name: str
    operands: tuple[Node, ...]


@dataclass(slots=True, eq=False)
class Chain(Node):
    """Binary operations from left to right. It stays flat however long it is."""

    first: Node
    rest: list[tuple[str, Node, Place]]


@dataclass(slots=True, eq=False)
class Conditional(Node):
    branches: list[tuple[Node, Node]]
    otherwise: Node


@dataclass(slots=True, eq=False)
class Array(Node):
    items: list[Node]


@dataclass(slots=True, eq=False)
class Comprehension(Node):
    item: Node
    index: LoopIndex


@dataclass(slots=True, eq=False)
class Reduction(Node):
    """`operation` is the name of a built-in one, or the '+' of an operator record."""

    operation: str | Function
    item: Node
    indices: list[LoopIndex]


@dataclass(slots=True, eq=False)
class Call(Node):
    """Its value is the first output. It is made for each element of the `vectorised` arguments.

    With `closure`, the function is that argument of the enclosing one, and `function` only its interface.
    """

    function: Function
    arguments: dict[str, Node]
    vectorised: tuple[str, ...] = ()
    vector_rank: int = 0
    closure: Node | None = None


@dataclass(slots=True, eq=False)
class Closure(Node):
    """A function as an argument, with some of its inputs given. With `closure`, it is itself an argument."""

    function: Function
    arguments: dict[str, Node]
    closure: Node | None = None


@dataclass(slots=True, eq=False)
class Shared(Node):
    """The value of a modifier, of which many variables may each take a part. It is evaluated once."""

    value: Node
    uses_locals: bool
    known: dict[Any, Any] = field(default_factory=dict)


@dataclass(slots=True, eq=False)
class Faulty(Node):
    """A branch that has an error, which counts only if the branch is taken."""

    error: ModelError


@dataclass(slots=True, eq=False)
class Statement:
    place: Place


@dataclass(slots=True, eq=False)
class Assign(Statement):
    target: Node
    value: Node


@dataclass(slots=True, eq=False)
class AssignOutputs(Statement):
    targets: list[Node | None]
    call: Call | Operation


@dataclass(slots=True, eq=False)
class Evaluate(Statement):
    """A call for the sake of its effects, such as assert or reinit."""

    call: Node


@dataclass(slots=True, eq=False)
class If(Statement):
    branches: list[tuple[Node, list[Statement]]]
    otherwise: list[Statement]


@dataclass(slots=True, eq=False)
class When(Statement):
    branches: list[tuple[Node, list[Statement]]]


@dataclass(slots=True, eq=False)
class For(Statement):
    index: LoopIndex
    body: list[Statement]


@dataclass(slots=True, eq=False)
class While(Statement):
    condition: Node
    body: list[Statement]


@dataclass(slots=True, eq=False)
class Jump(Statement):
    keyword: str
