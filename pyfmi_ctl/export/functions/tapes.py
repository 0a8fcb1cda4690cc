"""Arithmetic on numbers with derivatives, as steps for `run_tape` in numbers.c.

As C, each such operation would be a call, and the thousands in a medium's functions take seconds to compile.
"""

from __future__ import annotations

from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple, TypeAlias

from pyfmi_ctl.export.codegen.kernels import c_number

# The number of a variable in the function's frame, a constant, or an operation and its operands.
Tree: TypeAlias = "int | float | tuple[str, Tree] | tuple[str, Tree, Tree]"

# As in numbers.h and numbers.c.
_UNARY = ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "abs")
_CODES = {name: code for code, name in enumerate(("multiply_add", "end", "div", "pow", *_UNARY))}
_ZERO, _ONE = -1, -2
_MOST_SPARES = 100

OPERATIONS = frozenset(("add", "sub", "mul", "div", "pow", "neg", *_UNARY))


class _Step(NamedTuple):
    """a * b * scale + c + offset in that order, or else another operation on a and b."""

    a: int
    b: int = _ONE
    scale: float = 1.0
    c: int = _ZERO
    offset: float = 0.0
    operation: str = "multiply_add"

    @property
    def is_product(self) -> bool:
        return self[3:] == (_ZERO, 0, "multiply_add")


class Tape:
    """The frame's variables from `first_spare` on hold intermediate results."""

    def __init__(self, assignments: Sequence[tuple[int, Tree]], first_spare: int) -> None:
        self.frame_size = self._spare = first_spare
        self._steps: list[tuple[int, int, _Step]] = []
        self._written: dict[int, int] = {}  # for each variable the last round in which it is
        self._read: dict[int, int] = {}
        for variable, tree in assignments:
            self._spare = first_spare if self._spare > first_spare + _MOST_SPARES else self._spare
            self._add(variable, self._step(tree))

    def source(self) -> str:
        """The steps go in rounds of such as do not wait for each other, which the processor runs side by side."""
        steps = [*sorted(self._steps, key=itemgetter(0)), (0, 0, _Step(0, operation="end"))]
        texts = (
            f"{{{_CODES[operation]},{target},{a},{b},{c},{c_number(scale)},{c_number(offset)}}}"
            for _, target, (a, b, scale, c, offset, operation) in steps
        )
        return "{ static const TapeStep tape[] = {" + ",\n".join(texts) + "}; run_tape(r + 2, tape); }"

    def _add(self, target: int, step: _Step) -> None:
        operands, written, read = (step.a, step.b, step.c), self._written, self._read
        round_ = max(read.get(target, 0), 1 + max([written.get(variable, 0) for variable in (target, *operands)]))
        read.update({variable: max(round_, read.get(variable, 0)) for variable in operands})
        written[target] = round_
        self._steps.append((round_, target, step))

    def _variable(self, step: _Step) -> int:
        """One that holds the step's result."""
        if step == _Step(step.a):
            return step.a
        self._add(self._spare, step)
        self._spare += 1
        self.frame_size = max(self.frame_size, self._spare)
        return self._spare - 1

    def _scaled(self, step: _Step, factor: float) -> _Step:
        takes_it = step.is_product and 1 in (abs(step.scale), abs(factor))
        return step._replace(scale=step.scale * factor) if takes_it else _Step(self._variable(step), scale=factor)

    def _step(self, tree: Tree) -> _Step:
        """The last step for a tree. It rounds just as the operations one by one would."""
        if not isinstance(tree, tuple):
            return _Step(_ZERO, offset=tree) if isinstance(tree, float) else _Step(tree)
        if len(tree) == 2:
            step = self._step(tree[1])
            return self._scaled(step, -1) if tree[0] == "neg" else _Step(self._variable(step), operation=tree[0])
        name, left, right = tree
        if name == "sub":
            name, right = "add", -right if isinstance(right, float) else ("neg", right)
        if name in ("add", "mul") and isinstance(left, float):
            left, right = right, left
        one = self._step(left)
        if name == "mul" and isinstance(right, float):
            return self._scaled(one, right)
        if name == "add" and isinstance(right, float):
            is_open = one.operation == "multiply_add" and one.offset == 0
            return (one if is_open else _Step(self._variable(one)))._replace(offset=right)
        other = self._step(right)
        if name != "add":
            return _Step(
                self._variable(one), self._variable(other), operation="multiply_add" if name == "mul" else name
            )
        if not one.is_product or one == _Step(one.a):
            one, other = other, one
        return (one if one.is_product else _Step(self._variable(one)))._replace(c=self._variable(other))
