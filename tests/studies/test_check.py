"""pyfmi-ctl check, on a package whose models each fail at another stage."""

import csv
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import pyfmi_ctl as fc
from pyfmi_ctl.studies.checking import jobs_for

EXPERIMENT = "annotation(experiment(StopTime=2));"
DECAY = "Real x(start=1, fixed=true); equation der(x) = -x;"
MODELS = {
    "Agrees": DECAY,
    "Differs": DECAY,
    "Misspelt": "Real level = 1, y = levle;",
    "NoReference": DECAY,
    "Singular": "Real a, b; equation a = 1; 2*a = time;",
    "Stops": 'Real x = time; equation assert(x < 1, "overflow");',
    "Unbalanced": "Real a, b; equation a = 1;",
    "Warned": "Real x[2](start=1) = {time, 1};",
}
SLOW = (
    f"model Slow Real x[4000000]; equation for i in 1:4000000 loop x[i] = sin(i*time); end for; {EXPERIMENT} end Slow;"
)
QUICK = f"model Quick Real x = time; {EXPERIMENT} end Quick;"


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "P"
    folder.mkdir()
    (folder / "package.mo").write_text("package P model Helper Real x; end Helper; end P;")
    for name, body in MODELS.items():
        (folder / f"{name}.mo").write_text(f"within P;\nmodel {name} {body} {EXPERIMENT} end {name};")
    return folder


def table(file):
    with file.open(newline="", encoding="utf-8") as stream:
        return {row["model"]: row for row in csv.DictReader(stream)}


def stages(row):
    return " ".join(row[stage] or "-" for stage in ("flattens", "balanced", "exports", "runs", "agrees"))


def write_reference(folder, name, rate):
    file = folder / "P" / name / f"{name}.csv"
    file.parent.mkdir(parents=True)
    instants = np.linspace(0, 2, 201)
    columns = np.column_stack([instants, np.exp(-rate * instants), instants])
    np.savetxt(file, columns, delimiter=",", header='"time","x","der(x)"', comments="")
    file.with_name("comparisonSignals.txt").write_text("time\nx\n")


def test_each_model_gets_a_row_with_its_first_cause(cli, package, tmp_path):
    (package / "Broken.mo").write_text("within P;\nmodel Broken Real x end Broken;")
    write_reference(tmp_path / "reference", "Agrees", 1)
    write_reference(tmp_path / "reference", "Differs", 1.02)
    done = cli("check", package, "--reference", "reference", "-o", "rows.csv", "--workers", 2)
    rows = table(tmp_path / "rows.csv")
    assert {name: stages(row) for name, row in rows.items()} == {
        "P.Agrees": "yes yes yes yes yes",
        "P.Differs": "yes yes yes yes no",
        "P.Misspelt": "no - - - -",
        "P.NoReference": "yes yes yes yes -",
        "P.Singular": "yes yes no - -",
        "P.Stops": "yes yes yes no -",
        "P.Unbalanced": "yes no - - -",
        "P.Warned": "yes yes yes yes -",
        str(package / "Broken.mo"): "no - - - -",
    }
    causes = {"Differs": "x is 0.", "Misspelt": "Did you mean level", "Stops": "overflow", "Unbalanced": "1 equations"}
    for name, cause in causes.items():
        assert cause in rows[f"P.{name}"]["cause"]
        assert cause in done.stdout
    assert "each start" in rows["P.Warned"]["warning"]
    assert "no reference" in rows["P.NoReference"]["warning"]
    assert done.returncode == 1
    assert "6 of 9 failed" in done.stderr


def test_one_model_of_a_library_is_named(cli, package):
    done = cli("check", "P.Agrees", "-L", package, "--run")
    assert done.returncode == 0
    assert [line.split()[:5] for line in done.stdout.splitlines() if "P." in line] == [["P.Agrees", *["yes"] * 4]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("model M model Part end Part; end M;", ["M"]),
        ("package P model M end M; partial model Base end Base; end P;", ["P.M"]),
        ("model Part end Part; model M end M;", None),
        (f"model Part end Part; model M {EXPERIMENT} end M;", ["M"]),
        (
            f"package P model Part end Part; model A {EXPERIMENT} end A; model B {EXPERIMENT} end B; end P;",
            ["P.A", "P.B"],
        ),
    ],
)
def test_which_models_of_a_file_are_checked(tmp_path, text, expected):
    (file := tmp_path / "Sent.mo").write_text(text)
    if expected:
        assert [job.model for job in jobs_for(str(file), [])] == expected
    else:
        with pytest.raises(fc.UsageError, match=r"no model with an experiment annotation.*Part, M"):
            jobs_for(str(file), [])


def test_a_file_with_a_syntax_error_gets_its_row(cli, source_file, tmp_path):
    file = source_file("model M\nReal x end M;")
    done = cli("check", file, "-o", "rows.csv")
    assert done.returncode == 1
    assert "M.mo:2: syntax error" in table(tmp_path / "rows.csv")[str(file)]["cause"]


def test_a_model_beyond_the_time_limit_does_not_stop_the_others(cli, source_file, tmp_path):
    file = source_file(f"package P {SLOW} {QUICK} end P;")
    done = cli("check", file, "--no-export", "--time-limit", 6, "--workers", 1, "-o", "rows.csv")
    rows = table(tmp_path / "rows.csv")
    assert "time limit of 6 s" in rows["P.Slow"]["cause"]
    assert (done.returncode, stages(rows["P.Quick"])) == (1, "yes yes - - -")


def test_a_crash_does_not_stop_the_others(source_file, tmp_path):
    file = source_file(f"package P {SLOW} {QUICK} end P;")
    arguments = ["check", file, "--no-export", "--workers", "1", "-o", tmp_path / "rows.csv"]
    with subprocess.Popen([sys.executable, "-m", "pyfmi_ctl", *arguments], stdout=subprocess.DEVNULL) as command:
        busy = []
        while not busy and command.poll() is None:
            time.sleep(0.05)
            busy = [child for child in psutil.Process(command.pid).children() if child.memory_info().rss > 250e6]
        busy[0].kill()
    rows = table(tmp_path / "rows.csv")
    assert (command.returncode, stages(rows["P.Slow"]), stages(rows["P.Quick"])) == (1, "no - - - -", "yes yes - - -")
    assert "time limit" not in rows["P.Slow"]["cause"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--reference", "nowhere"], "is no folder"), (["--run", "--no-export"], "needs the export")],
)
def test_arguments_that_make_no_sense(cli, package, arguments, cause):
    done = cli("check", package, *arguments)
    assert done.returncode
    assert cause in done.stderr
