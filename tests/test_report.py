"""Scores against closed forms, and what a report's files hold."""

import csv
import json
import math

import lxml.html
import numpy as np
import pytest
from pytest import approx

import pyfmi_ctl as fc


@pytest.fixture(scope="module")
def second_order(modelica):
    """Proportional control of 1/(s(s+1)) with gain 1: damping 1/2 and natural frequency 1."""
    plant = modelica("""model M input Real u(start=0, unit="kg/s", displayUnit="kg/min", min=-2, max=2);
      output Real y(unit="K", displayUnit="degC"); Real v; equation der(v) = u - v; der(y) = v; end M;""")
    return fc.simulate(plant, fc.PID("y", "u", gain=1, setpoint=fc.Step(at=5)), stop=45, dt=0.001)


def test_scores(second_order):
    t = np.linspace(0, 40, 400_001)
    error = np.exp(-t / 2) * (np.cos(math.sqrt(0.75) * t) + np.sin(math.sqrt(0.75) * t) / math.sqrt(3))
    performance = fc.score(second_order)
    overshoot = math.exp(-math.pi / math.sqrt(3))
    assert performance.overshoot == approx(100 * overshoot, rel=3e-3)
    assert performance.iae == approx(np.trapezoid(np.abs(error), t), rel=2e-3)
    assert performance.settling_time == approx(t[np.abs(error) > 0.02][-1], abs=0.02)
    assert performance.input_movement == approx(2 / (1 - overshoot), rel=2e-3)
    assert performance.final_error == approx(0, abs=1e-7)
    assert math.isnan(fc.score(second_order, until=8).settling_time)


def figures(page):
    return [json.loads(script.text) for script in page.xpath("//script[@type='application/json']")]


def test_trends_are_in_display_units_with_set_point_and_limits(second_order, tmp_path):
    report = fc.Report("Title")
    report.add("run", second_order)
    page = lxml.html.parse(report.write(tmp_path))
    (figure,) = figures(page)
    lines = {}
    for trace in figure["data"]:
        lines.setdefault(trace["name"], []).extend(trace["y"])
    assert set(lines["set point"]) == {-273.15, -272.15}
    assert set(lines["limit"]) == {-120, 120}
    assert max(lines["manipulated"]) == 60
    assert len(lines["output"]) < len(second_order) / 2
    assert max(lines["output"]) == approx(second_order["y"].max() - 273.15, abs=1e-6)
    assert not page.xpath("//script[@src] | //img | //link[@href != 'data:,']")


def test_text_stays_text(modelica, tmp_path):
    name = "'</script><b>x,\"</b>'"
    result = fc.simulate(modelica(f"model M output Real {name} = time; end M;"), stop=1, dt=1)
    report = fc.Report("<i>Title</i>", "a & b")
    for run in ("=cmd()", "../summary", "=CMD()"):
        report.add(run, result, notes={"@note": "<u>-1</u>", "number": -1.5})
    page = lxml.html.parse(report.write(tmp_path / "out"))
    assert not page.xpath("//i | //b | //u")
    assert page.findtext(".//h1") == "<i>Title</i>"
    assert "&lt;/script&gt;" in figures(page)[0]["layout"]["annotations"][0]["text"]
    files = {file.name for file in tmp_path.rglob("*.*")}
    assert files == {"report.html", "summary.csv", "cmd.csv", "summary_2.csv", "CMD_2.csv"}
    summary, rows = (
        list(csv.reader((tmp_path / "out" / file).read_text().splitlines())) for file in ("summary.csv", "cmd.csv")
    )
    assert (summary[0][-2], summary[1][1], summary[1][-1]) == ("'@note", "'=cmd()", "-1.5")
    assert rows == [["time", name], ["0.0", "0.0"], ["1.0", "1.0"]]
