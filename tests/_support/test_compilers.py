"""The choice of a C compiler, and its part in the cache's keys."""

import importlib.util
import os
import platform
import re
import shutil
import subprocess
import sys

import fmpy
import pytest

import pyfmi_ctl as fc
from pyfmi_ctl._support import host
from pyfmi_ctl._support.compilers import find_compiler, run_compiler, zig_compiler
from pyfmi_ctl.fmu.plant import fmu_of

MODEL = "model M output Real y = 42 + time; end M;"
GCC = shutil.which("gcc")
on_x86_64 = pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="It is about x86-64.")
needs_zig = pytest.mark.skipif(not importlib.util.find_spec("ziglang"), reason="It needs ziglang.")


@pytest.fixture
def on_path(tmp_path, monkeypatch):
    """Puts gcc with further arguments first on the PATH, under the given names."""
    if not GCC or sys.platform == "darwin":
        pytest.skip("It needs gcc.")
    (folder := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    monkeypatch.delenv("CC", raising=False)

    def install(names, arguments):
        for name in names:
            if sys.platform == "win32":
                (folder / f"{name}.bat").write_text(f'@"{GCC}" {arguments} %*\n')
            else:
                (folder / name).write_text(f'#!/bin/sh\nexec "{GCC}" {arguments} "$@"\n')
                (folder / name).chmod(0o755)
        return folder

    return install


@on_x86_64
def test_a_32_bit_compiler_is_passed_over(on_path, modelica):
    on_path(["cc"], "-m32")
    assert find_compiler()[0] == GCC
    assert fc.simulate(modelica(MODEL), stop=0)["y"][0] == 42


@on_x86_64
@needs_zig
def test_zig_wins_over_compilers_that_are_of_no_use(on_path):
    on_path(["cc", "gcc", "clang"], "-m32")
    assert find_compiler() == zig_compiler()


@on_x86_64
def test_a_32_bit_compiler_in_cc_is_refused(on_path, monkeypatch, modelica):
    monkeypatch.setenv("CC", f'"{GCC}" -m32')
    with pytest.raises(fc.ExportError, match=r"(?s)CC names a compiler that is of no use.*not 64-bit"):
        modelica(MODEL)


def test_another_compiler_exports_again_and_none_leaves_the_cache_of_use(on_path, modelica, monkeypatch, tmp_path):
    monkeypatch.setenv("PYFMI_CTL_CACHE", str(tmp_path / "cache"))  # other tests would note their compiler as the last
    usual = fmu_of(modelica(MODEL)).archive
    folder = on_path(["cc"], "")
    compiler = next(folder.iterdir())
    compiler.write_text(
        re.sub(r"(?m)^(?=exec|@)", "@echo newer\n" if sys.platform == "win32" else "echo newer\n", compiler.read_text())
    )
    newer = fmu_of(modelica(MODEL)).archive
    assert newer is not usual
    monkeypatch.setenv("PATH", "")
    monkeypatch.setitem(sys.modules, "ziglang", None)
    assert fmu_of(modelica(MODEL)).archive is newer


@on_x86_64
@pytest.mark.parametrize("chosen", [pytest.param("zig", marks=needs_zig), pytest.param("CC", marks=needs_zig), "gcc"])
def test_code_is_for_the_oldest_processor(chosen, on_path, monkeypatch, tmp_path):
    on_path(["cc"], "-march=haswell")
    if chosen == "CC":
        monkeypatch.setenv("CC", f'"{sys.executable}" -m ziglang cc')
    (tmp_path / "empty.c").touch()
    command = zig_compiler() if chosen == "zig" else find_compiler()
    macros = run_compiler([*command, "-dM", "-E", str(tmp_path / "empty.c")])
    assert set(re.findall(r"__(S?SSE[\d_]+|AVX\w*|FMA|BMI2?)__", macros)) == {"SSE2"}


def test_this_machine_has_the_names_that_fmpy_gives_it():
    assert (fmpy.platform, fmpy.platform_tuple) == (host.PLATFORM, host.PLATFORM_TUPLE)
    assert fmpy.sharedLibraryExtension == host.LIBRARY_EXTENSION
    assert (host.FMI_HEADERS / "fmi2Functions.h").is_file()


@pytest.mark.skipif(not GCC or sys.platform != "linux", reason="It needs gcc and a shell.")
@pytest.mark.parametrize(
    ("slow_on", "sent_to"), [("runtime.c", "$PPID"), ("runtime.c", "0"), ("trial.c", "0")], ids=["us", "all", "trial"]
)
def test_ctrl_c_ends_the_compilers_in_the_background(tmp_path, slow_on, sent_to):
    """A terminal signals the whole group. This compiler would never end, and nor would one that is tried again."""
    (model := tmp_path / "M.mo").write_text(MODEL)
    slow = f'mkdir "{tmp_path}/sent" && kill -INT {sent_to}; exec sleep 600'
    (tmp_path / "cc").write_text(f'#!/bin/sh\ncase "$*" in *{slow_on}*) {slow};; esac\nexec "{GCC}" "$@"\n')
    (tmp_path / "cc").chmod(0o755)
    script = f"""
import signal, threading, pyfmi_ctl as fc
from pyfmi_ctl._support import compilers
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    fc.build({str(model)!r}, output={str(tmp_path)!r})
except KeyboardInterrupt:
    print(threading.active_count(), compilers._failed_trials, compilers.run_compiler(["echo", "works"]))
"""
    changes = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "CC": "", "PYFMI_CTL_CACHE": str(tmp_path / "c")}
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | changes,
        capture_output=True,
        start_new_session=True,
        timeout=120,
    )
    assert done.stdout.split() == [b"1", b"{}", b"works"], done.stderr
