"""An exported controller does what the Python one does."""

import json
import re
import subprocess
import sys

import control
import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from pytest import approx

import pyfmi_ctl as fc

COSIM = """
import json, sys
from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimObserver import CosimObserver
from libcosimpy.CosimSlave import CosimLocalSlave
files, links, watched, step, steps, samples = json.loads(sys.argv[1])
execution = CosimExecution.from_step_size(step_size=step * 1e9)
slaves = [execution.add_local_slave(CosimLocalSlave(fmu_path=f, instance_name=f"s{i}")) for i, f in enumerate(files)]
for source, output, target, input in links:
    assert execution.connect_real_variables(slaves[source], output, slaves[target], input) == 0
observer = CosimObserver.create_last_value()
execution.add_observer(observer)
rows = []
for _ in range(samples):
    assert execution.step(steps)
    rows.append(observer.last_real_values(slaves[0], [watched])[0])
print("rows", json.dumps(rows))
"""
PRODUCT, STEAM = "productConcentration", "steamFlow"


@pytest.fixture(scope="module")
def pilot():
    return fc.load("DoubleEffectPilot")


def lqg(plant):
    """With integral action, for two measurements and two inputs."""
    system = fc.linearize(plant, inputs=[STEAM, "feedTemperature"], outputs=[PRODUCT, "firstEffectTemperature"])
    sizes_y, sizes_u = np.diag([1e-3, 1.0]), np.diag([1e-3, 10.0])
    model = control.c2d(control.ss(np.linalg.inv(sizes_y) * system * sizes_u), 10)
    n = model.nstates
    # Both inputs heat the same state, so without a leak the design would have a mode that no output shows.
    a = np.block([[model.A, model.B], [np.zeros((2, n)), 0.9999 * np.eye(2)]])
    b, c = np.vstack([np.zeros((n, 2)), np.eye(2)]), np.hstack([model.C, np.zeros((2, 2))])
    k, observer = control.dlqr(a, b, c.T @ c, 100 * np.eye(2))[0], control.dlqr(a.T, c.T, b @ b.T, 100 * np.eye(2))[0].T
    change = control.ss(a - b @ k - observer @ c, observer @ np.linalg.inv(sizes_y), sizes_u @ k, 0, 10)
    return control.ss(np.eye(2), np.eye(2), np.eye(2), 0, 10) * change


CONTROLLERS = {
    "self-tuned": lambda plant: fc.PID(PRODUCT, STEAM, setpoint=1.02, relative=True),
    "limited PID": lambda plant: fc.PID(
        PRODUCT, STEAM, setpoint=0.1, gain=0.5, integral_time=900, derivative_time=40, limits=(0.01, 0.0152)
    ),
    "LQG": lambda plant: fc.LinearController(
        lqg(plant),
        [PRODUCT, "firstEffectTemperature"],
        [STEAM, "feedTemperature"],
        setpoints={PRODUCT: 0.098},
        limits={STEAM: (0.01, 0.0148)},
    ),
    "gain": lambda plant: fc.LinearController(control.ss([], [], [], 0.3), PRODUCT, STEAM, setpoints={PRODUCT: 0.1}),
}


@pytest.fixture(scope="module", params=CONTROLLERS)
def exported(request, pilot, tmp_path_factory):
    controller = CONTROLLERS[request.param](pilot)
    file = fc.build_controller(controller, pilot, 10, output=tmp_path_factory.mktemp("controller"))
    result = fc.simulate(pilot, controller, stop=3000, dt=10)
    assert np.ptp(result[PRODUCT]) > 5e-4
    return file, result


def test_it_answers_the_same_measurements_with_the_same_inputs(exported):
    file, result = exported
    assert validate_fmu(file) == []
    measured = result.to_pandas()[list(result.measures)]
    # Halfway between the samples, the outputs that are recorded are those being held.
    replayed = fc.simulate(fc.load(file), stop=3000, dt=5, inputs=measured)
    for name in result.manipulates:
        assert replayed[name][1::2] == approx(result[name][:-1], rel=1e-10)


def test_with_the_plant_in_libcosimpy_it_matches_the_python_loop(exported, tmp_path):
    pytest.importorskip("libcosimpy", reason="libcosimpy has no build for this platform")
    file, result = exported
    files = [fc.build("DoubleEffectPilot", output=tmp_path), file]
    named = [{v.name: v.valueReference for v in fmpy.read_model_description(f).modelVariables} for f in files]
    links = [(0, named[0][name], 1, named[1][name]) for name in result.measures]
    links += [(1, named[1][name], 0, named[0][name]) for name in result.manipulates]
    # This master hands values on a step late, so it takes twenty steps for each sample.
    job = json.dumps([list(map(str, files)), links, named[0][PRODUCT], 0.5, 20, 300])
    done = subprocess.run([sys.executable, "-c", COSIM, job], capture_output=True, text=True)
    rows = json.loads(re.search(r"^rows (.*)", done.stdout, re.MULTILINE)[1])
    assert rows == approx(result[PRODUCT][1:], abs=1e-4 * np.ptp(result[PRODUCT]))


def test_ports_units_and_parameters(modelica, tmp_path):
    plant = modelica(r"""model M model Tank Real h[1](each unit="m", each start=2, each fixed=true) "a \"level\"); \\";
      end Tank; Tank tank; input Real gain(unit="kg/s", start=3, min=0);
      equation der(tank.h[1]) = gain - tank.h[1]; end M;""")
    pid = fc.PID("tank.h[1]", "gain", setpoint=fc.Step(at=5, before=2.5), gain=4)
    with pytest.warns(fc.ModelWarning, match="only the value at time 0.*Give tank_h_1_setpoint"):
        fmu = fc.load(fc.build_controller(pid, plant, 0.5, name="Level", output=tmp_path), parameters={"gain_": 6})
    assert [(v.name, v.unit, v.start) for v in fmu.inputs.values()] == [
        ("tank_h_1", "m", 2),
        ("tank_h_1_setpoint", "m", 2.5),
    ]
    assert fmu.inputs["tank_h_1"].description == 'a "level"); \\'
    assert (fmu.name, fmu.parameters["sampleTime"].start, fmu.parameters["lower[1]"].start) == ("Level", 0.5, 0)
    assert fc.simulate(fmu, start=7.3, stop=8)["gain"][0] == 3 + 6 * 0.5


def test_python_code_is_not_passed_off_as_its_base_class(lag):
    class Doubled(fc.PID):
        def step(self, t, y):
            return (2 * super().step(t, y)[0],)

    with pytest.raises(fc.UsageError, match="without Python: Doubled is Python code"):
        fc.build_controller(Doubled("y", "u", gain=1), lag, 1, python=False)
