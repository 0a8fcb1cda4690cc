"""What the solver does once a run is long: steps past the rows, BDF and the explicit methods."""

import contextlib
import re

import fmpy
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pyfmi_ctl as fc
from pyfmi_ctl.fmu.plant import fmu_of

CELLS = 200
# So many states make every run long. With rate = 1e4 they are stiff.
ROD = f"""parameter Real rate = 1e4; input Real u(start=1);
  Real cell[{CELLS}](each start=0, each fixed=true, each nominal=1);"""
ROD_EQUATIONS = f"""der(cell[1]) = rate*(u - 2*cell[1] + cell[2]);
  for i in 2:{CELLS - 1} loop der(cell[i]) = rate*(cell[i - 1] - 2*cell[i] + cell[i + 1]); end for;
  der(cell[{CELLS}]) = rate*(cell[{CELLS - 1}] - 2*cell[{CELLS}]);"""
STIFF, MILD = 1e4, 1.0


def beside_rod(declarations="", equations=""):
    return f"model M {ROD} {declarations} equation {ROD_EQUATIONS} {equations} end M;"


def rod_after(seconds, rate, start, u):
    """By the rod's sine modes."""
    k = np.arange(1, CELLS + 1)
    modes = np.sqrt(2 / (CELLS + 1)) * np.sin(np.outer(k, k) * np.pi / (CELLS + 1))
    steady = u * (1 - k / (CELLS + 1))
    decay = np.exp(-4 * rate * np.sin(k * np.pi / (2 * CELLS + 2)) ** 2 * seconds)
    return steady + modes @ (decay * (modes @ (start - steady)))


class Run:
    """An instance under FMPy, which tells its steps at the end."""

    def __init__(self, plant, log, **values):
        archive = fmu_of(plant).archive
        self.entries, self.log, self.time = archive.entries, log, 0.0
        self.fmu = fmpy.instantiate_fmu(
            str(archive.folder), fmu_of(plant).description, "CoSimulation", logger=lambda *parts: log.append(parts[-1])
        )
        self.fmu.setDebugLogging(True, ["logSolver"])
        self.set(**values)
        self.fmu.setupExperiment()
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def set(self, **values):
        self.fmu.setReal([self.entries[name].valueReference for name in values], list(values.values()))

    def get(self, *names):
        return np.array(self.fmu.getReal([self.entries[name].valueReference for name in names]))

    def cells(self):
        return self.get(*(f"cell[{i}]" for i in range(1, CELLS + 1)))

    def step(self, dt, count=1):
        for _ in range(count):
            self.fmu.doStep(self.time, dt)
            self.time += dt

    def steps(self):
        self.fmu.terminate()
        return {method: int(count) for count, method in re.findall(r"(\d+) (\w+)", self.log[-1].decode())}

    def close(self):
        self.fmu.fmi2FreeInstance(self.fmu.component)


@pytest.fixture
def start():
    log = []  # FMPy sends the messages of all instances to the last logger
    with contextlib.ExitStack() as stack:
        yield lambda plant, **values: stack.enter_context(contextlib.closing(Run(plant, log, **values)))


@pytest.fixture(scope="module")
def rod(modelica):
    return modelica(beside_rod())


@pytest.mark.parametrize(("rate", "method"), [(STIFF, "BDF"), (MILD, "explicit")])
def test_rows_do_not_cut_the_steps_and_are_within_the_tolerance(rod, start, rate, method):
    run, rows, worst = start(rod, rate=rate), 4000, 0
    for _ in range(rows // 10):
        run.step(10 / rows, 10)
        worst = max(worst, abs(run.cells() - rod_after(run.time, rate, 0, 1)).max())
    steps = run.steps()
    assert worst < 2e-6
    assert sum(steps.values()) < rows / 8
    assert steps[method] > 10


def test_a_short_run_keeps_to_rodas(lag, start):
    run = start(lag, u=1)
    run.step(0.1, 100)
    assert run.get("y")[0] == approx(2 * (1 - np.exp(-2)), abs=1e-9)
    assert run.steps() == {"RODAS": approx(100, abs=20), "explicit": 0, "BDF": 0}


@pytest.mark.parametrize("rate", [STIFF, MILD])
def test_a_new_input_acts_at_once_on_a_step_that_has_gone_ahead(rod, start, rate):
    run, exact = start(rod, rate=rate), 0
    for u, rows in [(1, 700), (-2, 1), (3, 2), (3, 5), (0.5, 333), (0.5001, 90)]:
        run.set(u=u)
        run.step(0.005, rows)
        exact = rod_after(0.005 * rows, rate, exact, u)
        assert run.cells() == approx(exact, abs=5e-6)


@pytest.mark.parametrize("rate", [STIFF, MILD])
def test_a_state_saved_within_a_step_repeats_bit_for_bit(modelica, start, rate):
    plant = modelica(
        beside_rod(
            "Real x(start=1, fixed=true), z(start=1); discrete Real n(start=0, fixed=true);",
            "z^3 + z = x + cell[3]; der(x) = -z + 2*sin(time); when x > 0.9 then n = pre(n) + 1; end when;",
        )
    )
    run, other = start(plant, rate=rate), start(plant)

    def go_on(one, time):
        one.time, rows = time, []
        for _ in range(40):
            one.step(0.01)
            rows.append([*one.get("x", "z", "n"), *one.cells()])
        return rows

    for _ in range(12):
        run.step(0.01, 17)
        time, state = run.time, run.fmu.getFMUstate()
        copy = other.fmu.deSerializeFMUstate(run.fmu.serializeFMUstate(state))
        expected = go_on(run, time)
        run.set(u=7)  # which must leave no trace
        run.step(0.01, 2)
        run.fmu.setFMUstate(state)
        other.fmu.setFMUstate(copy)
        assert go_on(run, time) == expected
        assert go_on(other, time) == expected
        run.fmu.freeFMUstate(state)
        other.fmu.freeFMUstate(copy)
    assert run.steps()["BDF" if rate == STIFF else "explicit"] > 10


def test_neither_the_stop_time_nor_what_is_recorded_changes_a_row(rod):
    long = fc.simulate(rod, stop=8, dt=0.01, record=["cell[50]", "der(cell[9])"])["cell[50]"]
    assert list(fc.simulate(rod, stop=5, dt=0.01, record=["cell[50]"])["cell[50]"]) == list(long[:501])
    with fc.Simulation(rod, dt=0.01, record=["cell[50]"]) as run:
        assert [run.step({})["cell[50]"] for _ in range(800)] == list(long[1:])


@pytest.mark.parametrize("rate", [STIFF, MILD])
def test_what_a_row_can_see_is_not_stepped_over(modelica, rate):
    """The clock is a state, so nothing tells the solver of the pulse or of the relation."""
    text = beside_rod(
        "Real clock(start=0, fixed=true); output Real area(start=0, fixed=true), open(start=0, fixed=true);",
        """der(clock) = 1; der(area) = noEvent(max(0, 1 - abs(clock - 37.3)/0.03));
        der(open) = if abs(clock - 61.0123) < 0.004 then 1 else 0;""",
    )
    result = fc.simulate(modelica(text, rate=rate), stop=80, dt=0.02)
    assert result["area"][-1] == approx(0.03, rel=1e-4)
    assert result["open"][-1] == approx(0.008, rel=1e-6)


def test_a_state_that_stops_being_stiff_without_an_event_stays_where_it_is(modelica):
    text = beside_rod(
        "Real clock(start=0, fixed=true); output Real x(start=0, fixed=true);",
        "der(clock) = 1; der(x) = noEvent(if clock < 7.05 then 1e7 else 0)*(sin(clock) - x);",
    )
    assert fc.simulate(modelica(text), stop=20, dt=1)["x"][-1] == approx(np.sin(7.05), abs=5e-6)


def test_a_stiff_state_is_right_between_the_steps(modelica):
    plant = modelica(beside_rod("output Real x(start=1, fixed=true);", "der(x) = -1e9*(x - cos(time));"), rate=1e-3)
    result = fc.simulate(plant, stop=100, dt=0.05)
    assert result["x"] == approx(np.cos(result.time), abs=2e-6)


@pytest.mark.parametrize("rate", [STIFF, MILD])
def test_what_lies_beyond_the_run_does_no_harm(modelica, rate):
    text = beside_rod(
        "output Real x(start=0, fixed=true), level(start=1, fixed=true);",
        """der(x) = 1 + 1e-9*sqrt(10 - time); der(level) = -0.099*u; assert(level > 0, "empty");""",
    )
    result = fc.simulate(modelica(text, rate=rate), stop=10, dt=2**-7)
    assert (result["x"][-1], result["level"][-1]) == approx((10, 0.01), abs=1e-7)


@pytest.mark.parametrize("rate", [STIFF, MILD])
def test_a_tank_empties_and_events_come_on_time(modelica, rate):
    text = beside_rod(
        """output Real h(start=4, fixed=true), x(start=1, fixed=true), v(start=0, fixed=true);
        output Real last(start=0, fixed=true); output Integer count(start=0, fixed=true);""",
        """der(h) = -0.2*sqrt(h); der(x) = v; der(v) = -x;
        when x < 0 then last = time; count = pre(count) + 1; end when;""",
    )
    result = fc.simulate(modelica(text, rate=rate), stop=30, dt=0.01)
    assert result["h"] == approx(np.maximum(2 - 0.1 * result.time, 0) ** 2, abs=1e-5)
    assert (result["count"][-1], result["last"][-1]) == approx((5, 8.5 * np.pi), abs=2e-5)


def test_a_relaxation_oscillator_changes_between_the_methods(modelica, start):
    plant = modelica("""model M Real x[40](each start=2, each fixed=true), v[40](each start=0, each fixed=true);
    equation der(x) = v; der(v) = 100*(1 .- x.^2).*v - x; end M;""")
    exact = solve_ivp(
        lambda t, s: [s[1], 100 * (1 - s[0] ** 2) * s[1] - s[0]], (0, 290), [2, 0], "LSODA", rtol=1e-11, atol=1e-11
    )
    run = start(plant)
    run.step(0.1, 2900)
    assert run.get("x[40]")[0] == approx(exact.y[0, -1], abs=1e-4)
    assert min(run.steps().values()) > 10


def test_a_fast_sampled_loop_stays_accurate_with_the_low_order(modelica, start):
    plant = modelica("""model M input Real u(start=0); Real y(start=1, fixed=true), v(start=0, fixed=true);
    equation der(y) = v; der(v) = u - y; end M;""")
    run, dt, exact = start(plant), 0.002, np.array([1.0, 0, 0])
    hold = expm(np.array([[0, 1, 0], [-1, 0, 1], [0, 0, 0]]) * dt)
    for k in range(15_000):
        run.set(u=(u := 0.1 * (k % 3)))
        run.step(dt)
        exact = hold @ [*exact[:2], u]
    assert run.get("y", "v") == approx(exact[:2], abs=1e-7)
    assert run.steps()["explicit"] > 5000


def test_a_delay_of_a_state_is_right_with_the_explicit_method(modelica):
    text = beside_rod("Real x(start=0, fixed=true); output Real y;", "der(x) = cos(x); y = delay(x, 1.5);")
    result = fc.simulate(modelica(text, rate=MILD), stop=6, dt=0.01)
    assert result["y"] == approx(np.arctan(np.sinh(np.maximum(result.time - 1.5, 0))), abs=2e-6)
