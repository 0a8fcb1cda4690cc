"""The PID, the blocks and the sensor blocks give the same numbers in the kernel as in Python, bit for bit.

`tests/controller_export/test_function_blocks.py` holds them to their third form, in Modelica.
"""

import cProfile
import math
import pstats
import random
import signal
import threading
import time
import warnings

import pytest

import pyfmi_ctl as fc
from pyfmi_ctl import blocks
from pyfmi_ctl.master.kernel import SWITCH, load_kernel

STOP = 120


@pytest.fixture
def both_ways(monkeypatch):
    """Compare all that a run gives: its rows, its error and its warnings. Return the rows and the error."""

    def outcome(switch, run):
        monkeypatch.setenv(SWITCH, switch)
        assert bool(load_kernel(0)) == (switch == "1")
        with warnings.catch_warnings(record=True, action="always") as warned:
            try:
                result, ending = run(), None
            except fc.SimulationError as error:
                result, ending = error.result, str(error)
        rows = {name: result[name].tobytes() for name in ("time", *result)}
        return result, (rows, ending, [str(one.message) for one in warned])

    def compare(run):
        result, expected = outcome("0", run)
        assert outcome("1", run)[1] == expected
        return result, expected[1]

    return compare


class Scheme:
    """A random control scheme on the rig. It grows backwards from the valves, so that every part acts."""

    def __init__(self, rig, seed):
        self.random, self.system, self.parts, self.outputs = random.Random(seed), fc.System(), {}, []
        self.system.add("rig", rig)
        if self.chance(0.3):
            ranges = self.random.choice([[(0.3, 0), (0.3, 1)], [(0, 0.6), (0.4, 1)], [(0.9, 0.6), (0.4, 0)]])
            split = self.add(blocks.SplitRange(ranges, limits=[(0, 2), (1, 9)]), u=self.demand(3, 0.5))
            has_slaves = self.chance(0.6)
            for output, valve, size in ((f"{split}.y1", "rig.v", 1.0), (f"{split}.y2", "rig.u", 4.0)):
                self.system.connect(self.pid(0, size, output) if has_slaves else output, valve)
        else:
            self.system.connect(self.demand(4, 4.0), "rig.u")
            self.system.connect(self.demand(2, 1.0), "rig.v")

    def chance(self, share):
        return self.random.random() < share

    def add(self, part, **origins):
        self.parts[name := f"p{len(self.parts)}"] = part
        is_timed = isinstance(part, fc.Controller) and self.chance(0.2)
        self.system.add(name, part, sample_time=self.random.choice([0.25, 0.7, 1.5]) if is_timed else None)
        for port, origin in origins.items():
            scaling = {"factor": self.random.choice([0.9, -1.1]), "offset": 0.1} if self.chance(0.15) else {}
            self.system.connect(origin, f"{name}.{port}", convert=False, **({} if port == "mode" else scaling))
        return name

    def signal(self, size):
        at, other = self.random.uniform(0, STOP), size * self.random.uniform(0, 2)
        return self.random.choice([
            size,
            fc.Step(at=at, before=size, after=other),
            fc.Ramp(at=at / 2, duration=at, before=size, after=other),
            size + fc.Noise(std=size / 3, hold=11, seed=self.random.randrange(9)),
            lambda t: size * (1 + math.sin(t / 9)),
        ])  # fmt: skip

    def source(self, signal):
        self.system.add(name := f"s{len(self.outputs)}", signal)
        self.outputs.append(name)
        return f"{name}.y"

    def limits(self, size):
        return self.random.choice([None, (0.6 * size, 1.3 * size), (None, 1.1 * size), (-size, 3 * size)])

    def measurement(self, variable):
        origin = f"rig.{variable}"
        for sensor in (
            fc.SensorNoise(std=0.02, seed=self.random.randrange(9)),
            fc.DeadTime(self.random.choice([0, 0.5, 1.3, 30]), initial=self.random.choice([None, 2.5])),
            fc.SampleAndHold(self.random.choice([1, 2.2])),
            blocks.Filter(self.random.choice([0, 2.0])),
        ):
            origin = f"{self.add(sensor, u=origin)}.y" if self.chance(0.25) else origin
        return origin

    def demand(self, depth, size):
        """The output of a PID, or of a block with more behind it."""
        if depth <= 0 or self.chance(0.3):
            return self.pid(depth, size)
        kind, limits = self.random.randrange(7), self.limits(size)
        count = 1 if kind > 2 else 2
        block = [
            lambda: blocks.Sum(weights=[self.random.choice([1, -0.5, 0]), 0.7], bias=0.2, limits=limits),
            lambda: blocks.Select(self.random.choice(["low", "high"]), limits=limits),
            lambda: blocks.Select("median", limits=limits),
            lambda: blocks.LeadLag(self.random.choice([0, 3, -1]), 2, gain=self.random.choice([None, 1.2, 0])),
            lambda: blocks.RateLimit(self.random.choice([0.02, (-0.1, None)]), limits=limits),
            lambda: blocks.Ratio(self.random.choice([None, 1.1, "remote"]), limits=limits),
            lambda: fc.DeadTime(self.random.choice([0.5, 0.8])),
        ][kind]()
        origins = {
            port: self.demand(depth - 1, size) if k < count or self.chance(0.5) else self.source(self.signal(size))
            for k, port in enumerate(getattr(block, "measures", ["u"]))
        }
        return f"{self.add(block, **origins)}.y"

    def pid(self, depth, size, master=None):
        variable, level = self.random.choice([("f", 4.0), ("x", 2.0), ("p", 8.0)])
        origins, is_slave = {"m": self.measurement(variable)}, master or (depth > 0 and self.chance(0.6))
        options = {"gain": self.random.uniform(0.05, 1), "limits": self.limits(size), "setpoint": self.signal(level)}
        modes = [0, 1, 2] if is_slave else [0, 1]
        changes = {self.random.uniform(0, STOP): self.random.choice(modes) for _ in range(6)}
        if master:
            options["mode"] = changes
        for name, values in {
            "integral_time": [0.1, 3, 10, 10],
            "derivative_time": [0.5],
            "setpoint_weight": [0, 0.6],
            "derivative_weight": [1],
            "bias": [size],
            "feedforward": [True],
            "mode": [changes, changes, "remote"],
            "manual_output": [self.signal(size), "remote"],
            "setpoint_tracking": [True, False],
            "external_reset": [False, "remote"],
        }.items():
            if self.chance(0.85 if name == "integral_time" else 0.3):
                options[name] = self.random.choice(values)
        if is_slave:
            origins["m.setpoint"] = master or self.demand(depth - 1, level)
            if options.get("mode") is not changes or 2 not in changes.values():
                options["setpoint"] = "remote"
        elif self.chance(0.2):
            options |= {"setpoint": self.signal(1.0), "relative": True}
        if options.get("feedforward"):
            origins["feedforward"], options["feedforward_gain"] = self.source(self.signal(1.0)), -0.3
        if options.get("mode") == "remote":
            lowered = fc.Pulse(at=20, duration=30) + fc.Pulse(at=40, duration=5, during=modes[-1] - 1)
            origins["mode"] = self.source(modes[-1] - lowered)
        if options.get("manual_output") == "remote":
            origins["manual_output"] = self.source(self.signal(size))
        if options.get("external_reset") == "remote":
            origins["external_reset"] = "rig.f"
        return f"{self.add(fc.PID('m', 'out', **options), **origins)}.out"

    def adjust(self):
        """Assign a setting, as an operator would."""
        part = self.random.choice([one for one in self.parts.values() if isinstance(one, fc.Controller)])
        number = self.random.uniform(0.2, 2)
        settings = {
            fc.PID: {"gain": number / 2, "integral_time": 9 * number, "derivative_time": number, "bias": number},
            blocks.Sum: {"weights": [number, 1], "bias": number},
            blocks.Select: {"kind": self.random.choice(["low", "high"])},
            blocks.Filter: {"time_constant": 2 * number},
            blocks.LeadLag: {"lead": number, "lag": 2 * number, "gain": number},
            blocks.RateLimit: {"rate": number / 9},
            blocks.Ratio: {} if "ratio" in part.measures else {"ratio": number},
            blocks.SplitRange: {"ranges": [(number / 4, 0), (number / 4, 1)]},
        }[type(part)]
        settings["limits"] = [None, (1, 3 + number)] if isinstance(part, blocks.SplitRange) else (0, 5 * number)
        if isinstance(part, fc.PID):
            settings |= {"setpoint_weight": number / 2, "setpoint_tracking": number > 1}
            settings |= {} if "m.setpoint" in part.measures else {"setpoint": self.signal(3.0)}
            settings |= {} if "mode" in part.measures else {"mode": self.random.choice(["manual", "auto"])}
            settings |= {} if "manual_output" in part.measures else {"manual_output": number}
        for name in self.random.sample(sorted(settings), min(2, len(settings))):
            setattr(part, name, settings[name])

    def records(self):
        return [repr(part.record()) for part in self.parts.values() if isinstance(part, fc.Controller)]


LOAD = {"rig.d": 300 + fc.Noise(std=20, hold=25, seed=1)}


@pytest.mark.parametrize("seed", range(30))
def test_random_schemes(rig, both_ways, seed):
    records = []

    def run():
        scheme = Scheme(rig, seed)
        result = fc.simulate(scheme.system, start=-3 * (seed % 2), stop=STOP, dt=0.5, inputs=LOAD)
        records.append(scheme.records())
        return result

    result, error = both_ways(run)
    assert "its input is 0" in error if error else records[0] == records[1] and len(result) > 240


@pytest.mark.parametrize("seed", range(100, 112))
def test_random_schemes_that_are_stepped_adjusted_and_restored(rig, both_ways, seed):
    seen = []

    def run():
        scheme, marks = Scheme(rig, seed), []
        seen.append([])
        with fc.Simulation(scheme.system, dt=0.5, inputs=LOAD) as stepped:
            for _ in range(12):
                marks.append(stepped.save())
                for _ in range(10):
                    outputs = stepped.step()
                seen[-1].append(repr([outputs, scheme.records(), [stepped[name] for name in stepped.variables]]))
                if scheme.chance(0.25):
                    stepped.restore(scheme.random.choice(marks))
                scheme.adjust()
        return stepped.result

    both_ways(run)
    assert seen[0] == seen[1]


def python_calls(run):
    profile = cProfile.Profile(builtins=False)
    profile.runcall(run)
    return pstats.Stats(profile).total_calls


def test_python_has_no_part_in_a_step(structure, monkeypatch):
    """What is left are some dozens of calls for each 1,024 values of the two signals, and each 8,192 instants."""
    monkeypatch.setenv(SWITCH, "1")
    system = structure(setpoint=fc.Ramp(at=5, duration=3000, before=2, after=3.5))
    system.add("noise", fc.SensorNoise(std=0.1, seed=1))
    system.add("pipe", fc.DeadTime(7.25))
    system.add("analyser", fc.SampleAndHold(2))
    for origin, target in (("rig.x", "noise.u"), ("noise.y", "pipe.u"), ("pipe.y", "analyser.u")):
        system.connect(origin, target)
    _, short, long = (python_calls(lambda: fc.simulate(system, stop=n / 4, dt=0.25)) for n in (1, 2000, 22_000))  # noqa: B023
    assert long - short < 50 * (2 * 20_000 / 1024 + 20_000 / 8192)


def test_a_pid_that_tunes_itself_runs_in_the_kernel(rig, make, monkeypatch):
    monkeypatch.setenv(SWITCH, "1")
    slave, master = fc.PID("f", "u", setpoint="remote"), fc.PID("x", "demand", setpoint=2.2, tuning="sequence")
    system = make.system_of([("master.demand", "slave.f.setpoint")], slave=slave, master=master)
    for arguments in ([system], [rig, fc.PID("x", "u", setpoint=2.2)]):
        _, short, long = (python_calls(lambda: fc.simulate(*arguments, stop=n, dt=1)) for n in (1, 1000, 11_000))  # noqa: B023
        assert long - short < 10_000 / 20


def test_a_stepped_scheme_makes_one_call_a_step(make, monkeypatch):
    monkeypatch.setenv(SWITCH, "1")
    with fc.Simulation(make.chain(setpoint=2.2), dt=0.5) as run:
        run.step()
        assert python_calls(lambda: [run.step() for _ in range(2000)]) < 1.2 * 2000


def test_a_supervisor_sees_and_changes_the_others_in_the_run(make, both_ways):
    class Supervisor(fc.Controller):
        records = ("setpoint",)

        def step(self, t, y):
            master.gain = 1 + slave.record()[0] / 9
            if t == 20:
                ramp.rate = 0.2
            if t == 40:
                slave.start(plant, 0.5)
            return ()

        def start(self, plant, dt):
            master.gain, ramp.rate = 2, 0.01

        def record(self):
            return slave.record()

    master, ramp = fc.PID("x", "demand", gain=2, integral_time=9, setpoint=3), blocks.RateLimit(0.01)
    slave = fc.PID("f", "u", setpoint="remote", gain=1, integral_time=1)
    links = [("master.demand", "ramp.u"), ("ramp.y", "slave.f.setpoint")]
    system = make.system_of(links, master=master, ramp=ramp, slave=slave, supervisor=Supervisor())
    plant = make.system_of.args[0]
    result, _ = both_ways(lambda: fc.simulate(system, stop=60, dt=0.5))
    assert result["ramp.y"][42] - result["ramp.y"][41] == pytest.approx(0.1)


@pytest.mark.parametrize("way", ["subclass", "instance", "class"])
@pytest.mark.parametrize("kind", [fc.PID, blocks.RateLimit])
def test_the_users_code_runs(make, both_ways, monkeypatch, kind, way):
    times, original = [], kind.step

    def step(self, t, y):
        times.append(t)
        return original(self, t, y)

    own = type("Own", (kind,), {"step": step}) if way == "subclass" else kind
    parts = {
        fc.PID: (own if kind is fc.PID else fc.PID)("x", "u", gain=2, integral_time=9, setpoint=3),
        blocks.RateLimit: (own if kind is blocks.RateLimit else blocks.RateLimit)(0.01),
    }
    if way == "instance":
        parts[kind].step = step.__get__(parts[kind])
    if way == "class":
        monkeypatch.setattr(kind, "step", step)
    system = make.system_of([("pid.u", "ramp.u"), ("ramp.y", "rig.u")], pid=parts[fc.PID], ramp=parts[blocks.RateLimit])
    both_ways(lambda: fc.simulate(system, stop=30, dt=1))
    assert times == [*range(31)] * 2


@pytest.mark.parametrize(
    ("part", "inputs", "words"),
    [
        (fc.PID("u", "y", gain=1, mode="remote"), {"it.mode": fc.Step(at=3, before=1, after=0.5)}, "mode must be"),
        (fc.PID("u", "y", gain=1, mode=fc.Step(at=3, before=1, after=2)), {}, "no port for a set point"),
        (fc.PID("u", "y", gain=1e300), {"it.u": fc.Step(at=3, after=1e300)}, "returned -inf for y"),
        (blocks.Sum(["u"], weights=[1e300]), {"it.u": fc.Step(at=3, after=1e300)}, "returned inf for y"),
    ],
)
def test_errors_come_as_in_python(both_ways, part, inputs, words):
    system = fc.System()
    system.add("it", part)
    result, error = both_ways(lambda: fc.simulate(system, stop=9, dt=1, inputs={"it.u": 1.0} | inputs))
    assert words in error
    assert len(result) == 3


def test_a_lead_without_its_lag_is_refused_between_steps(both_ways):
    def run():
        system = fc.System()
        system.add("lead", lead := blocks.LeadLag(1, 2))
        with fc.Simulation(system, dt=1, inputs={"lead.u": 1.0}) as stepped:
            stepped.step()
            lead.lag, lead.lead = 0, 0
            stepped.step()
            lead.lead = 1
            stepped.step()

    assert "At t = 2 s, the controller lead stopped: LeadLag: a lead needs a lag" in both_ways(run)[1]


def test_no_sample_undoes_what_another_thread_assigns(rig, monkeypatch):
    """The bias moves the output by its change, so one assignment that is lost shows at the end."""
    monkeypatch.setenv(SWITCH, "1")
    pids, system = [fc.PID("m", "out", setpoint=0.0, gain=1, bias=0.0) for _ in range(20)], fc.System()
    system.add("rig", rig)
    for k, pid in enumerate(pids):
        system.add(f"pid{k}", pid, sample_time=1e-3)

    def operate():
        while not all(pid.record() == (0.0,) for pid in pids):
            time.sleep(0.001)
        for bias in range(1, 81):
            time.sleep(1e-4)
            for pid in pids:
                pid.bias = bias
        signal.raise_signal(signal.SIGINT)

    threading.Thread(target=operate, daemon=True).start()
    with pytest.raises(fc.Interrupted):
        fc.simulate(system, stop=1e6, dt=10, inputs={f"pid{k}.m": 0.0 for k in range(20)})
    assert [pid.step(0.0, [0.0]) for pid in pids] == [(80.0,)] * 20
