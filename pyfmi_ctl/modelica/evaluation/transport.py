"""A call of spatialDistribution(), taken apart into scalar ones (section 3.7.4.2 of the specification)."""

from __future__ import annotations

import numpy as np

from pyfmi_ctl.modelica.evaluation.arrays import Value, elements, elementwise, shape_of, shaped
from pyfmi_ctl.modelica.evaluation.context import Context, Mode
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.terms import Term


def first_end(operands: list[Value], context: Context, place: Place) -> Value:
    """out0. A term's operands are the number of its end, in0, in1, x, the direction, the points and their values."""
    in0, in1, position, positive, *profile = operands
    shape = shape_of(elementwise(lambda *_: 0, in0, in1))
    if shape_of(profile[0])[-1] != (count := shape_of(profile[1])[-1]) or count < 2:
        raise place.error("initialPoints and initialValues must have the same number of elements, and at least two.")
    if any(shape_of(one)[:-1] not in ((), shape) for one in profile):
        raise place.error("initialPoints and initialValues must be vectors, or have a row for each element of in0.")
    if context.mode is Mode.SIZES:
        return elementwise(lambda *_: 0.0, in0, in1)
    if not all(context.variables.constants.is_parametric(one) for part in profile for one in elements(part)):
        raise place.error("initialPoints and initialValues must be parameter expressions.")
    operator = context.variables.operator("spatialDistribution", place)
    ends = [elements(np.broadcast_to(np.array(one, dtype=object), shape)) for one in (in0, in1)]
    rows = [np.broadcast_to(one, (*shape, count)).reshape(-1, count).tolist() for one in profile]
    terms = [
        Term(operator, (0, first, second, position, positive, *points, *values))
        for first, second, points, values in zip(*ends, *rows, strict=True)
    ]
    return shaped(terms, shape) if shape else terms[0]


def second_end(first: Value) -> Value:
    """out1, from what `first_end` gave."""
    return elementwise(lambda end: Term(end.operation, (1, *end.operands[1:])) if isinstance(end, Term) else end, first)
