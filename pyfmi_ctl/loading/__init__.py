"""From a name or a file to a plant or an FMU."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyfmi_ctl._support.files import replacing
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.parameter_files import stored_values
from pyfmi_ctl.core.parameters import by_name, scalar_settings
from pyfmi_ctl.core.signals import is_control_system
from pyfmi_ctl.export import equations_file, export
from pyfmi_ctl.export.options import checked_options
from pyfmi_ctl.export.source import find_source, library_plants

if TYPE_CHECKING:
    from control import LTI

    from pyfmi_ctl.fmu.plant import Plant
    from pyfmi_ctl.studies.fitting import Fit


def load(
    source: str | os.PathLike[str] | LTI,
    model: str | None = None,
    parameters: Mapping[str, Any] | Fit | str | os.PathLike[str] | None = None,
    ports: Mapping[str, str] | None = None,
    *,
    interface: str | None = None,
    isolate: bool = False,
    libraries: Sequence[str | os.PathLike[str]] = (),
    compiler: str = "builtin",
    time_limit: float | None = None,
    dead_time: Any = None,
) -> Plant:
    """Load a plant from Modelica source, from an FMU or from a python-control system.

    Modelica is exported on first use, and the FMU is cached by the content of the source.

    Parameters
    ----------
    source : str, path, control.StateSpace or control.TransferFunction
        A library plant's name, a `.mo` file, a package folder, the full name of a class in a library, or an `.fmu`.
        A python-control system gives a plant that starts at rest at 0, and whose ports have the system's labels.
    model : str, optional
        The model to take, where the source has several.
    parameters : mapping, Fit or path, optional
        Values of parameters, and start values of inputs and states. A new value of a structural parameter causes a new
        export. A `Fit`, or the `.json` file of one, gives the fitted values.
    ports : mapping, optional
        New names for the FMU's variables, as in `{"steamFlow [kg/s]": "m_in"}`. With a unit in brackets, values are
        converted to it. The FMU's own name takes a unit too, if the FMU declares none.
    interface : "cs" or "me", optional
        Co-Simulation or Model Exchange. By default Co-Simulation, unless the other serves the run better.
    isolate : bool
        Whether the FMU runs in a child process, so that a crash or a hang becomes an error.
    libraries : sequence of paths, optional
        Modelica libraries, or folders of them, to search before MODELICAPATH.
    compiler : "builtin" or "openmodelica"
        The tool that exports Modelica source.
    time_limit : float, optional
        The seconds that an isolated FMU may take for one call (60 by default), and OpenModelica for an export (600).
    dead_time : float, sequence or mapping, optional
        The dead time of a python-control system in seconds: one for all, a list by input, a matrix by output and
        input, or a mapping whose keys are inputs or (output, input) pairs.

    Returns
    -------
    Plant
        The model with these settings.

    Raises
    ------
    UsageError
        If the source, a name or a value cannot be used.
    ExportError
        If the Modelica model does not become an FMU.

    Examples
    --------
    >>> plant = fc.load("GrapeJuiceLumped", parameters={"feedFlow": 3.0}, ports={"feed [t/h]": "feedFlow"})
    >>> round(plant.inputs["feed"].start, 1)
    10.8
    >>> import control
    >>> fc.load(control.tf([2], [100, 1], inputs="valve", outputs="flow"), dead_time=30)
    <Plant LinearSystem: valve -> flow>
    """
    # Imported here, so that `build` need not wait for FMPy.
    from pyfmi_ctl.fmu.plant import with_settings, with_setup
    from pyfmi_ctl.fmu.renaming import name_and_unit, parsed_ports
    from pyfmi_ctl.fmu.running import opened_plant, with_execution_options

    if is_control_system(source):
        source, ports = _generated(source, dead_time, ports)
    elif dead_time is not None:
        raise UsageError("dead_time is for a python-control system. Give another plant a DeadTime in a System.")
    if time_limit is not None and not isolate and compiler == "builtin":
        raise UsageError("The time limit is for the compiler openmodelica, or for an isolated FMU.")
    options = checked_options(compiler, None if compiler == "builtin" else time_limit)
    _check_model_name(model)
    stored = stored_values(parameters)
    settings = scalar_settings(parameters if stored is None else stored)
    # Stored values are in the FMU's own names and units, whatever the ports.
    new_names = {name_and_unit(name)[0] for name in by_name(ports, "ports") if stored is None}
    by_new_name = {name: settings.pop(name) for name in new_names & settings.keys()}
    if _is_fmu(source):
        _check_no_model(source, model)
        if libraries or compiler != "builtin":
            raise UsageError(f"{source} is an FMU, which is compiled already and needs no libraries or compiler.")
        plant = opened_plant(Path(source).expanduser())
    else:
        found = find_source(source, model, libraries)
        equations = partial(equations_file, found, settings) if compiler == "builtin" else None
        file, settings = export(found, settings, options, as_defaults=False)
        plant = with_setup(opened_plant(file), equations=equations)
    plant = with_settings(plant, settings)
    if ports:
        plant = with_settings(with_setup(plant, ports=parsed_ports(ports, plant)), by_new_name)
    return with_execution_options(plant, interface, isolate, time_limit)


def build(
    source: str | os.PathLike[str],
    model: str | None = None,
    parameters: Mapping[str, Any] | Fit | str | os.PathLike[str] | None = None,
    *,
    output: str | os.PathLike[str] | None = None,
    fmi: int | None = None,
    platforms: Sequence[str] = (),
    include_source: bool = True,
    libraries: Sequence[str | os.PathLike[str]] = (),
    compiler: str = "builtin",
    time_limit: float | None = None,
) -> Path:
    """Export a Modelica model as an FMU file.

    An FMU that pyfmi-ctl has exported with its Modelica source is exported again from that, with new `parameters`.

    Parameters
    ----------
    source : str or path
        A library plant's name, a `.mo` file, a package folder, the full name of a class in a library, or an `.fmu`.
    model : str, optional
        The model to take, where the source has several.
    parameters : mapping, Fit or path, optional
        Values as in `load`. They become the FMU's defaults.
    output : str or path, optional
        The `.fmu` file, or a folder for it. By default `fmus` for a library plant, and else the current folder.
    fmi : 2 or 3, optional
        The FMI version, by default 2. An FMU that is exported again keeps its version and its platforms.
    platforms : sequence of str, optional
        Any of `linux64`, `win64` and `darwin64`, or `all`. By default this machine's. Others need ziglang.
    include_source : bool
        Whether the FMU carries the model's own Modelica files. It never carries those of a library.
    libraries : sequence of paths, optional
        Modelica libraries, or folders of them, to search before MODELICAPATH.
    compiler : "builtin" or "openmodelica"
        The tool that exports the source.
    time_limit : float, optional
        The seconds that OpenModelica may take, by default 600.

    Returns
    -------
    Path
        The FMU's file.

    Raises
    ------
    UsageError
        If the source, a value or the output cannot be used.
    ExportError
        If the Modelica model does not become an FMU.

    Examples
    --------
    >>> file = fc.build("GrapeJuiceLumped", output="evaporator.fmu")
    >>> fc.load(file).name
    'GrapeJuiceLumped'
    """
    options = checked_options(compiler, time_limit, 2 if fmi is None else fmi, platforms, include_source)
    _check_model_name(model)
    stored = stored_values(parameters)
    settings = scalar_settings(parameters if stored is None else stored)
    target, info = checked_output(output), None
    if _is_fmu(source):
        from pyfmi_ctl.fmu.controller_info import controller_info
        from pyfmi_ctl.fmu.running import opened_plant
        from pyfmi_ctl.loading.rebuilding import rebuilt

        _check_no_model(source, model)
        exported = rebuilt(Path(source).expanduser(), settings, options, libraries, keeps_version=fmi is None)
        target, info = target or Path("."), controller_info(opened_plant(Path(source).expanduser()))
    else:
        found = find_source(source, model, libraries)
        exported, _ = export(found, settings, options, as_defaults=True)
        target = target or Path("fmus" if found.file in library_plants().values() else ".")
    target = fmu_file(target, exported.name)
    if _is_fmu(source) and target.exists() and target.samefile(Path(source).expanduser()):
        raise UsageError(f"The copy would replace {source} itself. Name another output, as in -o fitted.fmu.")
    with replacing(target) as scratch:
        shutil.copyfile(exported, scratch)
        if info:
            info.add_to(scratch)
    return target


def checked_output(output: str | os.PathLike[str] | None) -> Path | None:
    target = None if output is None else Path(output).expanduser()
    if target and target.suffix.lower() != ".fmu" and not target.is_dir() and (target.suffix or target.exists()):
        raise UsageError(f"The output must be a folder or end in .fmu, which {target} does not.")
    return target


def fmu_file(output: Path, usual_name: str) -> Path:
    return output if output.suffix.lower() == ".fmu" else output / usual_name


def build_library(folder: str | os.PathLike[str] | None, **options: Any) -> Iterator[Path]:
    """Export every library plant into a folder."""
    if folder is not None and os.fspath(folder).lower().endswith(".fmu"):
        raise UsageError(f"The output for all plants must be a folder, not {folder}.")
    return (build(name, output=folder, **options) for name in library_plants())


def _generated(system: Any, dead_time: Any, ports: Any) -> tuple[Path, dict[str, str]]:
    """Return the source and the ports with which a python-control system is loaded as Modelica."""
    from pyfmi_ctl.loading.linear.plants import system_file, unquoting

    file = system_file(system, dead_time)
    return file, unquoting([*system.input_labels, *system.output_labels], by_name(ports, "ports"))


def _check_model_name(model: object) -> None:
    if model is not None and not isinstance(model, str):
        hint = f" Did you mean parameters={model!r}?" if isinstance(model, Mapping) else ""
        raise UsageError(f"model must be the name of a model, not {model!r}.{hint}")


def _check_no_model(fmu: object, model: str | None) -> None:
    if model is not None:
        raise UsageError(f"{fmu} is an FMU, which holds one model, so there is no model to choose.")


def _is_fmu(source: object) -> bool:
    if not isinstance(source, str | os.PathLike) or not os.fspath(source):
        raise UsageError(f"The source must be a library plant's name or a path, not {source!r}.")
    if is_system_file(source):
        raise UsageError(f"{source} is a system, not one model. Read it with System.from_ssp, or simulate it.")
    return os.fspath(source).lower().endswith(".fmu")


def is_system_file(source: str | os.PathLike[str]) -> bool:
    return os.fspath(source).lower().endswith((".ssp", ".ssd"))
