"""All the compiled functions of a model, and the routines through which its equations call them."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyfmi_ctl.export.codegen.kernels import c_number, c_string
from pyfmi_ctl.export.functions.bodies import Body
from pyfmi_ctl.export.functions.expressions import Expressions
from pyfmi_ctl.export.functions.libraries import Externals
from pyfmi_ctl.export.functions.mat_files import uncompressed
from pyfmi_ctl.export.functions.writer import Code, Fields, Value, braces, layout_of, leaves, mapped, number, where
from pyfmi_ctl.modelica.evaluation import arrays
from pyfmi_ctl.modelica.evaluation.context import Mode
from pyfmi_ctl.modelica.evaluation.expressions import evaluate
from pyfmi_ctl.modelica.evaluation.routines import Routine
from pyfmi_ctl.modelica.evaluation.signatures import is_data
from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.instantiation.tree import Element
from pyfmi_ctl.modelica.places import ModelError, Place
from pyfmi_ctl.modelica.terms import Symbol, is_known, is_number
from pyfmi_ctl.modelica.types import typed
from pyfmi_ctl.modelica.types.functions import Function
from pyfmi_ctl.modelica.types.typed import Node, Type, type_of
from pyfmi_ctl.modelica.types.walking import is_constant

_MOST_VARIANTS = 50  # of one function, which only functions as arguments make


class Program:
    """`resources` are the files that travel in the FMU, by their names there."""

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self.externals = Externals(variables.program.library)
        self.resources: dict[str, bytes] = {}
        self._functions: dict[tuple[Function, str], tuple[str, list[Value]]] = {}
        self._unwritten: list[tuple[str, Body]] = []
        self._tables: dict[str, str] = {}
        self._data: dict[str, tuple[str, int]] = {}
        self._derived_data: set[str] = set()
        self._is_derived = True  # whether derivatives.c needs what is being written
        self._prototypes: list[str] = []
        self._definitions: list[str] = []
        self._known: dict[Node, Any] = {}
        self._varying: dict[Node, bool] = {}
        self._files: set[str] = set()
        self._most_reals = 0

    def source(self) -> str:
        """It compiles for any ORDER of numbers.h."""
        while self._unwritten:
            head, body = self._unwritten.pop()
            body.write()
            self._definitions.append(body.definition(head))
            self._most_reals = max(self._most_reals, body.real_count)
        tables = [f"static const double {name}[] = {values};" for values, name in self._tables.items()]
        for bits, (name, size) in self._data.items():
            table = f"static const union {{ uint64_t bits[{size}]; double values[{size}]; }} {name} = {{{bits}}};"
            tables.append(_for_orders(table, name in self._derived_data))
        frame = ["#if ORDER", *(f"#define r{at} r[{at + 2}]" for at in range(self._most_reals)), "#endif"]
        lines = [*self.externals.prototypes, *tables, *frame, *self._prototypes]
        return "\n".join([*lines, "", "\n\n".join(self._definitions), ""])

    def function(self, function: Function, arguments: list[Value], place: Place) -> tuple[str, list[Value]]:
        """The name of its C function, and what that takes for each input."""
        formals = [
            self._formal(type_of(x), argument, place) for x, argument in zip(function.inputs, arguments, strict=True)
        ]
        key = function, repr([_outline(formal) for formal in formals])
        if key not in self._functions:
            if sum(known is function for known, _ in self._functions) > _MOST_VARIANTS:
                raise place.unsupported(f"a recursion that passes ever new functions to {function.name}")
            name, body = f"function{len(self._functions)}", Body(self, function, formals)
            self._functions[key] = name, formals
            head = f"HELPER void {name}({body.parameters()})"
            self._prototypes.append(f"{head};")
            self._unwritten.append((head, body))
        return self._functions[key]

    def _formal(self, of: Type, argument: Value, place: Place) -> Value:
        if not (isinstance(argument, Fields) and argument.function):
            return mapped(lambda wanted, _: wanted, layout_of(of, place), argument)
        given = (formal for formal in argument.function.inputs if formal.name in argument.fields)
        return Fields(
            {x.name: self._formal(type_of(x), argument.fields[x.name], place) for x in given}, argument.function
        )

    def known(self, node: Node) -> Any:
        """The value of an expression that is the same in every call, or None."""
        if isinstance(node, typed.Constant):
            return node.value
        if self._reads_variable(node):
            return None
        if node not in self._known:
            self._known[node] = None
            if is_constant(node):
                try:
                    self._known[node] = self.evaluated(node)
                except ModelError:
                    if isinstance(node, typed.Reference):
                        raise
        return self._known[node]

    def _reads_variable(self, node: Node) -> bool:
        """A quick answer for most nodes, since asking `is_constant` at each level of a long formula takes long."""
        if isinstance(node, typed.Local):
            return isinstance(node.variable, Element)
        if node not in self._varying:
            parts: Sequence[Node] = ()
            match node:
                case typed.Chain():
                    parts = [node.first, *(operand for _, operand, _ in node.rest)]
                case typed.Operation():
                    parts = node.operands
                case typed.Index():
                    parts = [node.array]
            self._varying[node] = any(map(self._reads_variable, parts))
        return self._varying[node]

    def evaluated(self, node: Node) -> Any:
        return evaluate(node, self._variables.context(Mode.RUNNING))

    def text(self, text: str) -> Code:
        """A string that names a resource is the path of its copy in the FMU."""
        library = self._variables.program.library
        if (text in library.loaded_resources or text in self._files) and os.path.isfile(text):
            content = uncompressed(self.externals.read(Path(text)), text)
            name = next((name for name, known in self.resources.items() if known == content), None)
            name = name or f"{len(self.resources)}/{Path(text).name}"
            self.resources[name] = content
            return Code(f"resource_path(m, {c_string(name)})", "Text")
        return Code(c_string(text), "Text")

    def constant(
        self, value: Any, of: Type, place: Place, c: Expressions, symbols: dict[Any, str] | None = None
    ) -> Value:
        """A value of the evaluator, whose `symbols` are inputs of a routine."""
        items = arrays.elements(value)
        if of.kind == "Function":
            types = {formal.name: type_of(formal) for formal in value.function.inputs}
            return Fields(
                {k: self.constant(x, types[k], place, c, symbols) for k, x in value.fields.items()}, value.function
            )
        if of.kind == "Record":
            fields = {name: t for name, t in of.detail.fields.items() if all(name in item.fields for item in items)}
            return Fields(
                {
                    name: self.constant(_column(value, name, t), t.with_rank(t.rank + of.rank), place, c, symbols)
                    for name, t in fields.items()
                }
            )
        layout_of(of, place)
        if not of.rank:
            if isinstance(value, Symbol) and symbols and of.kind != "String":
                return Code(symbols[value], "real")
            if not isinstance(value, str | int | float):
                raise place.unsupported(f"passing this {of.kind} to a function that runs in the FMU")
            return self._scalar(value)
        shape = f"{of.rank}, {braces(value.shape)}"
        if is_data(value):
            # A compiler reads the bits of a number many times faster than its digits.
            bits = value.astype(">f8").tobytes().hex(",", 8).replace(",", ",\n0x")
            table = self._data.setdefault(f"{{0x{bits}}}", (f"data{len(self._data)}", value.size))[0]
            self._derived_data.update([table] * self._is_derived)
            return c.array(f"constant_array(m, {table}.values, {shape})", of.rank)
        if all(map(is_number, items)):
            table = self._tables.setdefault(braces([c_number(item) for item in items]), f"table{len(self._tables)}")
            return c.array(f"constant_array(m, {table}, {shape})", of.rank)
        listed = braces([symbols[x] if symbols and not is_known(x) else self._scalar(x).real for x in items])
        return c.array(f"(Array){{listed(m, 1, {len(items)}, (real[]){listed}).data, {shape}}}", of.rank)

    def _scalar(self, value: Any) -> Code:
        return self.text(value) if isinstance(value, str) else number(value)

    def add_routine(self, routine: Routine, name: str, is_derived: bool) -> None:
        """`name`_plain takes the inputs as doubles, and `name`_derived also what to differentiate by."""
        function, c = routine.function, Expressions(self)
        self._is_derived = is_derived
        c.add(f"BEGIN({len(routine.kinds_out)});")
        place, symbols = routine.place, {symbol: f"INPUT({at})" for at, symbol in enumerate(routine.symbols)}
        if function.external_name.startswith("ModelicaStandardTables_"):
            self._files.update(
                x for formal, x in zip(function.inputs, routine.arguments, strict=True) if formal.name == "fileName"
            )
        given = zip(routine.arguments, function.inputs, strict=True)
        results = c.invoke(
            function, [self.constant(x, type_of(formal), place, c, symbols) for x, formal in given], place
        )
        for result, nodes in zip(results, routine.outputs, strict=True):
            for line in _taken(result, nodes, (), place):
                c.add(line)
        self._add_definition(c, f"ROUTINE({name})", is_derived)
        self._is_derived = True
        if destructor := routine.destructor:
            c = Expressions(self)
            c.invoke(destructor, [Code("object", "double")], place)
            self._add_definition(c, f"void {name}_destroy(Machine *m, double object)", False)

    def _add_definition(self, c: Expressions, head: str, is_derived: bool) -> None:
        self._definitions.append(_for_orders(c.definition(head), is_derived))
        self._most_reals = max(self._most_reals, c.real_count)


def _for_orders(definition: str, is_derived: bool) -> str:
    return definition if is_derived else f"#if ORDER == 0\n{definition}\n#endif"


def _column(records: Any, name: str, of: Type) -> Any:
    """One field of an array of records, as an array."""
    if not isinstance(records, np.ndarray):
        return records.fields[name]
    stacked = arrays.stack([record.fields[name] for record in arrays.elements(records)], of.rank + 1)
    return stacked.reshape(records.shape + stacked.shape[1:])


def _taken(result: Value, nodes: Any, outer: tuple[int, ...], place: Place) -> Iterator[str]:
    """The lines that copy a result to the routine's outputs. `nodes` has the position of each scalar."""
    if isinstance(result, Fields):
        for at, record in enumerate(arrays.elements(nodes)):
            row = (*outer, at, len(arrays.elements(nodes)))
            for name, field in result.fields.items():
                yield from _taken(field, record.fields[name], row, place)
        return
    positions = [node.position for node in arrays.elements(nodes)]
    if result.type == "Text":
        yield f"OUTPUT({positions[0]}, REAL(NAN));"
    elif not result.rank:
        yield f"OUTPUT({positions[0]}, {result.real});"
    elif positions:
        first, total = 0, 1
        for at, count in zip(outer[::2], outer[1::2], strict=True):
            first, total = first * count + at, total * count
        count, start = len(positions), positions[0]
        sizes = (f"(Array){{NULL, 1, {{{size}}}}}" for size in (f"(int)count_of({result.text})", total * count))
        yield f"require_same_size(m, {', '.join(sizes)}, {where(place)});"
        element = f"{result.text}.data[{first * count} + i]"
        yield f"for (int i = 0; i < {count}; i++) OUTPUT({start} + i, {element});"


def _outline(formal: Value) -> Any:
    if isinstance(formal, Fields):
        return id(formal.function), {name: _outline(field) for name, field in formal.fields.items()}
    return leaves(formal)[0].type, formal.rank
