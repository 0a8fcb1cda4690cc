"""Connection sets (section 9.2 of the specification)."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Generic, TypeVar

from pyfmi_ctl.modelica.flat import Scalar
from pyfmi_ctl.modelica.places import Place

_Item = TypeVar("_Item", bound=Hashable)

# A variable, and whether it is seen as part of an inside connector.
Member = tuple[Scalar, bool]


class DisjointSets(Generic[_Item]):
    def __init__(self) -> None:
        self._sets: dict[_Item, list[_Item]] = {}

    def of(self, item: _Item) -> list[_Item]:
        return self._sets.get(item) or [item]

    def together(self, one: _Item, other: _Item) -> bool:
        return one == other or self.of(one) is self.of(other)

    def unite(self, one: _Item, other: _Item) -> bool:
        """False if they were together already."""
        larger, smaller = self._sets.setdefault(one, [one]), self._sets.setdefault(other, [other])
        if larger is smaller:
            return False
        if len(larger) < len(smaller):
            larger, smaller = smaller, larger
        larger += smaller
        self._sets.update(dict.fromkeys(smaller, larger))
        return True


class ConnectionSets(DisjointSets[Member]):
    """Iteration gives each set with the place of its first connect, in the order of those."""

    def __init__(self) -> None:
        super().__init__()
        self._places: dict[Member, Place] = {}

    def add(self, member: Member, place: Place) -> None:
        self._places.setdefault(member, place)

    def join(self, one: Member, other: Member, place: Place) -> None:
        self.add(one, place)
        self.add(other, place)
        self.unite(one, other)

    def __iter__(self) -> Iterator[tuple[list[Member], Place]]:
        done: set[Member] = set()
        for member, place in self._places.items():
            if member not in done:
                done.update(members := self.of(member))
                yield members, place
