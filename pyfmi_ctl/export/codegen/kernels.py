"""C functions for kernels. No text of the model appears in them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

from pyfmi_ctl.export.codegen.costs import call_cost, operation_cost
from pyfmi_ctl.export.structure.schedule import Kernel
from pyfmi_ctl.export.structure.shapes import Shape, instructions
from pyfmi_ctl.modelica.evaluation.routines import Compiled
from pyfmi_ctl.modelica.flattening.delays import Past

_FUNCTIONS = ("SQRT", "EXP", "LOG", "SIN", "COS", "TAN", "ASIN", "ACOS", "ATAN", "SINH", "COSH", "TANH")
_FORMATS = {
    **{getattr(ca, f"OP_{name}"): f"{name.lower()}({{0}})" for name in (*_FUNCTIONS, "FLOOR", "CEIL", "FABS")},
    ca.OP_ASSIGN: "{0}",
    ca.OP_ADD: "{0} + {1}",
    ca.OP_SUB: "{0} - {1}",
    ca.OP_MUL: "{0} * {1}",
    ca.OP_DIV: "{0} / {1}",
    ca.OP_NEG: "-{0}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_TWICE: "2.0 * {0}",
    ca.OP_INV: "1.0 / {0}",
    ca.OP_POW: "pow({0}, {1})",
    ca.OP_CONSTPOW: "pow({0}, {1})",
    ca.OP_ATAN2: "atan2({0}, {1})",
    ca.OP_LT: "{0} < {1}",
    ca.OP_LE: "{0} <= {1}",
    ca.OP_EQ: "{0} == {1}",
    ca.OP_NE: "{0} != {1}",
    ca.OP_NOT: "{0} == 0.0",
    ca.OP_AND: "{0} != 0.0 && {1} != 0.0",
    ca.OP_OR: "{0} != 0.0 || {1} != 0.0",
    ca.OP_IF_ELSE_ZERO: "{0} != 0.0 ? {1} : 0.0",
    # Unlike fmin and fmax, these pass a NaN on, so that the fault behind it is reported.
    ca.OP_FMIN: "{0} < {1} || isnan({0}) ? {0} : {1}",
    ca.OP_FMAX: "{0} > {1} || isnan({0}) ? {0} : {1}",
    ca.OP_SIGN: "{0} > 0.0 ? 1.0 : {0} < 0.0 ? -1.0 : {0}",
}


def c_number(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def c_string(text: str) -> str:
    """A string literal in which nothing can end the literal, start an escape or form a trigraph."""
    data = text.replace("\0", "").encode(errors="replace")
    return '"' + re.sub(rb'[^ -~]|["\\?]', lambda match: b"\\%03o" % match[0][0], data).decode() + '"'


def _values(kernel: Kernel) -> list[Any]:
    shape = kernel.shape
    if kernel.kind == "solve":
        return [shape.solved_for(kernel.selected[0])]
    return [shape.partials[i] for i in kernel.selected] if kernel.kind == "partials" else [shape.value]


def kernel_cost(kernel: Kernel) -> int:
    shape, values = kernel.shape, _values(kernel)
    own = sum(operation_cost(one.operation) for one in instructions([shape.symbols, shape.results], values))
    return own + sum(call_cost(shape.calls[at].operation) for at in shape.calls_needed(values))


def kernel_source(name: str, kernel: Kernel, number_of: Callable[[Compiled], int]) -> str:
    """`number_of` gives the number of the routine for each call that the kernel makes."""
    shape = kernel.shape
    values = _values(kernel)
    if kernel.kind == "solve":
        targets = [f"v[a[{kernel.selected[0]}]]"]
    else:
        targets = [f"out[{index}]" for index in range(len(values))]
    lines, operands_of = [], dict[int, int]()
    for at in shape.calls_needed(values):
        _, operation, operands = shape.calls[at]
        if (first := operands_of.setdefault(id(operands), at)) == at:  # a call shares them with its derivatives
            lines += [f"double x{at}[{len(operands)}];", "{"]
            lines += [
                *(f"    {line}" for line in _lines(shape, operands, [f"x{at}[{k}]" for k in range(len(operands))])),
                "}",
            ]
        if isinstance(operation, Past):
            arguments = f"{operation.number}, {operation.order}, x{first}[0], x{first}[1]"
            lines.append(f"const double c{at} = read_history(v, {arguments});")
            continue
        assert isinstance(operation, Compiled)
        by = ", ".join(map(str, (*operation.by, -1)))
        arguments = f"{number_of(operation)}, {operation.position}, (const int[]){{{by}}}, x{first}"
        lines.append(f"const double c{at} = call_routine(v, {arguments});")
    lines += _lines(shape, values, targets)
    advance = f"a += {shape.arity + 1}" + ("" if kernel.kind == "solve" else f", out += {len(values)}")
    body = "".join(f"        {line}\n" for line in lines)
    unused = "v, (void)out" if kernel.kind == "solve" else "v"
    return f"KERNEL({name}) {{\n    (void){unused};\n    for (; count > 0; count--, {advance}) {{\n{body}    }}\n}}\n"


def _lines(shape: Shape, values: Sequence[Any], targets: Sequence[str]) -> list[str]:
    lines = []
    for operation, inputs, outputs, constant in instructions([shape.symbols, shape.results], values):
        if operation == ca.OP_OUTPUT:
            lines.append(f"{targets[outputs[1]]} = w{inputs[0]};")
            continue
        if operation == ca.OP_INPUT:
            value = f"c{inputs[1]}" if inputs[0] else f"v[a[{inputs[1]}]]"
        elif operation == ca.OP_CONST:
            value = c_number(constant)
        else:
            value = _FORMATS[operation].format(*(f"w{index}" for index in inputs))
        lines.append(f"const double w{outputs[0]} = {value};")
    return lines
