"""Finding and running a C compiler."""

from __future__ import annotations

import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import fmpy

from pyfmi_ctl.errors import ExportError

FMI_HEADERS = Path(fmpy.__file__).parent / "c-code"

_NO_COMPILER = """\
No C compiler was found, and making a binary needs one. Any of these gives you one:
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


def run_compiler(command: list[str], folder: Path | None = None) -> None:
    try:
        done = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL
        )
    except OSError as error:
        raise ExportError(f"The C compiler {command[0]} cannot be started: {error.strerror}.") from error
    if done.returncode != 0:
        output = "\n".join((done.stdout + done.stderr).splitlines()[:20])
        raise ExportError(
            f"The C compiler failed with status {done.returncode}:\n{shlex.join(command)}\n{output}".strip()
        )
