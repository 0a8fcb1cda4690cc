"""One Modelica function as a C function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pyfmi_ctl.export.codegen.kernels import c_string
from pyfmi_ctl.export.functions import differentiation, external
from pyfmi_ctl.export.functions.expressions import Expressions
from pyfmi_ctl.export.functions.unpacking import unpacked_arrays
from pyfmi_ctl.export.functions.writer import Code, Fields, Value, layout_of, leaves, mapped, number, where
from pyfmi_ctl.modelica.instantiation.tree import Element
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.types import declarations, typed
from pyfmi_ctl.modelica.types.functions import Function
from pyfmi_ctl.modelica.types.typed import Node, Statement, Type, type_of
from pyfmi_ctl.modelica.types.walking import assigned_locals, has_kind, has_open_size, own_parts, reached_from

if TYPE_CHECKING:
    from pyfmi_ctl.export.functions.program import Program


def _takes_memory(of: Type) -> bool:
    fields = of.detail.fields.values() if of.kind == "Record" else ()
    return of.rank > 0 or of.kind == "String" or any(map(_takes_memory, fields))


class Body(Expressions):
    """Its C function takes the machine, the inputs, and where to put the outputs. It leaves its inputs as they are."""

    def __init__(self, program: Program, function: Function, formals: list[Value]) -> None:
        super().__init__(program)
        self.function = function
        self._own = set(function.variables)
        self._unpacked: dict[object, list[Code]] = {}
        self.inputs = [mapped(lambda x: Code(self.name(), x.type, x.rank), formal) for formal in formals]
        self.results = [
            mapped(lambda x: Code(f"(*{self.name()})", x.type, x.rank), layout_of(type_of(output), output.place))
            for output in function.outputs
        ]

    def parameters(self) -> str:
        named = (f"{x.type} {x.text.strip('()')}" for value in (*self.inputs, *self.results) for x in leaves(value))
        return ", ".join(["Machine *m", *named])

    def write(self) -> None:
        function = self.function
        if function.is_missing:
            return self.fail(function.place.error(f"{function.name} is partial, so it cannot be called"))
        self.frame = dict(zip(function.inputs, self.inputs, strict=True))
        if function.differentiated_by:
            return differentiation.write_partial(self)
        differentiation.write_rule(self)
        calls = [part for part in own_parts(function) if isinstance(part, typed.Call | typed.Closure)]
        if is_recursive := any(function in reached_from(other) for other in {call.function for call in calls}):
            self.add(f"enter_function(m, {c_string(function.name)});")
        types = [*(call.type for call in calls if isinstance(call, typed.Call)), *map(type_of, function.variables)]
        gives_text = any(has_kind(type_of(output), "String") for output in function.outputs)
        if frees_memory := not gives_text and any(map(_takes_memory, types)):
            self.add("const Arena mark = m->variables;")
        changed = set(assigned_locals(function.body))
        for formal in function.inputs:
            given = self.frame[formal]
            self.frame[formal] = self.stored(formal, given) if formal in changed else mapped(self._in_frame, given)
        for array, values in unpacked_arrays(function, self.program.known).items():
            self._unpacked[array] = [self._variable(number(x)) if array in changed else number(x) for x in values]
        for variable in function.variables:
            if not (declarations.is_plain_constant(variable) or variable in self._unpacked):
                self.declared(variable)
        with self.block(""):
            external.write_call(self) if function.external else self.statements(function.body)
        if any(isinstance(part, typed.Jump) and part.keyword != "break" for part in own_parts(function)):
            self.add("finish:;")
        for result, output in zip(self.results, function.outputs, strict=True):
            copy = mapped(lambda x: Code(f"copy_of(m, {x.text})", x.type, x.rank) if x.rank else x, self.frame[output])
            self.set(result, copy)
        if frees_memory:
            self.add("if (!m->warning) give_back(m, &m->variables, mark);")
        self.add("m->depth--;" if is_recursive else "(void)m;")

    def _in_frame(self, given: Code) -> Code:
        return self.keep(given) if given.type == "real" else given

    def _variable(self, value: Code) -> Code:
        return self.keep(Code(value.real, "real", tree=value.tree))

    def stored(self, variable: Element, value: Value) -> Value:
        if variable not in self._own:
            return super().stored(variable, value)
        layout = layout_of(type_of(variable), variable.place)
        if isinstance(layout, Code) and layout.type == "real" and isinstance(value, Code):
            return self._variable(value)
        storage = self.blank(layout)
        self._assign(storage, value, None)
        return storage

    def _index(self, node: typed.Index) -> Value:
        if isinstance(node.array, typed.Local) and node.array.variable in self._unpacked and node.subscripts[0]:
            element: Code = self._unpacked[node.array.variable][self.program.known(node.subscripts[0]) - 1]
            return element
        return super()._index(node)

    def _assign(self, target: Value, value: Value, place: Place | None) -> None:
        """Without a `place`, an array takes the size of its value."""

        def one(variable: Code, new: Code) -> Code:
            if variable.rank:
                self.add(f"assign_array(m, &{variable.text}, {new.text}, {where(place) if place else 'NULL'});")
            else:
                self.set(variable, new)
            return variable

        mapped(one, target, value)

    def give(self, target: Node, value: Value) -> None:
        if isinstance(value, Fields):  # its fields may be those of the target, in another order
            value = mapped(lambda x: self.array(f"copy_of(m, {x.text})", x.rank) if x.rank else self.keep(x), value)
        whole = target.array if isinstance(target, typed.Index) else None
        if isinstance(whole, typed.Local) and whole.variable in self._unpacked:
            return self.set(self.value(target), value)
        variable, written, element = self._target(target)
        if not written:
            return self._assign(variable, value, None if has_open_size(element) else target.place)
        subscripts = self.subscripts(written)

        def one(array: Code, new: Code) -> Code:
            if place := self.element(array, subscripts, target.place):
                self.add(f"{place} = {new.real};")
            else:
                self.add(
                    f"assign_part(m, {array.text}, {self.listing(subscripts)}, {new.array}, {where(target.place)});"
                )
            return array

        mapped(one, variable, value)

    def _target(self, node: Node) -> tuple[Value, list[Node | None], Element]:
        """The variables that a left side lies in, its subscripts for all their dimensions so far, and its root."""
        if isinstance(node, typed.Local) and isinstance(node.variable, Element):
            return self.frame[node.variable], [], node.variable
        if isinstance(node, typed.Field):
            record, subscripts, root = self._target(node.record)
            assert isinstance(record, Fields)
            return record.fields[node.name], subscripts, root
        if isinstance(node, typed.Index):
            array, outer, root = self._target(node.array)
            inner = iter(node.subscripts)
            if not any(subscript and subscript.type.rank for subscript in outer):
                return array, [*(subscript or next(inner, None) for subscript in outer), *inner], root
        raise node.place.unsupported("this left side in a function that runs in the FMU")

    def statements(self, statements: Sequence[Statement]) -> None:
        for statement in statements:
            match statement:
                case typed.Assign():
                    self.give(statement.target, self.value(statement.value))
                case typed.AssignOutputs(call=typed.Call() as call):
                    for target, value in zip(statement.targets, self.outputs(call), strict=False):
                        self.give(target, value) if target else None
                case typed.Evaluate():
                    self.value(statement.call, True)
                case typed.If():
                    self.branches(statement.branches, statement.otherwise, self.statements)
                case typed.For() | typed.While():
                    self._repeat(statement)
                case typed.Jump():
                    self.add("break;" if statement.keyword == "break" else "goto finish;")

    def _repeat(self, loop: typed.For | typed.While) -> None:
        mark = self.name()

        def note_mark() -> None:
            self.add(f"const Arena {mark} = m->temporaries;")

        if isinstance(loop, typed.For):
            with self.loop(loop.index, note_mark):
                self.statements(loop.body)
                self.add(f"give_back(m, &m->temporaries, {mark});")
            return
        note_mark()
        with self.block("for (;;)"):
            self.add(f"give_back(m, &m->temporaries, {mark});")
            self.add(f"count_round(m, {where(loop.place)});")
            self.add(f"if ({self.code(loop.condition).double} == 0) break;")
            self.statements(loop.body)
