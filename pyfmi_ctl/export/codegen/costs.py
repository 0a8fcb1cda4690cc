"""Rough run times, in units of one arithmetic operation.

The runtime chooses its integration method by them, and the exporter the kernels that are worth compiling.
"""

from __future__ import annotations

from pyfmi_ctl.export.codegen.formulas import FUNCTIONS, Formula, Node
from pyfmi_ctl.modelica.evaluation.routines import Compiled
from pyfmi_ctl.modelica.types.walking import own_parts, reached_from

# How often something runs, for each evaluation of the derivatives.
ALWAYS, EACH_STEP, EACH_JACOBIAN, SELDOM, ONCE = 1.0, 0.5, 0.2, 0.02, 0.0005
NEWTON_ITERATIONS = 3

BATCH_COST, ELIMINATION_COST = 10, 15  # the latter for each partial derivative of a loop
SOLVER_COST, SOLVER_COST_PER_PARTIAL = 400, 4  # of the integrator, for each evaluation
FUNCTION_COST, VECTOR_GAIN = 40, 4

_COSTS = dict.fromkeys((*FUNCTIONS, "pow", "atan2"), FUNCTION_COST)
_COSTS |= {"floor": 4, "ceil": 4, "div": 4, "sqrt": 4, "number": 0}
_CALL, _EXTERNAL_FUNCTION = 50, 200
_INTERPRETING = 11  # beyond the operation's own cost

# Times of an export, in units of what the C compiler takes for one operation.
_KERNEL_COMPILING, _LEAST_EXPORT, _EXPORT_PER_ROW = 40, 6000, 2
_WORTH_OF_RUN_TIME = 2  # a per cent of it, in per cents of the export's time


def node_cost(node: Node) -> int:
    """A function counts by its size, as if it took half of its branches."""
    if node.operation != "call":
        return _COSTS.get(node.operation, 1)
    if not isinstance(node.detail, Compiled):
        return _EXTERNAL_FUNCTION
    functions = reached_from(node.detail.routine.function)
    size = sum(_EXTERNAL_FUNCTION if function.external else len(own_parts(function)) for function in functions)
    return _CALL + size // 4


def formula_cost(formula: Formula) -> int:
    """A power that is only the branch of a choice is taken seldom (see formulas.py)."""
    nodes = formula.nodes
    branches = {at for node in nodes if node.operation == "if" for at in node.operands if nodes[at].operation == "pow"}
    return sum(node_cost(node) for at, node in enumerate(nodes) if at not in branches) + len(formula.results)


def compiling_cost(formula: Formula) -> int:
    return _KERNEL_COMPILING + len(formula.nodes) + len(formula.results)


def is_worth_compiling(formula: Formula, runs: float, run_cost: float, equations: int) -> bool:
    """Whether the share of the run that it saves outweighs the share that it adds to the export."""
    saved = runs * _INTERPRETING * (len(formula.nodes) + len(formula.results)) / run_cost
    return _WORTH_OF_RUN_TIME * saved > compiling_cost(formula) / (_LEAST_EXPORT + _EXPORT_PER_ROW * equations)
