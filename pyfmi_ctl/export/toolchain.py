"""Making a model's shared library."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import fmpy

from pyfmi_ctl._support.cache import cached, digest
from pyfmi_ctl._support.compilers import FMI_HEADERS, compiler_version, is_zig, run_compiler

RUNTIME = Path(__file__).parent / "runtime"

# Without contraction into fused multiply-adds, results do not depend on the processor.
_FLAGS = ["-std=c99", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=off"]


# For C that is not ours, which may use POSIX, and whose style is not our concern.
_FOREIGN_FLAGS = ["-std=gnu99", "-O1", "-w"]
_LEVELS = {"runtime.c": "-O2", "machine.c": "-O2"}  # what is generated gains little from more than -O1
_SAME_IN_EVERY_MODEL = re.compile(r"Modelica\w+\.c|machine\.c|lapack\.c")


def compile_library(
    compiler: Sequence[str],
    sources: Sequence[Path],
    library: Path,
    fmi: int,
    foreign: Collection[str] = (),
    libraries: Sequence[Path | str] = (),
    with_runtime: bool = True,
) -> None:
    """Compile a model's C files side by side, and link them with the runtime, which is compiled only once.

    `foreign` names the sources that are not ours. `libraries` are files, or names for the linker to look for.
    """
    flags = [*_FLAGS, f"-DFMI_VERSION={fmi}", *["-fPIC"] * (library.suffix != ".dll")]
    # zig would add debugging information, with the paths of this machine in it.
    with_zig = is_zig(compiler)
    flags += ["-g0"] * with_zig
    folder = sources[0].parent

    def compile_one(source: Path, target: Path) -> Path:
        own = _FOREIGN_FLAGS if source.name in foreign else [_LEVELS.get(source.name, "-O1")]
        included = (f"-I{path}" for path in (RUNTIME, FMI_HEADERS, source.parent))
        run_compiler([*compiler, *flags, *own, *included, "-c", str(source), "-o", str(target)])
        return target

    runtime = [file.read_bytes() for file in sorted(RUNTIME.glob("*.[ch]"))]
    key = digest(compiler, compiler_version(compiler), flags, fmpy.platform_tuple, runtime)

    def object_of(source: Path) -> Path:
        if source.parent == folder and not _SAME_IN_EVERY_MODEL.fullmatch(source.name):
            return compile_one(source, library.with_name(f"{source.stem}.o"))
        content = (
            [file.read_bytes() for file in (source, *sorted(folder.glob("*.h")))] if source.parent == folder else ""
        )
        return cached("runtime", digest(key, content), f"{source.stem}.o", partial(compile_one, source))

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        largest_first = sorted(sources, key=lambda source: -source.stat().st_size)  # so that no core waits at the end
        objects = list(map(str, pool.map(object_of, [*[RUNTIME / "runtime.c"] * with_runtime, *largest_first])))
    link = [*compiler, "-shared", *["-s"] * with_zig, *objects, "-o", str(library), *_linking(libraries), "-lm"]
    # MinGW's own DLLs would be missing on other machines. With -static, a named library could not be a DLL.
    if library.suffix == ".dll" and not with_zig:
        link.append("-static-libgcc" if any(isinstance(one, str) for one in libraries) else "-static")
    # A function that is missing would otherwise show only when the FMU is loaded. A sanitizer leaves its own open.
    if foreign and library.suffix == ".so" and not any("sanitize" in word for word in compiler):
        link.append("-Wl,--no-undefined")
    # zig caches its C library by a path from the working folder, and would build it again in each folder above it.
    run_compiler(link, folder=library.parent if with_zig else None)


def _linking(libraries: Sequence[Path | str]) -> Iterator[str]:
    """A shared library travels beside the FMU's own."""
    for one in libraries:
        if isinstance(one, str):
            yield f"-l{one}"
        elif one.suffix == ".so":
            yield from (f"-L{one.parent}", f"-l:{one.name}", "-Wl,-rpath,$ORIGIN")
        else:
            yield from [str(one), *["-Wl,-rpath,@loader_path"] * (one.suffix == ".dylib")]
