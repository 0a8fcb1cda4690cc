"""Compiling the C sources of an FMU that has no binary for this machine."""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import Any

import fmpy
from fmpy.model_description import read_build_description

from pyfmi_ctl._support.archives import read_xml
from pyfmi_ctl._support.cache import cached, digest
from pyfmi_ctl._support.compilers import compiler_key, find_compiler, run_compiler
from pyfmi_ctl._support.host import FMI_HEADERS
from pyfmi_ctl._support.progress import progress
from pyfmi_ctl.core.errors import ExportError, UsageError
from pyfmi_ctl.fmu.archive import Archive

_HEADERS = (".h", ".hpp", ".inc")  # CasADi lists its header among the sources
# Or the C library's `step` or `advance` would be called in place of a model's own function of that name.
_OWN_SYMBOLS_FIRST = ["-Wl,-Bsymbolic"] * (sys.platform == "linux")
_WITHOUT_MINGW_DLLS = ["-static-libgcc"] * (sys.platform == "win32")


def compiled_from_sources(archive: Archive, identifier: str, lack: str) -> Path:
    """Compile the FMU's sources into the cache, and return the library.

    `lack` says in errors which binary is missing.
    """
    sources = archive.folder / "sources"
    sets = _file_sets(archive, identifier)
    if not any(files.sourceFiles for files in sets):
        raise UsageError(f"{lack} Nor does it list C sources to compile. Export it again for this platform.")

    def inside(name: str) -> str:
        path = Path(os.path.normpath(sources / name.replace("\\", "/")))
        if not path.is_relative_to(archive.folder):
            raise UsageError(f"{lack} Its sources cannot be compiled: the path {name!r} leaves the FMU.")
        return str(path)

    def build(library: Path) -> None:
        compiler = find_compiler()
        objects: list[str] = []
        for files in sets:
            flags = ["-O2", *["-fPIC"] * (os.name != "nt"), f"-DFMI{archive.version}_OVERRIDE_FUNCTION_PREFIX"]
            for macro in files.preprocessorDefinitions:
                flags += [f"-D{macro.name}" + (f"={macro.value}" if macro.value else "")] * (not macro.optional)
            flags += [f"-I{folder}" for folder in (*map(inside, files.includeDirectories), sources, FMI_HEADERS)]
            for source in map(inside, files.sourceFiles):
                if source.lower().endswith(_HEADERS):
                    continue
                objects.append(str(library.with_name(f"{len(objects)}.o")))
                run_compiler([*compiler, *flags, "-c", source, "-o", objects[-1]])
        run_compiler(
            [*compiler, "-shared", *_OWN_SYMBOLS_FIRST, *_WITHOUT_MINGW_DLLS, *objects, "-o", str(library), "-lm"]
        )
        for file in objects:
            os.remove(file)

    key = digest(archive.folder.name, identifier, fmpy.platform_tuple, compiler_key())
    try:
        with progress(f"Compiling {identifier}"):
            return cached("compiled", key, f"model{fmpy.sharedLibraryExtension}", build)
    except ExportError as error:
        raise UsageError(f"{lack} Its C sources could not be compiled. {error}") from None


def _file_sets(archive: Archive, identifier: str) -> list[Any]:
    configurations = archive.description.buildConfigurations
    listed = archive.folder / "sources" / "buildDescription.xml"
    if listed.is_file() and not configurations:
        label = f"The build description of {archive.description.modelName}"
        elements = read_xml(listed, label).findall("BuildConfiguration")
        try:
            configurations = read_build_description(archive.folder, validate=False)
        except Exception as error:  # FMPy raises nothing more specific
            raise UsageError(f"{label} cannot be read: {error}.") from error
        platforms = (element.get("platform") or fmpy.platform_tuple for element in elements)
        pairs = zip(configurations, platforms, strict=True)
        configurations = [one for one, platform in pairs if platform.startswith(fmpy.platform_tuple)] or configurations
    # One with another identifier is worth a try: that of the Reference FMU StateSpace has a former name.
    named = [one for one in configurations if one.modelIdentifier == identifier] or configurations
    return list(named[0].sourceFileSets) if named else []
