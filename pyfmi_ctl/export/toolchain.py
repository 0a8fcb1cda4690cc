"""Finding a C compiler, and making a shared library with it."""

from __future__ import annotations

import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fmpy

from pyfmi_ctl.cache import cached, digest
from pyfmi_ctl.errors import ExportError

RUNTIME = Path(__file__).parent / "runtime"

_FMI_HEADERS = Path(fmpy.__file__).parent / "c-code"
# Without contraction into fused multiply-adds, results do not depend on the processor.
_FLAGS = ["-std=c99", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=off"]
_NO_COMPILER = """\
No C compiler was found, and exporting a Modelica model needs one. Any of these gives you one:
    pip install ziglang              (every system)
    sudo apt install gcc             (Debian, Ubuntu)
    sudo dnf install gcc             (Fedora, Red Hat)
    xcode-select --install           (macOS)
Or name your compiler in the environment variable CC."""


def find_compiler() -> list[str]:
    """The command: CC if it is set, then cc, gcc or clang, then the ziglang package."""
    if chosen := os.environ.get("CC", "").strip():
        command = [chosen] if shutil.which(chosen) else shlex.split(chosen, posix=os.name != "nt")
        if not (program := shutil.which(command[0])):
            raise ExportError(f"The environment variable CC names {command[0]}, which does not exist.\n{_NO_COMPILER}")
        return [os.path.abspath(program), *command[1:]]
    for name in ("cc", "gcc", "clang"):
        if program := shutil.which(name):
            return [os.path.abspath(program)]
    if zig := zig_compiler():
        return zig
    raise ExportError(_NO_COMPILER)


def zig_compiler() -> list[str]:
    """The command of the ziglang package; empty if that is not installed."""
    return [sys.executable, "-m", "ziglang", "cc"] if importlib.util.find_spec("ziglang") else []


def compile_library(compiler: Sequence[str], sources: Sequence[Path], library: Path, fmi: int) -> None:
    """Compile a model's C files side by side, and link them with the runtime, which is compiled only once."""
    flags = [*_FLAGS, f"-DFMI_VERSION={fmi}", *["-fPIC"] * (library.suffix != ".dll")]
    # zig would add debugging information, with the paths of this machine in it.
    is_zig = "ziglang" in compiler
    flags += ["-g0"] * is_zig

    def compile_one(source: Path, target: Path) -> Path:
        # model.c holds only tables, with nothing to optimise.
        level = "-O1" if source.name == "model.c" else "-O2"
        _run([*compiler, *flags, level, f"-I{RUNTIME}", f"-I{_FMI_HEADERS}", "-c", str(source), "-o", str(target)])
        return target

    key = digest(compiler, flags, fmpy.platform_tuple, [file.read_bytes() for file in sorted(RUNTIME.glob("*.[ch]"))])
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        jobs = [pool.submit(cached, "runtime", key, "runtime.o", lambda path: compile_one(RUNTIME / "runtime.c", path))]
        jobs += [pool.submit(compile_one, source, library.with_name(f"{source.stem}.o")) for source in sources]
        objects = [str(job.result()) for job in jobs]
    _run([*compiler, "-shared", *["-s"] * is_zig, *objects, "-o", str(library), "-lm"])


def _run(command: list[str]) -> None:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL)
    except OSError as error:
        raise ExportError(f"The C compiler {command[0]} cannot be started: {error.strerror}.") from error
    if done.returncode != 0:
        output = "\n".join((done.stdout + done.stderr).splitlines()[:20])
        raise ExportError(
            f"The C compiler failed with status {done.returncode}:\n{shlex.join(command)}\n{output}".strip()
        )
