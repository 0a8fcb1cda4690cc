"""The built-in functions and operators as C. They mean what those of modelica/evaluation/operations.py mean."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from pyfmi_ctl.export.codegen.kernels import c_string
from pyfmi_ctl.export.functions import tapes
from pyfmi_ctl.export.functions.writer import (
    Code,
    Fields,
    Value,
    Writer,
    braces,
    leaves,
    mapped,
    number,
    printed,
    where,
)
from pyfmi_ctl.modelica import strings
from pyfmi_ctl.modelica.evaluation.operations import extreme
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.types import typed
from pyfmi_ctl.modelica.types.builtins import MATHEMATICS
from pyfmi_ctl.modelica.types.typed import Operation, Type

if TYPE_CHECKING:
    from pyfmi_ctl.export.functions.expressions import Expressions

REDUCING = {"sum": "add", "product": "mul", "min": "min", "max": "max"}
_ERROR = 2  # of AssertionLevel
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_RELATIONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!=", "and": "&&", "or": "||"}
_PLAIN = {"abs": "fabs", "min": "fmin", "max": "fmax", "neg": "-"}
_STEPS = {"floor": "floor", "integer": "floor", "ceil": "ceil", "sign": "sign_of", "not": "!"}
_OF_ARRAYS = {"diagonal": "diagonal_of(m, {0})", "skew": "skew_of(m, {0}, {at})", "transpose": "transposed(m, {0})"}
_OF_ARRAYS |= {
    "symmetric": "symmetric_of(m, {0}, {at})",
    "cross": "product_of(m, skew_of(m, {0}, {at}), {1}, {at})",
    "outerProduct": "product_of(m, with_rank({0}, 2), transposed(m, with_rank({1}, 2)), {at})",
    "promote": "with_rank({0}, {rank})",
    **dict.fromkeys(("scalar", "vector", "matrix", "elements"), "reshaped(m, {0}, {rank}, {at})"),
}


def _scalar(name: str, *operands: Code) -> Code:
    if name in _RELATIONS:
        left, right = (
            (f"strcmp({operands[0].text}, {operands[1].text})", "0")
            if operands[0].type == "Text"
            else (x.double for x in operands)
        )
        return Code(f"(double)({left} {_RELATIONS[name]} {right})", "double")
    if name in _STEPS:
        return Code(f"((double){_STEPS[name]}({operands[0].double}))", "double")
    if name == "join":
        one, other = (operand.printed or ("%s", operand.string) for operand in operands)
        return printed(one[0] + other[0], *one[1:], *other[1:])
    if any(operand.type == "real" for operand in operands):
        trees = [operand.tree for operand in operands]
        tree: Any = (name, *trees) if name in tapes.OPERATIONS and None not in trees else None
        return Code(f"r_{name}({', '.join([operand.real for operand in operands])})", "real", tree=tree)
    if name in _SIGNS:
        return Code(f"((double){operands[0].text} {_SIGNS[name]} {operands[1].text})", "double")
    return Code(f"({_PLAIN.get(name, name)}({', '.join(operand.text for operand in operands)}))", "double")


def binary(name: str, left: Code, right: Code, place: Place, writer: Writer) -> Code:
    if name == "matrix_product":
        return writer.array(f"product_of(m, {left.text}, {right.text}, {where(place)})", left.rank + right.rank - 2)
    if name == "matrix_power":
        return writer.array(f"power_of(m, {left.text}, {right.double}, {where(place)})", 2)
    return writer.elementwise(partial(_scalar, name), place, left, right)


def neutral(operation: str, of: Type) -> Code:
    """What a reduction of nothing gives. "first" is what a variable holds before it is assigned."""
    if of.kind == "String":
        return Code('""', "Text")
    if operation in ("min", "max"):
        return number(extreme(operation, [], of))
    return number(operation == "product" or of.kind == "Enumeration")


def filled(item: Value, sizes: list[str], writer: Writer) -> Value:
    def one(leaf: Code) -> Code:
        return writer.array(f"filled(m, {leaf.array}, {len(sizes)}, (double[]){braces(sizes)})", leaf.rank + len(sizes))

    return mapped(one, item) if sizes else item


def operation(node: Operation, c: Expressions) -> Value:
    name = node.name
    if name in _RULES:
        return _RULES[name](node, c)
    if name in _OF_ARRAYS:

        def one(*arrays: Code) -> Code:
            rank = node.type.rank + arrays[0].rank - node.operands[0].type.rank
            return c.array(_OF_ARRAYS[name].format(*(x.array for x in arrays), at=where(node.place), rank=rank), rank)

        return mapped(one, *map(c.value, node.operands))
    if name in MATHEMATICS or name in _STEPS or name in _PLAIN or name == "atan2":
        return c.elementwise(partial(_scalar, name), node.place, *map(c.code, node.operands))
    raise node.place.unsupported(f"{name}() in a function that runs in the FMU")


def _quotient(node: Operation, c: Expressions) -> Value:
    def one(x: Code, y: Code) -> Code:
        whole = Code(f"{'floor' if node.name == 'mod' else 'trunc'}((double){x.double} / {y.double})", "double")
        return whole if node.name == "div" else _scalar("sub", x, _scalar("mul", whole, y))

    return c.elementwise(one, node.place, *(c.simple(c.code(operand)) for operand in node.operands))


def _whole(node: Operation, c: Expressions) -> Value:
    def one(x: Code) -> Code:
        x, count = c.simple(Code(x.double, "double")), len(node.type.literals)
        wrong = f"{x.text} != floor({x.text})" + f" || {x.text} < 1 || {x.text} > {count}" * bool(count)
        of = c_string(str(node.type.with_rank(0)))
        c.add(
            f'if ({wrong}) raise_error(m, "%g is no value of the type %s (%s)", {x.text}, {of}, {where(node.place)});'
        )
        return x

    return c.elementwise(one, node.place, c.code(node.operands[0]))


def _over_elements(node: Operation, c: Expressions) -> Value:
    array, name = c.simple(c.code(node.operands[0])), node.name.removesuffix("_element")
    if not array.rank:
        return array
    total = c.keep(Code(neutral(name, node.type).real, "real"))
    with c.counting(f"count_of({array.text})") as at:
        c.set(total, _scalar(REDUCING[name], total, Code(f"{array.text}.data[{at}]", "real")))
    return total


def _size(node: Operation, c: Expressions) -> Value:
    array, rank = c.simple(leaves(c.value(node.operands[0]))[0]), node.operands[0].type.rank
    if node.operands[1:]:
        dimension = f"position(m, {rank}, {c.code(node.operands[1]).double}, {where(node.place)})"
        return Code(f"((double){array.text}.size[{dimension}])", "double")
    return c.array(f"listed(m, 1, {rank}, (real[]){braces([f'REAL({array.text}.size[{k}])' for k in range(rank)])})", 1)


def _range(node: Operation, c: Expressions) -> Value:
    index = typed.LoopIndex("", node.type.with_rank(0), node)
    return c.value(typed.Comprehension(node.type, node.place, typed.Local(index.type, node.place, index), index), True)


def _same_range(node: Operation, c: Expressions) -> Value:
    return c.elementwise(lambda first, *_: first, node.place, *map(c.code, node.operands))


def _fill(node: Operation, c: Expressions) -> Value:
    return filled(c.value(node.operands[0]), [c.code(size).double for size in node.operands[1:]], c)


def _identity(node: Operation, c: Expressions) -> Value:
    return c.array(f"diagonal_of(m, {leaves(filled(number(1), [c.code(node.operands[0]).double], c))[0].text})", 2)


def _linspace(node: Operation, c: Expressions) -> Value:
    first, last, count = (c.simple(c.code(operand)) for operand in node.operands)
    (result,) = leaves(filled(first, [count.double], c))
    with c.counting(count.double) as at:
        share = Code(f"({at} / ({count.double} - 1.0))", "double")
        point = _scalar("add", first, _scalar("mul", _scalar("sub", last, first), share))
        c.add(f"{result.text}.data[{at}] = {point.real};")
    return result


def _joined(node: Operation, c: Expressions) -> Value:
    parts = node.operands[node.name == "cat" :]
    dimension = {"row": "2", "rows": "1"}.get(node.name) or c.code(node.operands[0]).double

    def one(*arrays: Code) -> Code:
        rank = node.type.rank + arrays[0].rank - parts[0].type.rank
        items = braces([f"with_rank({array.array}, {rank})" for array in arrays])
        return c.array(f"joined(m, {dimension}, {len(arrays)}, (Array[]){items}, {where(node.place)})", rank)

    return mapped(one, *map(c.value, parts))


def _semi_linear(node: Operation, c: Expressions) -> Value:
    def one(x: Code, positive: Code, negative: Code) -> Code:
        return _scalar("mul", x, Code(f"({x.double} >= 0 ? {positive.real} : {negative.real})", "real"))

    return c.elementwise(one, node.place, *(c.simple(c.code(operand)) for operand in node.operands))


def _string(node: Operation, c: Expressions) -> Value:
    value, of = c.code(node.operands[0]), node.operands[0].type
    digits, length, left, form = node.operands[1:]
    words = ("false", "true") if of.kind == "Boolean" else of.literals
    given = c.program.known(form)
    if value.rank or given is None or (given and not strings.FORMAT.fullmatch(given)):
        raise node.place.unsupported("this use of String() in a function that runs in the FMU")
    if given:
        return printed("%" + given, "(int)" * (given[-1] in "diouxXc") + value.double)
    width = f"(int)fmin({c.code(length).double}, 1e4) * ({c.code(left).double} != 0 ? -1 : 1)"
    if words:
        at = f"position(m, {len(words)}, {value.double} + {int(of.kind == 'Boolean')}, {where(node.place)})"
        value = Code(f"((Text[]){braces(list(map(c_string, words)))})[{at}]", "Text")
    if value.type == "Text":
        return printed("%*s", width, value.text)
    precision = f"(int)fmin({c.code(digits).double}, 99)" if of.kind == "Real" else "17"
    return printed("%*.*g", width, precision, f"(double){value.double}")


def _assert(node: Operation, c: Expressions) -> Value:
    condition, message, *level = node.operands
    with c.block(f"if ({c.code(condition).double} == 0)"):
        text = c.code(message)
        if level and c.program.known(level[0]) != _ERROR:
            text = c.keep(text)
            c.add(f"if ({c.code(level[0]).double} == 1) warn_later(m, {text.text}, {where(node.place)}); else")
        form, *arguments = text.printed or ("%s", text.text)
        c.add(f"raise_error(m, {', '.join([c_string(form + ' (%s)'), *arguments, where(node.place)])});")
    return Fields({})


_RULES: dict[str, Callable[[Operation, Expressions], Value]] = {
    **dict.fromkeys(("div", "mod", "rem"), _quotient),
    **dict.fromkeys(("Integer", "pure", "homotopy"), lambda node, c: c.value(node.operands[0])),
    **dict.fromkeys(("noEvent", "smooth"), lambda node, c: c.value(node.operands[-1])),
    **dict.fromkeys(("sum", "product", "min_element", "max_element"), _over_elements),
    **dict.fromkeys(("cat", "row", "rows"), _joined),
    "whole": _whole,
    "size": _size,
    "range": _range,
    "same_range": _same_range,
    "fill": _fill,
    "identity": _identity,
    "linspace": _linspace,
    "semiLinear": _semi_linear,
    "String": _string,
    "assert": _assert,
}
