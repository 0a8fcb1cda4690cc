"""From a name or a file to a plant or an FMU."""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyfmi_ctl.errors import UsageError
from pyfmi_ctl.export import export_fmu, split_settings
from pyfmi_ctl.export.source import find_source, library_plants
from pyfmi_ctl.files import replacing
from pyfmi_ctl.fmu.archive import open_archive
from pyfmi_ctl.fmu.plant import Plant, with_settings
from pyfmi_ctl.parameters import scalar_settings


def load(
    source: str | os.PathLike[str], model: str | None = None, parameters: Mapping[str, Any] | None = None
) -> Plant:
    """Load a plant. Modelica is exported on first use, and cached by content.

    Parameters
    ----------
    source : str or path
        A library plant's name, a ``.mo`` file, a package folder or an ``.fmu``.
    model : str, optional
        The model to take, where the source has several.
    parameters : mapping, optional
        Values of parameters, and start values of inputs and states. A structural parameter exports again.
    """
    _check_model_name(model)
    settings = scalar_settings(parameters)
    if _is_fmu(source):
        if model is not None:
            raise UsageError(f"{source} is an FMU, which holds one model, so there is no model to choose.")
        file = Path(source).expanduser()
    else:
        found = find_source(source, model)
        modifiers, settings = split_settings(found, settings)
        file = export_fmu(found, modifiers)
    return with_settings(Plant(open_archive(file)), settings)


def build(
    source: str | os.PathLike[str],
    model: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
) -> Path:
    """Export a Modelica model as an FMI 2.0 FMU, and return the file's path.

    Parameters
    ----------
    source, model, parameters
        As for `load`. The values of `parameters` become the FMU's defaults.
    output : str or path, optional
        The ``.fmu`` file, or a folder for it. By default ``fmus`` for a library plant, else the current folder.
    """
    _check_model_name(model)
    if _is_fmu(source):
        raise UsageError(f"{source} is an FMU already. To build one, name a library plant, a .mo file or a package.")
    target = None if output is None else Path(output).expanduser()
    is_file = target is not None and target.suffix.lower() == ".fmu"
    if target is not None and not is_file and not target.is_dir() and (target.suffix or target.exists()):
        raise UsageError(f"The output must be a folder or end in .fmu, which {target} does not.")
    found = find_source(source, model)
    exported = export_fmu(found, *split_settings(found, scalar_settings(parameters)))
    target = target or Path("fmus" if found.file in library_plants().values() else ".")
    target = target if is_file else target / exported.name
    with replacing(target) as scratch:
        shutil.copyfile(exported, scratch)
    return target


def _check_model_name(model: object) -> None:
    if model is not None and not isinstance(model, str):
        hint = f" Did you mean parameters={model!r}?" if isinstance(model, Mapping) else ""
        raise UsageError(f"model must be the name of a model, not {model!r}.{hint}")


def _is_fmu(source: object) -> bool:
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        raise UsageError(f"The source must be a library plant's name or a path, not {source!r}.")
    return os.fspath(source).lower().endswith(".fmu")
