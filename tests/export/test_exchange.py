"""What goes to and comes from other people: libraries, FMI 3, other platforms, and what an FMU says about itself."""

import io
import re
import shutil
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import lxml.html
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from lxml import etree
from pytest import approx

import pyfmi_ctl as fc
from pyfmi_ctl._support.compilers import run_compiler, zig_compiler
from pyfmi_ctl._support.host import FMI_HEADERS

PLANT = """model Plant "A <b>tank</b>"
  type Mode = enumeration(slow, fast);
  parameter Mode mode = Mode.fast; parameter String tag = "T<1>"; parameter Integer n = 2;
  parameter Real k(unit="1/s", min=0) = 3 "Rate & more";
  input Real u(start=1, unit="kg/s", displayUnit="kg/min") "Feed";
  input Boolean on(start=true); input Integer gear(start=1);
  output Real x[n](each start=0, each fixed=true); output Mode shown = if x[1] > 0.1 then mode else Mode.slow;
equation
  der(x) = fill(if on then gear*u else 0, n) - k*x;
end Plant;"""


def write_library(folder, gain, version=""):
    package = folder / f"Parts {version}".strip()
    (package / "Blocks").mkdir(parents=True)
    (package / "package.mo").write_text(f'package Parts annotation (version="{version or 1}"); end Parts;')
    (package / "Blocks/package.mo").write_text("within Parts; package Blocks end Blocks;")
    (package / "Blocks/Ramp.mo").write_text(f"within Parts.Blocks; model Ramp output Real y = {gain}*time; end Ramp;")
    return package


def slope(*arguments, **options):
    return fc.simulate(fc.load(*arguments, **options), stop=1)["y"][-1]


def test_libraries_are_found_in_their_order(source_file, tmp_path, monkeypatch):
    file = source_file("model M extends Parts.Blocks.Ramp; end M;")
    with pytest.raises(fc.ExportError, match=r"M\.mo:1: .*Parts"):
        fc.load(file)
    given = write_library(tmp_path / "given", 2)
    monkeypatch.setenv("MODELICAPATH", str(write_library(tmp_path / "path", 3).parent))
    assert slope(file) == 3
    assert [slope(file, libraries=[path]) for path in (given, given.parent, given / "package.mo")] == [2, 2, 2]
    assert slope("Parts.Blocks.Ramp", libraries=given) == 2


def test_the_version_that_a_model_uses_or_else_the_newest(source_file, tmp_path):
    for gain, version in ((9, "1.9.0"), (10, "1.10.0+build.1")):
        write_library(tmp_path, gain, version)
    text = "model M extends Parts.Blocks.Ramp; {} end M;"
    assert slope(source_file(text.format("")), libraries=[tmp_path]) == 10
    assert slope(source_file(text.format('annotation (uses(Parts(version="1.9.0")));')), libraries=[tmp_path]) == 9


def test_libraries_on_the_command_line(cli, tmp_path):
    write_library(tmp_path / "lib", 2)
    assert cli("simulate", "Parts.Blocks.Ramp", "-L", "lib", "--dt", 1).stdout == "time,y\n0.0,0.0\n1.0,2.0\n"
    assert cli("info", "Parts.Blocks.Ramp", "-L", "nowhere").stderr == "Error: The library nowhere does not exist.\n"


def test_an_fmu_carries_its_own_source_but_no_library_and_no_stranger(tmp_path):
    write_library(tmp_path, 2)
    (tmp_path / "Helper.mo").write_text("model Helper extends Parts.Blocks.Ramp; end Helper;")
    (tmp_path / "Secret.mo").write_text("model Secret end Secret;")
    (tmp_path / "M.mo").write_text(text := "model M extends Helper; /* as written */ end M;")
    with zipfile.ZipFile(fc.build(tmp_path / "M.mo", output=tmp_path)) as archive:
        carried = {name for name in archive.namelist() if name.endswith(".mo")}
        assert carried == {"documentation/modelica/M.mo", "documentation/modelica/Helper.mo"}
        assert archive.read("documentation/modelica/M.mo").decode() == text
    with zipfile.ZipFile(fc.build(tmp_path / "M.mo", output=tmp_path, include_source=False)) as archive:
        assert not any(name.endswith(".mo") or b"as written" in archive.read(name) for name in archive.namelist())


def test_the_source_in_a_library_plant_exports_again(tmp_path):
    folder = Path(fmpy.extract(fc.build("DoubleEffectPilot", output=tmp_path), tmp_path / "unpacked"))
    again = fc.load(folder / "documentation/modelica/ProcessPlants", "DoubleEffectPilot")
    assert (
        fc.simulate(again, stop=10).to_pandas().equals(fc.simulate(fc.load("DoubleEffectPilot"), stop=10).to_pandas())
    )


def test_the_documentation_page(source_file, tmp_path):
    with zipfile.ZipFile(fc.build(source_file(PLANT), parameters={"k": 4}, output=tmp_path)) as archive:
        page = lxml.html.parse(io.BytesIO(archive.read("documentation/index.html")))
    rows = {row[0].text: [cell.text for cell in row[1:]] for row in page.xpath("//tr[td]")}
    assert rows["k"] == ["Real", "1/s", "4", "0", None, "Rate & more"]
    assert (rows["u"][:3], rows["mode"][2], rows["tag"][2], rows["on"][2]) == (
        ["Real", "kg/s", "1"],
        "fast",
        "T<1>",
        "true",
    )
    assert (page.findtext(".//p"), page.xpath("//a/@href")) == ("A <b>tank</b>", ["modelica/Plant.mo"])


@pytest.mark.parametrize("interface", ["CoSimulation", "ModelExchange"])
def test_fmi_3_with_every_type(source_file, tmp_path, interface):
    file = fc.build(source_file(PLANT), output=tmp_path, fmi=3)
    assert validate_fmu(file) == []
    starts = {"gear": 2, "k": 1.0}
    row = fmpy.simulate_fmu(file, fmi_type=interface, start_values=starts, stop_time=1, relative_tolerance=1e-9)[-1]
    assert (row["x[2]"], row["shown"]) == approx((2 * (1 - np.exp(-1)), 2))
    assert fmpy.simulate_fmu(file, fmi_type=interface, start_values={"on": False})["x[1]"][-1] == 0


def test_fmi_3_gives_strings_time_indicators_derivatives_and_states(source_file, tmp_path):
    folder = fmpy.extract(fc.build(source_file(PLANT), output=tmp_path, fmi=3), tmp_path / "unpacked")
    schema = etree.XMLSchema(file=str(Path(fmpy.__file__).parent / "schema/fmi3/fmi3BuildDescription.xsd"))
    schema.assertValid(etree.parse(Path(folder, "sources/buildDescription.xml")))
    description = fmpy.read_model_description(folder)
    named = {variable.name: variable.valueReference for variable in description.modelVariables}
    fmu = fmpy.instantiate_fmu(folder, description, "CoSimulation")
    assert (fmu.getString([named["tag"]]), fmu.getFloat64([named["k"]])) == (["T<1>"], [3])
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    saved = fmu.serializeFMUState(fmu.getFMUState())
    fmu.doStep(0, 0.01)
    time, x, indicator = fmu.getFloat64([named["time"], named["x[1]"], named["eventIndicator1"]])
    assert (time, indicator) == approx((0.01, 0.1 - x))
    assert fmu.getDirectionalDerivative([named["der(x[1])"]], [named["x[1]"], named["u"]], [1, 10]) == [7]
    fmu.setFMUState(fmu.deserializeFMUState(saved))
    fmu.doStep(0, 0.01)
    assert fmu.getFloat64([named["x[1]"]]) == [x]
    fmu.freeInstance()


def test_a_library_plant_gives_the_same_numbers_in_both_versions(tmp_path):
    files = [fc.build("GrapeJuiceLumped", output=tmp_path / f"{fmi}.fmu", fmi=fmi) for fmi in (2, 3)]
    assert validate_fmu(files[1]) == []
    table = np.array([(0, 0.55), (10, 0.55), (10, 0.56)], dtype=[("time", float), ("steamFlow", float)])
    rows = [fmpy.simulate_fmu(file, input=table, stop_time=600, output_interval=10) for file in files]
    assert list(rows[0]["productConcentration"]) == list(rows[1]["productConcentration"])


@pytest.mark.skipif(not shutil.which("cmake"), reason="fmpy compile needs CMake")
@pytest.mark.parametrize("fmi", [2, 3])
def test_fmpy_compile_rebuilds_the_binary(source_file, tmp_path, fmi):
    folder = Path(fmpy.extract(fc.build(source_file(PLANT), output=tmp_path, fmi=fmi), tmp_path / "unpacked"))
    shutil.rmtree(folder / "binaries")
    file = Path(shutil.make_archive(tmp_path / "bare", "zip", folder)).rename(tmp_path / "bare.fmu")
    command = [sys.executable, "-m", "fmpy.cli", "compile", file, "--all-warnings", "--warning-as-error"]
    subprocess.run(command, check=True, capture_output=True)
    assert fmpy.simulate_fmu(file, stop_time=1)["x[1]"][-1] == approx((1 - np.exp(-3)) / 3, rel=1e-5)


def test_a_binary_for_old_linux_systems(source_file, tmp_path):
    file = fc.build(source_file(PLANT), output=tmp_path, platforms=["linux64"])
    linux = zipfile.ZipFile(file).read("binaries/linux64/Plant.so")
    assert max(int(minor) for minor in re.findall(rb"GLIBC_2\.(\d+)", linux)) <= 17
    assert fc.simulate(fc.load(file), stop=1)["x[1]"][-1] == approx((1 - np.exp(-3)) / 3, rel=1e-5)


@pytest.mark.parametrize(("target", "start"), [("x86_64-windows-gnu", b"\x64\x86"), ("aarch64-macos", b"\xcf\xfa")])
def test_the_sources_compile_for_other_platforms(source_file, tmp_path, target, start):
    """Linking is what is slow, since zig first builds its libraries."""
    zipfile.ZipFile(file := fc.build(source_file(PLANT), output=tmp_path)).extractall(tmp_path)
    command = [*zig_compiler(), "-target", target, "-O0", f"-I{FMI_HEADERS}", "-o", str(tmp_path / "a.o"), "-c"]
    for name in fmpy.read_model_description(file).buildConfigurations[0].sourceFileSets[0].sourceFiles:
        run_compiler([*command, str(tmp_path / "sources" / name)])
        assert (tmp_path / "a.o").read_bytes().startswith(start)


@pytest.mark.slow
def test_binaries_for_all_platforms(source_file, tmp_path):
    file = fc.build(source_file(PLANT), output=tmp_path, platforms=["all"])
    assert validate_fmu(file) == []
    with zipfile.ZipFile(file) as archive:
        linux, windows, mac = map(
            archive.read, ("binaries/linux64/Plant.so", "binaries/win64/Plant.dll", "binaries/darwin64/Plant.dylib")
        )
    assert (linux[:4], windows[:2], mac[:8]) == (b"\x7fELF", b"MZ", b"\xca\xfe\xba\xbe\0\0\0\2")
    for entry, processor in ((8, 0x01000007), (28, 0x0100000C)):
        listed, _, offset = struct.unpack_from(">3I", mac, entry)
        assert struct.unpack_from("<2I", mac, offset) == (0xFEEDFACF, listed) == (0xFEEDFACF, processor)
    assert all(
        b"fmi2DoStep" in binary and str(Path.home()).encode() + b"/" not in binary for binary in (linux, windows, mac)
    )
    assert all(re.match(rb"api-ms-win-crt|KERNEL32|Plant", name) for name in re.findall(rb"[\w-]+(?=\.dll)", windows))


def test_build_all_fills_a_folder(cli, tmp_path):
    done = cli("build", "--all")
    assert done.stdout.split() == [
        f"fmus/{name}.fmu" for name in re.findall(r"^  ([A-Z]\w+)", cli("list").stdout, re.M)
    ]
    assert len(list(tmp_path.glob("fmus/*.fmu"))) >= 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["DoubleEffectPilot", "--fmi", "4"], "must be 2 or 3"),
        (["DoubleEffectPilot", "--platform", "win"], "Did you mean win64"),
        (["DoubleEffectPilot", "--compiler", "openmodellica"], "Did you mean openmodelica"),
        (["DoubleEffectPilot", "--all"], "without SOURCE"),
        (["--all", "-o", "one.fmu"], "must be a folder"),
        ([], "Name a SOURCE"),
    ],
)
def test_bad_options(cli, arguments, message):
    done = cli("build", *arguments)
    assert done.returncode == 1
    assert re.fullmatch(f"Error: .*{message}.*\n", done.stderr)
