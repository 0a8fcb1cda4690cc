"""Where steps past the rows, or BDF's memory, could change what a long run gives."""

import fmpy
import numpy as np
import pytest
from fmpy.fmi3 import FMU3Slave
from pytest import approx
from scipy.linalg import expm

import pyfmi_ctl as fc

BOTH_KINDS = pytest.mark.parametrize("rate", [1e4, 1.0], ids=["stiff", "mild"])


def made_long(declarations, equations):
    """A chain of 200 cells makes every run long, and its `rate` says how stiff."""
    return f"""model M
      parameter Real rate = 1e4; input Real u(start=1);
      Real cell[200](each start=0, each fixed=true, each nominal=1), clock(start=0, fixed=true); {declarations}
    equation
      der(cell) = rate*(cat(1, {{u}}, cell[1:199]) - 2*cell + cat(1, cell[2:200], {{0}})); der(clock) = 1; {equations}
    end M;"""


LOOPS = made_long(
    """parameter Real gain = 0;
    output Real trigger(start=-1), angle(start=0), feeding(start=-1), fed(start=0, fixed=true);""",
    """trigger = noEvent(max(-1, min(1, 50*trigger + 2*clock - 20))); sin(angle - clock) = 0;
    feeding = noEvent(max(-1, min(1, 50*feeding + 2*clock - 20))); der(fed) = gain*feeding;""",
)
DECAY = made_long(
    """parameter Real rooted = 0, asserted = 0, growth = 0;
    output Real c(start=1, fixed=true), root, biomass(start=1, fixed=true);""",
    """der(c) = -c; root = sqrt(rooted*c); assert(asserted*c >= 0, "negative");
    der(biomass) = growth*(tanh(clock - 25) - biomass*(1 + tanh(clock - 25))/2)*biomass;""",
)
EVENTS = made_long(
    """input Real d(start=0); output Real x(start=1, fixed=true), switched, age(start=0, fixed=true);
    output Real open(start=0, fixed=true); output Integer count(start=0, fixed=true);
    parameter Real due = 1000; Real trace(start=0, fixed=true);""",
    """der(x) = -0.1*x + 0.01*sin(time);
    switched = if d > 0.5 then 1 else 0; when x < 0.3 then count = pre(count) + 1; end when;
    der(trace) = 1e-12; der(age) = 1; when trace > due*1e-12 then reinit(age, 0); end when;
    der(open) = if exp(-((clock - 61.05)/0.02)^2) > 0.5 then 1 else 0;""",
)


@BOTH_KINDS
@pytest.mark.parametrize("name", ["trigger", "feeding"])
def test_a_row_does_not_take_a_loops_solution_from_the_end_of_the_step(modelica, rate, name):
    """The lower rail of the Schmitt trigger holds until -50 + 2 t - 20 = -1."""
    result = fc.simulate(modelica(LOOPS, rate=rate), stop=40, dt=0.08)
    assert result.time[np.argmax(result[name] > 0)] == approx(34.56)


@BOTH_KINDS
def test_an_angle_from_a_loop_keeps_its_turn(modelica, rate):
    result = fc.simulate(modelica(LOOPS, rate=rate), stop=80, dt=0.1)
    assert result["angle"] == approx(result.time, abs=1e-6)


@BOTH_KINDS
@pytest.mark.parametrize("use", ["rooted", "asserted"])
def test_a_concentration_that_dies_away_does_not_turn_negative(modelica, rate, use):
    result = fc.simulate(modelica(DECAY, rate=rate, **{use: 1}), stop=100, dt=0.1)
    assert result["c"] == approx(np.exp(-result.time), abs=2e-6)


@BOTH_KINDS
@pytest.mark.parametrize("growth", [0.8, 1.0])
def test_a_culture_that_was_nearly_washed_out_grows_back_on_time(modelica, rate, growth):
    """1/biomass obeys a linear equation, whose solution at t = 50 is 2 within 1e-7."""
    result = fc.simulate(modelica(DECAY, rate=rate, growth=growth), stop=50, dt=0.1)
    assert result["biomass"][-1] == approx(0.5, abs=1e-3)


@pytest.mark.parametrize("rate", [30, 100, 300, 1000])
def test_a_reinit_at_a_row_is_not_undone_by_the_history_of_bdf(modelica, rate):
    """An input changes one row earlier. At the row the relation is true, but within its indicator's hysteresis."""
    for row in range(3, 8):
        plant = modelica(EVENTS, rate=rate, due=row - 0.005)
        result = fc.simulate(plant, stop=9, dt=1, inputs={"u": lambda t, row=row: 2 if t >= row - 1 else 1})
        assert result["age"][-1] == approx(9 - row, abs=0.006)


@BOTH_KINDS
def test_a_relation_that_holds_for_a_third_of_a_row_is_found(modelica, rate):
    result = fc.simulate(modelica(EVENTS, rate=rate), stop=62, dt=0.1)
    assert result["open"][-1] == approx(0.04 * np.sqrt(np.log(2)), rel=1e-6)


@pytest.mark.parametrize("rows", [2, 5])
def test_an_input_that_is_held_for_a_few_rows_does_not_pile_up_interpolation_errors(modelica, rows):
    plant = modelica("""model M input Real u(start=0); output Real y(start=1, fixed=true), v(start=0, fixed=true);
    equation der(y) = v; der(v) = u - y - 0.02*v; end M;""")
    hold, exact = expm(np.array([[0, 1, 0], [-1, -0.02, 1], [0, 0, 0]]) * 0.01), [[1.0, 0, 0]]
    u = 0.01 * (np.arange(10_001) // rows % 2)
    for value in u[:-1]:
        exact.append(hold @ [*exact[-1][:2], value])
    result = fc.simulate(plant, stop=100, dt=0.01, inputs={"u": lambda t: u[round(t / 0.01)]})
    assert result["y"] == approx(np.array(exact)[:, 0], abs=5e-6)


@pytest.fixture
def with_event_mode(source_file):
    """An FMI 3 instance in Step Mode, and the value references by name."""
    source = source_file(EVENTS)
    file = fc.build(source, output=source.parent, fmi=3)
    description = fmpy.read_model_description(file)
    fmu = FMU3Slave(
        guid=description.guid,
        unzipDirectory=fmpy.extract(file, source.parent / "unpacked"),
        modelIdentifier=description.coSimulation.modelIdentifier,
        instanceName="edges",
    )
    fmu.instantiate(eventModeUsed=True, earlyReturnAllowed=True)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    fmu.updateDiscreteStates()
    fmu.enterStepMode()
    yield fmu, {variable.name: [variable.valueReference] for variable in description.modelVariables}
    fmu.freeInstance()


def test_a_rollback_forgets_the_event_that_the_rejected_step_has_found(with_event_mode):
    fmu, references = with_event_mode
    for row in range(237):  # x falls below 0.3 in the next step
        fmu.doStep(row * 0.05, 0.05)
    state = fmu.getFMUState()
    assert fmu.doStep(237 * 0.05, 0.05)[0]
    fmu.setFMUState(state)
    fmu.freeFMUState(state)
    fmu.setFloat64(references["d"], [1])
    assert fmu.getFloat64(references["switched"]) == [1]


def test_event_mode_without_an_event_costs_no_accuracy(with_event_mode):
    fmu, references = with_event_mode
    found, time = [], np.arange(1, 1001) * 0.01
    for end in time:
        fmu.doStep(end - 0.01, 0.01)
        found += fmu.getFloat64(references["x"])
        fmu.enterEventMode()
        fmu.updateDiscreteStates()
        fmu.enterStepMode()
    assert found == approx((102 * np.exp(-0.1 * time) + 0.1 * np.sin(time) - np.cos(time)) / 101, abs=2e-6)


CHARGED = """model M
  function density "Not inlined, for its loop. At a pressure of 2 its slope falls a thousandfold."
    input Real p, h; output Real d;
  algorithm
    d := 0;
    while d < 1e-300 loop d := (if p < 2 then p else 2 + 1e-3*(p - 2))*exp(-h/10); end while;
  end density;
  output Real p(start=1), h(start=0); Real mass(start=1, fixed=true), energy(start=0, fixed=true);
equation
  der(mass) = 0.1; der(energy) = 0.01*cos(time);
  mass = density(p, h); energy = mass*h + 1e-4*(p - 1);
end M;"""


def test_a_loop_that_keeps_its_jacobian_is_solved_across_a_kink(modelica):
    result = fc.simulate(modelica(CHARGED), stop=12, dt=0.001, record=["mass", "energy"])
    p, h = result["p"], result["h"]
    assert p[-1] > 100
    assert np.where(p < 2, p, 2 + 1e-3 * (p - 2)) * np.exp(-h / 10) == approx(1 + 0.1 * result.time, abs=1e-11)
    assert result["mass"] * h + 1e-4 * (p - 1) == approx(result["energy"], abs=1e-11)


def test_a_kept_jacobian_is_saved_with_the_state(modelica):
    with fc.Simulation(modelica(CHARGED), dt=0.05) as run:
        for _ in range(150):
            run.step({})
        mark = run.save()
        expected = [run.step({})["p"] for _ in range(90)]
        run.restore(mark)
        assert [run.step({})["p"] for _ in range(90)] == expected


BRAKING = """model M "A generator that brakes into a resistor, through a bridge of ideal diodes"
  output Real speed(start=314, fixed=true), heat(start=0, fixed=true);
  Real angle(start=0, fixed=true), i[3], emf[3], v[3], star, top, load;
  Real up[3](each start=-1), down[3](each start=-1), iUp[3], iDown[3];
initial equation
  i[1] = 0; i[2] = 0;
equation
  for k in 1:3 loop
    emf[k] = 0.5*speed*sin(angle - k*2*acos(-1)/3);
    1e-3*der(i[k]) = star + emf[k] - v[k];
    v[k] - top = up[k]*(if up[k] < 0 then 1 else 1e-5); iUp[k] = up[k]*(if up[k] < 0 then 1e-5 else 1);
    -v[k] = down[k]*(if down[k] < 0 then 1 else 1e-5); iDown[k] = down[k]*(if down[k] < 0 then 1e-5 else 1);
    i[k] = iUp[k] - iDown[k];
  end for;
  sum(i) = 0; load = sum(iUp); top = load;
  der(angle) = speed; 0.05*der(speed) = -0.5*sum(sin(angle - k*2*acos(-1)/3)*i[k] for k in 1:3);
  der(heat) = top*load;
end M;"""


def test_the_diodes_of_a_braking_generator_do_not_tremble_without_end(modelica):
    result = fc.simulate(modelica(BRAKING), stop=2, dt=1e-4, isolate=True, time_limit=60)
    assert result["heat"][-1] == approx(0.025 * (314**2 - result["speed"][-1] ** 2), rel=1e-3)
