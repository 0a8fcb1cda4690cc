"""Matchings and components of graphs. SciPy has them too, but importing it takes longer than most exports."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


def assignment(candidates: Mapping[_Key, Sequence[_Value]]) -> dict[_Key, _Value]:
    """One of its candidates for as many keys as possible, with none given twice, by Hopcroft and Karp's method."""
    given: dict[_Key, _Value] = {}
    owner: dict[_Value, _Key] = {}
    for key, found in candidates.items():
        for candidate in found:
            if candidate not in owner:
                given[key], owner[candidate] = candidate, key
                break
    left = [key for key in candidates if key not in given]
    while depths := _layers(left, candidates, owner):
        last = max(depths.values())
        left = [key for key in left if not _shifted(key, candidates, depths, last, given, owner)]
    return {key: given[key] for key in candidates if key in given}


def _layers(
    left: Sequence[_Key], candidates: Mapping[_Key, Sequence[_Value]], owner: Mapping[_Value, _Key]
) -> dict[_Key, int]:
    """How far each key is from those that are `left`, up to the nearest with a free candidate. Empty if none has."""
    depths, layer, depth = dict.fromkeys(left, 0), list(left), 0
    while layer:
        wanted = [candidate for key in layer for candidate in candidates[key]]
        if not all(map(owner.__contains__, wanted)):
            return depths
        depth += 1
        layer = [key for key in {owner[candidate] for candidate in wanted} if key not in depths]
        depths.update(dict.fromkeys(layer, depth))
    return {}


def _shifted(
    start: _Key,
    candidates: Mapping[_Key, Sequence[_Value]],
    depths: dict[_Key, int],
    last: int,
    given: dict[_Key, _Value],
    owner: dict[_Value, _Key],
) -> bool:
    """Shift candidates along a path down the layers. The keys that it tries leave `depths`."""
    stack, came_from = [start], {}
    while stack:
        key = stack.pop()
        if (depth := depths.pop(key, None)) is None:
            continue
        for candidate in candidates[key]:
            if candidate in owner:
                if depths.get(other := owner[candidate]) == depth + 1:
                    came_from[other] = key
                    stack.append(other)
            elif depth == last:
                while key is not start:
                    owner[candidate] = key
                    given[key], candidate = candidate, given[key]
                    key = came_from[key]
                given[key], owner[candidate] = candidate, key
                return True
    return False


def augment(
    start: _Key, candidates: Callable[[_Key], Iterable[_Value]], owner: dict[_Value, _Key]
) -> list[_Value] | None:
    """Find one more key a candidate by shifting others. If there is none, give the candidates that were tried."""
    came_from: dict[_Value, tuple[_Key, _Value | None]] = {}
    queue: list[tuple[_Key, _Value | None]] = [(start, None)]
    for entry in queue:
        for candidate in candidates(entry[0]):
            if candidate in came_from:
                continue
            came_from[candidate] = entry
            if candidate not in owner:
                freed: _Value | None = candidate
                while freed is not None:
                    owner[freed], freed = came_from[freed]
                return None
            queue.append((owner[candidate], candidate))
    return list(came_from)


def connected(incidence: Mapping[_Key, list[_Value]]) -> list[dict[_Key, list[_Value]]]:
    """The groups of keys that share values."""
    users = defaultdict(list)
    for key, values in incidence.items():
        for value in values:
            users[value].append(key)
    groups, seen = [], set()
    for first in (key for key in incidence if key not in seen):
        seen.add(first)
        for key in (queue := [first]):
            more = [other for value in incidence[key] for other in users.pop(value, ()) if other not in seen]
            queue += dict.fromkeys(more)
            seen.update(more)
        groups.append({key: incidence[key] for key in queue})
    return groups


def strong_components(sources: Mapping[_Key, Iterable[Any]]) -> list[list[_Key]]:
    """The groups of keys that all depend on each other, each after those that it needs, by Gabow's method.

    Otherwise they keep the given order. Sources that are no keys do not count.
    """
    groups: list[list[_Key]] = []
    rank: dict[_Key, int] = {}
    place: dict[Any, int] = dict.fromkeys(sources, -1)  # on the stack, of the keys that have no group yet
    stack: list[_Key] = []
    bounds: list[int] = []
    path: list[tuple[int, Iterator[Any]]] = [(-1, iter(sources))]
    while path:
        for source in filter(place.__contains__, path[-1][1]):
            if (at := place[source]) < 0:
                place[source] = at = len(stack)
                stack.append(source)
                bounds.append(at)
                path.append((at, iter(sources[source])))
                break
            while bounds[-1] > at:
                bounds.pop()
        else:
            at = path.pop()[0]
            if path and bounds[-1] == at:
                groups.append(group := stack[bounds.pop() :])
                del stack[at:]
                for key in group:
                    del place[key]
                if len(group) > 1:
                    rank = rank or {key: number for number, key in enumerate(sources)}
                    group.sort(key=rank.__getitem__)
    return groups
