"""The route through OpenModelica. Only the first two tests need it."""

import os
import shutil
import sys

import psutil
import pytest
from pytest import approx

import pyfmi_ctl as fc
from pyfmi_ctl.export.openmodelica.child import commands
from pyfmi_ctl.export.openmodelica.supervisor import explain
from pyfmi_ctl.export.source import find_source, library_plants

needs_omc = pytest.mark.skipif(
    not (shutil.which("omc") or os.environ.get("OPENMODELICAHOME")), reason="OpenModelica's omc is not installed"
)


@needs_omc
@pytest.mark.parametrize(
    ("name", "parameters"), [*((name, {}) for name in library_plants()), ("GrapeJuiceDistributed", {"cells": 5})]
)
def test_openmodelica_agrees_on_the_library(name, parameters):
    products = []
    for compiler in ("builtin", "openmodelica"):
        plant = fc.load(name, parameters=parameters, compiler=compiler)
        nominal = plant.inputs["steamFlow"].start
        steam = fc.Step(at=100, before=nominal, after=1.02 * nominal)
        products.append(fc.simulate(plant, stop=2000, dt=10, inputs={"steamFlow": steam})["productConcentration"])
    assert products[1] == approx(products[0], rel=1e-4)


@needs_omc
def test_an_error_has_its_line(source_file):
    with pytest.raises(fc.ExportError, match=r"M\.mo:2: .*missing"):
        fc.load(source_file("model M\n Real y = missing;\nend M;"), compiler="openmodelica")


def test_without_omc(cli, tmp_path, monkeypatch):
    monkeypatch.delenv("OPENMODELICAHOME", raising=False)
    done = cli("build", "DoubleEffectPilot", "--compiler", "openmodelica", PATH=str(tmp_path))
    assert done.returncode == 1
    assert done.stderr.startswith("Error: OpenModelica was not found. Install version 1.25")
    monkeypatch.setenv("OPENMODELICAHOME", str(tmp_path))
    with pytest.raises(fc.ExportError, match="which has no bin/omc"):
        fc.load("DoubleEffectPilot", compiler="openmodelica")


@pytest.mark.skipif(sys.platform == "win32", reason="the program that hangs is a shell script")
def test_the_time_limit_ends_a_program_that_hangs(tmp_path, monkeypatch):
    omc = tmp_path / "bin/omc"
    omc.parent.mkdir()
    omc.write_text('#!/bin/sh\nsleep 1000 &\necho $$ $! > "$OPENMODELICAHOME/processes"\nwait\n')
    omc.chmod(0o755)
    monkeypatch.setenv("OPENMODELICAHOME", str(tmp_path))
    with pytest.raises(fc.ExportError, match=r"has not exported .*DoubleEffectPilot within 8 s"):
        fc.load("DoubleEffectPilot", compiler="openmodelica", time_limit=8)
    running = {process.pid for process in psutil.process_iter(["status"]) if process.info["status"] != "zombie"}
    assert running.isdisjoint(map(int, (tmp_path / "processes").read_text().split()))


def test_paths_stay_text_in_the_commands():
    sent = commands({"folder": "/a", "files": ['/b"); system("x\\'], "model": "P.M", "identifier": "M"})
    assert sent[:2] == ['cd("/a")', r'loadFile("/b\"); system(\"x\\")']
    assert sent[-1].startswith('buildModelFMU(P.M, version="2.0", fmuType="me_cs", fileNamePrefix="M"')


def test_errors_in_the_form_that_ompython_gives_them():
    complaint = (
        "OMC error occurred for 'sendExpression(expr=loadFile(...), parsed=True):\n"
        "00: [translation:warning:7] [C:/a b/M.mo:false:1:1:1:9] Just a warning\n"
        "01: [translation:error:3] [C:/a b/M.mo:false:12:3:12:20] Variable x not found\nin scope M.\n"
        "02: [scripting:error:9] [:false:0:0:0:0] It failed."
    )
    source = find_source("DoubleEffectPilot")
    assert (
        explain(complaint, source) == f"C:/a b/M.mo:12: Variable x not found\nin scope M.\n{source.place}: It failed."
    )
