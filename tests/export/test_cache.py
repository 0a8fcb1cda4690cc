"""The cache: by content, shared between processes, and whole after a kill."""

import os
import signal
import subprocess
import sys
import time

import pytest

import pyfmi_ctl as fc

MODEL = "model M output Real y = 42 + time; end M;"
LOAD = "import sys, pyfmi_ctl as fc; print(fc.simulate(fc.load(sys.argv[1]), stop=0)['y'][0])"


@pytest.fixture
def loader(source_file, tmp_path):
    """Starts loads in other processes, with a compiler that logs its calls and waits while `pause` exists."""
    compiler = tmp_path / "compiler"
    compiler.write_text(
        f'#!/bin/sh\necho "$@" >> "{tmp_path}/calls"\n'
        f'while [ -e "{tmp_path}/pause" ]; do sleep 0.05; done\nexec cc "$@"\n'
    )
    compiler.chmod(0o755)
    environment = os.environ | {"PYFMI_CTL_CACHE": str(tmp_path / "cache"), "CC": str(compiler)}
    command = [sys.executable, "-c", LOAD, source_file(MODEL)]
    return lambda: subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True, start_new_session=True)


def test_processes_at_once_export_once(loader, tmp_path):
    processes = [loader() for _ in range(3)]
    assert [process.communicate()[0] for process in processes] == ["42.0\n"] * 3
    assert (tmp_path / "calls").read_text().count("-shared") == 1


def test_a_kill_in_mid_build_leaves_nothing_behind(loader, tmp_path):
    (tmp_path / "pause").touch()
    with loader() as victim:
        while not (tmp_path / "calls").exists():
            assert victim.poll() is None
            time.sleep(0.02)
        os.killpg(victim.pid, signal.SIGKILL)
    assert list(tmp_path.glob("cache/fmus/*.partial"))
    (tmp_path / "pause").unlink()
    assert loader().communicate()[0] == "42.0\n"
    assert not list(tmp_path.glob("cache/*/*.partial"))


def test_the_key_is_the_content_and_not_the_path_or_the_date(source_file):
    first, second = source_file(MODEL), source_file(MODEL)
    assert fc.load(first)._archive is fc.load(second)._archive
    dates = second.stat()
    second.write_text(MODEL.replace("42", "43"))
    os.utime(second, ns=(dates.st_atime_ns, dates.st_mtime_ns))
    assert fc.simulate(fc.load(second), stop=0)["y"][0] == 43


def test_a_warm_load_imports_nothing_slow():
    fc.load("ThreeEffectTrain", parameters={"cells": 5, "condenser.UA": 7e4})
    script = """import sys, pyfmi_ctl as fc
fc.simulate(fc.load("ThreeEffectTrain", parameters={"cells": 5, "condenser.UA": 9e4}), stop=10)
slow = {"pyfmi_ctl.modelica.flattening", "casadi", "pandas", "scipy", "control", "plotly", "rich"}
print(sorted(slow & set(sys.modules)))"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[]\n"


def test_a_cache_that_cannot_be_written(monkeypatch, modelica, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PYFMI_CTL_CACHE", str(tmp_path / "file"))
    with pytest.raises(fc.UsageError, match="Set PYFMI_CTL_CACHE to another folder"):
        modelica(MODEL)
