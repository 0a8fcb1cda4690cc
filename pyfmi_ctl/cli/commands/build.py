"""pyfmi-ctl build."""

import gc
from pathlib import Path
from typing import Annotated, Any

import typer

import pyfmi_ctl as fc
from pyfmi_ctl._support.garbage import collection_paused
from pyfmi_ctl.cli import options
from pyfmi_ctl.cli.options import Texts, output_option, repeatable


@collection_paused()
def build(
    source: Annotated[
        str | None,
        typer.Argument(metavar="SOURCE", help="A library plant, a .mo file, a package folder, or one of our FMUs."),
    ] = None,
    model: options.Model = None,
    output: Annotated[
        Path | None, output_option("FILE.fmu", "Default: in fmus/ for a library plant, else here.")
    ] = None,
    settings: options.Settings = None,
    fmi: Annotated[str | None, typer.Option(metavar="2|3", help="Default: 2, or that of an FMU.")] = None,
    platforms: Annotated[
        Texts, repeatable("--platform", "linux64|win64|darwin64|all", "Default: this machine's.")
    ] = None,
    no_source: Annotated[bool, typer.Option("--no-source", help="Leave the Modelica source out of the FMU.")] = False,
    every_plant: Annotated[bool, typer.Option("--all", help="Export every library plant, in place of SOURCE.")] = False,
    libraries: options.Libraries = None,
    compiler: options.Compiler = "builtin",
    time_limit: options.TimeLimit = None,
) -> None:
    """Export a Modelica model as an FMU."""
    from pyfmi_ctl.core.parameters import parse_settings
    from pyfmi_ctl.loading import build_library

    arguments: dict[str, Any] = {"fmi": fmi, "platforms": platforms or (), "include_source": not no_source}
    arguments |= {"libraries": libraries or (), "compiler": compiler, "time_limit": time_limit}
    if source is not None and not every_plant:
        print(fc.build(source, model, parse_settings(settings or ()), output=output, **arguments))
        gc.freeze()  # the process ends now, and need not search the model for garbage
    elif every_plant and not (source or model or settings):
        for file in build_library(output, **arguments):
            print(file, flush=True)
    else:
        raise fc.UsageError("Name a SOURCE to export, or give --all without SOURCE, --model and --set.")
