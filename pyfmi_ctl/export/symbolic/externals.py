"""Compiled functions as external functions of CasADi, with two derivatives (see runtime/functions/casadi/calls.h)."""

from __future__ import annotations

import shutil
from collections.abc import Collection, Iterable, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Any

import casadi as ca

from pyfmi_ctl._support import host
from pyfmi_ctl._support.cache import cache_root, cached, digest
from pyfmi_ctl._support.compilers import compiler_key, find_compiler
from pyfmi_ctl.core.errors import AnalysisError
from pyfmi_ctl.export.codegen.kernels import c_string
from pyfmi_ctl.export.functions import MOST_ORDER, CompiledFunctions, Usage, compile_functions
from pyfmi_ctl.export.functions.differentiation import own_order
from pyfmi_ctl.export.functions.libraries import SUPPORT
from pyfmi_ctl.export.symbolic.time_tables import TIME_TABLE
from pyfmi_ctl.export.toolchain import compile_library
from pyfmi_ctl.export.translation import exporter_digest
from pyfmi_ctl.modelica.evaluation.routines import Compiled, Routine
from pyfmi_ctl.modelica.types.walking import reached_from

_ROWS = 500  # sizes the memory of results: an optimiser has a call at each point of its horizon
_NO_TIME_EVENTS = 3  # of Modelica.Blocks.Types.TimeEvents
# A formula must stay as differentiable as it was, also with a call beside it that is hardly ever made.
_ANY_ORDER = {"der_options": {"der_options": {"enable_fd": True}}}


class Externals:
    """Compiles the calls that are given. `inputs` are the files other than Modelica that have gone into them.

    `identity` tells apart the plants whose external objects are made from different values of `built_in`.
    """

    def __init__(self, calls: Iterable[Compiled], beside_formulas: Collection[Routine]) -> None:
        self.identity, self.built_in, self.inputs = ca.SX.sym("identity"), ca.SX(0, 1), list[Path]()
        self.hashes: dict[str, str] = {}  # of the resources and included C, which the plant's FMU has too
        self._beside_formulas = beside_formulas
        self._usages: dict[Routine, Usage] = {}
        self._functions: dict[tuple[int, bool], Any] = {}
        for call in calls:
            routine = call.routine
            usage = self._usages.setdefault(routine, Usage(len(self._usages), _ROWS))
            if "Real" in routine.kinds_in and "Real" in routine.kinds_out:
                usage.order = max(usage.order, min(len(call.by) + 2, MOST_ORDER - own_order(routine.function)))
        for routine in self._usages:
            _refuse_effects(routine)
            _drop_time_events(routine)
        if self._usages:
            functions = compile_functions(self._usages)
            self._library = _library(functions, {len(routine.symbols) for routine in self._usages})
            self.inputs = [*functions.inputs, self._library]
            files = functions.included | functions.resources
            self.hashes = {name: sha256(content).hexdigest() for name, content in files.items()}

    def call(self, call: Compiled, operands: Sequence[Any]) -> Any:
        routine = call.routine
        key = count, is_beside_formula = len(routine.symbols), routine in self._beside_formulas
        if key not in self._functions:
            name = f"compiled_function_with_two_derivatives_{count}"
            self._functions[key] = ca.external(name, str(self._library), _ANY_ORDER if is_beside_formula else {})
        if routine.destructor:
            self.built_in = ca.vertcat(self.built_in, *operands)
        by = [*call.by, *[-1] * (MOST_ORDER - len(call.by))]
        header = operands[0], self.identity, self._usages[routine].number, call.position, *by
        return self._functions[key](ca.densify(ca.vertcat(*header, *operands[1:])))


def _refuse_effects(routine: Routine) -> None:
    impure = [one for one in reached_from(routine.function) if one.is_impure and one.outputs]
    if impure and not routine.destructor:
        raise AnalysisError(
            f"{routine.place}: {impure[0].name} is impure, so its result is no function of the states and inputs."
        )


def _drop_time_events(routine: Routine) -> None:
    """Or the table would count its events from the first row at each look-up."""
    for at, formal in enumerate(routine.function.inputs):
        if routine.function.external_name.startswith(TIME_TABLE) and formal.name == "timeEvents":
            routine.arguments[at] = _NO_TIME_EVENTS


def _library(functions: CompiledFunctions, input_counts: Collection[int]) -> Path:
    compiler, extension = find_compiler(), host.LIBRARY_EXTENSION
    files = functions.files | {f"casadi/{file.name}": file.read_bytes() for file in (SUPPORT / "casadi").glob("*.h")}
    if any(name.startswith(TIME_TABLE) for name in functions.externals):
        files["externals.c"] = b'#include "casadi/time_tables.h"\n' + files["externals.c"]
    libraries = [linked.file_for(host.PLATFORM) or linked.name for linked in functions.linked]
    linked = [one for one in libraries if isinstance(one, Path)]
    functions.inputs.update(dict.fromkeys(linked))
    contents = sorted(files.items()), functions.resources, libraries, [file.read_bytes() for file in linked]
    key = digest(exporter_digest(), cache_root(), compiler_key(), sorted(input_counts), contents)
    resources = c_string(str(cache_root() / "functions" / key / "resources"))
    lines = [f"#define RESOURCES {resources}", '#include "casadi/calls.h"', *(f"EXTERNAL({n})" for n in input_counts)]
    files["casadi.c"] = "\n".join([*lines, ""]).encode()

    def build(library: Path) -> None:
        folder = library.parent
        for subfolder, named in (("sources", files), ("resources", functions.resources)):
            for name, content in named.items():
                (folder / subfolder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / subfolder / name).write_bytes(content)
        for file in (file for file in linked if file.suffix == extension):
            shutil.copy(file, folder)
        sources = [folder / "sources" / name for name in (*functions.units, "casadi.c")]
        with functions.blaming_externals():
            compile_library(compiler, sources, library, 2, functions.foreign, libraries, with_runtime=False)
        shutil.rmtree(folder / "sources")
        for file in folder.glob("*.o"):
            file.unlink()

    return cached("functions", key, f"functions{extension}", build)
