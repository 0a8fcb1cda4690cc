"""FMUs that other tools generate."""

import subprocess
import sys
import zipfile

import casadi
import numpy as np
import pytest
from pytest import approx

import pyfmi_ctl as fc

SLAVE = """
import math
from {package} import Fmi{version}Causality as Causality, Fmi{version}Slave, {real}

class Lag{version}(Fmi{version}Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.u, self.y = 1.0, 0.0
        self.register_variable({real}("u", causality=Causality.input))
        self.register_variable({real}("y", causality=Causality.output))

    def do_step(self, t, h):
        if t >= 3:
            raise ValueError("100% sure")
        self.y = self.u + (self.y - self.u) * math.exp(-h)
        return True
"""


@pytest.mark.parametrize(("package", "version", "real"), [("pythonfmu", 2, "Real"), ("pythonfmu3", 3, "Float64")])
def test_pythonfmu_runs_and_tells_of_its_exception(tmp_path, package, version, real):
    (tmp_path / "lag.py").write_text(SLAVE.format(package=package, version=version, real=real))
    subprocess.run([sys.executable, "-m", package, "build", "-f", "lag.py"], cwd=tmp_path, check=True)
    plant = fc.load(tmp_path / f"Lag{version}.fmu", isolate=True)
    with pytest.raises(fc.SimulationError, match=r"(?s)t = 3 s.*ValueError\('100% sure'\)") as caught:
        fc.simulate(plant, stop=5, dt=1, inputs={"u": 2})
    assert caught.value.result["y"] == approx(2 - 2 * np.exp([0, -1, -2, -3]))


def test_casadi_gives_sources_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = casadi.DaeBuilder("lag")
    x, u, y = model.add("x"), model.add("u", "input"), model.add("y", "output")
    model.eq(model.der(x), u - x)
    model.eq(y, 2 * x)
    with zipfile.ZipFile("lag.fmu", "w") as archive:
        for file, name in model.export_fmu({"no_warning": True}).items():
            archive.write(file, name)
    result = fc.simulate(fc.load("lag.fmu"), stop=2, dt=0.5, inputs={"u": lambda t: 3 * (t >= 1)}, tolerance=1e-9)
    assert result["y"] == approx(6 - 6 * np.exp(np.minimum(1 - result.time, 0)), abs=1e-7)
