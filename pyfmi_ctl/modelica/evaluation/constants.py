"""Values that are needed at export. The parameters that such a value reads become structural."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyfmi_ctl.core.errors import listing
from pyfmi_ctl.modelica.evaluation.arrays import Value, bounded, elementwise, scalars
from pyfmi_ctl.modelica.evaluation.signatures import Output, is_data
from pyfmi_ctl.modelica.flat import Role, Scalar
from pyfmi_ctl.modelica.places import ModelError, Place, UnsupportedError
from pyfmi_ctl.modelica.terms import Opaque, Symbol, Term, apply, breadth_first, is_known

_PLAIN = frozenset((bool, int, float, str))
_FIXED_ROLES = (Role.PARAMETER, Role.CONSTANT)


class ChangingError(Exception):
    """`symbol` is what has no value at export."""

    def __init__(self, symbol: Symbol | None) -> None:
        self.symbol = symbol


class Constants:
    """`values` has those found so far. `bind` gives a parameter its binding and attributes, if it lacks them yet."""

    def __init__(self, bind: Callable[[Scalar], None]) -> None:
        self.values: dict[Scalar, Any] = {}
        self._bind = bind

    @staticmethod
    def is_parametric(expr: Any) -> bool:
        if not isinstance(expr, Term):
            return is_known(expr) or (isinstance(expr, Scalar) and expr.role in _FIXED_ROLES)
        for item in breadth_first(expr):
            if type(item) is not Term and not (type(item) is Scalar and item.role in _FIXED_ROLES):
                return False
        return True

    def settled(self, expr: Any) -> Any:
        """The value, if it takes no call and only parameters that are structural already; or else as it is."""
        is_settled = not is_known(expr) and all(
            isinstance(item.operation, str) if isinstance(item, Term) else item in self.values
            for item in breadth_first(expr)
        )
        return self.fixed_if_possible(expr) if is_settled else expr

    def fixed(self, value: Value, place: Place, what: str) -> Value:
        try:
            return self._commit(value)
        except ChangingError as error:
            symbol = error.symbol
            if not isinstance(symbol, Scalar):
                raise place.error(f"{what} must be known at export, and this changes during a run.") from None
            why = "is found only during initialisation" if symbol.role is Role.PARAMETER else "is a variable"
            raise place.error(f"{what} must be known at export, but depends on {symbol.name}, which {why}.") from None
        except ModelError as error:
            raise error.reached_from(place) from None

    def fixed_if_possible(self, value: Value) -> Value:
        if type(value) in _PLAIN:
            return value
        if not self.is_parametric(value if isinstance(value, Term | Symbol) else Term("all", tuple(scalars(value)))):
            return value
        try:
            return self._commit(value)
        except (ChangingError, UnsupportedError):
            return value

    def _commit(self, value: Value) -> Value:
        if type(value) in _PLAIN:
            return value
        if type(value) is Scalar and value in self.values:
            return self.values[value]
        if is_data(value) or all(map(is_known, scalars(value))):
            return value
        found: dict[Any, Any] = {}
        result = elementwise(lambda expr: self._evaluate(expr, found), value)
        for scalar, known in found.items():
            if isinstance(scalar, Scalar) and scalar.type != "Object":
                scalar.structural |= scalar.role is Role.PARAMETER
                scalar.role = Role.CONSTANT
                self.values[scalar] = known
                if isinstance(known, str):
                    scalar.text, scalar.binding = known, None
                else:
                    scalar.binding = known
        return result

    def _evaluate(self, root: Any, found: dict[Any, Any]) -> Any:
        """Without recursion, since parameters may follow from each other in a chain of any length."""

        def known(item: Any) -> Any:
            return item if is_known(item) else found.get(item, self.values.get(item, item))

        stack, waiting = [root], dict[Any, None]()
        while stack:
            item = stack[-1]
            if is_known(known(item)):
                stack.pop()
                continue
            if isinstance(item, Term) and isinstance(item.operation, Output):
                call = item.operation.signature, id(item.operands)  # its outputs share their operands
                if call in found:
                    found[item] = found[call][item.operation.position]
                    waiting.pop(item, None)
                    continue
            needed = [self._definition(item)] if isinstance(item, Symbol) else _needed(item, known)
            pending = [one for one in needed if not is_known(known(one))]
            if pending:
                waiting[item] = None
                if again := next((one for one in pending if one in waiting), None):
                    raise _cycle(list(waiting), again)
                stack += pending
                continue
            waiting.pop(item, None)
            operands = [known(one) for one in needed]
            if isinstance(item, Term) and isinstance(item.operation, Output):
                found[call] = item.operation.signature.results(tuple(operands))
            else:
                found[item] = _value(item, operands)
        return known(root)

    def _definition(self, symbol: Symbol) -> Any:
        if not isinstance(symbol, Scalar) or symbol.role not in _FIXED_ROLES:
            raise ChangingError(symbol)
        if symbol.binding is None:
            self._bind(symbol)
        if symbol.binding is not None:
            return symbol.binding
        if not symbol.fixed:
            raise ChangingError(symbol)
        if symbol.start is None and symbol.type != "String":
            kind = "constant" if symbol.role is Role.CONSTANT else "parameter"
            raise symbol.place.error(f"the {kind} {symbol.name} has no value.")
        return symbol.text if symbol.start is None else symbol.start


def _needed(term: Term, known: Callable[[Any], Any]) -> list[Any]:
    """The operands that its value depends on, as far as those known so far tell."""
    first, *rest = term.operands or (None,)
    if term.operation not in ("if", "and", "or"):
        return list(term.operands)
    if not is_known(test := known(first)):
        return [first]
    if term.operation == "if":
        return [rest[0] if test else rest[1]]
    return [first] if bool(test) == (term.operation == "or") else rest


def _value(item: Term | Symbol, operands: list[Any]) -> Any:
    if isinstance(item, Symbol):
        return float(operands[0]) if isinstance(item, Scalar) and item.type == "Real" else operands[0]
    if item.operation in ("if", "and", "or"):
        return operands[0]
    if isinstance(item.operation, Opaque):
        raise ChangingError(None)
    found = apply(item.operation, *operands)
    return bounded(found) if type(found) is int else found


def _cycle(waiting: list[Any], again: Any) -> ModelError:
    cycle = [one for one in waiting[waiting.index(again) :] if isinstance(one, Scalar)]
    names = listing([one.name for one in cycle])
    return cycle[0].place.error(f"{names} depend on each other." if cycle[1:] else f"{names} depends on itself.")
