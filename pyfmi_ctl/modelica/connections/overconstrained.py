"""The virtual connection graph, whose loops are cut by equalityConstraint (section 9.4 of the specification)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pyfmi_ctl.modelica.connections.ports import Link, Port, node_of
from pyfmi_ctl.modelica.connections.sets import DisjointSets
from pyfmi_ctl.modelica.instantiation.tree import Element, breach
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.types.functions import Function, function_of

_GROUND = "ground"  # joins the roots, since no path may lead from one to another
_Connection = tuple[Port, Port, Link]


def constraint_of(element: Element) -> Function | None:
    cls = element.cls
    if "equalityConstraint" not in cls.memo:
        owner = cls.constraint_owner if cls.primitive else cls
        declared = owner and (cls.primitive or element.prototype.scope.declares("equalityConstraint"))
        found = owner.instance.find("equalityConstraint") if owner and declared else None
        cls.memo["equalityConstraint"] = function_of(found.cls) if found and found.is_class else None
    return cls.memo["equalityConstraint"]  # type: ignore[no-any-return]


class Graph:
    def __init__(self) -> None:
        self.connections_broken: list[_Connection] = []
        self._branches: dict[tuple[Any, Any], Place] = {}
        self._roots: dict[Any, None] = {}
        self._candidates: list[tuple[int, Any]] = []
        self._connections: dict[tuple[Any, Any], list[_Connection]] = defaultdict(list)
        self._depths: dict[Any, int] = {}
        self._branch_ends: dict[Any, Any] = {}

    def add(self, operator: str, nodes: list[Any], priority: int, place: Place) -> None:
        if operator == "branch":
            self._branches[nodes[0], nodes[1]] = place
            self._branch_ends.setdefault(nodes[0], nodes[1])
        elif operator == "root":
            self._roots[nodes[0]] = None
        else:
            self._candidates.append((priority, nodes[0]))

    def connect(self, one: Port, other: Port, link: Link) -> None:
        self._connections[node_of(one), node_of(other)].append((one, other, link))

    def connections_kept(self) -> Iterator[_Connection]:
        """Chooses the roots and a spanning tree. What is not kept goes to `connections_broken`."""
        trees, sets = DisjointSets[Any](), DisjointSets[Any]()
        edges = list(self._branches)
        for root in self._roots:
            trees.unite(_GROUND, root)
        for edge, place in self._branches.items():
            if not trees.unite(*edge):
                raise place.error("this branch closes a loop of branches, or joins two roots, so nothing can cut it.")
        for (one, other), connections in self._connections.items():
            link = connections[0][2]
            ends = (one, link.left.inside), (other, link.right.inside)
            if trees.unite(one, other):
                edges.append((one, other))
                yield from connections
            elif not sets.together(*ends):  # or else it only repeats what other connections say
                self.connections_broken.append(connections[0])
            sets.unite(*ends)
        for _, candidate in sorted(self._candidates, key=lambda entry: entry[0]):
            if trees.unite(_GROUND, candidate):
                self._roots[candidate] = None
        for (one, _), place in self._branches.items():
            if not trees.together(_GROUND, one):
                breach(place, "this part of the connection graph has no root.")
        self._measure_depths(edges)

    def _measure_depths(self, edges: list[tuple[Any, Any]]) -> None:
        neighbours = defaultdict(list)
        for one, other in edges:
            neighbours[one].append(other)
            neighbours[other].append(one)
        self._depths = dict.fromkeys(self._roots, 0)
        for node in (queue := list(self._roots)):
            for other in neighbours[node]:
                if other not in self._depths:
                    self._depths[other] = self._depths[node] + 1
                    queue.append(other)

    def is_root(self, node: Any) -> bool:
        return node in self._roots

    def is_rooted(self, node: Any, place: Place) -> bool:
        """Whether the node is nearer to the root than the other end of its branch."""
        other = self._branch_ends.get(node) or next((one for one, two in self._branches if two is node), None)
        if other is None or node not in self._depths:
            raise place.error(f"{node.path} is {'not connected to a root' if other else 'in no Connections.branch'}.")
        return self._depths[node] < self._depths[other]
