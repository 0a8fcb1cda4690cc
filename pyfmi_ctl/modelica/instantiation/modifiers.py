"""Modifiers (section 7.2). They are never merged: an element has a list of layers, the innermost first."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.syntax.lexer import is_identifier
from pyfmi_ctl.modelica.syntax.nodes import Modification

if TYPE_CHECKING:
    from pyfmi_ctl.modelica.instantiation.tree import Scope

# The subscripts of one element of a component array. None stands for any, in the element that types are taken from.
Index = tuple[int | None, ...]


class FirstPosition(int):
    """The subscript 0 of an array of components. It has the size that a value for the whole array needs."""

    array: str
    size: int

    @staticmethod
    def of(array: str, size: int) -> FirstPosition:
        position = FirstPosition()
        position.array, position.size = array, size
        return position


@dataclass(slots=True, eq=False)
class Layer:
    """A modification with the scope that it was written in.

    `levels` has an index for each component that it has passed through. Together they choose this element's share of a
    value that was given for whole arrays. `type_rank` is the number of dimensions of the class that a modifier of a
    class stands on. A layer `from_record` stands for the value that the enclosing record has.
    """

    node: Modification
    scope: Scope
    levels: tuple[Index, ...] = ()
    each: bool = False
    type_rank: int | None = None
    from_record: bool = False

    @property
    def place(self) -> Place:
        return self.scope.at(self.node.at)

    @property
    def indices(self) -> Index:
        return sum(self.levels, ())

    @property
    def gives_value(self) -> bool:
        return self.from_record or self.node.value is not None or self.node.removes_value

    def argument(self, name: str, index: Index = ()) -> Layer | None:
        """What this says of an element or an attribute, in the array element `index`."""
        node = None if self.from_record else self.node.arguments.get(name)
        if node is None:
            return None
        if self.type_rank is not None:
            index = index[len(index) - self.type_rank :]
        levels = (*self.levels, index)
        if node.each:
            levels = tuple(() if len(levels) - at in node.each else one for at, one in enumerate(levels, 1))
        return Layer(node, self.scope, levels, self.each or bool(node.each) or node.value_is_for_each)

    def field(self) -> Layer:
        return Layer(self.node, self.scope, from_record=True)


def layers_of(
    node: Modification | None, scope: Scope, indices: Index = (), type_rank: int | None = None
) -> list[Layer]:
    if node is None or not (node.arguments or node.spelling):
        return []
    return [Layer(node, scope, (indices,), type_rank=type_rank)]


def says_the_same(one: Modification, other: Modification) -> bool:
    """Whether `one` only repeats what `other` says. A simple name may mean something else in each."""
    return (
        one.redeclaration is None
        and one.spelling in ((), other.spelling)
        and not (one.spelling and "." not in one.spelling and any(map(is_identifier, one.spelling)))
        and all(
            name in other.arguments and says_the_same(n, other.arguments[name]) for name, n in one.arguments.items()
        )
    )
