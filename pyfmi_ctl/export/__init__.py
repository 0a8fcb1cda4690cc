"""Modelica to FMU. With a warm cache, nothing here imports the compiler."""

from __future__ import annotations

import json
import os
import platform
import re
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from pyfmi_ctl.cache import cached, digest
from pyfmi_ctl.errors import ExportError
from pyfmi_ctl.export.options import Options
from pyfmi_ctl.export.settings import Structural, checked_structural, modification, set_defaults, structural_parameters
from pyfmi_ctl.export.source import Source
from pyfmi_ctl.progress import progress


def export(
    source: Source, settings: Mapping[str, Any], options: Options, as_defaults: bool
) -> tuple[Path, dict[str, Any]]:
    """The cached FMU, and the settings that it can take as it is. With `as_defaults`, all are built in."""
    if options.compiler == "openmodelica":
        from pyfmi_ctl.export import openmodelica

        return openmodelica.export(source, settings, options, as_defaults)
    modifiers, remaining = _split_settings(source, settings)
    if as_defaults:
        return _export_fmu(source, modifiers, remaining, options), {}
    return _export_fmu(source, modifiers, {}, options), remaining


def equations_file(source: Source, settings: Mapping[str, Any]) -> Path:
    """The cached JSON of `symbolic_equations`, with the structural ones of these settings."""
    import casadi

    modifiers, _ = _split_settings(source, settings)

    def write(target: Path) -> None:
        with progress(f"Reading the equations of {source.model.name}"):
            from pyfmi_ctl.export.frontend import read_model
            from pyfmi_ctl.export.symbolic import symbolic_equations

            target.write_text(json.dumps(symbolic_equations(read_model(source, modifiers))), encoding="utf-8")

    key = digest(_exporter_digest(), source.digest, modifiers, casadi.__version__)
    return cached("equations", key, "equations.json", write)


def _split_settings(source: Source, settings: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The Modelica modification for the structural settings, and the settings that an FMU can take as it is."""
    remaining = dict(settings)
    values: dict[str, Any] = {}
    known: dict[str, Structural] = {}
    modifiers = ""
    # One structural parameter may bring others into being, so look again after each round.
    while remaining:
        try:
            known |= _structural_parameters(source, modifiers)
        except ExportError:
            # A size without a default stops the model from flattening until it is given.
            sizes = {name: int(value) for name, value in remaining.items() if re.fullmatch(r"\d+", str(value))}
            if values or not sizes:
                raise
            found = sizes
        else:
            found = {name: checked_structural(name, v, known[name]) for name, v in remaining.items() if name in known}
        if not found:
            break
        values |= found
        remaining = {name: value for name, value in remaining.items() if name not in found}
        if modifiers or any(name not in known or known[name]["value"] != value for name, value in values.items()):
            modifiers = modification(values, known)
    return modifiers, remaining


def _export_fmu(source: Source, modifiers: str, defaults: Mapping[str, Any], options: Options) -> Path:
    key = digest(_exporter_digest(), source.digest, modifiers, sorted(defaults.items()), options, os.environ.get("CC"))

    def write(target: Path) -> None:
        with progress(f"Exporting {source.identifier}"):
            from pyfmi_ctl.export.frontend import read_model
            from pyfmi_ctl.export.package import write_fmu

            model = read_model(source, modifiers)
            set_defaults(model, defaults)
            write_fmu(model, source, options, key, target)

    return cached("fmus", key, f"{source.identifier}.fmu", write)


def _structural_parameters(source: Source, modifiers: str) -> dict[str, Structural]:
    def find(target: Path) -> None:
        with progress(f"Reading {source.model.name}"):
            from pyfmi_ctl.export.frontend import read_declarations

            target.write_text(json.dumps(structural_parameters(read_declarations(source, modifiers))))

    key = digest(_exporter_digest(), source.digest, modifiers)
    found: dict[str, Structural] = json.loads(cached("parameters", key, "structural.json", find).read_text())
    return found


@cache
def _exporter_digest() -> str:
    """Any change to the exporter, in a release or in a checkout, outdates what it has made."""
    package = Path(__file__).parents[1]
    files = [
        *package.glob("*.py"),
        *(file for file in (package / "export").rglob("*") if file.suffix in (".py", ".c", ".h", ".html")),
    ]
    return digest(sys.platform, platform.machine(), [file.read_bytes() for file in sorted(files)])
