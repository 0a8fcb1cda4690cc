"""From rumoca's DAE, with its arrays, loops and functions, to a model of scalars."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyfmi_ctl.export.derivatives import ask_for_derivative, derivative_of, time_derivative
from pyfmi_ctl.export.frontend.arrays import Text, Value, as_array, elementwise, scalars
from pyfmi_ctl.export.frontend.compiler import Compilation
from pyfmi_ctl.export.frontend.dae import Dae
from pyfmi_ctl.export.frontend.differences import is_difference
from pyfmi_ctl.export.frontend.discrete import Sides, equations_from
from pyfmi_ctl.export.frontend.events import Events
from pyfmi_ctl.export.frontend.expressions import Scope, evaluate
from pyfmi_ctl.export.frontend.functions import Functions
from pyfmi_ctl.export.frontend.nodes import Declaration, EquationSet, Node
from pyfmi_ctl.export.frontend.statements import Statements
from pyfmi_ctl.export.frontend.streams import Streams
from pyfmi_ctl.export.frontend.structural import structural_declarations
from pyfmi_ctl.export.frontend.tables import make_table
from pyfmi_ctl.export.model import Equation, FlatModel, Place, Role, Scalar
from pyfmi_ctl.export.terms import Expr, apply, fold, is_number, symbols_of

_ROLES = {"parameter": Role.PARAMETER, "input": Role.INPUT, "state": Role.STATE, "algebraic": Role.ALGEBRAIC}

# A long sum becomes a tree of partial sums of this many terms. Then the generated code does not grow with an
# array's size, and the Jacobian has no dense row.
_SUM_WIDTH = 4


class Flattener:
    """`declare` gives the variables with their attributes, and `flatten` adds the equations."""

    def __init__(self, compilation: Compilation, dae: Dae) -> None:
        self._dae = dae
        source = compilation.source
        for declaration in dae.declarations:
            if declaration.labels["unit"] in ("K", "degC", "degF", "degRk"):
                declaration.labels["relative"] = is_difference(declaration.name, compilation.root, compilation.library)
        self._structural = structural_declarations(dae, compilation.used)
        self._model = FlatModel(source.model.name, source.model.description, source.place, source.model.experiment)
        self._model.files = list(dict.fromkeys(cls.file.path for cls in compilation.used))
        self._functions = Functions(dae.functions, self._model.rates)
        self.events = Events(self._model)
        self._scalars = [self._scalars_of(index, declaration) for index, declaration in enumerate(dae.declarations)]
        self._streams = Streams(self._model.variables, dae.connection_sets)
        self._values: dict[int, Value] = {}
        self._derivatives: dict[int, Value] = {}
        self._being_evaluated: set[int] = set()

    def declare(self) -> FlatModel:
        for index, declaration in enumerate(self._dae.declarations):
            if index in self._dae.tables:
                continue
            if index in self._structural:
                self._value(index)
            for attribute, node in declaration.attributes.items():
                # The assertions of a function in a start value or a limit say nothing about the run.
                scope = Scope(self, self._model.assertions if attribute == "binding" else [])
                if declaration.type != "String" and not (attribute == "binding" and index in self._structural):
                    for scalar, value in self._pair(index, evaluate(node, scope)):
                        setattr(scalar, attribute, value)
        return self._model

    def flatten(self) -> FlatModel:
        model = self.declare()
        for check in self._dae.connection_checks:
            if evaluate(check.violated, Scope(self, [])) is True:
                raise check.span.place.error(check.message.data)
        running = Scope(self, model.assertions, events=True, split_sums=True)
        initial = Scope(self, model.assertions, guard=model.initial)
        scripts = [
            (
                transcript.whole.initial,
                Statements(
                    transcript, initial if transcript.whole.initial else replace(running, split_sums=False), self.events
                ),
            )
            for transcript in self._dae.transcripts
        ]
        for _, script in scripts:
            script.mark_discrete()
        equalities: list[Sides] = [
            (scalar, value, node.span.place)
            for index, node in self._dae.discrete_definitions.items()
            for scalar, value in self._pair(index, evaluate(node, replace(running, split_sums=False)))
        ]
        for is_initial, script in scripts:
            sides = [(left, right, line.place) for left, right, line in script.run()]
            if is_initial:
                model.initial_equations += [Equation(apply("sub", left, right), place) for left, right, place in sides]
            else:
                equalities += sides
        model.equations += self._equations(self._dae.equations, running)
        model.initial_equations += self._equations(self._dae.initial_equations, initial)
        for check in self._dae.checks:
            (initial if check.initial else Scope(self, model.assertions)).check(check)
        model.equations += equations_from(equalities, model)
        _settle_states(model)
        return model

    def look_up(self, node: Node) -> Value:
        match node.kind:
            case "time":
                return self._model.time
            case "initial":
                return self._model.initial
            case "terminal":
                return self._model.terminal
            case "pre":
                return elementwise(self.events.pre, self._value(node.data))
            case "derivative":
                return self._derivatives_of(node.data)
        return self._value(node.data)

    def call(self, node: Node, arguments: list[Value], scope: Scope) -> list[Value]:
        return self._functions.call(node, arguments, scope)

    def stream(self, node: Node, variables: Value, scope: Scope) -> Value:
        if not all(isinstance(variable, Scalar) for variable in scalars(variables)):
            raise node.span.place.unsupported("a stream operator on a connector that is chosen during the run")
        if node.kind == "in_stream":
            return elementwise(self._streams.in_stream, variables)
        is_less = partial(scope.discontinuity, "lt", node)
        return elementwise(lambda variable: self._streams.actual_stream(variable, is_less), variables)

    def homotopy(self, actual: Expr, simplified: Expr) -> Any:
        share = self._model.homotopy
        blend = apply("add", apply("mul", share, actual), apply("mul", apply("sub", 1, share), simplified))
        if all(symbol.role is Role.PARAMETER for symbol in symbols_of(actual)):
            return actual
        return apply("if", apply("lt", share, 1), apply("if", apply("lt", 0, share), blend, simplified), actual)

    def derivative(self, expr: Expr, place: Place) -> Any:
        return time_derivative(expr, self._model, place)

    def long_sum(self, terms: list[Expr], place: Place) -> Any:
        terms = [term for term in terms if term != 0]
        while len(terms) > 2 * _SUM_WIDTH:
            terms = [self._partial_sum(terms[at : at + _SUM_WIDTH], place) for at in range(0, len(terms), _SUM_WIDTH)]
        return fold("add", terms, 0)

    def _partial_sum(self, terms: list[Expr], place: Place) -> Any:
        total = fold("add", terms, 0)
        if is_number(total) or len(terms) == 1:
            return total
        variable = Scalar("a partial sum", Role.ALGEBRAIC, place, generated=True)
        self._model.variables.append(variable)
        self._model.equations.append(Equation(apply("sub", variable, total), place, generated=True))
        return variable

    def _scalars_of(self, index: int, declaration: Declaration) -> np.ndarray[Any, Any]:
        place = declaration.span.place
        if index in self._dae.tables:
            return np.empty(0, dtype=object)
        role = Role.CONSTANT if index in self._structural else _ROLES[declaration.role]
        if declaration.type == "String" and role is not Role.CONSTANT:
            raise place.unsupported("String variables other than parameters")
        if index in self._structural and declaration.role not in ("parameter", "constant"):
            raise place.error(f"{declaration.name} is a variable, but a value that is fixed at export depends on it.")
        array = np.empty(declaration.dimensions, dtype=object)
        fixed = np.broadcast_to(declaration.fixed or role is Role.PARAMETER, array.size).tolist()
        for count, position in enumerate(np.ndindex(array.shape)):
            subscripts = f"[{','.join(str(i + 1) for i in position)}]" if position else ""
            scalar = Scalar(declaration.name + subscripts, role, place, declaration.type, **declaration.labels)
            scalar.fixed = fixed[count]
            scalar.structural = role is Role.CONSTANT and declaration.role == "parameter"
            array[position] = scalar
        self._model.variables += array.flat
        for state in array.flat if role is Role.STATE else ():
            derivative_of(state, self._model)
        return array

    def _pair(self, index: int, value: Value) -> list[tuple[Scalar, Any]]:
        """Each scalar of a declaration with its share of a value; `each start=1` gives one value for all."""
        array, values = self._scalars[index], as_array(value)
        if values.shape != array.shape[array.ndim - values.ndim :]:
            declaration = self._dae.declarations[index]
            raise declaration.span.place.error(
                f"{declaration.name} has the size {list(array.shape)}, but is given {list(values.shape)}."
            )
        return list(zip(array.flat, np.broadcast_to(values, array.shape).flat, strict=True))

    def _derivatives_of(self, index: int) -> Value:
        if index not in self._derivatives:
            self._derivatives[index] = self._mapped(index, lambda state: 0 if state.discrete else state.derivative)
        return self._derivatives[index]

    def _mapped(self, index: int, function: Callable[[Scalar], Any]) -> Value:
        array = self._scalars[index]
        return np.array([function(scalar) for scalar in array.flat], dtype=object).reshape(array.shape)[()]

    def _value(self, index: int) -> Value:
        """What stands for a variable in expressions: itself or its constant value."""
        if index in self._values:
            return self._values[index]
        declaration = self._dae.declarations[index]
        if index in self._being_evaluated:
            raise declaration.span.place.unsupported(f"{declaration.name}, whose definition depends on itself")
        self._being_evaluated.add(index)
        if index in self._dae.tables:
            scope = Scope(self, self._model.assertions)
            arguments = {name: evaluate(node, scope) for name, node in self._dae.tables[index].items()}
            value: Value = make_table(arguments, scope, declaration.span.place)
        elif index in self._structural:
            value = self._constant(index, declaration)
        else:
            value = self._scalars[index][()]
        self._values[index] = value
        return value

    def _constant(self, index: int, declaration: Declaration) -> Value:
        node = declaration.attributes.get("binding") or declaration.attributes.get("start")
        if node is None and self._scalars[index].size:
            raise declaration.span.place.error(f"{declaration.name} has no value.")
        for scalar, value in self._pair(index, evaluate(node, Scope(self, self._model.assertions))) if node else ():
            if isinstance(value, str | Text):
                scalar.text = value if isinstance(value, str) else "".join(map(str, value.parts))
            elif is_number(value):
                scalar.binding = float(value) if scalar.type == "Real" else value
            else:
                raise scalar.place.error(f"the value of {scalar.name} is needed at export, but is not known then.")
        return self._mapped(index, lambda scalar: scalar.text if scalar.type == "String" else scalar.binding)

    def _equations(self, sets: list[EquationSet], scope: Scope) -> list[Equation]:
        return [
            Equation(residual, node.span.place)
            for equations in sets
            for inner in scope.iterations(equations.domain)
            for node in equations.residuals
            for residual in scalars(evaluate(node, inner))
        ]


def _settle_states(model: FlatModel) -> None:
    """rumoca calls a whole array states if one element is, but a boundary cell, say, has no derivative."""
    running, initial = (
        {s for e in group for s in symbols_of(e.residual)} for group in (model.equations, model.initial_equations)
    )
    elsewhere = [*(a.violated for a in model.assertions), *(value for value, _ in model.resets.values())]
    initial.update(symbol for expr in elsewhere for symbol in symbols_of(expr))
    unused = set()
    for state in model.with_role(Role.STATE):
        if (derivative := state.derivative) is None or derivative in running or derivative.derivative:
            continue
        if derivative in initial and not state.discrete:
            ask_for_derivative(state, model)
        else:
            unused.add(derivative)
            state.role, state.derivative = Role.ALGEBRAIC, None
    model.variables = [variable for variable in model.variables if variable not in unused]
