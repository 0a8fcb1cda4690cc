"""The external functions that the front end knows the meaning of. It never runs a model's own C."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from urllib.parse import urlparse

from pyfmi_ctl.modelica.evaluation import calls, expressions, files, lapack, statements, tables
from pyfmi_ctl.modelica.evaluation.arrays import Value, scalars
from pyfmi_ctl.modelica.evaluation.context import Context, Mode
from pyfmi_ctl.modelica.flat import Assertion, Level
from pyfmi_ctl.modelica.places import Place
from pyfmi_ctl.modelica.terms import apply, is_known
from pyfmi_ctl.modelica.types import typed
from pyfmi_ctl.modelica.types.builtins import MATHEMATICS
from pyfmi_ctl.modelica.types.functions import Function

_LOAD_RESOURCE = "ModelicaServices.ExternalReferences.loadResource"
_REPORTS = {"ModelicaError": Level.ERROR, "ModelicaInternal_print": Level.WARNING}
_OF_C = {**{name: name for name in (*MATHEMATICS, "atan2", "pow", "floor", "ceil")}, "fabs": "abs"}
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


@dataclass(eq=False)
class ExternalObject:
    """What a constructor was given, by the names of its inputs."""

    constructor: Function
    arguments: dict[str, Value]
    table: tables.Table | None = None


def stands_in_for(function: Function) -> bool:
    return function.external is not None or function.implementation_name == _LOAD_RESOURCE


def has_effects(function: Function) -> bool:
    """Whether a call must not be replaced by its value."""
    return function.is_impure or function.type.kind == "Object"


def acts_in_c(function: Function) -> bool:
    """Whether it is C that changes or finds something outside, and does more than report."""
    is_object = function.type.kind == "Object"
    return bool(function.external) and function.is_impure and not is_object and function.external_name not in _REPORTS


def is_at_hand(function: Function, arguments: list[Value]) -> bool:
    """Whether `call` can give its outputs for these arguments, so that no C is needed."""
    name = function.external_name
    if function.type.kind == "Object":
        return name.startswith(tables.PREFIXES) and tables.is_small_and_plain(_by_name(function, arguments))
    if name.startswith(tables.PREFIXES):
        return isinstance(arguments[0], ExternalObject)
    return name in _REPORTS or name in _OF_C or function.implementation_name == _LOAD_RESOURCE


def _by_name(function: Function, arguments: list[Value]) -> dict[str, Value]:
    return {formal.name: value for formal, value in zip(function.inputs, arguments, strict=True)}


def call(function: Function, arguments: list[Value], context: Context, place: Place) -> list[Value]:
    name = function.external_name
    if function.implementation_name == _LOAD_RESOURCE and is_known(arguments[0]):
        return [_resource(arguments[0], context, place)]
    if function.type.kind == "Object":
        return [ExternalObject(function, _by_name(function, arguments))]
    if name.startswith(tables.PREFIXES) and tables.is_small_and_plain(arguments[0].arguments):
        return [tables.table_function(name, [_table(arguments[0], context, place), *arguments[1:]], context, place)]
    if name in _REPORTS:
        return _report(name, arguments, context, place)
    known = all(is_known(scalar) for argument in arguments for scalar in scalars(argument))
    routine = _STRINGS.get(name) or lapack.ROUTINES.get(name)
    if name in files.READERS and context.mode is Mode.RUNNING:
        routine = partial(files.read, name, context.variables.program.library.queries, place)
    if not (name in _OF_C or (routine and known)):
        raise function.place.unsupported(f"external functions ({function.name})").reached_from(place)
    for variable in (variable for variable in function.variables if variable not in context.store):
        calls.initialised(variable, context)
    values = [expressions.evaluate(argument, context) for argument in function.external_arguments]
    result, changed = routine(*values) if routine else (apply(_OF_C[name], *values), {})
    for position, value in changed.items():
        if isinstance(target := function.external_arguments[position], typed.Local):
            statements.give(target, value, context)
    if returned := function.external_result:
        context.store[returned] = result
    return [context.store[output] for output in function.outputs]


def _table(handle: ExternalObject, context: Context, place: Place) -> tables.Table:
    if handle.table is None:
        checking = Context(context.variables, context.variables.effects, Mode.TRACING)
        handle.table = tables.make_table(handle.arguments, checking, place)
    return handle.table


def _report(name: str, arguments: list[Value], context: Context, place: Place) -> list[Value]:
    if _REPORTS[name] is Level.ERROR and context.mode is Mode.RUNNING:
        raise place.error(f"an assertion fails: {arguments[0]}")
    context.require(Assertion(True, ("", arguments[0], ""), place, _REPORTS[name]))
    return []


def _resource(uri: str, context: Context, place: Place) -> str:
    if uri.lower().startswith("modelica://"):
        if not (found := context.variables.program.library.resource(uri)):
            raise place.error(f"{uri} names a library that is not found.")
        path = found.as_posix()
    elif uri.lower().startswith("file://"):
        from urllib.request import url2pathname  # it brings HTTP and TLS with it, which take long to load

        path = _full_path(url2pathname(urlparse(uri).path))
    else:
        path = _full_path(uri)
    context.variables.program.library.loaded_resources.add(path)
    return path


def _full_path(name: str) -> str:
    return os.path.abspath(name).replace(os.sep, "/")


def _compare(one: str, other: str, case_sensitive: bool) -> int:
    one, other = (text if case_sensitive else text.lower() for text in (one, other))
    return 2 + (one > other) - (one < other)


def _after_space(text: str, start: int) -> int:
    return len(text) - len(text[start - 1 :].lstrip()) + 1 if start <= len(text) else start


def _scanner(pattern: str, convert: Callable[[str], Any], nothing: Any) -> Callable[..., tuple[Any, dict[int, Any]]]:
    """A function that reads a token, and gives the position after it and its value in its last two arguments."""

    def scan(text: str, start: int, *others: Any) -> tuple[Any, dict[int, Any]]:
        found = re.compile(pattern).match(text, _after_space(text, start) - 1)
        if found and len(others) == 3 and others[0] and found[0][0] in "+-":  # only an unsigned number is wanted
            found = None
        last = len(others) + 1
        return None, {last - 1: found.end() + 1 if found else start, last: convert(found[0]) if found else nothing}

    return scan


def _returning(function: Callable[..., Any]) -> Callable[..., tuple[Any, dict[int, Any]]]:
    return lambda *arguments: (function(*arguments), {})


# Each gives its result, and the new values of its arguments by position.
_STRINGS: dict[str, Callable[..., tuple[Any, dict[int, Any]]]] = {
    "ModelicaStrings_length": _returning(len),
    "ModelicaStrings_substring": _returning(
        lambda text, first, last: text[max(first, 1) - 1 : last if last >= 0 else first]
    ),
    "ModelicaStrings_compare": _returning(_compare),
    "ModelicaStrings_skipWhiteSpace": _returning(_after_space),
    "ModelicaStrings_scanIdentifier": _scanner(r"[A-Za-z][A-Za-z0-9_]*", str, ""),
    "ModelicaStrings_scanInteger": _scanner(r"[+-]?\d++(?![.eE])", int, 0),
    "ModelicaStrings_scanReal": _scanner(_NUMBER, float, 0.0),
    "ModelicaStrings_scanString": _scanner(r'"(?:[^"\\]|\\.)*"', lambda token: token[1:-1], ""),
    "ModelicaInternal_fullPathName": _returning(_full_path),
}
