"""Modelica source to scalar equations, by way of rumoca."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from pyfmi_ctl.export.frontend.compiler import WRAPPER_FILE, Compilation
from pyfmi_ctl.export.frontend.flatten import Flattener
from pyfmi_ctl.export.frontend.outers import inner_value_edits
from pyfmi_ctl.export.model import FlatModel
from pyfmi_ctl.export.source import Source


@contextmanager
def _deep_recursion() -> Iterator[None]:
    """Expressions are evaluated recursively, and a generated model may nest thousands deep."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 20_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def _flattener(source: Source, modifiers: str) -> Flattener:
    compilation = Compilation(source, modifiers)
    dae = compilation.dae()
    if edits := inner_value_edits(compilation, dae):
        dae = compilation.dae(edits)
    return Flattener(compilation, dae)


@_deep_recursion()
def read_declarations(source: Source, modifiers: str = "") -> FlatModel:
    """A model's variables alone, which is much quicker than its equations."""
    return _flattener(source, modifiers).declare()


@_deep_recursion()
def read_model(source: Source, modifiers: str = "") -> FlatModel:
    model = _flattener(source, modifiers).flatten()
    # What the wrapper adds is padding that lets an unbalanced model through to the analysis.
    model.variables = [variable for variable in model.variables if variable.place.file != WRAPPER_FILE]
    model.equations = [equation for equation in model.equations if equation.place.file != WRAPPER_FILE]
    return model
