"""The quick way to what a loop reads in every round: a variable that has been read before, at whole subscripts.

Nothing here makes anything or raises an error. Where that may be needed the answer is None, and the long way is taken.
"""

from __future__ import annotations

import operator
from typing import Any

from pyfmi_ctl.modelica.evaluation.arrays import Value
from pyfmi_ctl.modelica.evaluation.context import Context
from pyfmi_ctl.modelica.flat import Scalar
from pyfmi_ctl.modelica.types import typed

_OF_WHOLE_NUMBERS = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
_LARGEST = 2**31


def variable(node: typed.Reference, context: Context) -> Value:
    variables, steps = context.variables, node.steps
    element, subscripts = steps[0]
    if len(steps) > 1:
        for following, its_subscripts in steps[1:]:
            instance = element_at(variables.made_instances.get(element), subscripts, context)
            if instance is None or not variables.present.get(element) or len(subscripts) < len(element.dimensions):
                return None
            element, subscripts = instance.elements.get(following.name), its_subscripts
            if element is None or "outer" in element.prefixes:
                return None
    if not variables.present.get(element):
        return None
    whole = variables.values.get(element)
    return element_at(whole, subscripts, context) if subscripts else whole


def element_at(array: Value, subscripts: typed.Subscripts, context: Context) -> Value:
    if array is None:
        return None
    for subscript in subscripts:
        at = _whole_number(subscript, context)
        if at is None or not 0 < at <= len(array) or subscript.type.kind == "Boolean":  # type: ignore[union-attr]
            return None
        array = array[at - 1]
    return array


def _whole_number(node: typed.Node | None, context: Context) -> int | None:
    """Of loop indices, literals and parameters that are structural already, as in ``n - i + 1``."""
    found: Any = None
    if type(node) is typed.Local:
        found = context.store.get(node.variable)
    elif type(node) is typed.Constant:
        found = node.value
    elif type(node) is typed.Chain:
        found = _whole_number(node.first, context)
        for name, operand, _ in node.rest:
            if found is None or name not in _OF_WHOLE_NUMBERS or (other := _whole_number(operand, context)) is None:
                return None
            if abs(found := _OF_WHOLE_NUMBERS[name](found, other)) > _LARGEST:
                return None
    elif type(node) is typed.Reference and type(found := variable(node, context)) is Scalar:
        found = context.variables.constants.values.get(found)
    return found if type(found) is int else None
