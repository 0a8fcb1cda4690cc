"""The step loop in C and in Python give the same rows and the same errors, and rows can stream to a file."""

import cProfile
import io
import math
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import pyfmi_ctl as fc
from pyfmi_ctl.master.kernel import SWITCH, load_kernel

MIXED = """model Mixed
  parameter Real end_time = 1e9;
  input Real u(unit="kg/s", start=0), d(start=0);
  input Integer n(start=1);
  output Real y(unit="degC", start=0, fixed=true), direct(unit="kg/min") = 3*u + sin(y);
  output Boolean high = y > 0.5;
equation
  der(y) = n*u + d - y;
  assert(y < 50, "y has run away");
  when time >= end_time then terminate("done"); end when;
end Mixed;"""


@pytest.fixture(scope="module", params=[2, 3])
def file(request, source_file):
    source = source_file(MIXED)
    return fc.build(source, output=source.parent, fmi=request.param)


@pytest.fixture
def both_ways(monkeypatch):
    def outcome(switch, run):
        monkeypatch.setenv(SWITCH, switch)
        assert bool(load_kernel(0)) == (switch == "1")
        try:
            result, ending = run(), None
        except (fc.SimulationError, fc.Interrupted) as error:
            result, ending = error.result, (type(error), str(error), error.time, type(error.__cause__))
        return {name: result[name].tobytes() for name in ("time", *result)}, result.steps, ending

    def compare(run):
        expected = outcome("0", run)
        assert outcome("1", run) == expected
        return expected[2]

    return compare


class Scripted(fc.Controller):
    measures, manipulates, records = ("y", "high"), ("u",), ("note",)

    def __init__(self, move, note=lambda: (1,)):
        self.move, self.record = move, note

    def step(self, t, y):
        return self.move(1 - y[0] / 3 - y[1]) if t >= 2 else (0.1,)


@pytest.mark.parametrize("master", ["gauss-seidel", "jacobi", "iterative"])
def test_a_system_with_everything(file, both_ways, master):
    system = fc.System()
    for name in "abc":
        system.add(name, fc.load(file), sample_time=0.35 if name == "c" else None)
    system.add("pid", fc.PID("y", "u", gain=2, integral_time=3, setpoint=fc.Step(at=1)), plant="a", sample_time=0.25)
    system.add("late", fc.DeadTime(0.3))
    for origin, target in (("a.direct", "b.u"), ("b.y", "late.u"), ("late.y", "a.d"), ("b.direct", "c.u")):
        system.connect(origin, target, factor=0.7, offset=0.01)
    inputs = {"b.d": fc.Noise(std=1, hold=0.1, seed=1), "c.d": fc.Ramp(at=1, duration=9)}
    assert not both_ways(lambda: fc.simulate(system, stop=30.03, dt=0.1, inputs=inputs, master=master))
    assert not both_ways(lambda: fc.simulate(system, stop=5, dt=0.1, inputs={"b.n": fc.Step(at=1), "c.d": math.sin}))


def test_integers_booleans_and_converted_units(file, both_ways):
    plant = fc.load(file, ports={"hot [degF]": "y", "feed [kg/h]": "u"})
    inputs = {"feed": fc.Step(at=1, before=36, after=360), "n": fc.Pulse(at=4, duration=9, base=1, during=-3)}

    def run(stop=20, **changes):
        return fc.simulate(plant, stop=stop, dt=0.5, inputs=inputs | changes)

    assert not both_ways(run)
    assert "needs a whole number" in both_ways(lambda: run(n=fc.Step(at=2, after=0.5)))[1]
    assert "was given 4294967296" in both_ways(lambda: run(n=fc.Step(at=2, after=2**32)))[1]
    (profile := cProfile.Profile(builtins=False)).enable()
    result = run(stop=5000, d=fc.Step(at=100))
    profile.disable()
    assert max(entry.callcount for entry in profile.getstats()) < 1000
    assert (result["hot"][-1], result["high"][-1], result["high"][0]) == (pytest.approx(32 + 1.8 * 1.1), True, False)


@pytest.mark.parametrize(
    "move", [lambda u: (u,), lambda u: [u], lambda u: u, lambda u: np.array([u]), lambda u: (-1,), lambda u: (True,)]
)
def test_what_a_controller_may_return(file, both_ways, move):
    assert not both_ways(lambda: fc.simulate(fc.load(file), Scripted(move, lambda: [math.nan]), stop=9, dt=0.5))


@pytest.mark.parametrize(
    ("controller", "inputs"),
    [
        (Scripted(lambda u: 1 / 0), {}),
        (Scripted(lambda u: (math.nan,)), {}),
        (Scripted(lambda u: (u, u)), {}),
        (Scripted(lambda u: ("1",)), {}),
        (Scripted(lambda u: (1e4,)), {}),
        (Scripted(lambda u: signal.raise_signal(signal.SIGINT)), {}),
        (Scripted(lambda u: (u,), lambda: [][0]), {}),
        (Scripted(lambda u: (u,), lambda: None), {}),
        (None, {"d": fc.Step(at=2, after=1e300) * 1e300}),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_failures(file, both_ways, controller, inputs):
    assert both_ways(lambda: fc.simulate(fc.load(file), controller, stop=9, dt=0.5, inputs=inputs))


@pytest.mark.filterwarnings("ignore:.*ends the run")
def test_an_fmu_that_ends_the_run(file, both_ways):
    plant = fc.load(file, parameters={"end_time": 3.3})
    assert not both_ways(lambda: fc.simulate(plant, stop=9, dt=0.5, inputs={"u": 1}))
    assert fc.simulate(plant, stop=9, dt=0.5).time[-1] == pytest.approx(3.3)


def test_ctrl_c_reaches_a_loop_without_python_in_it(lag, monkeypatch):
    monkeypatch.setenv(SWITCH, "1")
    fc.simulate(lag)
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(fc.Interrupted) as caught:
        fc.simulate(lag, stop=1e8, dt=1)
    assert np.array_equal(caught.value.result.time, np.arange(len(caught.value.result)))


def test_the_kernel_keeps_no_objects(lag, monkeypatch):
    monkeypatch.setenv(SWITCH, "1")
    pid = fc.PID("y", "u", gain=1, setpoint=1)
    fc.simulate(lag, pid, stop=100, dt=1)
    before = sys.getallocatedblocks()
    fc.simulate(lag, pid, stop=100_000, dt=1)
    assert sys.getallocatedblocks() - before < 20_000


def test_a_long_run_needs_no_compiler(file, tmp_path):
    script = f"""import pyfmi_ctl as fc
print(fc.simulate(fc.load({str(file)!r}), stop=1e5, dt=1, inputs={{'u': 2}})['y'][-1])"""
    environment = os.environ | {"PATH": "", "CC": "none", "PYFMI_CTL_CACHE": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert (float(done.stdout), done.stderr) == (pytest.approx(2), "")


@pytest.mark.parametrize("file", [2], indirect=True)
def test_many_short_runs_compile_the_kernel(file, tmp_path):
    script = f"""import pathlib, pyfmi_ctl as fc
plant, kernels = fc.load({str(file)!r}), pathlib.Path({str(tmp_path)!r}, "kernel")
for _ in range(30):
    fc.simulate(plant, stop=5000, dt=1)
    print(int(kernels.exists()), end="")"""
    environment = os.environ | {"PYFMI_CTL_CACHE": str(tmp_path), SWITCH: ""}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert (printed[0], printed[-1]) == ("0", "1")


def test_streamed_rows_are_those_of_the_result(lag, tmp_path):
    settings = {"stop": 30_000, "dt": 1, "inputs": {"u": fc.Pulse(at=9000, duration=5, during=101)}}
    with pytest.warns(fc.ModelWarning, match="u is 101 at t = 9000 s") as warned:
        whole, last = (fc.simulate(lag, output=output, **settings) for output in (None, tmp_path / "run.csv"))
    whole.to_csv(expected := io.StringIO())
    assert (tmp_path / "run.csv").read_text() == expected.getvalue()
    assert (len(warned), last.to_pandas().equals(whole.to_pandas().tail(1))) == (2, True)


def test_a_stream_keeps_the_rows_of_a_failed_run_and_the_file_of_a_refused_one(lag, tmp_path):
    with pytest.raises(fc.SimulationError, match=r"The 5004 rows so far are in .*run\.csv"):
        fc.simulate(lag, stop=9000, dt=1, inputs={"d": fc.Step(at=5000, after=1000)}, output=tmp_path / "run.csv")
    with pytest.raises(fc.SimulationError, match="could not be initialised"):
        fc.simulate(fc.load("GrapeJuiceLumped"), inputs={"feedFlow": 0}, output=tmp_path / "run.csv")
    assert [(file.name, len(file.read_text().splitlines())) for file in tmp_path.iterdir()] == [("run.csv", 5005)]


def test_no_step_passes_the_stop_time(lag):
    class Watching(fc.Jacobi):
        def advance(self, coupling, t, h):
            ends.append(t + h)
            super().advance(coupling, t, h)

    ends = []
    for master in (Watching(), fc.Adaptive(method=Watching())):
        fc.simulate(lag, start=-0.1, stop=0.2, dt=1, master=master)
    assert max(ends) <= 0.2


def test_a_streamed_run_cannot_be_scored_by_its_last_row(lag):
    with pytest.raises(fc.UsageError, match="went into its output"):
        fc.score(fc.simulate(lag, fc.PID("y", "u", gain=1), output=io.StringIO()))


def test_ctrl_c_just_after_a_batch_is_written_does_not_repeat_it(lag):
    class Stream(io.StringIO):
        def write(self, text):
            before = self.tell()
            count = super().write(text)
            if before < 1000 <= self.tell():
                signal.raise_signal(signal.SIGINT)
            return count

    with pytest.raises(fc.Interrupted) as caught:
        fc.simulate(lag, stop=1e6, dt=1, output=(stream := Stream()))
    times = np.loadtxt(stream.getvalue().splitlines(), delimiter=",", skiprows=1, usecols=0)
    assert np.array_equal(times, np.arange(caught.value.result.time[-1] + 1))


def test_ctrl_c_in_a_stream_leaves_each_row_once(lag, tmp_path):
    threading.Timer(0.7, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(fc.Interrupted) as caught:
        fc.simulate(lag, stop=1e9, dt=1, output=tmp_path / "run.csv")
    times = np.loadtxt(tmp_path / "run.csv", delimiter=",", skiprows=1, usecols=0)
    assert np.array_equal(times, np.arange(caught.value.result.time[-1] + 1))
