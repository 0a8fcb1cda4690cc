"""Formulas as instructions for runtime/batches.c, which cost the C compiler next to nothing."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from pyfmi_ctl.export.codegen.formulas import FUNCTIONS
from pyfmi_ctl.export.codegen.kernels import Code
from pyfmi_ctl.modelica.evaluation.routines import Compiled
from pyfmi_ctl.modelica.flattening.delays import Past

# Both as in batches.c.
_MOST_REGISTERS = 2048
_OPERATIONS = (
    "end add sub mul div neg fabs sqrt lt le eq ne not and or if pow atan2 function copy load call history put assign"
)
_CODES = {name: number for number, name in enumerate(_OPERATIONS.split())}


class Bytecode(NamedTuple):
    words: list[int]
    numbers: list[float]


def bytecode(code: Code, number_of: Callable[[Compiled], int]) -> Bytecode | None:
    """None if the formula needs too many registers."""
    nodes, results = code.formula
    arguments, numbers = ([at for at, x in enumerate(nodes) if x.operation == kind] for kind in ("argument", "number"))
    if len(arguments) > _MOST_REGISTERS // 2:  # as in a long sum, which reads each when it needs it
        arguments = []
    words = [len(arguments), len(numbers), *(nodes[at].detail for at in arguments)]
    registers = {at: register for register, at in enumerate(arguments + numbers)}
    # The operands of a call stand side by side after these.
    first_operand = len(registers)
    first_free = count = first_operand + max((len(x.operands) for x in nodes if x.operation == "call"), default=0)
    last_use = {operand: at for at, node in enumerate(nodes) for operand in node.operands}
    places: dict[int, list[int]] = {}
    for place, at in enumerate(results):
        places.setdefault(at, []).append(place)
    free: list[int] = []
    copied: tuple[int, ...] = ()
    for at, (operation, operands, detail) in enumerate(nodes):
        if at not in registers:
            given = [registers[operand] for operand in operands]
            free += sorted({registers[x] for x in operands if last_use[x] == at and registers[x] >= first_free})
            target = registers[at] = free.pop() if free else count
            count = max(count, target + 1)
            if operation == "argument":
                words += _CODES["load"], target, detail, 0
            elif operation in FUNCTIONS:
                words += _CODES["function"], target, given[0], FUNCTIONS.index(operation)
            elif operation != "call":
                words += _CODES[operation], target, given[0], *(given[1:] or [0])
            else:
                for register, source in enumerate(given if operands != copied else (), first_operand):
                    words += _CODES["copy"], register, source, 0
                copied = operands
                if isinstance(detail, Past):
                    words += _CODES["history"], target, first_operand, detail.number, detail.order
                else:
                    words += _CODES["call"], target, first_operand, number_of(detail), detail.position, *detail.by, -1
        for place in places.get(at, ()):
            operation, where = ("put", place) if code.target is None else ("assign", code.target)
            words += _CODES[operation], where, registers[at], 0
    words += _CODES["end"], len(results) * (code.target is None)
    return Bytecode(words, [float(nodes[at].detail) for at in numbers]) if count <= _MOST_REGISTERS else None
