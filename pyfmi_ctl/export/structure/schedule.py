"""Putting solved equations in order, in batches that one kernel runs through."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from pyfmi_ctl.export.structure.matching import Pair
from pyfmi_ctl.export.structure.shapes import Row, Shape
from pyfmi_ctl.modelica.flat import Scalar


class Kernel(NamedTuple):
    """A C function: a shape's value, its solution for the one selected argument, or its partials by the selected."""

    shape: Shape
    kind: Literal["value", "solve", "partials"]
    selected: tuple[int, ...] = ()


class Batch(NamedTuple):
    kernel: Kernel
    rows: list[Row]


@dataclass(eq=False)
class System:
    """Equations as a square sparse matrix. `pairs` is the order of elimination, and gives the diagonal."""

    pairs: list[Pair]
    partials: list[Batch]


@dataclass(eq=False)
class Loop:
    """Equations that are solved together: Newton's method moves `torn`, and `inner` gives the other unknowns."""

    system: System
    linear: bool
    torn: list[Scalar]
    inner: list[Step]
    residuals: list[Batch]
    fallback: Loop | None = None
    relations: list[Batch] = field(default_factory=list)
    held: list[Scalar] = field(default_factory=list)  # where each of `relations` is kept


Step = Batch | Loop
Block = Pair | Loop


def pairs_of(block: Block) -> list[Pair]:
    return block.system.pairs if isinstance(block, Loop) else [block]


def pairs_in_order(steps: Iterable[Step]) -> Iterable[list[Pair]]:
    """The equations of a program, block by block."""
    for step in steps:
        if isinstance(step, Loop):
            yield step.system.pairs
        else:
            yield from ([(row, row.arguments[step.kernel.selected[0]])] for row in step.rows)


def batches(
    rows: Iterable[Row], kernel_of: Callable[[Row], Kernel] = lambda row: Kernel(row.shape, "value")
) -> list[Batch]:
    """Group rows that do not depend on each other."""
    groups: dict[Kernel, list[Row]] = defaultdict(list)
    for row in rows:
        groups[kernel_of(row)].append(row)
    return [Batch(kernel, group) for kernel, group in groups.items()]


def schedule(blocks: Sequence[Block]) -> list[Step]:
    """Order blocks after those that they read, in as few batches as a greedy choice finds."""
    writer = {unknown: index for index, block in enumerate(blocks) for _, unknown in pairs_of(block)}
    readers: list[list[int]] = [[] for _ in blocks]
    waiting = []
    for index, block in enumerate(blocks):
        sources = {writer[v] for row, _ in pairs_of(block) for v in row.arguments if v in writer} - {index}
        waiting.append(len(sources))
        for source in sources:
            readers[source].append(index)

    kernels = [
        None if isinstance(block, Loop) else Kernel(block[0].shape, "solve", (block[0].arguments.index(block[1]),))
        for block in blocks
    ]
    remaining = Counter(kernels)
    ready: dict[Kernel | None, list[int]] = defaultdict(list)
    for index in (index for index, count in enumerate(waiting) if count == 0):
        ready[kernels[index]].append(index)
    steps: list[Step] = []
    while ready:
        kernel = max(ready, key=lambda candidate: len(ready[candidate]) / remaining[candidate])
        for index in (run := ready[kernel]):  # grows, as each block may free another of its kind
            for reader in readers[index]:
                waiting[reader] -= 1
                if waiting[reader] == 0:
                    ready[kernels[reader]].append(reader)
        del ready[kernel]
        remaining[kernel] -= len(run)
        chosen = [blocks[index] for index in run]
        steps += [block for block in chosen if isinstance(block, Loop)]
        if kernel is not None:
            steps.append(Batch(kernel, [block[0] for block in chosen if not isinstance(block, Loop)]))
    return steps


def system(pairs: Sequence[Pair], varies: Callable[[Scalar], bool]) -> System:
    """A system in the given order, with partial derivatives by the arguments that vary."""

    def kernel(row: Row) -> Kernel:
        return Kernel(row.shape, "partials", tuple(i for i in row.shape.differentiable if varies(row.arguments[i])))

    return System(list(pairs), batches((row for row, _ in pairs), kernel))
