"""Plants with so many states that their Jacobians are sparse, against closed forms."""

import re
import sys
import zipfile

import numpy as np
import pytest

import pyfmi_ctl as fc
from pyfmi_ctl.fmu.instance import Instance

N = 420  # more than the longest list of dependencies that is exported
ROD = f"""model Rod
  constant Integer n = {N};
  parameter Real fed = 1, loss = 1, heat = 0, weak = 0, first = 0;
  input Real u(start=1);
  Real T[n](start={{first*i/n for i in 1:n}}, each fixed=true);
  output Real y = T[n];
equation
  der(T[1]) = n^2*(fed*(u - T[1]) + T[2] - T[1]) - loss*T[1] + heat;
  for i in 2:n - 1 loop der(T[i]) = n^2*(T[i - 1] - 2*T[i] + T[i + 1]) - loss*T[i]; end for;
  der(T[n]) = n^2*(T[n - 1] - T[n]) - loss*T[n] + weak*T[7];
end Rod;"""
# Every rate depends on every state, through the mean. Each cell conserves its sites, free or taken.
BED = f"""model Bed
  constant Integer n = {N // 2};
  input Real u(start=2);
  Real free[n](start={{1 + i/n for i in 1:n}}, each fixed=true, each min=0), taken[n](each start=0, each fixed=true);
  Real gas(start=1), rate[n];
  output Real y = sum(taken)/n;
equation
  gas = u/(1 + y + sum(free)/n) + 0*gas^3;
  rate = 3*gas*free - taken;
  der(free) = -rate;
  der(taken) = rate;
end Bed;"""
# Newton's method finds no slope where the flows are saturated.
CASCADE = """model Cascade
  constant Integer n = 110;
  input Real u(start=0.5);
  Real h[n](each start=30, each fixed=true);
  output Real y = h[n];
equation
  der(h[1]) = atan(u) - atan(h[1]);
  for i in 2:n loop der(h[i]) = atan(delay(u, 2)) + 0.5*(atan(h[i - 1]) - atan(h[i])) - atan(h[i]); end for;
  assert(h[n] > -1, "The tank is empty");
end Cascade;"""
TANKS = """model Tanks
  parameter Real first = 1;
  input Real u(start=0);
  Real h[210](start={first*(i/20)^2 for i in 1:210}, each fixed=true);
  output Real y = h[1];
equation
  for i in 1:210 loop der(h[i]) = u - sqrt(h[i]); end for;
end Tanks;"""
NO_DERIVATIVES, NO_PATTERN = (r'providesDirectionalDerivatives?="true"', ""), (r'dependencies="[^"]*"', "")
WRONG_PATTERN, FOREIGN = (r'dependencies="\d+ ', 'dependencies="'), ('generationTool="pyfmi-ctl', 'generationTool="X')
KINDS = {
    "ours": (2,),
    "FMI 3": (3,),
    "differences": (2, FOREIGN, NO_DERIVATIVES),
    "no pattern": (3, FOREIGN, NO_PATTERN),
    "wrong pattern": (2, FOREIGN, WRONG_PATTERN),
    "wrong pattern and differences": (3, FOREIGN, WRONG_PATTERN, NO_DERIVATIVES),
}


@pytest.fixture(scope="module")
def load(source_file):
    files = {}

    def make(text, fmi=2, *edits, **options):
        if (text, fmi) not in files:
            source = source_file(text)
            files[text, fmi] = fc.build(source, output=source.parent, fmi=fmi)
        file = files[text, fmi].with_name("edited.fmu")
        with zipfile.ZipFile(files[text, fmi]) as old, zipfile.ZipFile(file, "w") as new:
            for entry in old.infolist():
                content = old.read(entry)
                for pattern, replacement in edits if entry.filename == "modelDescription.xml" else ():
                    content, count = re.subn(pattern.encode(), replacement.encode(), content)
                    assert count
                new.writestr(entry, content)
        return fc.load(file, **options)

    return make


@pytest.fixture(autouse=True)
def _no_dense_retry(monkeypatch):
    monkeypatch.setattr("pyfmi_ctl.analysis.steady._MOST_DENSE_RETRY", 0)


@pytest.fixture
def calls(monkeypatch):
    made, status = [], Instance.status
    monkeypatch.setattr(Instance, "status", lambda self, name, *rest: made.append(name) or status(self, name, *rest))
    return made


def rod_matrix():
    a = N**2 * (np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N)) - np.eye(N)
    a[-1, -1] += N**2
    return a


def rod_profile():
    decay = 2 * np.arcsinh(1 / (2 * N))
    return np.cosh(decay * (N - 0.5 - np.arange(N))) / np.cosh(decay * (N + 0.5))


def rod_step(t):
    angles = (2 * np.arange(N) + 1) * np.pi / (2 * N + 1)
    rates = 1 + 4 * N**2 * np.sin(angles / 2) ** 2
    return np.sum(N**2 * np.sin(angles) * np.sin(N * angles) * 4 / (2 * N + 1) * -np.expm1(-rates * t) / rates)


def with_pid(plant, setpoint):
    system = fc.System("Loop")
    system.add("plant", plant)
    system.add("pid", fc.PID("y", "u", gain=1, integral_time=1, setpoint=setpoint), plant="plant")
    return system


@pytest.mark.parametrize("kind", KINDS)
def test_a_rod_is_right_and_takes_few_evaluations_whatever_its_fmu_declares(load, calls, kind):
    plant = load(ROD, *KINDS[kind])
    fc.steady_state(plant)  # the check for a hidden memory is made once
    calls.clear()
    point = fc.steady_state(plant)
    assert list(point.states.values()) == pytest.approx(rod_profile(), rel=1e-9)
    system = fc.linearize(plant, point)
    np.testing.assert_allclose(system.A, rod_matrix(), rtol=1e-9, atol=0)
    np.testing.assert_allclose(system.B, N**2 * np.eye(N, 1), rtol=1e-9, atol=0)
    # A single dense Jacobian would take N of the first, or 4 N of the second.
    assert calls.count("GetDirectionalDerivative") < N / 2
    assert calls.count("SetContinuousStates") < 3 * N


@pytest.mark.parametrize("kind", KINDS)
def test_model_exchange_of_a_rod(load, calls, kind):
    result = fc.simulate(load(ROD, *KINDS[kind]), stop=0.5, dt=0.25, interface="me")
    assert result["y"] == pytest.approx([0, rod_step(0.25), rod_step(0.5)], abs=1e-5)
    evaluations = sum(name.endswith("Derivatives") for name in calls)
    assert evaluations < 2 * calls.count("CompletedIntegratorStep") + N / 2


def test_model_exchange_without_cvode(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyfmi_ctl.fmu.cvode", None)
    assert fc.simulate(load(ROD), stop=0.5, dt=0.5, interface="me")["y"][-1] == pytest.approx(rod_step(0.5), abs=1e-5)


def test_a_restored_run_repeats_itself(load):
    with fc.Simulation(load(ROD, *KINDS["wrong pattern"], interface="me"), dt=0.1) as run:
        mark = run.save()
        first = [run.step({"u": u})["y"] for u in (2, 0.5)]
        run.restore(mark)
        assert [run.step({"u": u})["y"] for u in (2, 0.5)] == first


@pytest.mark.parametrize("edits", [(), (NO_DERIVATIVES,)])
def test_linearize_finds_an_undeclared_entry_that_is_too_small_for_the_check(load, edits):
    one_less = r'dependencies="(\d+) (\d+ \d+)"(?=/>\s*</Derivatives)', r'dependencies="\2"'
    plant = load(ROD, 2, FOREIGN, one_less, *edits, parameters={"weak": 1e-7})
    assert fc.linearize(plant, "start").A[-1, 6] == pytest.approx(1e-7, rel=1e-6)


def test_a_free_input_and_a_tunable_parameter(load):
    point = fc.steady_state(load(ROD), outputs={"T[100]": 2}, free=["u"])
    assert point.inputs["u"] == pytest.approx(2 / rod_profile()[99], rel=1e-9)
    point = fc.steady_state(load(ROD, parameters={"loss": 2}), outputs={"y": rod_profile()[-1]}, free=["loss"])
    assert point.inputs["loss"] == pytest.approx(1, rel=1e-8)
    system = fc.linearize(load(ROD), point, inputs=["loss", "u"])
    assert system.B[:, 0] == pytest.approx(-rod_profile(), rel=1e-4)


@pytest.mark.parametrize("kind", ["ours", "differences"])
def test_an_insulated_rod_keeps_its_heat(load, kind):
    point = fc.steady_state(load(ROD, *KINDS[kind], parameters={"fed": 0, "loss": 0, "first": 2}))
    assert list(point.states.values()) == pytest.approx([1 + 1 / N] * N, rel=1e-8)


def test_a_drift_that_no_single_cell_shows_is_no_steady_state(load, monkeypatch):
    monkeypatch.setattr("pyfmi_ctl.analysis.steady._MOST_DENSE_RETRY", N)
    with pytest.raises(fc.AnalysisError, match=r"No steady state.*At the nearest point, der\(T"):
        fc.steady_state(load(ROD, parameters={"fed": 0, "loss": 0, "heat": 1e-3}))


def test_a_slow_term_beside_large_ones_is_not_taken_for_rest(load):
    point = fc.steady_state(load(ROD, parameters={"fed": 0, "loss": 1e-5, "heat": 1e-5 * N}))
    assert np.mean(list(point.states.values())) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("kind", ["ours", "differences"])
def test_states_that_share_a_variable_and_conserve_a_total_in_each_cell(load, calls, kind):
    plant, sites = load(BED, *KINDS[kind]), 1 + np.arange(1, N // 2 + 1) / (N // 2)
    ratio = 3 * 2 / (1 + sites.mean())
    point = fc.steady_state(plant)
    taken = [point.states[f"taken[{i + 1}]"] for i in range(N // 2)]
    assert taken == pytest.approx(sites * ratio / (1 + ratio), rel=1e-8)
    result = fc.simulate(plant, stop=1, dt=0.5, interface="me", tolerance=1e-8)
    expected = sites.mean() * ratio / (1 + ratio) * -np.expm1(-(1 + ratio) * result.time)
    assert result["y"] == pytest.approx(expected, abs=1e-6)
    assert kind != "ours" or len(calls) < 5 * N


def test_an_infinite_slope_is_named(load):
    with pytest.raises(fc.AnalysisError, match=r"derivative of .* by .* is not finite"):
        fc.linearize(load(TANKS, parameters={"first": 0}), "start")


def test_model_exchange_of_many_tanks_of_which_a_few_run_empty(load):
    result = fc.simulate(load(TANKS), stop=0.5, dt=0.5, interface="me", record=["h[1]", "h[210]"])
    assert (result["h[1]"][-1], result["h[210]"][-1]) == pytest.approx((0, (210 / 20 - 0.25) ** 2), abs=1e-4)


def test_a_large_plant_in_isolation(load):
    assert fc.steady_state(load(BED, isolate=True)).outputs["y"] == pytest.approx(
        fc.steady_state(load(BED)).outputs["y"]
    )


def test_a_search_from_far_off_follows_the_plant(load, monkeypatch):
    monkeypatch.setattr("pyfmi_ctl.analysis.steady._HORIZONS", ())
    plant = load(CASCADE)
    point = fc.steady_state(plant)
    assert list(point.states.values()) == pytest.approx([0.5] * 110, rel=1e-10)
    assert fc.linearize(plant, point).dead_times == pytest.approx(np.zeros((1, 1)))
    assert fc.steady_state(with_pid(plant, 0.7), dt=0.5).inputs["plant.u"] == pytest.approx(0.7, rel=1e-8)


def test_in_a_system_an_insulated_rod_keeps_its_heat_and_a_heated_one_has_no_rest(load):
    system = fc.System("Two")
    system.add("rod", load(ROD, parameters={"fed": 0, "loss": 0, "first": 2}))
    assert list(fc.steady_state(system).states.values()) == pytest.approx([1 + 1 / N] * N, rel=1e-8)
    system.add("heated", load(ROD, parameters={"fed": 0, "loss": 0, "heat": 1e-3}))
    with pytest.raises(fc.AnalysisError, match=r"heated.T.*still changes"):
        fc.steady_state(system)


def test_steady_states_with_the_loop_closed(load, calls):
    point = fc.steady_state(with_pid(load(ROD), 0.5), dt=0.1)
    assert point.inputs["plant.u"] == pytest.approx(0.5 / rod_profile()[-1], rel=1e-8)
    sites = 1.5 + 1 / N
    point = fc.steady_state(with_pid(load(BED), 1.0), dt=0.1)
    assert point.inputs["plant.u"] == pytest.approx((1 + sites) / (3 * (sites - 1)), rel=1e-7)
    point = fc.steady_state(with_pid(load(ROD), 0.5), outputs={"plant.T[1]": 2}, free=["pid.y.setpoint"], dt=0.1)
    assert point.outputs["plant.y"] == pytest.approx(2 * rod_profile()[-1] / rod_profile()[0], rel=1e-8)
    assert calls.count("GetDirectionalDerivative") < N
