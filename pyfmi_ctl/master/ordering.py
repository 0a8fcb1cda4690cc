"""Sorting a dependency graph that may have cycles."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TypeVar

from pyfmi_ctl._support.graphs import strong_components

Node = TypeVar("Node", bound=Hashable)


def levels(needs: Mapping[Node, Iterable[Node]]) -> list[list[list[Node]]]:
    """The strongly connected components, in groups that each depend only on earlier groups."""
    level_of: dict[Node, int] = {}
    groups: dict[int, list[list[Node]]] = {}
    for component in strong_components(needs):
        level = max(
            (level_of[other] + 1 for node in component for other in needs[node] if other in level_of), default=0
        )
        level_of |= dict.fromkeys(component, level)
        groups.setdefault(level, []).append(component)
    return [groups[level] for level in sorted(groups)]
