"""Formulas as C functions. No text of the model appears in them."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import Enum
from typing import NamedTuple

from pyfmi_ctl.export.codegen.formulas import CONDITIONS, FUNCTIONS, Formula, Node
from pyfmi_ctl.modelica.evaluation.routines import Compiled
from pyfmi_ctl.modelica.flattening.delays import Past

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_COMMON = {name: f"({{}} {sign} {{}})" for name, sign in _SIGNS.items()} | {"neg": "(-{})"}
_SCALAR = {
    **_COMMON,
    **{name: f"{name}({{}})" for name in (*FUNCTIONS, "sqrt", "fabs")},
    "tanh": "quick_tanh({})",
    "pow": "pow({}, {})",
    "atan2": "atan2({}, {})",
    "not": "(!{})",
    "and": "({} && {})",
    "or": "({} || {})",
    "if": "({} ? {} : {})",
}
_VECTOR = {
    **{name: f"(Mask){form}" if name in CONDITIONS else form for name, form in _COMMON.items()},
    "sqrt": "lanes_sqrt({})",
    "fabs": "lanes_fabs({})",
    "not": "(~{})",
    "and": "({} & {})",
    "or": "({} | {})",
    "if": "lanes_if({}, {}, {})",
}
_LONGEST_EXPRESSION = 150


class Code(NamedTuple):
    """A formula with the width of its calls, and the argument that it assigns. If there is none, it writes to `out`."""

    formula: Formula
    arity: int
    target: int | None


class Layout(Enum):
    """How the slots of one argument lie, from call to call."""

    SAME = 0
    CONSECUTIVE = 1
    SCATTERED = 2


def c_number(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def c_string(text: str) -> str:
    """A string literal in which nothing can end the literal, start an escape or form a trigraph."""
    if text.isascii() and text.isprintable() and not ('"' in text or "\\" in text or "?" in text):
        return f'"{text}"'
    data = text.replace("\0", "").encode(errors="replace")
    return '"' + re.sub(rb'[^ -~]|["\\?]', lambda match: b"\\%03o" % match[0][0], data).decode() + '"'


def scalar_source(name: str, code: Code, number_of: Callable[[Compiled], int]) -> str:
    """`number_of` gives the number of the routine for each call that the kernel makes."""
    lines: list[str] = []
    arrays: dict[tuple[int, ...], str] = {}  # a call shares its operands with its derivatives

    def text_of(node: Node, operands: list[str]) -> str:
        if node.operation == "argument":
            return f"v[a[{node.detail}]]"
        if node.operation == "number":
            return f"({c_number(float(node.detail))})" if node.detail[0] == "-" else c_number(float(node.detail))
        if node.operation != "call":
            return _SCALAR[node.operation].format(*operands)
        if node.operands not in arrays:
            arrays[node.operands] = f"x{len(arrays)}"
            lines.append(f"const double {arrays[node.operands]}[] = {{{', '.join(operands)}}};")
        call, given = node.detail, arrays[node.operands]
        if isinstance(call, Past):
            return f"read_history(v, {call.number}, {call.order}, {given}[0], {given}[1])"
        by = ", ".join(map(str, (*call.by, -1)))
        return f"call_routine(v, {number_of(call)}, {call.position}, (const int[]){{{by}}}, {given})"

    results = _written(code.formula, text_of, ("double", "int"), lines)
    if code.target is None:
        lines += [f"out[{index}] = {result};" for index, result in enumerate(results)]
        unused, advance = "v", f", out += {len(results)}"
    else:
        lines.append(f"v[a[{code.target}]] = {results[0]};")
        unused, advance = "out", ""
    loop = f"for (; count > 0; count--, a += {code.arity + 1}{advance})"
    return _function(f"KERNEL({name})", [f"(void){unused};"], loop, lines)


def can_be_vectorised(formula: Formula) -> bool:
    return all(node.operation in _VECTOR or not node.operands for node in formula.nodes)


def vector_source(name: str, code: Code, layouts: Mapping[int, Layout]) -> str:
    """The same operations on several calls at once (see runtime/lanes.h). `layouts` are by argument."""
    width, before, lines = code.arity + 1, ["(void)v, (void)a, (void)out;"], list[str]()
    for at, layout in layouts.items():
        if layout is Layout.SAME:
            before.append(f"const Lanes x{at} = lanes_of(v[a[{at}]]);")
        elif layout is Layout.CONSECUTIVE:
            before.append(f"double *const x{at} = v + a[{at}];")

    def text_of(node: Node, operands: list[str]) -> str:
        if node.operation == "number":
            return f"lanes_of({c_number(float(node.detail))})"
        if node.operation != "argument":
            return _VECTOR[node.operation].format(*operands)
        forms = (
            f"x{node.detail}",
            f"LANES_AT(x{node.detail} + i)",
            f"gather(v, a + i * {width} + {node.detail}, {width})",
        )
        return forms[layouts[node.detail].value]

    results = _written(code.formula, text_of, ("Lanes", "Mask"), lines)
    lines += _stores(code, layouts, results)
    function = _function(f"VECTOR_KERNEL({name})", before, "FOR_LANES(i, count)", lines, "LEAVE_LANES();")
    return f"#if LANES\n{function}#endif\n"


def _stores(code: Code, layouts: Mapping[int, Layout], results: Sequence[str]) -> Iterator[str]:
    width, count = code.arity + 1, len(results)
    if code.target is not None and layouts[code.target] is Layout.CONSECUTIVE:
        yield f"LANES_AT(x{code.target} + i) = {results[0]};"
    elif code.target is not None:
        yield f"scatter(v, a + i * {width} + {code.target}, {width}, {results[0]});"
    elif count == 1:
        yield f"LANES_AT(out + i) = {results[0]};"
    else:
        yield from (f"spread(out + i * {count} + {at}, {count}, {result});" for at, result in enumerate(results))


def _written(
    formula: Formula, text_of: Callable[[Node, list[str]], str], types: tuple[str, str], lines: list[str]
) -> list[str]:
    """The results' texts. What is used once stays inside its user, where a branch that is not taken skips it."""
    uses = Counter(formula.results)
    uses.update(at for node in formula.nodes if node.operation != "call" for at in node.operands)
    uses.update(at for given in {node.operands for node in formula.nodes if node.operation == "call"} for at in given)
    texts: list[str] = []
    for at, node in enumerate(formula.nodes):
        text = text_of(node, [texts[operand] for operand in node.operands])
        if node.operation == "call" or (node.operation != "number" and uses[at] > 1) or len(text) > _LONGEST_EXPRESSION:
            lines.append(f"const {types[node.operation in CONDITIONS]} w{at} = {text};")
            text = f"w{at}"
        texts.append(text)
    return [texts[at] for at in formula.results]


def _function(head: str, before: Sequence[str], loop: str, lines: Sequence[str], *after: str) -> str:
    body = [*before, f"{loop} {{", *(f"    {line}" for line in lines), "}", *after]
    return f"{head} {{\n" + "".join(f"    {line}\n" for line in body) + "}\n"
