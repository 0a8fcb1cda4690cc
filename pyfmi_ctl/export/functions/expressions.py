"""Typed expressions as C."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pyfmi_ctl.export.functions import operations
from pyfmi_ctl.export.functions.writer import Code, Fields, Value, Writer, braces, layout_of, leaves, mapped, where
from pyfmi_ctl.modelica.instantiation.tree import Element, Instance
from pyfmi_ctl.modelica.places import ModelError, Place
from pyfmi_ctl.modelica.types import declarations, typed
from pyfmi_ctl.modelica.types.functions import Function
from pyfmi_ctl.modelica.types.typed import Node, type_of
from pyfmi_ctl.modelica.types.walking import locals_in

if TYPE_CHECKING:
    from pyfmi_ctl.export.functions.program import Program


class Expressions(Writer):
    """`frame` has the value of each variable and loop index."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        self.program = program
        self.frame: dict[Any, Value] = {}

    def value(self, node: Node, at_run_time: bool = False) -> Value:
        if not (at_run_time or isinstance(node, typed.Faulty)) and (known := self.program.known(node)) is not None:
            return self.program.constant(known, node.type, node.place, self)
        found: Value = getattr(self, f"_{type(node).__name__.lower()}")(node)
        if isinstance(found, Code) and found.type == "real" and node.type.kind != "Real":  # an element of an array
            return Code(found.string, "Text") if node.type.kind == "String" else Code(found.double, "double")
        return found

    def code(self, node: Node) -> Code:
        found = self.value(node)
        assert isinstance(found, Code)
        return found

    def fail(self, error: ModelError) -> None:
        self.add(f'raise_error(m, "%s (%s)", {self.program.text(error.cause).text}, {where(error.place)});')

    def _faulty(self, node: typed.Faulty) -> Value:
        self.fail(node.error)
        return Fields({})

    def _shared(self, node: typed.Shared) -> Value:
        return self.value(node.value)

    def _local(self, node: typed.Local) -> Value:
        return self.frame[node.variable]

    def _operation(self, node: typed.Operation) -> Value:
        return operations.operation(node, self)

    def _reference(self, node: typed.Reference) -> Value:
        """A constant with subscripts that change."""
        whole = replace(node, steps=tuple((element, ()) for element, _ in node.steps))
        subscripts = [s for x, given in node.steps for s in (*given, *[None] * (len(x.dimensions) - len(given)))]
        of = node.type.with_rank(len(subscripts))
        return self.part(
            self.program.constant(self.program.evaluated(whole), of, node.place, self), subscripts, node.place
        )

    def _index(self, node: typed.Index) -> Value:
        return self.part(self.value(node.array), node.subscripts, node.place)

    def subscripts(self, written: Sequence[Node | None]) -> list[Code | None]:
        found: list[Code | None] = []
        for node in written:
            code = self.code(node) if node else None
            if node and code and node.type.kind == "Boolean":
                code = self.elementwise(lambda x: Code(f"({x.double} + 1)", "double"), node.place, code)
            found.append(self.simple(code) if code else None)
        return found

    @staticmethod
    def element(array: Code, subscripts: Sequence[Code | None], place: Place) -> str | None:
        """One element as something that can be assigned, if the subscripts name just one."""
        offset = ""
        if len(subscripts) != array.rank:
            return None
        for dimension, subscript in enumerate(subscripts):
            if subscript is None or subscript.rank:
                return None
            size = f"{array.text}.size[{dimension}]"
            offset = (
                f"({offset}) * (size_t){size} + " * bool(offset)
                + f"position(m, {size}, {subscript.double}, {where(place)})"
            )
        return f"{array.text}.data[{offset}]"

    @staticmethod
    def listing(subscripts: Sequence[Code | None]) -> str:
        return f"{len(subscripts)}, (Array[]){braces([s.array if s else 'COLON' for s in subscripts])}"

    def part(self, whole: Value, written: Sequence[Node | None], place: Place) -> Value:
        return self.part_at(whole, self.subscripts(written), place)

    def part_at(self, whole: Value, subscripts: Sequence[Code | None], place: Place) -> Value:
        def one(array: Code) -> Code:
            array = self.simple(array)
            if element := self.element(array, subscripts, place):
                return Code(element, "real")
            rank = array.rank - sum(bool(subscript and not subscript.rank) for subscript in subscripts)
            return self.array(f"part_of(m, {array.text}, {self.listing(subscripts)}, {where(place)})", rank)

        return mapped(one, whole)

    def _field(self, node: typed.Field) -> Value:
        record = self.value(node.record)
        assert isinstance(record, Fields)
        return record.fields[node.name]

    def _chain(self, node: typed.Chain) -> Value:
        value = self.code(node.first)
        for name, operand, place in node.rest:
            if name in ("and", "or") and not value.rank:
                value = self.keep(Code(value.double, "double"))
                with self.block(f"if ({value.text} {'!=' if name == 'and' else '=='} 0)"):
                    self.set(value, self.value(operand))
            else:
                value = operations.binary(name, value, self.code(operand), place, self)
        return value

    def _conditional(self, node: typed.Conditional) -> Value:
        result = self.blank(layout_of(node.type, node.place))

        def take(branch: Node) -> None:
            value = self.value(branch)
            if not isinstance(branch, typed.Faulty):
                self.set(result, value)

        self.branches(node.branches, node.otherwise, take)
        return result

    def branches(self, branches: Sequence[tuple[Node, Any]], otherwise: Any, take: Callable[[Any], None]) -> None:
        """A branch that a constant rules out is not even looked at."""
        with ExitStack() as blocks:
            for test, branch in branches:
                if (known := self.program.known(test)) is None:
                    with self.block(f"if ({self.code(test).double} != 0)"):
                        take(branch)
                    blocks.enter_context(self.block("else"))
                elif known:
                    return take(branch)
            take(otherwise)

    def _array(self, node: typed.Array) -> Value:
        def stacked(*items: Code) -> Code:
            if not items[0].rank:
                return self.array(f"listed(m, 1, {len(items)}, (real[]){braces([x.real for x in items])})", 1)
            result = self.keep(Code("COLON", "Array", items[0].rank + 1))
            for row, item in enumerate(items):
                self.add(f"put_row(m, &{result.text}, {row}, {len(items)}, {item.text}, {where(node.place)});")
            return result

        layout_of(node.type, node.place)
        return mapped(stacked, *map(self.value, node.items))

    @contextmanager
    def loop(self, index: typed.LoopIndex, before: Callable[[], None] = lambda: None) -> Iterator[tuple[str, str]]:
        """Gives the number of the round and the number of rounds. `before` comes once the range is known."""
        values, place = index.range, index.range.place
        if isinstance(values, typed.Operation) and values.name == "range":
            bounds = [self.keep(self.code(bound)) for bound in values.operands]
            first, step = bounds[0], bounds[1] if bounds[2:] else Code("1.0", "double")
            rounds = self.keep(Code(f"range_length(m, {first.double}, {step.double}, {bounds[-1].double})", "double"))

            def item(at: Code) -> Value:
                return operations.binary("add", first, operations.binary("mul", at, step, place, self), place, self)
        else:
            whole = mapped(lambda x: self.array(f"copy_of(m, {x.text})", x.rank), self.value(values))
            rounds = Code(f"{leaves(whole)[0].text}.size[0]", "double")

            def item(at: Code) -> Value:
                return self.part_at(whole, [Code(f"({at.text} + 1)", "double")], place)

        before()
        with self.counting(rounds.text) as at:
            self.frame[index] = mapped(self.keep, item(Code(at, "double")))
            yield at, f"{at}_end"

    def put_row(self, result: Value, at: str, rounds: str, item: Value, place: Place) -> None:
        def one(array: Code, row: Code) -> Code:
            self.add(f"put_row(m, &{array.text}, {at}, {rounds}, {row.array}, {where(place)});")
            return array

        mapped(one, result, item)

    def _comprehension(self, node: typed.Comprehension) -> Value:
        result = self.blank(layout_of(node.type, node.place))
        with self.loop(node.index) as (at, rounds):
            self.put_row(result, at, rounds, self.value(node.item), node.place)
        return result

    def _reduction(self, node: typed.Reduction) -> Value:
        total = self.blank(layout_of(node.type, node.place))
        if isinstance(node.operation, str) and not node.type.rank:
            self.set(total, operations.neutral(node.operation, node.type))
        started = self.keep(Code("0", "double"))
        with ExitStack() as loops:
            for index in node.indices:
                loops.enter_context(self.loop(index))
            item = mapped(self.simple, self.value(node.item))
            with self.block(f"if ({started.text}++ == 0)"):
                self.set(total, item)
            with self.block("else"):
                self.set(total, self._combined(node, total, item))
        return total

    def _combined(self, node: typed.Reduction, total: Value, item: Value) -> Value:
        if isinstance(node.operation, Function):
            names = [formal.name for formal in node.operation.inputs]
            return self.call(node.operation, dict(zip(names, (total, item), strict=False)), node.place)[0]
        assert isinstance(total, Code)
        assert isinstance(item, Code)
        return operations.binary(operations.REDUCING[node.operation], total, item, node.place, self)

    def _closure(self, node: typed.Closure) -> Value:
        passed = self.value(node.closure) if node.closure else Fields({}, node.function)
        assert isinstance(passed, Fields)
        return Fields(passed.fields | {name: self.value(x) for name, x in node.arguments.items()}, passed.function)

    def _call(self, node: typed.Call) -> Value:
        return next(iter(self.outputs(node)), Fields({}))

    def outputs(self, node: typed.Call) -> list[Value]:
        function, given = node.function, {name: self.value(argument) for name, argument in node.arguments.items()}
        if node.closure:
            passed = self.value(node.closure)
            assert isinstance(passed, Fields)
            function, given = passed.function, passed.function.passed(node.function, passed.fields, given)
        if not node.vectorised:
            return self.call(function, given, node.place)
        return [
            self._vectorised(node, function, {k: mapped(self.simple, x) for k, x in given.items()}, node.vector_rank)
        ]

    def _vectorised(self, node: typed.Call, function: Function, given: dict[str, Value], rank: int) -> Value:
        if not rank:
            return self.call(function, given, node.place)[0]
        result = self.blank(layout_of(node.type.with_rank(node.type.rank - node.vector_rank + rank), node.place))
        sizes = [f"{leaves(given[name])[0].text}.size[0]" for name in node.vectorised]
        for size in sizes[1:]:
            self.add(
                f'if ({size} != {sizes[0]}) raise_error(m, "the arrays differ in size (%s)", {where(node.place)});'
            )
        with self.counting(sizes[0]) as at:
            row = [Code(f"({at} + 1)", "double")]
            parts = given | {name: self.part_at(given[name], row, node.place) for name in node.vectorised}
            self.put_row(result, at, f"{at}_end", self._vectorised(node, function, parts, rank - 1), node.place)
        return result

    def call(self, function: Function, given: dict[str, Value], place: Place) -> list[Value]:
        outer = self.frame
        self.frame = {
            formal: mapped(self.simple, given[formal.name]) for formal in function.inputs if formal.name in given
        }
        try:
            if function.is_constructor:
                return [self.record(function.instance)]
            return self.invoke(function, [self.declared(formal) for formal in function.inputs], place)
        finally:
            self.frame = outer

    def invoke(self, function: Function, arguments: list[Value], place: Place) -> list[Value]:
        """A call with every input given."""
        name, formals = self.program.function(function, arguments, place)
        passed = [
            leaf.text
            for formal, argument in zip(formals, arguments, strict=True)
            for leaf in leaves(mapped(lambda x, y: Code(y.as_type(x.type), x.type), formal, argument))
        ]
        results = [self.blank(layout_of(type_of(output), output.place), True) for output in function.outputs]
        self.add(f"{name}({', '.join(['m', *passed, *(f'&{x.text}' for one in results for x in leaves(one))])});")
        return results

    def record(self, instance: Instance) -> Fields:
        return Fields({field.name: self.declared(field) for field in instance.components})

    def declared(self, variable: Element) -> Value:
        """What a variable holds, or if it is not in the frame yet, what its declaration gives it."""
        if variable not in self.frame:
            binding, sizes = declarations.binding_of(variable), declarations.sizes_of(variable)
            opened = variable, "open"
            if opened in self.frame:
                raise variable.place.error(f"the declaration of {variable.name} depends on itself.")
            self.frame[opened] = Fields({})
            for needed in (x for node in (binding, *sizes) if node for x in locals_in(node) if isinstance(x, Element)):
                self.declared(needed)
            self.frame[variable] = self.stored(variable, self._first_value(variable, binding, sizes))
            del self.frame[opened]
        return self.frame[variable]

    def stored(self, variable: Element, value: Value) -> Value:
        return mapped(self.simple, value)

    def _first_value(self, variable: Element, binding: Node | None, sizes: list[Node | None]) -> Value:
        of = type_of(variable)
        if binding and not (of.kind == "Record" and not variable.layers[-1].gives_value):
            return self.value(binding)
        if sizes and any(layer.node.arguments for layer in variable.layers) and of.kind == "Record":
            raise variable.place.unsupported("modifiers on an array of records in a function that runs in the FMU")
        item = self.record(variable.prototype) if of.kind == "Record" else operations.neutral("first", of)
        layout_of(of, variable.place)
        return operations.filled(item, [self.code(size).double if size else "0" for size in sizes], self)
