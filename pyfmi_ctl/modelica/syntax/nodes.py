"""The syntax tree. `at` is the index of a node's token in its file."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

from pyfmi_ctl.modelica.places import Place, SourceFile


@dataclass(slots=True)
class Expression:
    at: int


@dataclass(slots=True)
class Literal(Expression):
    value: bool | int | float | str


@dataclass(slots=True)
class Name(Expression):
    """A class name or a component reference. `subscripts` has those of each part."""

    parts: tuple[str, ...]
    subscripts: tuple[tuple[Expression, ...], ...]
    is_global: bool = False

    def __str__(self) -> str:
        return "." * self.is_global + ".".join(self.parts)


@dataclass(slots=True)
class Colon(Expression):
    pass


@dataclass(slots=True)
class End(Expression):
    pass


@dataclass(slots=True)
class Unary(Expression):
    operator: str
    operand: Expression


@dataclass(slots=True)
class Chain(Expression):
    """Operands of one precedence, from left to right. Each of `rest` has its operator and that operator's token."""

    first: Expression
    rest: list[tuple[str, int, Expression]]


@dataclass(slots=True)
class Conditional(Expression):
    branches: list[tuple[Expression, Expression]]
    otherwise: Expression


@dataclass(slots=True)
class Range(Expression):
    bounds: list[Expression]


@dataclass(slots=True)
class ForIndex:
    at: int
    name: str
    range: Expression | None


@dataclass(slots=True)
class Call(Expression):
    """With `indices`, it is a reduction."""

    function: Name
    arguments: list[Expression]
    named: dict[str, Expression]
    indices: list[ForIndex]


@dataclass(slots=True)
class PartialApplication(Expression):
    function: Name
    named: dict[str, Expression]


@dataclass(slots=True)
class Array(Expression):
    items: list[Expression]
    indices: list[ForIndex]


@dataclass(slots=True)
class Matrix(Expression):
    rows: list[list[Expression]]


@dataclass(slots=True, eq=False)
class Numbers(Expression):
    """A long `Array` or `Matrix` of literals, as a NumPy array of Python's int or of its float."""

    values: Any


@dataclass(slots=True)
class Outputs(Expression):
    """The left side (a, , c)."""

    items: list[Expression | None]


@dataclass(slots=True)
class Selection(Expression):
    """Subscripts or a member after brackets."""

    operand: Expression
    subscripts: tuple[Expression, ...]
    member: str = ""


@dataclass(slots=True)
class Clause:
    """An equation or a statement."""

    at: int


@dataclass(slots=True)
class Equality(Clause):
    left: Expression
    right: Expression


@dataclass(slots=True)
class Assignment(Clause):
    left: Expression
    right: Expression


@dataclass(slots=True)
class Invocation(Clause):
    call: Call


@dataclass(slots=True)
class Connect(Clause):
    left: Name
    right: Name
    spelling: frozenset[str]  # of the two sides, which `break connect` matches


@dataclass(slots=True)
class If(Clause):
    branches: list[tuple[Expression, list[Clause]]]
    otherwise: list[Clause]


@dataclass(slots=True)
class When(Clause):
    branches: list[tuple[Expression, list[Clause]]]


@dataclass(slots=True)
class For(Clause):
    indices: list[ForIndex]
    body: list[Clause]


@dataclass(slots=True)
class While(Clause):
    condition: Expression
    body: list[Clause]


@dataclass(slots=True)
class Jump(Clause):
    keyword: str


@dataclass(slots=True)
class Section:
    at: int
    is_algorithm: bool
    initial: bool
    body: list[Clause]


@dataclass(slots=True)
class Modification:
    """``a.b = 1`` is stored as ``a(b = 1)``. `repeated` has the arguments that clash with an earlier one.

    `each` tells the arrays whose elements all get the same: 0 for the component that this is an argument of, 1 for the
    one around that, and so on. More than 0 comes of merging, as in ``each a.b = 1, a.c = {1, 2}``.
    """

    at: int
    arguments: dict[str, Modification] = field(default_factory=dict)
    value: Expression | None = None
    spelling: tuple[str, ...] = ()  # the tokens of the value
    removes_value: bool = False  # = break
    each: frozenset[int] = frozenset()
    value_is_for_each: bool = False  # though the arguments are not
    final: bool = False
    description: str = ""
    redeclaration: Declaration | None = None
    repeated: tuple[tuple[str, Modification], ...] = ()


@dataclass(slots=True)
class Extends:
    at: int
    base: Name
    modification: Modification | None
    protected: bool = False
    deselected: tuple[str | Connect, ...] = ()


@dataclass(slots=True)
class Import:
    """An import of all members has no `alias`."""

    at: int
    path: tuple[str, ...]
    alias: str


@dataclass(slots=True, eq=False)
class Component:
    """`prefixes` has each keyword before the type, and "protected"."""

    at: int
    name: str
    prefixes: frozenset[str]
    type: Name
    dimensions: tuple[Expression, ...]
    modification: Modification | None
    condition: Expression | None = None
    description: str = ""
    annotation: Modification | None = None
    constraint: Extends | None = None
    spelling: tuple[str, ...] = ()


@dataclass(slots=True)
class External:
    at: int
    language: str
    result: Name | None
    call: Call | None
    annotation: Modification | None


@dataclass(slots=True, eq=False)
class ClassDefinition:
    """A short definition has a `base`, and an enumeration `literals`. `order` has components and extends-clauses.

    A class in a library's package has only its name, kind and prefixes until `read` is called.
    """

    at: int
    name: str
    kind: str
    prefixes: frozenset[str]
    source: SourceFile
    description: str = ""
    annotation: Modification | None = None
    constraint: Extends | None = None
    spelling: tuple[str, ...] = ()
    base: Name | None = None
    dimensions: tuple[Expression, ...] = ()
    modification: Modification | None = None
    literals: tuple[str, ...] | None = None
    differentiated_by: tuple[str, ...] = ()
    extends_inherited: bool = False
    members: dict[str, Declaration] = field(default_factory=dict)
    repeated: list[Declaration] = field(default_factory=list)
    order: list[Component | Extends] = field(default_factory=list)
    extends: list[Extends] = field(default_factory=list)
    imports: list[Import] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    external: External | None = None
    read_body: Callable[[], None] | None = None

    def read(self) -> None:
        if read_body := self.read_body:
            read_body()

    @property
    def place(self) -> Place:
        return Place(self.source, self.at)

    @property
    def simulable(self) -> bool:
        return self.kind in ("model", "block", "class") and "partial" not in self.prefixes


Declaration: TypeAlias = Component | ClassDefinition


@dataclass(slots=True)
class StoredDefinition:
    within: tuple[str, ...]
    classes: list[ClassDefinition]


def names_in(node: object) -> Iterator[Name]:
    """Those in expressions and modifications, or in collections of them."""
    if isinstance(node, Name):
        yield node
    if isinstance(node, Expression | Modification | ForIndex):
        node = [getattr(node, one.name) for one in fields(node)]
    for item in node.values() if isinstance(node, dict) else node if isinstance(node, list | tuple) else ():
        yield from names_in(item)


def annotated(annotation: Modification | None, *path: str) -> Modification | None:
    for name in path:
        annotation = annotation.arguments.get(name) if annotation else None
    return annotation


def annotated_value(annotation: Modification | None, *path: str) -> bool | int | float | str | None:
    """The literal that an annotation gives, if it does."""
    found = annotated(annotation, *path)
    return found.value.value if found and isinstance(found.value, Literal) else None
