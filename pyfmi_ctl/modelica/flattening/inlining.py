"""Writes the calls of a flat model out, and refuses the operators that the back end lacks."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

from pyfmi_ctl.modelica.derivatives import ask_for_derivative, time_derivative
from pyfmi_ctl.modelica.evaluation import calls, lapack
from pyfmi_ctl.modelica.evaluation.arrays import scalars
from pyfmi_ctl.modelica.evaluation.context import Context, Mode
from pyfmi_ctl.modelica.evaluation.expressions import compared, located
from pyfmi_ctl.modelica.evaluation.routines import CALLED
from pyfmi_ctl.modelica.evaluation.signatures import Output, Signature
from pyfmi_ctl.modelica.evaluation.variables import Variables
from pyfmi_ctl.modelica.flat import Assertion, CallSite, Equation, FlatModel, Inverse, Operator, Role, Scalar
from pyfmi_ctl.modelica.flattening import finishing
from pyfmi_ctl.modelica.flattening.delays import delayed, transported
from pyfmi_ctl.modelica.flattening.inverses import inverted
from pyfmi_ctl.modelica.flattening.staging import Staging
from pyfmi_ctl.modelica.places import ModelError, Place
from pyfmi_ctl.modelica.terms import (
    Expr,
    Rewriter,
    Term,
    absent_from,
    apply,
    fold,
    is_known,
    postorder,
    symbols_of,
    with_operands,
)
from pyfmi_ctl.modelica.types.functions import Function
from pyfmi_ctl.modelica.types.walking import reached_from

_CONSTRUCTS = {"hold": "clocks and hold()"}
_LONGEST_CHOICE = 8  # parts of a message that gives both of two texts


def write_out(variables: Variables) -> None:
    model, fixed = variables.model, len(variables.constants.values)
    _drop_unused_switches(model)
    _substitute_strings(model)
    sites, model.calls = model.calls, []
    calls_ = _Calls(variables, sites)
    model.assertions += calls_.checks(sites)
    if any(signature.function.has_inverses for signature in variables.signatures.values()):
        model.equations = list(map(calls_.with_inverses, model.equations))
    model.variables = [v for v in model.variables if v.type != "Object" or calls_.stays_object(v)]
    for variable in (variable for variable in model.variables if variable.type == "Object"):
        variable.generated = True
    if variables.signatures or variables.operators:
        finishing.rewrite(model, calls_.change)
    model.equations += calls_.staging.equations
    finishing.collect_effects(variables)
    finishing.fix_whole_arrays(variables)
    if calls_.has_operators or len(variables.constants.values) > fixed:
        finishing.rewrite(model, Rewriter(variables.constants.values, lambda term, x: _operator(term, x, model)))
    model.assertions = list(map(_worded, model.assertions))
    _settle_states(model)


class _Calls:
    def __init__(self, variables: Variables, sites: list[CallSite]) -> None:
        self._variables = variables
        self.has_operators = False
        self.staging = Staging(variables)
        self._objects: dict[Scalar, Any] = {}
        self._done: dict[tuple[Any, ...], tuple[list[Any], list[Any]]] = {}
        self._by_identity: dict[tuple[Signature, int], tuple[tuple[list[Any], list[Any]], Term]] = {}
        self._guarded = cache(lambda guard: Rewriter({CALLED: guard}, self.staging))
        self._is_for_export_only = cache(_is_for_export_only)
        self._transports: dict[tuple[Any, ...], list[Scalar]] = {}
        self._sites: dict[tuple[Any, ...], list[CallSite]] = {}
        self.change = Rewriter({}, self._changed)
        for site in sites:
            self._sites.setdefault(_key(site.call), []).append(site)

    def checks(self, sites: list[CallSite]) -> Iterator[Assertion]:
        """The assertions of the calls, each under its guard."""
        for site in sites:
            if (guard := self.change(site.guard)) is not False:
                for assertion in self._outcome(site.call, tuple(map(self.change, site.call.operands)))[1]:
                    yield replace(assertion, violated=apply("and", guard, assertion.violated))

    def with_inverses(self, equation: Equation) -> Equation:
        found = []
        for residual, effects in () if equation.defines else inverted(equation.residual, self._variables):
            with suppress(ModelError):
                assertions = [x.changed(self.change) for x in effects if isinstance(x, Assertion)]
                assertions += self.checks([x for x in effects if isinstance(x, CallSite)])
                assertions = list(map(_worded, assertions))
                found.append(Inverse(self.change(residual), tuple(assertions)))
        return replace(equation, inverses=tuple(found)) if found else equation

    def _changed(self, term: Term, operands: tuple[Any, ...]) -> Any:
        if isinstance(term.operation, Output):
            return self._outcome(term, operands)[0][term.operation.position]
        if not isinstance(term.operation, Operator):
            return with_operands(term, operands)
        if term.operation.name == "delay":
            return delayed(operands, term.operation.place, self._variables)
        if term.operation.name == "spatialDistribution":
            if operands[1:] not in self._transports:
                self._transports[operands[1:]] = transported(operands[1:], term.operation.place, self._variables)
            return self._transports[operands[1:]][operands[0]]
        if term.operation.name != "der" and not term.operation.name.startswith("String"):
            raise term.operation.place.unsupported(_CONSTRUCTS.get(term.operation.name, "clocks"))
        self.has_operators = True
        return Term(term.operation, operands)

    def stays_object(self, variable: Scalar) -> bool:
        """Whether it is made in the FMU. A small table is written out instead."""
        return variable.binding is not None and self._object(variable) is variable

    def _object(self, operand: Any) -> Any:
        if not isinstance(operand, Scalar) or operand.type != "Object":
            return operand
        if operand not in self._objects:
            if operand.binding is None:
                raise operand.place.error(f"the external object {operand.name} is never constructed.")
            made = self._object(self.change(operand.binding))
            self._objects[operand] = made if is_known(made) else operand
        return self._objects[operand]

    def _outcome(self, call: Term, operands: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
        """The scalars of the outputs, and the assertions."""
        assert isinstance(call.operation, Output)
        signature = call.operation.signature
        # The outputs of a call share a tuple of operands, which may be too long to hash for each.
        if known := self._by_identity.get((signature, id(call.operands))):
            return known[0]
        if (key := _key(call)) not in self._done:
            sites = self._sites.get(key, [])
            place = sites[0].place if sites else signature.function.place
            try:
                with located(place):
                    outputs, assertions = self._traced(signature, tuple(map(self._object, operands)), place)
            except ModelError as error:
                raise error.reached_from(place) from None
            if self._variables.has_routines:
                guarded = self._guarded(self._guard(sites))
                assertions = [assertion.changed(guarded) for assertion in assertions]
                outputs = list(map(guarded, outputs))
            self._done[key] = outputs, assertions
        self._by_identity[signature, id(call.operands)] = self._done[key], call
        return self._done[key]

    def _guard(self, sites: list[CallSite]) -> Any:
        """Where the call is needed. If it is made in several places, one's condition might need its result."""
        guards = list(dict.fromkeys([site.guard for site in sites]))
        if guards == [True]:
            return True
        parts = (part for guard in guards for part in postorder(guard) if isinstance(part, Term))
        if not guards or (guards[1:] and any(isinstance(part.operation, Output) for part in parts)):
            return True
        return fold("or", map(self.change, guards), True)

    def _traced(self, signature: Signature, operands: tuple[Any, ...], place: Place) -> tuple[list[Any], list[Any]]:
        function, constants = signature.function, self._variables.constants
        if self._is_for_export_only(function):
            operands = tuple(map(constants.fixed_if_possible, operands))
        context = Context(self._variables, [], Mode.TRACING)
        try:
            outputs = calls.written_out(function, signature.with_operands(operands), context, place)
        except ModelError:
            # What cannot be written out on symbols may be worked out from the parameters' values.
            operands = tuple(map(constants.fixed_if_possible, operands))
            if not any(map(is_known, operands)):
                raise
            context = Context(self._variables, [], Mode.RUNNING if all(map(is_known, operands)) else Mode.TRACING)
            outputs = calls.inlined(function, signature.with_operands(operands), context, place)
        return [scalar for output in outputs for scalar in scalars(output)], context.effects


def _is_for_export_only(function: Function) -> bool:
    return any(one.external_name in lapack.AT_EXPORT_ONLY for one in reached_from(function))


def _key(call: Term) -> tuple[Any, ...]:
    """The same for all outputs of a call."""
    assert isinstance(call.operation, Output)
    return call.operation.signature, *call.operands


def _operator(term: Term, operands: tuple[Any, ...], model: FlatModel) -> Any:
    operator = term.operation
    if not isinstance(operator, Operator):
        return with_operands(term, operands)
    if operator.name == "der":
        return time_derivative(operands[0], model, operator.place)
    if (found := compared(operator.name.removeprefix("String "), *operands)) is None:
        raise operator.place.unsupported("comparing strings that change during a run")
    return found


def _substitute_strings(model: FlatModel) -> None:
    """A String variable is replaced by its definition. The FMU shows it if that is constant."""
    for port in (variable for variable in model.with_role(Role.INPUT, Role.PARAMETER) if variable.type == "String"):
        raise port.place.unsupported(f"{port.name}, a String that is not known at export")
    texts = {e.defines: e.value for e in model.equations if e.defines and e.defines.type == "String"}
    if not texts:
        return
    for _ in texts:
        change = Rewriter(dict(texts))
        texts = {variable: change(text) for variable, text in texts.items()}
        if not any(symbol in texts for text in texts.values() for symbol in symbols_of(text)):
            break
    for variable, text in texts.items():
        if any(symbol.type == "String" for symbol in symbols_of(text)) or (variable.output and not is_known(text)):
            raise variable.place.unsupported("String variables that are outputs or remember their value")
        if isinstance(text, str):
            variable.role, variable.text, variable.pre = Role.CONSTANT, text, None
    model.equations = [equation for equation in model.equations if equation.defines not in texts]
    model.variables = [v for v in model.variables if v.type != "String" or v.role is Role.CONSTANT]
    finishing.rewrite(model, Rewriter(texts))


def _worded(assertion: Assertion) -> Assertion:
    return Assertion(assertion.violated, _message(assertion.message), assertion.place, assertion.level)


def _message(parts: tuple[Any, ...]) -> tuple[str | Expr, ...]:
    """Text and values in turn, from parts of which some are expressions of strings."""
    joined: list[Any] = [""]
    for piece in (piece for part in parts for piece in _pieces(part)):
        if isinstance(piece, str):
            joined[-1] += piece
        else:
            joined += [piece, ""]
    return tuple(joined)


def _pieces(text: Any) -> Iterator[Any]:
    operation = text.operation if isinstance(text, Term) else None
    if operation == "join":
        yield from (piece for operand in text.operands for piece in _pieces(operand))
    elif operation == "format":
        yield from _pieces(text.operands[0]) if re.search("s$", text.operands[1]) else text.operands[:1]
    elif operation == "if" and _is_text(text):  # only a number can be put in during a run
        then, otherwise = (list(_pieces(branch)) for branch in text.operands[1:])
        yield from then if then == otherwise or len(then + otherwise) > _LONGEST_CHOICE else [*then, " or ", *otherwise]
    else:
        yield text


def _is_text(expr: Any) -> bool:
    if isinstance(expr, Term):
        return _is_text(expr.operands[1]) if expr.operation == "if" else expr.operation in ("join", "format")
    return isinstance(expr, str)


def _drop_unused_switches(model: FlatModel) -> None:
    """Those in branches that structural parameters have ruled out."""
    if not model.switches:
        return
    roots = [e.residual for e in (*model.equations, *model.initial_equations)]
    roots += [*(a.violated for a in model.assertions), *(site.guard for site in model.calls)]
    roots += [value for value, _ in model.resets.values()]
    unused = absent_from(roots, (switch.held for switch in model.switches))
    model.switches = [switch for switch in model.switches if switch.held not in unused]
    model.variables = [variable for variable in model.variables if variable not in unused]


def _settle_states(model: FlatModel) -> None:
    """A variable is a state only if its derivative is still needed."""
    elsewhere = [*(a.violated for a in model.assertions), *(value for value, _ in model.resets.values())]
    elsewhere += [equation.residual for equation in model.initial_equations]
    states = model.with_role(Role.STATE, Role.DERIVATIVE)
    idle = absent_from(
        (equation.residual for equation in model.equations), filter(None, (v.derivative for v in states))
    )
    initial = idle - absent_from(elsewhere, idle)
    unused = set()
    for variable in reversed(states):
        if (derivative := variable.derivative) not in idle or derivative is None or derivative.derivative:
            continue
        if derivative in initial:
            ask_for_derivative(variable, model)
        else:
            unused.add(derivative)
            variable.role, variable.derivative = Role.ALGEBRAIC if variable.role is Role.STATE else variable.role, None
    model.variables = [variable for variable in model.variables if variable not in unused]
