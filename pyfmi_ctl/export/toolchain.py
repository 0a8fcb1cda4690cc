"""Making a model's shared library."""

from __future__ import annotations

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fmpy

from pyfmi_ctl.cache import cached, digest
from pyfmi_ctl.compilers import FMI_HEADERS, run_compiler

RUNTIME = Path(__file__).parent / "runtime"

# Without contraction into fused multiply-adds, results do not depend on the processor.
_FLAGS = ["-std=c99", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=off"]


def compile_library(compiler: Sequence[str], sources: Sequence[Path], library: Path, fmi: int) -> None:
    """Compile a model's C files side by side, and link them with the runtime, which is compiled only once."""
    flags = [*_FLAGS, f"-DFMI_VERSION={fmi}", *["-fPIC"] * (library.suffix != ".dll")]
    # zig would add debugging information, with the paths of this machine in it.
    is_zig = "ziglang" in compiler
    flags += ["-g0"] * is_zig

    def compile_one(source: Path, target: Path) -> Path:
        # model.c holds only tables, with nothing to optimise.
        level = "-O1" if source.name == "model.c" else "-O2"
        run_compiler(
            [*compiler, *flags, level, f"-I{RUNTIME}", f"-I{FMI_HEADERS}", "-c", str(source), "-o", str(target)]
        )
        return target

    key = digest(compiler, flags, fmpy.platform_tuple, [file.read_bytes() for file in sorted(RUNTIME.glob("*.[ch]"))])
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        jobs = [pool.submit(cached, "runtime", key, "runtime.o", lambda path: compile_one(RUNTIME / "runtime.c", path))]
        jobs += [pool.submit(compile_one, source, library.with_name(f"{source.stem}.o")) for source in sources]
        objects = [str(job.result()) for job in jobs]
    # zig caches its C library by a path from the working folder, and would build it again in each folder above it.
    link = [*compiler, "-shared", *["-s"] * is_zig, *objects, "-o", str(library), "-lm"]
    run_compiler(link, folder=library.parent if is_zig else None)
