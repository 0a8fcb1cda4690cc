"""What a system is made of."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

from pyfmi_ctl.core.controller import Controller
from pyfmi_ctl.fmu.plant import Plant
from pyfmi_ctl.master.sensors import Block

# The system's own ports belong to no participant.
OWN = ""
# The source of all that `simulate` is given as inputs. No user's name has a control character.
INPUTS = "\0inputs"
# The source of the inputs that `Simulation.step` sets.
HAND = "\0hand"


class Port(NamedTuple):
    """A scalar input (`is_target`) or output of a participant. Each port of the system itself is both."""

    part: str
    name: str
    is_target: bool

    def __str__(self) -> str:
        return f"{self.part}.{self.name}" if self.part else self.name


def by_part(ports: Iterable[Port]) -> dict[str, list[Port]]:
    groups: dict[str, list[Port]] = {}
    for part, own in groupby(ports, attrgetter("part")):
        groups.setdefault(part, []).extend(own)
    return groups


@dataclass(frozen=True)
class Source:
    """Functions of time, by the name of their port."""

    functions: dict[str, Any]


@dataclass(frozen=True)
class Part:
    """A participant. For a controller, `plant` names the FMU that its ports are connected to by their names."""

    body: Plant | Controller | Block | Source
    sample_time: float | None = None
    plant: str | None = None


@dataclass(frozen=True)
class ControllerFmu(Part):
    """An FMU that holds sampled controllers. Its outputs reach other FMUs last, except for those of its `sensors`."""

    sensors: tuple[str, ...] = ()


@dataclass(frozen=True)
class Connection:
    """The target gets ``factor * x + offset``, where x is the origin's value, in the target's unit if `convert`."""

    origin: Port
    factor: float = 1.0
    offset: float = 0.0
    convert: bool = True


class Link(NamedTuple):
    """The target gets ``factor * origin + offset``, with all conversions worked in."""

    origin: Port
    factor: float = 1.0
    offset: float = 0.0

    @property
    def is_plain(self) -> bool:
        return (self.factor, self.offset) == (1, 0)

    def after(self, upstream: Link) -> Link:
        return Link(upstream.origin, self.factor * upstream.factor, self.factor * upstream.offset + self.offset)

    def apply(self, value: Any) -> Any:
        return value if self.is_plain else self.factor * value + self.offset
