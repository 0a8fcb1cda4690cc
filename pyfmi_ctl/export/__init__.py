"""Modelica to FMU. With a warm cache, nothing here imports the compiler."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from pyfmi_ctl._support.cache import cache_root, digest
from pyfmi_ctl._support.compilers import compiler_threads
from pyfmi_ctl._support.garbage import collection_paused
from pyfmi_ctl._support.progress import progress
from pyfmi_ctl.core.errors import ExportError, ModelWarning
from pyfmi_ctl.export.inputs import cached_with_inputs
from pyfmi_ctl.export.options import Options
from pyfmi_ctl.export.settings import Structural, checked_structural, first_to_set, modification, set_defaults
from pyfmi_ctl.export.source import Source
from pyfmi_ctl.export.translation import Translation, translate


@collection_paused()
def export(
    source: Source, settings: Mapping[str, Any], options: Options, as_defaults: bool
) -> tuple[Path, dict[str, Any]]:
    """The cached FMU, and the settings that it can take as it is. With `as_defaults`, all are built in."""
    if options.compiler == "openmodelica":
        from pyfmi_ctl.export import openmodelica

        return openmodelica.export(source, settings, options, as_defaults)
    with _runtime_meanwhile(options) as start_on_runtime:
        translation, remaining = _split_settings(source, settings, start_on_runtime)
        for text in translation.warnings:
            warnings.warn(text, ModelWarning, stacklevel=4)
        if as_defaults:
            return export_fmu(translation, remaining, options), {}
        return export_fmu(translation, {}, options), remaining


@contextmanager
def _runtime_meanwhile(options: Options) -> Iterator[Callable[[], None]]:
    """Yield a function that has the runtime compiled in the background. If that fails, the export will tell why."""
    with ExitStack() as stack:

        @cache
        def start() -> None:
            from pyfmi_ctl.export.toolchain import prepare_runtime

            if not options.platforms:
                stack.enter_context(compiler_threads()).submit(prepare_runtime, options.fmi)

        yield start


@collection_paused()
def equations_file(source: Source, settings: Mapping[str, Any], as_formulas: bool = False) -> Path:
    """The cached JSON of `symbolic_equations`, with the structural ones of these settings."""
    import casadi

    from pyfmi_ctl._support.compilers import compiler_key

    translation, _ = _split_settings(source, settings)

    def write(target: Path, _: str) -> list[Path]:
        with progress(f"Reading the equations of {source.model.name}"):
            from pyfmi_ctl.export.symbolic import symbolic_equations

            stored, inputs = symbolic_equations(source, translation.modifiers, as_formulas)
            target.write_text(json.dumps(stored), encoding="utf-8")
            return inputs

    # It names the library of its compiled functions by its path in the cache.
    key = digest(translation.key, casadi.__version__, as_formulas, cache_root(), compiler_key())
    return cached_with_inputs(key, "equations.json", write, "equations")


def _split_settings(
    source: Source, settings: Mapping[str, Any], before_flattening: Callable[[], object] = lambda: None
) -> tuple[Translation, dict[str, Any]]:
    """The model with the structural settings, and the settings that an FMU can take as it is."""
    remaining = dict(settings)
    values: dict[str, Any] = {}
    known: dict[str, Structural] = {}
    modifiers, translation = "", None
    # One structural parameter may bring others into being, so look again after each round.
    while True:
        try:
            if not (translation and translation.modifiers == modifiers):
                translation = translate(source, modifiers, before_flattening)
        except ExportError:
            # A size or a condition without a default stops the model from flattening until it is given.
            found = {name: x for name, value in remaining.items() if (x := _as_size_or_condition(value)) is not None}
            if values or not found:
                raise
        else:
            known |= translation.structural
            found = {name: checked_structural(name, v, known[name]) for name, v in remaining.items() if name in known}
            if not found:
                return translation, remaining
            found = first_to_set(found, known)
        values |= found
        remaining = {name: value for name, value in remaining.items() if name not in found}
        if modifiers or any(name not in known or known[name]["value"] != value for name, value in values.items()):
            modifiers = modification(values, known, strict=False)


def _as_size_or_condition(value: Any) -> int | None:
    text = str(value).lower()
    return int(text) if re.fullmatch(r"\d+", text) else {"true": True, "false": False}.get(text)


def export_fmu(translation: Translation, defaults: Mapping[str, Any], options: Options) -> Path:
    from pyfmi_ctl._support.compilers import compiler_key

    source = translation.source
    key = digest(translation.key, sorted(defaults.items()), options, compiler_key(cross=bool(options.platforms)))

    def write(target: Path, full_key: str) -> list[Path]:
        with progress(f"Exporting {source.identifier}"):
            from pyfmi_ctl.export.package import write_fmu

            model = translation.model()
            set_defaults(model, defaults)
            return write_fmu(model, source, options, full_key, target)

    return cached_with_inputs(key, f"{source.identifier}.fmu", write)
