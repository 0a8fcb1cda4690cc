"""Any controller as an FMU that runs it in a child Python."""

import json
import os
import subprocess
import sys
import threading
import venv
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import psutil
import pytest
from fmpy.validation import validate_fmu
from pytest import approx

import pyfmi_ctl as fc
from pyfmi_ctl._support.compilers import find_compiler, zig_compiler
from pyfmi_ctl._support.host import FMI_HEADERS

on_posix = pytest.mark.skipif(os.name != "posix", reason="the host in C uses dlopen")
SCRIPT = '''
import sys, time
import pyfmi_ctl as fc

class Mine(fc.Controller):
    """A PI controller that fails at t = 30 s, and hangs if the measurement is 99."""
    measures, manipulates, records = ("y",), ("u",), ("y.setpoint", "calls")

    def start(self, plant, dt):
        self.share, self.integral, self.times = dt / plant.parameters["tau"].start, 0.0, []

    def step(self, t, y):
        import helper
        print("a sample")
        self.times.append(t)
        if y[0] == 99:
            time.sleep(600)
        if t >= 30:
            raise ValueError("100%s of #1 is too much")
        self.integral += self.share * (1 - y[0])
        return (helper.GAIN * (1 - y[0] + self.integral),)

    def record(self):
        return 1.0, len(self.times)

plant, mine = fc.load(sys.argv[1]), Mine()
fc.build_controller(mine, plant, 1, name="Mine")
assert not vars(mine)
'''
COSIM = """
import json, sys
from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimObserver import CosimObserver
from libcosimpy.CosimSlave import CosimLocalSlave
plant, controller, y, u = json.loads(sys.argv[1])
execution = CosimExecution.from_step_size(step_size=1e7)
a, b = (execution.add_local_slave(CosimLocalSlave(f, f"s{i}")) for i, f in enumerate([plant, controller]))
assert execution.connect_real_variables(a, y, b, 0) == execution.connect_real_variables(b, 1, a, u) == 0
execution.add_observer(observer := CosimObserver.create_last_value())
rows = []
for _ in range(20):
    assert execution.step(100)
    rows.append([observer.last_real_values(b, [k])[0] for k in (0, 1)])
print("rows", json.dumps(rows))
"""


def moves_for(measurements):
    errors = 1 - np.asarray(measurements)
    return 0.4 * (errors + np.cumsum(errors) / 5)


def loop_in_closed_form(count):
    """Return the measurements and the moves."""
    ys = [0.0]
    for _ in range(count - 1):
        u = moves_for(ys)[-1]
        ys.append(2 * u + (ys[-1] - 2 * u) * np.exp(-0.2))
    return np.array(ys), moves_for(ys)


def launchers():
    children = psutil.Process().children(recursive=True)
    return [one for one in children if one.status() == "zombie" or "launcher.py" in "".join(one.cmdline())]


@pytest.fixture(scope="module")
def exported(source_file, tmp_path_factory):
    """The FMU of a script's class, whose script and module are gone, with the plant's FMU and what the export said."""
    folder = tmp_path_factory.mktemp("script")
    text = """model Lag parameter Real tau = 5; input Real u(start=0); output Real y(start=0, fixed=true);
      equation tau*der(y) = 2*u - y; end Lag;"""
    plant = fc.build(source_file(text), output=folder)
    (script := folder / "script.py").write_text(SCRIPT)
    (helper := folder / "helper.py").write_text("import sortedcontainers\nGAIN = 0.4")
    done = subprocess.run([sys.executable, script, plant], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    script.unlink()
    helper.unlink()
    return folder / "Mine.fmu", plant, done.stderr


@pytest.fixture(scope="module")
def c_host(exported, tmp_path_factory):
    folder = tmp_path_factory.mktemp("host") / "a é%20b"
    fmpy.extract(exported[0], folder)
    source, host = Path(__file__).with_name("host.c"), folder / "host"
    subprocess.run([*find_compiler(), f"-I{FMI_HEADERS}", source, "-o", host, "-ldl", "-lm"], check=True)
    guid = fmpy.read_model_description(exported[0]).guid
    command = [host, next(folder.glob("binaries/*/*")), guid, (folder / "resources").as_uri()]
    return lambda steps, **given: subprocess.run(
        [*command, str(steps)], env=os.environ | given, capture_output=True, text=True, timeout=120
    )


def test_it_says_what_it_needs(exported):
    file, _, said = exported
    assert validate_fmu(file) == []
    needs = f"needs Python 3.{sys.version_info.minor} with pyfmi-ctl {fc.__version__}, cloudpickle"
    with zipfile.ZipFile(file) as fmu:
        page, requirements = (
            fmu.read(one).decode() for one in ("documentation/index.html", "resources/requirements.txt")
        )
    for text in (said, page, fmpy.read_model_description(file).description):
        assert needs in text
        assert "carries the model of Lag" in text
    assert [line.partition("==")[0] for line in requirements.split()] == [
        "pyfmi-ctl",
        "cloudpickle",
        "sortedcontainers",
    ]


def test_in_a_system_until_it_raises(exported, closed):
    with pytest.raises(fc.SimulationError, match=r"Mine raised ValueError at t = 30 s: 100%s of #1 .*19\)") as e:
        fc.simulate(closed(fc.load(exported[1]), fc.load(exported[0])), stop=40, dt=0.5, tolerance=1e-10)
    run = e.value.result
    assert run["plant.u"][:60:2] == approx(loop_in_closed_form(30)[1], abs=1e-8)
    assert list(run["control.calls"][:60:2]) == list(range(1, 31))
    assert fc.score(run).measure == "plant.y"
    assert not launchers()


def test_in_fmpy_with_a_sample_taken_back_and_a_reset(exported, tmp_path):
    description = fmpy.read_model_description(exported[0])
    fmu, ys = fmpy.instantiate_fmu(fmpy.extract(exported[0], tmp_path), description), [0.1, 0.5, 0.7, 1.2]
    for start in (0, 7.3):
        fmu.setupExperiment(startTime=start)
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        for k, y in enumerate(ys):
            for guess in (5.0, y):
                fmu.setReal([0], [guess])
                assert fmu.getReal([1, 3]) == approx([moves_for([*ys[:k], guess])[-1], k + 1])
            fmu.doStep(start + k, 1)
        fmu.reset()
    fmu.freeInstance()
    assert not launchers()


@on_posix
def test_in_a_c_program(c_host):
    done = c_host(40, PATH="")
    assert list(map(float, done.stdout.split())) == approx(loop_in_closed_form(30)[1], rel=1e-12)
    assert "raised ValueError at t = 30 s" in done.stderr
    assert done.returncode == 2  # the step has failed, and no child is left


@on_posix
def test_a_python_that_does_not_do(c_host, tmp_path):
    venv.create(tmp_path, symlinks=True)
    done = c_host(1, PYFMI_CTL_PYTHON=str(tmp_path / "bin/python"), PYTHONPATH="")
    assert "bin/python lacks pyfmi-ctl, cloudpickle, sortedcontainers. Install" in done.stderr
    assert "/nowhere cannot be started" in c_host(1, PYFMI_CTL_PYTHON="/nowhere").stderr
    assert "true does not start as a Python" in c_host(1, PYFMI_CTL_PYTHON="true").stderr


def test_in_libcosimpy(exported):
    pytest.importorskip("libcosimpy", reason="libcosimpy has no build for this platform")
    named = {v.name: v.valueReference for v in fmpy.read_model_description(exported[1]).modelVariables}
    job = json.dumps([str(exported[1]), str(exported[0]), named["y"], named["u"]])
    done = subprocess.run([sys.executable, "-c", COSIM, job], capture_output=True, text=True, timeout=120)
    moves = np.array(json.loads(done.stdout.partition("rows ")[2].splitlines()[0]))[:, 1]
    # This master hands each move on a step late, which is a hundredth of a sample here.
    assert moves == approx(loop_in_closed_form(20)[1], abs=2e-3)


@pytest.mark.slow
@on_posix
def test_a_killed_host_leaves_no_child_even_if_that_hangs(exported):
    code = "import sys, pyfmi_ctl as fc; fc.simulate(fc.load(sys.argv[1]), stop=5, dt=1, inputs={'y': 99})"
    with subprocess.Popen([sys.executable, "-c", code, exported[0]], stderr=subprocess.PIPE, text=True) as host:
        assert host.stderr.readline() == "a sample\n"
        children = psutil.Process(host.pid).children()
        host.kill()
        assert len(children) == 1
        assert host.stderr.read() == ""  # it ends when the child has closed it too


def test_an_mpc_carries_its_design_and_no_plant(lag, closed, tmp_path):
    mpc = fc.MPC(["y"], ["u"], setpoints={"y": fc.Step(at=5, before=0, after=2)}, limits={"u": (-1, 1.2)})
    with pytest.warns(fc.ModelWarning, match=r"needs Python 3.11 or later with pyfmi-ctl"):
        file = fc.build_controller(mpc, lag, 1, output=tmp_path, fmi=3)
    assert validate_fmu(file) == []
    assert not any("models/" in name for name in zipfile.ZipFile(file).namelist())
    expected, run = fc.simulate(lag, mpc, stop=30, dt=1), fc.simulate(closed(lag, fc.load(file)), stop=30, dt=1)
    assert expected["u"].max() == approx(1.2)
    assert run["plant.u"] == approx(expected["u"], abs=1e-9)
    assert fc.score(run).iae == approx(fc.score(expected).iae)
    assert run.limits == {"plant.u": (-1, 1.2)}


class Thermostat(fc.Controller):
    measures, manipulates = ("stage", "enabled"), ("on", "next")

    def step(self, t, y):
        assert tuple(map(type, y)) == (int, bool)
        return y[1] and y[0] > 1, y[0] + 1


@pytest.mark.slow
@pytest.mark.parametrize("fmi", [2, 3])
def test_integers_booleans_and_all_platforms(modelica, tmp_path, fmi):
    plant = modelica("""model M input Boolean on(start=false); input Integer next(start=0);
      output Integer stage = 2; output Boolean enabled = true; end M;""")
    platforms = ["all"] if zig_compiler() else []
    file = fc.build_controller(Thermostat(), plant, 1, output=tmp_path, fmi=fmi, python=True, platforms=platforms)
    assert validate_fmu(file) == []
    rows = fmpy.simulate_fmu(file, stop_time=2, output_interval=1, start_values={"stage": 4})
    assert (rows["on"][-1], rows["next"][-1]) == (True, 5)


def test_what_cannot_be_pickled_is_refused(tmp_path):
    controller = Thermostat()
    controller.lock = threading.Lock()
    with pytest.raises(fc.UsageError, match=r"Thermostat cannot be put into an FMU.*lock.*start"):
        fc.build_controller(controller, dt=1, output=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_start_that_fails_does_so_at_export(tmp_path):
    class Broken(Thermostat):
        def start(self, plant, dt):
            raise KeyError("gain")

    with pytest.raises(fc.ExportError, match="Broken raised KeyError in start: 'gain'"):
        fc.build_controller(Broken(), dt=1, output=tmp_path)
