"""Calls of functions: run if their arguments are known, left as one node in a model, or traced on symbols."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, product
from typing import Any

import numpy as np

from pyfmi_ctl.modelica import limits
from pyfmi_ctl.modelica.derivatives import partial_derivative
from pyfmi_ctl.modelica.evaluation import arrays, expressions, externals, statements, transport
from pyfmi_ctl.modelica.evaluation.arrays import OperandError, Record, Value, elementwise, scalars, shape_of
from pyfmi_ctl.modelica.evaluation.context import Budget, Context, Mode
from pyfmi_ctl.modelica.evaluation.partials import with_partials
from pyfmi_ctl.modelica.evaluation.routines import CALLED, FAILS, MOST_OPERANDS, Compiled, Routine
from pyfmi_ctl.modelica.evaluation.signatures import Output, Signature, mapped_arguments, mapped_value, split_arguments
from pyfmi_ctl.modelica.flat import Assertion, CallSite, Scalar
from pyfmi_ctl.modelica.instantiation.tree import Element, Instance
from pyfmi_ctl.modelica.places import LimitError, ModelError, Place, UnsupportedError
from pyfmi_ctl.modelica.terms import Opaque, Rewriter, Subroutine, Symbol, Term, apply, is_known, postorder
from pyfmi_ctl.modelica.types import declarations, operators, typed
from pyfmi_ctl.modelica.types.functions import Function
from pyfmi_ctl.modelica.types.typed import type_of
from pyfmi_ctl.modelica.types.walking import has_open_size, own_parts, reached_from

# Beyond this, an export would take hours.
MOST_OPERATIONS = 2_000_000
# A small function is inlined, which keeps the model's structure exact and lets its constants fold.
_MOST_NODES_INLINED, _MOST_STEPS_INLINED, _MOST_OPERATIONS_INLINED = 300, 50_000, 300


class _Unset(float):
    """What a number holds before it is assigned."""


UNSET = _Unset()
_BEING_MADE: Any = object()
_FIRST_VALUES = {"Real": UNSET, "Integer": 0, "Boolean": False, "String": "", "Enumeration": 1}


@dataclass(frozen=True)
class _Template:
    """A function's outputs and assertions in terms of its signature's symbols."""

    outputs: list[Value]
    assertions: list[Assertion]


def closure(node: typed.Closure, context: Context) -> Value:
    given = {name: expressions.evaluate(argument, context) for name, argument in node.arguments.items()}
    passed = expressions.evaluate(node.closure, context) if node.closure else Record({}, node.function)
    return Record(passed.fields | given, passed.function)


def first_output(node: typed.Call, context: Context) -> Value:
    found = outputs(node, context)
    return found[0] if found else None


def outputs(node: typed.Call | typed.Operation, context: Context) -> list[Value]:
    if isinstance(node, typed.Operation):  # spatialDistribution
        return [first := expressions.evaluate(node, context), transport.second_end(first)]
    function, inner = node.function, context.unsplit()
    given = {name: expressions.evaluate(argument, inner) for name, argument in node.arguments.items()}
    if node.closure:
        passed = expressions.evaluate(node.closure, context)
        function, given = passed.function, passed.function.passed(node.function, passed.fields, given)
    try:
        if not node.vectorised:
            return call(function, given, inner, node.place)
        return [_vectorised(node, function, given, node.vector_rank, inner)]
    except ModelError as error:
        raise error.reached_from(node.place) from None


def _vectorised(node: typed.Call, function: Function, given: dict[str, Value], rank: int, context: Context) -> Value:
    if not rank:
        return call(function, given, context, node.place)[0]
    sizes = {len(given[name]) for name in node.vectorised}
    if len(sizes) > 1:
        raise node.place.error(
            f"{function.name} is applied to each element of arrays that differ in size: {sorted(sizes)}."
        )
    parts = (given | {name: given[name][at] for name in node.vectorised} for at in range(sizes.pop()))
    found = [_vectorised(node, function, part, rank - 1, context) for part in parts]
    return arrays.stack(found, node.type.rank - node.vector_rank + rank)


def sum_of_records(node: typed.Reduction, items: list[Value], context: Context) -> Value:
    addition = node.operation
    assert isinstance(addition, Function)
    if not items:
        if not (zeros := operators.operator_functions(node.type.detail.instance, "0")):
            raise node.place.error(f"{node.type} has no operator '0', so an empty sum has no value.")
        return call(zeros[0], {}, context, node.place)[0]
    total, names = items[0], [formal.name for formal in addition.inputs]
    for item in items[1:]:
        total = call(addition, dict(zip(names, (total, item), strict=False)), context, node.place)[0]
    return total


def call(function: Function, given: dict[str, Value], context: Context, place: Place) -> list[Value]:
    """The outputs. An input that is not given takes its default, which is evaluated where the call stands."""
    frame = context.with_store({x: given[x.name] for x in function.inputs if x.name in given})
    if function.is_constructor:
        _check_sizes(function, frame, place)
        return [_record(function.instance, frame)]
    arguments = [frame.store[x] if x in frame.store else initialised(x, frame) for x in function.inputs]
    if context.mode is Mode.RUNNING:
        return _run(function, arguments, context, place)
    if context.mode is Mode.TRACING:
        return written_out(function, arguments, context, place)
    if function.generates_events:
        return _run(function, arguments, context, place)
    return _as_node(function, arguments, context, place)


def _check_sizes(function: Function, frame: Context, place: Place) -> None:
    for formal in function.inputs:
        if isinstance(value := frame.store.get(formal), np.ndarray):
            for dimension, size in enumerate(declarations.sizes_of(formal)):
                wanted = size and frame.fixed(expressions.evaluate(size, frame))
                if isinstance(wanted, int) and wanted != value.shape[dimension] and (value.size or wanted):
                    if 0 in value.shape[:dimension]:
                        continue
                    raise place.error(
                        f"the input {formal.name} of {function.name} has {wanted} elements in dimension "
                        f"{dimension + 1}, but its argument has {value.shape[dimension]}."
                    )


def initialised(variable: Element, context: Context) -> Value:
    """Give a function's variable the value that its declaration says."""
    opened = (variable, _BEING_MADE)
    if opened in context.store:
        raise variable.place.error(f"the declaration of {variable.name} depends on itself.")
    context.store[opened] = True
    try:
        with expressions.located(variable.place):
            value = context.store[variable] = arrays.copied(_first_value(variable, context))
    finally:
        del context.store[opened]
    return value


def _declared_shape(variable: Element, context: Context) -> tuple[int | None, ...]:
    sizes = declarations.sizes_of(variable)
    values = (size and context.fixed(expressions.evaluate(size, context)) for size in sizes)
    return tuple(None if size is None else max(arrays.whole_number(size, "a size"), 0) for size in values)


def _first_value(variable: Element, context: Context) -> Value:
    kind, declared = type_of(variable).kind, _declared_shape(variable, context)
    binding = declarations.binding_of(variable)
    if binding and not (kind == "Record" and not variable.layers[-1].gives_value):
        value = expressions.evaluate(binding, context)
        shape = tuple(given if size is None else size for size, given in zip(declared, shape_of(value), strict=True))
        if not arrays.same_size(shape, shape_of(value)):
            raise OperandError(f"{variable.name} has the size {list(shape)}, but its value {list(shape_of(value))}")
        return value
    shape = tuple(size or 0 for size in declared)
    if kind != "Record":
        return arrays.filled(_FIRST_VALUES.get(kind), shape)
    if shape and any(layer.node.arguments for layer in variable.layers):
        instances = map(variable.instance_at, product(*map(range, arrays.checked_shape(shape))))
        return arrays.shaped((_record(instance, context) for instance in instances), shape)
    return arrays.filled(_record(variable.prototype, context), shape)


def _record(instance: Instance, context: Context) -> Record:
    store = context.store
    return Record({x.name: store[x] if x in store else initialised(x, context) for x in instance.components})


def _run(function: Function, arguments: list[Value], caller: Context, place: Place) -> list[Value]:
    if not function.differentiated_by:
        return _run_statements(function, arguments, caller, place)
    scalar_inputs = [x.name for x in function.inputs if type_of(x) == typed.REAL]
    if not set(function.differentiated_by) <= set(scalar_inputs):
        raise function.place.error(f"{function.name} can be a derivative only by inputs that are scalar and Real.")
    symbols = {name: Symbol() for name in function.differentiated_by}
    given = {formal.name: argument for formal, argument in zip(function.inputs, arguments, strict=True)}
    effects: list[Any] = []
    tracing = replace(caller, mode=Mode.TRACING, events=False, effects=effects)
    found = _run_statements(function, list((given | symbols).values()), tracing, place)
    for name in function.differentiated_by:
        found = [elementwise(partial(_derivative, symbols[name]), output) for output in found]
    always: dict[Any, Any] = {CALLED: True} if caller.mode is Mode.RUNNING else {}
    bind = Rewriter({symbol: given[name] for name, symbol in symbols.items()} | always)
    for assertion in effects:
        caller.require(
            replace(assertion, violated=bind(assertion.violated), message=tuple(map(bind, assertion.message)))
        )
    return [elementwise(bind, output) for output in found]


def _derivative(by: Symbol, scalar: Any) -> Any:
    return partial_derivative(scalar, by)


def _run_statements(function: Function, arguments: list[Value], caller: Context, place: Place) -> list[Value]:
    if function.is_missing:
        raise place.error(f"{function.name} is partial, so it cannot be called. Is a redeclaration missing?")
    budget = caller.budget
    if budget.depth >= limits.CALL_DEPTH:
        raise LimitError(place, f"the recursion of {function.name} goes deeper than {limits.CALL_DEPTH} calls.")
    context = caller.with_store(dict(zip(function.inputs, arguments, strict=True)))
    budget.depth += 1
    try:
        budget.spend(1, place)
        if externals.stands_in_for(function):
            return externals.call(function, arguments, context, place)
        _check_sizes(function, context, place)
        for variable in function.variables:
            if variable not in context.store and not declarations.is_plain_constant(variable):
                initialised(variable, context)
        statements.run(function.body, context)
    finally:
        budget.depth -= 1
    found = [context.store[output] for output in function.outputs]
    if found and found[0] is UNSET:
        raise function.place.error(f"the function {function.name} leaves {function.outputs[0].name} without a value.")
    return found


def _signature(
    function: Function, arguments: list[Value], context: Context, place: Place
) -> tuple[Signature, tuple[Any, ...]]:
    key, operands = split_arguments(function, arguments)
    known = context.variables.signatures
    if key not in known:
        known[key] = Signature(function, arguments, partial(_results, context, place))
    return known[key], operands


def _results(caller: Context, place: Place, signature: Signature, arguments: list[Value]) -> list[Any]:
    context = Context(caller.variables, [], Mode.RUNNING)
    found = inlined(signature.function, arguments, context, place)
    signature.warns |= bool(context.effects)
    return [scalar for output in found for scalar in scalars(output)]


def _as_node(function: Function, arguments: list[Value], context: Context, place: Place) -> list[Value]:
    # Integers, Booleans and strings decide loops and branches.
    if not function.takes_only_reals:
        arguments = mapped_arguments(
            function, arguments, lambda x, kind: x if kind in ("Real", "Object") else context.fixed(x)
        )
    signature, operands = _signature(function, arguments, context, place)
    if externals.has_effects(function):  # two such calls are two, whatever their arguments
        signature = Signature(function, arguments, partial(_results, context, place))
    if signature.outputs is None and signature.template is None:
        signature.outputs = _output_nodes(signature, context, place)
    if signature.outputs is None:  # only running it tells the sizes
        arguments = [context.fixed(argument) for argument in arguments]
        return _written_out_now(function, arguments, context, place)
    if all(map(is_known, operands)) and function.outputs and not externals.has_effects(function):
        # If it fails, the run tells of that, but only where the call is really made.
        with suppress(ModelError):
            results = signature.results(operands)
            if not signature.warns:
                return [elementwise(lambda output: results[output.position], one) for one in signature.outputs]
    context.effects.append(CallSite(Term(Output(signature, -1), operands), context.guard, place))
    return [elementwise(lambda output: Term(output, operands), one) for one in signature.outputs]


def _written_out_now(function: Function, arguments: list[Value], context: Context, place: Place) -> list[Value]:
    effects: list[Any] = []
    tracing = replace(context, mode=Mode.TRACING, events=False, effects=effects, budget=Budget())
    always = Rewriter({CALLED: True})
    found = [elementwise(always, output) for output in written_out(function, arguments, tracing, place)]
    context.effects += (replace(x, violated=always(x.violated), message=tuple(map(always, x.message))) for x in effects)
    return found


def _output_nodes(signature: Signature, caller: Context, place: Place) -> list[Value] | None:
    function, positions = signature.function, count()
    context = Context(
        caller.variables, [], Mode.SIZES, store=dict(zip(function.inputs, signature.arguments, strict=True))
    )
    if function.is_missing:
        raise place.error(f"{function.name} is partial, so it cannot be called. Is a redeclaration missing?")
    _check_sizes(function, context, place)
    _ = function.body  # its faults are the model's, even if it is never run at export
    if any(map(has_open_size, function.outputs)):
        return None
    try:
        blanks = [_blank(output, context) for output in function.outputs]
    except (OperandError, ModelError):
        return None
    return [elementwise(lambda _: Output(signature, next(positions)), blank) for blank in blanks]


def _blank(variable: Element, context: Context) -> Value:
    item: Value = 0
    if type_of(variable).kind == "Record":
        item = Record({field.name: _blank(field, context) for field in variable.prototype.components})
    return arrays.filled(item, tuple(size or 0 for size in _declared_shape(variable, context)))


def written_out(function: Function, arguments: list[Value], context: Context, place: Place) -> list[Value]:
    """The outputs as terms. A small function is run once on symbols, and any other is left to be compiled."""
    if externals.is_at_hand(function, arguments):
        return _run(function, arguments, context, place)
    signature, operands = _signature(function, arguments, context, place)
    if all(map(is_known, operands)) and not externals.has_effects(function):
        with suppress(ModelError):
            effects: list[Any] = []
            running = replace(context, mode=Mode.RUNNING, effects=effects, guard=True, budget=Budget())
            found = inlined(function, arguments, running, place)
            for effect in effects:
                context.require(effect)
            return found
    if signature.template is _BEING_MADE:
        raise place.unsupported(f"recursion that ends on a Real or changing argument ({function.name})")
    if signature.template is None:
        signature.template = _BEING_MADE
        try:
            signature.template = _template(signature, context, place)
        except ModelError as error:
            signature.template = error
    if isinstance(signature.template, ModelError):
        raise signature.template
    called = apply("and", CALLED, context.guard)
    if isinstance(signature.template, dict):
        return _compiled(signature, operands, called, context, place)
    bind = Rewriter(dict(zip(signature.symbols, operands, strict=True)) | {CALLED: called})
    for assertion in signature.template.assertions:
        message = tuple(map(bind, assertion.message))
        context.require(replace(assertion, violated=bind(assertion.violated), message=message))
    found = [elementwise(bind, output) for output in signature.template.outputs]
    _note_rates(function, arguments, found, context, place)
    return [with_partials(found[0], signature, operands, context, place)] if len(found) == 1 else found


def _template(signature: Signature, context: Context, place: Place) -> _Template | dict[Any, Routine]:
    """For a function that is compiled, its routines by the data that they have built in."""
    function = signature.function
    signature.outputs = signature.outputs or _output_nodes(signature, context, place)
    kinds = {*signature.kinds, *(type_of(output).kind for output in function.outputs)}
    if signature.outputs is None or "String" in kinds or function.differentiated_by:
        return _trace(signature, context, place)
    parts = own_parts(function)
    if function.external or len(parts) > _MOST_NODES_INLINED or any(isinstance(part, typed.While) for part in parts):
        return {}
    if any(map(externals.acts_in_c, reached_from(function))):
        return {}  # only as statements do such calls keep their order
    try:
        briefly = replace(context, budget=Budget(_MOST_STEPS_INLINED, depth=context.budget.depth))
        template = _trace(signature, briefly, place, _MOST_OPERATIONS_INLINED)
    except ModelError as error:
        if isinstance(error, UnsupportedError | LimitError) or "known at export" in error.cause:
            return {}
        raise
    return {} if any(map(statements.is_cut_short, template.assertions)) else template


def _compiled(
    signature: Signature, operands: tuple[Any, ...], called: Any, context: Context, place: Place
) -> list[Value]:
    function, variables = signature.function, context.variables
    if len(operands) > MOST_OPERANDS:  # a table is data
        operands = tuple(map(context.fixed, operands))
    data = {at: x for at, x in enumerate(operands) if is_known(x)} if len(operands) > MOST_OPERANDS else {}
    key = object() if externals.has_effects(function) else tuple(data.items())
    if key not in signature.template:
        signature.template[key], variables.has_routines = Routine(signature, data, variables, place), True
        variables.program.library.queries.by_path |= any(one.external for one in reached_from(function))
    routine, operands = signature.template[key], tuple(x for at, x in enumerate(operands) if at not in data)
    fails = Term(Compiled(routine, FAILS), (called, *operands))
    context.require(Assertion(fails, (f"{function.name} fails",), place))
    return routine.results(called, operands)  # type: ignore[no-any-return]


def inlined(function: Function, arguments: list[Value], context: Context, place: Place) -> list[Value]:
    """As `written_out`, but for these very arguments, so that those that are known decide loops and sizes."""
    found = _run(function, arguments, context, place)
    return [mapped_value(x, type_of(output), lambda x, _: x) for output, x in zip(function.outputs, found, strict=True)]


def _trace(signature: Signature, caller: Context, place: Place, most_each: int = MOST_OPERATIONS) -> _Template:
    """`most_each` limits the operations of one result. The first that has more ends it, since results share them."""
    function, effects, total = signature.function, list[Any](), 0
    found = _run(
        function, signature.arguments, Context(caller.variables, effects, Mode.TRACING, budget=caller.budget), place
    )
    for size in map(_size, _results_of(_Template(found, effects))):
        if size > most_each or (total := total + size) > MOST_OPERATIONS:
            raise function.place.unsupported(
                f"{function.name}, whose loops and calls come to more than {MOST_OPERATIONS:,} operations "
                "when written out"
            )
    found = [mapped_value(x, type_of(output), _as_operation) for output, x in zip(function.outputs, found, strict=True)]
    return _Template(found, [replace(assertion, violated=_as_operation(assertion.violated)) for assertion in effects])


def _results_of(template: _Template) -> list[Any]:
    return [*(x for output in template.outputs for x in scalars(output)), *(a.violated for a in template.assertions)]


def _size(result: Any) -> int:
    operations = (item.operation for item in postorder(result) if isinstance(item, Term))
    return sum(operation.size if isinstance(operation, Subroutine) else 1 for operation in operations)


def _as_operation(scalar: Value, kind: str = "Real") -> Value:
    """One term over just the arguments that the result needs, so that the model's structure stays true."""
    if not isinstance(scalar, Term) or kind == "String":
        return scalar
    parts = postorder(scalar)
    if any(isinstance(part, Term) and isinstance(part.operation, Opaque) for part in parts):
        return scalar
    needed = tuple(part for part in parts if isinstance(part, Symbol))
    return apply(Subroutine(needed, scalar), *needed)


def _note_rates(
    function: Function, arguments: list[Value], values: list[Value], context: Context, place: Place
) -> None:
    """As in the standard library's adaptors, which hand over a signal beside its derivatives."""
    if not values or not all(isinstance(scalar, Scalar) for scalar in scalars(values[0])):
        return
    for derivative in function.rates:
        padded = arguments + [0] * (len(derivative.inputs) - len(arguments))
        rates = written_out(derivative, padded, context, place)
        context.variables.model.rates += zip(scalars(values[0]), scalars(rates[0]), strict=True)
