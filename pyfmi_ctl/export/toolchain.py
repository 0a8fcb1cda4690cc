"""Making a model's shared library."""

from __future__ import annotations

import os
import re
import shutil
import sys
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from pathlib import Path

from pyfmi_ctl._support import host
from pyfmi_ctl._support.cache import cached, digest
from pyfmi_ctl._support.compilers import compiler_threads, compiler_version, find_compiler, is_zig, run_compiler
from pyfmi_ctl.core.errors import ExportError

RUNTIME = Path(__file__).parent / "runtime"

# Without contraction into fused multiply-adds, results do not depend on the processor.
_FLAGS = ["-std=c99", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=off"]


# For C that is not ours, which may use POSIX, and whose style is not our concern.
_FOREIGN_FLAGS = ["-std=gnu99", "-O1", "-w"]
# The other files are generated, and would take twice as long with -O2 and run no faster. model.c has only tables.
# What is generated gets -O1. At -O2 the runtime is a tenth faster, but the first export waits twice as long for it.
_LEVELS = {"runtime.c": "-O1", "machine.c": "-O2", "numbers.c": "-O2", "model.c": "-O0"}
# These stay the same when a model's equations change, and most are the same in every model.
_WORTH_KEEPING = re.compile(r"(Modelica\w+|machine|numbers|lapack|functions|derivatives)\.c")
_BODIES, _USE_BODIES = "bodies.inc", ("functions.c", "derivatives.c")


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
    flags, with_zig, folder = _flags(compiler, fmi, library.suffix), is_zig(compiler), sources[0].parent
    key = _key(compiler, flags)

    def object_of(source: Path) -> Path:
        if source.parent != folder:
            return _runtime_object(compiler, flags, key)
        compile_to = partial(_compile, compiler, flags, source, is_foreign=source.name in foreign)
        if not _WORTH_KEEPING.fullmatch(source.name):
            return compile_to(library.with_name(f"{source.stem}.o"))
        content = [file.read_bytes() for file in (*_parts(source), *sorted(folder.glob("*.h")))]
        return cached("runtime", digest(key, content), f"{source.stem}.o", compile_to)

    with compiler_threads(os.cpu_count()) as pool:
        # So that no core waits at the end.
        largest_first = sorted(sources, key=lambda source: -sum(file.stat().st_size for file in _parts(source)))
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


def prepare_runtime(fmi: int) -> None:
    """Put the runtime for this machine into the cache, so that the first export need not wait for it at its end."""
    flags = _flags(compiler := find_compiler(), fmi, host.LIBRARY_EXTENSION)
    _runtime_object(compiler, flags, _key(compiler, flags))


def _parts(source: Path) -> list[Path]:
    return [source, source.with_name(_BODIES)] if source.name in _USE_BODIES else [source]


def _flags(compiler: Sequence[str], fmi: int, extension: str) -> list[str]:
    # zig would add debugging information, with the paths of this machine in it.
    return [*_FLAGS, f"-DFMI_VERSION={fmi}", *["-fPIC"] * (extension != ".dll"), *["-g0"] * is_zig(compiler)]


def _key(compiler: Sequence[str], flags: Sequence[str]) -> str:
    runtime = [file.read_bytes() for file in sorted(RUNTIME.glob("*.[ch]"))]
    return digest(compiler, compiler_version(compiler), flags, host.PLATFORM_TUPLE, runtime)


def _runtime_object(compiler: Sequence[str], flags: Sequence[str], key: str) -> Path:
    return cached("runtime", key, "runtime.o", partial(_compile_runtime, compiler, flags))


def _compile_runtime(compiler: Sequence[str], flags: Sequence[str], target: Path) -> None:
    """It is one file that takes seconds. GCC's link-time optimiser can share that work out, with the help of make."""
    source, cores = RUNTIME / "runtime.c", os.cpu_count() or 1
    is_usual_gcc = not (os.environ.get("CC") or is_zig(compiler) or "clang" in compiler_version(compiler))
    if is_usual_gcc and sys.platform == "linux" and cores > 1 and shutil.which("make"):
        parsed = target.with_name("parsed.o")
        try:
            _compile(compiler, [*flags, "-flto", "-frandom-seed=0"], source, parsed)
            in_parts = [f"-flto={cores}", "-r", "-nostdlib", "-flinker-output=nolto-rel", _LEVELS[source.name]]
            run_compiler([*compiler, *flags, *in_parts, str(parsed), "-o", str(target)])
            return
        except ExportError:
            pass  # not every installation has the optimiser, and any other fault will show again
        finally:
            parsed.unlink(missing_ok=True)
    _compile(compiler, flags, source, target)


def _compile(
    compiler: Sequence[str], flags: Sequence[str], source: Path, target: Path, is_foreign: bool = False
) -> Path:
    own = _FOREIGN_FLAGS if is_foreign else [_LEVELS.get(source.name, "-O1")]
    included = (f"-I{path}" for path in (RUNTIME, host.FMI_HEADERS, source.parent))
    run_compiler([*compiler, *flags, *own, *included, "-c", str(source), "-o", str(target)])
    return target


def _linking(libraries: Sequence[Path | str]) -> Iterator[str]:
    """A shared library travels beside the FMU's own."""
    for one in libraries:
        if isinstance(one, str):
            yield f"-l{one}"
        elif one.suffix == ".so":
            yield from (f"-L{one.parent}", f"-l:{one.name}", "-Wl,-rpath,$ORIGIN")
        else:
            yield from [str(one), *["-Wl,-rpath,@loader_path"] * (one.suffix == ".dylib")]
