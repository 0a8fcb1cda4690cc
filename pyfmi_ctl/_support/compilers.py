"""Finding, testing and running a C compiler."""

from __future__ import annotations

import importlib.util
import os
import platform
import shlex
import shutil
import signal
import struct
import subprocess
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import TYPE_CHECKING

from pyfmi_ctl._support import host
from pyfmi_ctl._support.cache import cache_root, cached, digest
from pyfmi_ctl.core.errors import ExportError

if TYPE_CHECKING:
    from concurrent.futures import Executor

_NO_COMPILER = """\
No C compiler was found, and making a binary needs one. Any of these gives you one:
    pip install ziglang              (every system)
    sudo apt install gcc             (Debian, Ubuntu)
    sudo dnf install gcc             (Fedora, Red Hat)
    xcode-select --install           (macOS)
Or name your compiler in the environment variable CC."""

# An FMU travels. zig would use all that this machine's processor has, and so would some distributions' gcc.
_ZIG_BASELINE, _X86_64_BASELINE = "-mcpu=baseline", "-march=x86-64"
_PROCESSOR = sysconfig.get_platform().partition("-")[2] if sys.platform == "win32" else platform.machine()
_PROCESSOR_MACRO = {"x86_64": "__x86_64__", "amd64": "__x86_64__", "aarch64": "__aarch64__", "arm64": "__aarch64__"}
_SYSTEM_MACRO = {"win32": "_WIN32", "darwin": "__APPLE__", "linux": "__linux__"}
_BITS = 8 * struct.calcsize("P")
_TRIAL = f"""\
#if __SIZEOF_POINTER__ != {_BITS // 8}
#error "its code is not {_BITS}-bit, as this Python is"
#elif !defined({_PROCESSOR_MACRO.get(_PROCESSOR, "__STDC__") if _BITS == 64 else "__STDC__"})
#error "its code is for another processor than this Python's"
#elif !defined({_SYSTEM_MACRO.get(sys.platform, "__STDC__")}) || defined(__CYGWIN__) != {int(sys.platform == "cygwin")}
#error "its code is for another system than this Python's"
#endif
#include <math.h>
double trial(double x) {{ return exp(x); }}
"""
_LAST_USED = "last-compiler.txt"
_failed_trials: dict[str, str] = {}  # for this process alone, since an installation may be mended
_ENDED_BY_CTRL_C = -signal.SIGINT, 0xC000013A  # the second is the status on Windows
_POLL_SECONDS = 0.1
_interrupted: set[Executor] = set()  # while any waits for its threads after Ctrl-C, all compilers are ended


def find_compiler() -> list[str]:
    """The command: CC if it is set, else the first of cc, gcc and clang that passes a trial, else ziglang's."""
    if chosen := os.environ.get("CC", "").strip():
        command = [chosen] if shutil.which(chosen) else _split_command(chosen)
        if not (program := shutil.which(command[0])):
            raise ExportError(f"The environment variable CC names {command[0]}, which does not exist.\n{_NO_COMPILER}")
        command = [os.path.abspath(program), *command[1:]]
        if is_zig(command) and not any(word.startswith(("-mcpu=", "-march=")) for word in command):
            command.append(_ZIG_BASELINE)
        try:
            compiler_version(command)
        except ExportError as error:
            raise ExportError(f"The environment variable CC names a compiler that is of no use here. {error}") from None
        return command
    faults = []
    for program in filter(None, map(shutil.which, ("cc", "gcc", "clang"))):
        command = [os.path.abspath(program), *[_X86_64_BASELINE] * (_PROCESSOR in ("x86_64", "amd64"))]
        try:
            compiler_version(command)
        except ExportError as error:
            faults.append(f"{program} was passed over. {error}")
        else:
            return command
    if zig := zig_compiler():
        return zig
    raise ExportError("\n".join([_NO_COMPILER, *faults[:1]]))


def _split_command(command: str) -> list[str]:
    """Split a command as a shell does. On Windows a backslash is no escape."""
    try:
        return (
            [word.strip('"') for word in shlex.split(command, posix=False)] if os.name == "nt" else shlex.split(command)
        )
    except ValueError as error:
        raise ExportError(f"The environment variable CC cannot be read: {error}.") from None


def zig_compiler() -> list[str]:
    """The command of the ziglang package; empty if that is not installed."""
    return [sys.executable, "-m", "ziglang", "cc", _ZIG_BASELINE] if importlib.util.find_spec("ziglang") else []


def is_zig(command: Sequence[str]) -> bool:
    return "ziglang" in command or Path(command[0]).stem == "zig"


def compiler_version(command: Sequence[str]) -> str:
    """What the compiler calls itself, once it has made a library that suits this Python. The outcome is cached."""
    if "ziglang" in command:
        return _ziglang_version()

    def try_out(version: Path) -> None:
        source, library = version.with_name("trial.c"), version.with_name(f"trial{host.LIBRARY_EXTENSION}")
        source.write_text(_TRIAL, "ascii")
        run_compiler([*command, "-shared", *["-fPIC"] * (os.name != "nt"), str(source), "-o", str(library), "-lm"])
        if not (library.is_file() and library.stat().st_size):
            raise ExportError(f"The C compiler {command[0]} reports success, but writes no library.")
        library.unlink()
        version.write_text(run_compiler([*command, "--version"]).partition("\n")[0], "utf-8")

    # A wrapper such as ccache has the compiler as its argument.
    programs = [os.stat(file) for file in map(shutil.which, command[:2]) if file]
    key = digest(list(command), [(one.st_size, one.st_mtime_ns) for one in programs], _TRIAL)
    if key not in _failed_trials:
        try:
            return cached("compilers", key, "version.txt", try_out).read_text("utf-8")
        except ExportError as error:
            _failed_trials[key] = str(error)
    raise ExportError(_failed_trials[key])


@cache
def _ziglang_version() -> str:
    """ziglang's name and version. It needs no trial, since its wheel is chosen for this Python."""
    from importlib import metadata

    try:
        return f"ziglang {metadata.version('ziglang')}"
    except metadata.PackageNotFoundError:
        return "ziglang"


def compiler_key(cross: bool = False) -> str:
    """Identify the compiler in the cache's keys. Without one, this is the last one's key, so its builds serve."""
    if cross and (zig := zig_compiler()):
        return compiler_version(zig)
    record, last = cache_root() / _LAST_USED, ""
    with suppress(OSError):
        last = record.read_text("ascii", "replace")
    try:
        key = digest(compiler_version(find_compiler()), os.environ.get("CC"))
    except ExportError:
        return "" if os.environ.get("CC") else last
    if key != last and not os.environ.get("CC"):
        with suppress(OSError):
            record.write_text(key, "ascii")
    return key


@contextmanager
def compiler_threads(count: int | None = 1) -> Iterator[Executor]:
    """Yield threads that run compilers, and wait for them. Ctrl-C reaches only the main thread, so pass it on."""
    from concurrent.futures import ThreadPoolExecutor

    pool = ThreadPoolExecutor(count)
    try:
        with pool:
            try:
                yield pool
            except KeyboardInterrupt:
                _interrupted.add(pool)
                raise
    finally:
        _interrupted.discard(pool)


def run_compiler(command: list[str], folder: Path | None = None) -> str:
    """Return the compiler's standard output, or raise an ExportError with its messages."""
    try:
        process = subprocess.Popen(
            command, cwd=folder, stdin=DEVNULL, stdout=PIPE, stderr=PIPE, text=True, errors="replace"
        )
    except OSError as error:
        raise ExportError(f"The C compiler {command[0]} cannot be started: {error.strerror}.") from error
    with process:
        output, messages = _awaited(process)
    if process.returncode != 0:
        shown = "\n".join((output + messages).splitlines()[:20])
        raise ExportError(
            f"The C compiler failed with status {process.returncode}:\n{shlex.join(command)}\n{shown}".strip()
        )
    return output


def _awaited(process: subprocess.Popen[str]) -> tuple[str, str]:
    """Ctrl-C is no fault of the compiler, for which it would be tried again or passed over."""
    try:
        while not _interrupted:
            with suppress(subprocess.TimeoutExpired):
                texts = process.communicate(timeout=_POLL_SECONDS)
                if process.returncode in _ENDED_BY_CTRL_C:
                    break
                return texts
        raise KeyboardInterrupt
    finally:
        process.kill()
