"""Finding the model that a user means, and the files that it needs."""

import subprocess
import sys

import pytest

import pyfmi_ctl as fc


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder


def value(*arguments):
    return fc.simulate(fc.load(*arguments), stop=0)["y"][0]


@pytest.fixture
def package(tmp_path):
    files = {
        "Site/package.mo": "package Site constant Real base = 10; end Site;",
        "Site/Parts/package.mo": "within Site; package Parts partial model Base output Real y; end Base; end Parts;",
        "Site/One.mo": "within Site; model One extends Parts.Base; equation y = base + 1; end One;",
        "Site/Parts/Two.mo": "within Site.Parts; model Two extends Base; equation y = Site.base + 2; end Two;",
    }
    return write(tmp_path / "my plants", files) / "Site"


def test_packages(package):
    assert value(package, "Site.One") == 11
    assert value(package / "package.mo", "Two") == 12
    assert value(package / "Parts" / "Two.mo") == 12
    assert value(package / "Parts") == 12


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (None, "several models: Site.One, Site.Parts.Two"),
        ("Tow", "no model 'Tow'.*Site.Parts.Two"),
        ("Base", "partial"),
    ],
)
def test_an_unclear_choice_is_refused(package, model, message):
    with pytest.raises(fc.UsageError, match=message):
        fc.load(package, model)


def test_an_edit_in_any_file_that_is_used_exports_again(package):
    user = (
        write(package.parent, {"User.mo": "model User extends Site.One; end User;", "Broken.mo": "model"}) / "User.mo"
    )
    assert value(user) == 11
    write(package, {"package.mo": "package Site constant Real base = 20; end Site;"})
    assert value(user) == 21


def test_modelica_path(package, source_file, monkeypatch):
    package.rename(package.with_name("Site 1.2.0"))
    monkeypatch.setenv("MODELICAPATH", str(package.parent))
    assert value(source_file("model User extends Site.Parts.Two; end User;")) == 12


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows(tmp_path, encoding):
    text = 'model M\r\n  output Real y = 1 "Temperatur in °C, Größe";\r\nend M;\r\n'
    plant = fc.load(write(tmp_path, {"M.mo": text.encode(encoding)}) / "M.mo")
    assert plant.outputs["y"].description == "Temperatur in °C, Größe"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("GrapeJuice", "Did you mean GrapeJuiceLumped"),
        ("missing.mo", "does not exist"),
        ("missing.fmu", "Cannot read missing.fmu"),
        ("notes.txt", "not a Modelica file"),
        ("folder", "no package.mo"),
        ("empty.mo", "defines no model"),
        ("text.fmu", "no FMU"),
        (None, "must be a library plant's name or a path"),
    ],
)
def test_sources_that_are_none(tmp_path, monkeypatch, source, message):
    monkeypatch.chdir(write(tmp_path, {"notes.txt": "", "folder/a.txt": "", "empty.mo": "", "text.fmu": "text"}))
    with pytest.raises(fc.UsageError, match=message):
        fc.load(source)


def test_an_export_imports_none_of_the_slow_libraries_that_it_can_do_without(tmp_path):
    (tmp_path / "M.mo").write_text(f"model M Real x(start=1); equation der(x) = -x; end M; // {tmp_path}")
    script = "import sys, pyfmi_ctl; pyfmi_ctl.build('M.mo'); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "casadi" in (loaded := set(done.stdout.split()))
    assert loaded.isdisjoint(["scipy", "fmpy", "jinja2", "pandas"])
