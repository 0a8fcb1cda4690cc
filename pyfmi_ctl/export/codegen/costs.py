"""Rough run times, in units of one arithmetic operation. The runtime chooses its integration method by them."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import casadi as ca

from pyfmi_ctl.export.structure.schedule import Batch, Kernel, Step
from pyfmi_ctl.modelica.evaluation.routines import Compiled
from pyfmi_ctl.modelica.terms import Opaque
from pyfmi_ctl.modelica.types.walking import own_parts, reached_from

_ELEMENTARY = ("EXP", "LOG", "POW", "CONSTPOW", "SIN", "COS", "TAN", "ASIN", "ACOS", "ATAN", "ATAN2")
_COSTS = {
    **{getattr(ca, f"OP_{name}"): 40 for name in (*_ELEMENTARY, "SINH", "COSH", "TANH")},
    **dict.fromkeys((ca.OP_DIV, ca.OP_INV, ca.OP_SQRT), 4),
    ca.OP_CONST: 0,
}
_BATCH, _CALL, _EXTERNAL_FUNCTION = 10, 50, 200
_NEWTON_ITERATIONS, _ELIMINATION_PER_PARTIAL = 3, 15


def operation_cost(operation: int) -> int:
    return _COSTS.get(operation, 1)


def call_cost(call: Opaque) -> int:
    """A function counts by its size, as if it took half of its branches."""
    if not isinstance(call, Compiled):
        return _EXTERNAL_FUNCTION
    functions = reached_from(call.routine.function)
    size = sum(_EXTERNAL_FUNCTION if function.external else len(own_parts(function)) for function in functions)
    return _CALL + size // 2 * 3 ** len(call.by)


def program_cost(steps: Iterable[Step], kernel_cost: Callable[[Kernel], int]) -> int:
    total = 0
    for step in steps:
        if isinstance(step, Batch):
            total += _BATCH + len(step.rows) * kernel_cost(step.kernel)
            continue
        partials = sum(len(batch.rows) * len(batch.kernel.selected) for batch in step.system.partials)
        iteration = program_cost([*step.inner, *step.residuals, *step.system.partials], kernel_cost)
        total += (1 if step.linear else _NEWTON_ITERATIONS) * (iteration + _ELIMINATION_PER_PARTIAL * partials)
    return total
