"""Clocked equations against closed forms and difference equations, in Co-Simulation and Model Exchange."""

import math

import fmpy
import numpy as np
import pytest
from pytest import approx

import pyfmi_ctl as fc

LOOP = """model Loop
  parameter Real period = 0.1;
  output Real x(start=1, fixed=true), u, seen; output Integer n(start=0); output Real h, first(start=-1);
  Real total(start=0.5), control;
equation
  der(x) = u; u = hold(control);
  seen = sample(x, Clock(period));
  total = previous(total) + interval(seen)*seen;
  control = -2*seen - total;
  when Clock() then
    n = previous(n) + 1; h = interval(seen); first = if firstTick() then sample(time) else previous(first);
  end when;
end Loop;"""


def loop(period, ticks, rest):
    x, total = 1, 0.5
    for span in [period] * (ticks - 1) + [rest]:
        total += period * x
        u = -2 * x - total
        x += span * u
    return {"x": x, "u": u, "n": ticks, "h": period}


# The base clock ticks at 0, 0.1, ..., 1, and n counts its ticks from 1.
RATES = """model Rates
  Clock c = Clock(0.1); Integer n(start=0), late(start=-7), never(start=-3), a = sample(1, Clock(1, 10)), b;
  output Integer slow, fast(start=0), same, left, early, firstEarly(start=0), shifted, waiting, inferred;
  output Real shiftedAt, fastInterval;
equation
  when c then n = previous(n) + 1; end when;
  slow = subSample(n, 3);
  when superSample(c, 7) then fast = previous(fast) + 1; fastInterval = interval(); end when;
  when subSample(c, 2) then same = noClock(fast); left = sample(hold(n)); end when;
  when Clock() then shifted = shiftSample(n, 4, 3); late = shifted; shiftedAt = sample(time); end when;
  early = backSample(late, 1); firstEarly = if firstTick() then early else previous(firstEarly);
  never = shiftSample(n, 20); waiting = hold(never);
  when Clock(4, 10) then b = subSample(a); end when;
  inferred = superSample(b) + a;
end Rates;"""
RATES_AT_END = {"slow": 10, "fast": 71, "fastInterval": 0.1 / 7, "same": 71, "left": 10, "shifted": 10}
RATES_AT_END |= {"shiftedAt": 0.9 + 0.1 / 3, "early": 10, "firstEarly": -7, "waiting": -3, "inferred": 2}

# x rises by 0.25 between ticks. The tick itself makes its condition false again.
EVENTS = """model Events
  Real x(start=0, fixed=true), mark(start=0), jump = if x > 0.6 then 5 else 2;
  Clock c = Clock(x - hold(mark) > 0.25, 0.7);
  output Integer n(start=0), atOnce(start=0), second; output Real gap, total(start=0), wide, before, shifted;
equation
  der(x) = 2*time;
  when c then mark = sample(x); n = previous(n) + 1; gap = interval(); total = previous(total) + gap; end when;
  second = subSample(n, 2); wide = interval(second); shifted = shiftSample(mark, 2);
  before = sample(jump, Clock(x > 0.6));
  when Clock(x < 0.5) then atOnce = previous(atOnce) + 1; end when;
end Events;"""
EVENTS_AT_END = {"n": 4, "gap": 1 - math.sqrt(0.75), "total": 1.2, "second": 3, "wide": math.sqrt(0.75) - 0.5}
EVENTS_AT_END |= {"before": 2, "shifted": 1, "atOnce": 1}

# The base clock ticks at 0, 2, 3, 4 and 5, and the shifted one at 2.5, 3.5 and 4.5.
VARYING = """model Varying
  Integer counter(start=2); Clock u = Clock(counter, 1);
  output Integer n(start=0), m(start=0); output Real at, times(start=0), intervals(start=0);
equation
  when u then
    n = previous(n) + 1; counter = if n >= 2 then 1 else previous(counter);
    intervals = 10*previous(intervals) + interval();
  end when;
  when shiftSample(u, 3, 2) then m = previous(m) + 1; at = sample(time); times = previous(times) + at; end when;
end Varying;"""

IMPLICIT = """model Implicit
  function root input Real u; output Real y; algorithm assert(u > 0, "no root"); y := sqrt(u); end root;
  Real t = sample(time + 1, Clock(1, 4)); output Real a, b, cube(start=1), turned, r, kept(start=-1), above, whole;
equation
  a + b = t; a - b = 2*previous(b);
  cube^3 + cube = t^3 + t;
  t = 4*turned;
  r = root(t);
  above = if t > 1.6 then 1 else 0; whole = floor(2*t);
algorithm
  if t < 1.3 then kept := t; end if;
end Implicit;"""


def implicit():
    b = 0
    for t in (1, 1.25, 1.5, 1.75):
        b = t / 2 - b
    return {"a": t - b, "b": b, "cube": t, "turned": t / 4, "r": math.sqrt(t), "kept": 1.25, "above": 1, "whole": 3}


DISCRETISED = """model Discretised
  block Lag
    parameter String method; Real x(start=1, fixed=true), rate, u = sample(time, Clock(Clock(1, 10), method));
  equation
    der(x) = rate; rate + 2*x = u + time;
  end Lag;
  Lag lags[5](
    method={"ExplicitEuler", "ExplicitMidPoint2", "ExplicitRungeKutta4", "ImplicitEuler", "ImplicitTrapezoid"});
  output Real x1 = lags[1].x, x2 = lags[2].x, x3 = lags[3].x, x4 = lags[4].x, x5 = lags[5].x, steady, force;
  Real filtered(start=0, fixed=true), position, free(start=2); output Real total(start=5, fixed=true);
initial equation
  der(steady) = 0;
equation
  der(steady) = 3 - steady*subSample(sample(2, Clock(Clock(0.05), solverMethod="ExplicitEuler")), 2);
  der(filtered) = sample(1, Clock(Clock(0.1), "ExplicitEuler")) - filtered;
  position = 2*filtered; der(position) = force - 3*position;
  der(free) = sample(0, Clock(Clock(0.1), "ExplicitEuler")); total = previous(total) + free;
end Discretised;"""


def discretised():
    def f(x, t):
        return 2 * t - 2 * x

    def runge_kutta(x, t, h):
        k1 = f(x, t)
        k2 = f(x + h / 2 * k1, t + h / 2)
        k3 = f(x + h / 2 * k2, t + h / 2)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, t + h))

    steps = (
        lambda x, t, h: x + h * f(x, t),
        lambda x, t, h: x + h * f(x + h / 2 * f(x, t), t + h / 2),
        runge_kutta,
        lambda x, t, h: (x + 2 * h * (t + h)) / (1 + 2 * h),
        lambda x, t, h: (x + h / 2 * f(x, t) + h * (t + h)) / (1 + h),
    )
    found = {"steady": 1.5, "total": 27, "force": 2 + 4 * (1 - 0.9**10)}
    for number, step in enumerate(steps, 1):
        x = 1
        for k in range(10):
            x = step(x, k / 10, 0.1)
        found[f"x{number}"] = x
    return found


CASES = {
    "loop": (LOOP, 0.95, loop(0.1, 10, 0.05) | {"first": 0}),
    "rates": (RATES, 1.01, RATES_AT_END),
    "events": (EVENTS, 1.05, EVENTS_AT_END),
    "varying": (VARYING, 5.2, {"n": 5, "m": 3, "at": 4.5, "times": 10.5, "intervals": 22111}),
    "implicit": (IMPLICIT, 0.9, implicit()),
    "discretised": (DISCRETISED, 1.05, discretised()),
}


def last(plant, **arguments):
    return dict(fc.simulate(plant, **arguments).to_pandas().iloc[-1])


@pytest.mark.parametrize("case", CASES)
def test_ticks_do_not_depend_on_the_communication_step(modelica, case):
    text, stop, expected = CASES[case]
    plant = modelica(text)
    for steps in (1, 101):
        found = last(plant, stop=stop, dt=stop / steps, tolerance=1e-10)
        assert {name: found[name] for name in expected} == approx(expected, abs=1e-8)


@pytest.mark.parametrize(("case", "fmi"), [*((case, 2) for case in CASES), ("rates", 3), ("events", 3)])
def test_clocks_in_plain_fmpy(assert_in_plain_fmpy, case, fmi):
    assert_in_plain_fmpy(*CASES[case], fmi)


def test_the_period_is_a_parameter_and_the_first_tick_is_at_the_start(source_file, tmp_path):
    plant = fc.load(fc.build(source_file(LOOP), output=tmp_path), parameters={"period": 0.25})
    found, expected = last(plant, start=10.1, stop=11, dt=0.9), loop(0.25, 4, 0.15) | {"first": 10.1}
    assert {name: found[name] for name in expected} == approx(expected)


def test_related_clocks_stay_together_in_a_long_run(modelica):
    found = last(modelica(RATES), start=1e6 + 0.3, stop=1e6 + 1000.31, dt=1000.01)
    assert (found["fast"], found["same"], found["left"]) == (70_001, 70_001, 10_000)


def test_relations_on_a_clock_cause_no_events(source_file, tmp_path):
    description = fmpy.read_model_description(fc.build(source_file(IMPLICIT), output=tmp_path))
    assert description.numberOfEventIndicators == 0
    assert {variable.variability for variable in description.modelVariables if variable.name != "time"} == {"discrete"}


def test_a_sampled_input_is_its_left_limit_and_a_clocked_input_its_new_value(modelica):
    plant = modelica("""model Ports
      input Real u, v(start=-1); output Real sampled, direct, before;
    equation
      when Clock(1) then sampled = sample(u); direct = v; before = previous(v); end when;
    end Ports;""")
    result = fc.simulate(plant, stop=3, dt=1, inputs={"u": lambda t: 10 + t, "v": lambda t: 10 + t})
    found = np.array([result[name] for name in ("sampled", "direct", "before")])
    assert found.tolist() == [[10, 10, 11, 12], [10, 11, 12, 13], [-1, 10, 11, 12]]


def test_a_real_interval_that_changes_counts_from_the_next_tick(modelica):
    with pytest.warns(fc.ModelWarning, match="counts from the next tick"):
        plant = modelica("""model Slowing
          Real d(start=0.1); output Real t;
        equation
          when Clock(d) then d = previous(d) + 0.1; t = sample(time); end when;
        end Slowing;""")
    assert np.unique(fc.simulate(plant, stop=1.05, dt=0.05)["t"]) == approx([0, 0.1, 0.3, 0.6, 1])


def test_assertions_count_only_at_ticks(modelica):
    text = """model Checked
      parameter Real period = 0.3; output Real y = sample(1 + time, Clock(period));
    equation
      assert(y > 0.5 and y < 1.7, "y is " + String(y));
    end Checked;"""
    assert last(modelica(text), stop=0.85, dt=0.85)["y"] == approx(1.6)
    with pytest.raises(fc.SimulationError, match=r"t = 0\.9: y is 1\.9"):
        fc.simulate(modelica(text), stop=1, dt=1)
    with pytest.raises(fc.SimulationError, match="interval of a clock must be positive"):
        fc.simulate(modelica(text, period=0), stop=1, dt=1)


@pytest.mark.parametrize(
    ("faulty", "cause"),
    [
        ("y = sample(time);", "none of the model's clocks drives y"),
        ("y = x + sample(time, Clock(0.2));", "drive the same equations"),
        ("y = x + hold(x);", "hold.. is continuous in time"),
        ("y = sample(x, c);", "sample.. is continuous in time"),
        ("y = x + subSample(x, 2);", "contradict each other"),
        ("y = x + shiftSample(x, 1, 2);", "another first tick"),
        ("y = subSample(x);", "clock of y cannot be inferred"),
        ("y = subSample(sample(1, Clock(2, 10))) + sample(1, Clock(3, 10));", "would be 3/2"),
        ("y = backSample(x, 1, 2);", "before its base clock"),
        ("y = superSample(sample(time, Clock(time > 1)), 2);", "ticks between those of the event clock"),
        ("y = subSample(x, integer(x));", "must be known at export"),
        ("y = sample(1, if time > 1 then c else subSample(c, 2));", "only parameters can choose"),
        ("y = sample(1, Clock(0.0));", "must be positive"),
        ("y = previous(2*x);", "needs a variable"),
        ("y = pre(x);", "previous"),
        ("when x > 1 then y = 1; end when;", "when-clause"),
        ("y = delay(x, 1);", "delay"),
        ("der(y) = x;", "no solverMethod"),
        ('der(y) = sample(1, Clock(c, "External"));', "solverMethod 'External'"),
        ("y = x; initial equation y = 1;", "initial equation"),
        ("x = if y > 0 then 1 else 2;", "too few equations"),
    ],
)
def test_faults_are_refused_at_their_line(modelica, faulty, cause):
    text = f"model Faulty\nClock c = Clock(0.1); Real x = sample(time, c);\nReal y; equation {faulty}\nend Faulty;"
    with pytest.raises(fc.ExportError, match=cause) as caught:
        modelica(text)
    assert "Faulty.mo:3" in str(caught.value)


def test_a_sampled_value_is_not_differentiated(modelica):
    with pytest.raises(fc.ExportError, match=r"Inverse\.mo:2: .*derivative of this value"):
        modelica("""model Inverse Real x, force; equation
          x = sample(time, Clock(Clock(0.1), "ImplicitEuler"));
          der(x) = force; end Inverse;""")


@pytest.mark.parametrize("checked", ["time", "sample(x)"])
def test_an_assertion_takes_the_clock_of_its_when_clause(modelica, checked):
    plant = modelica(f"""model Late
      parameter Real v[2] = {{1, 2}}; Integer n = if time > 0.5 then 2 else 1; Real x = time; output Real y;
    equation
      when Clock(0.3) then y = if firstTick() then 0 else sample(v[n]); assert({checked} < 0.7, "late"); end when;
    end Late;""")
    assert last(plant, stop=0.85, dt=0.85)["y"] == 2
    with pytest.raises(fc.SimulationError, match=r"t = 0\.9: late"):
        fc.simulate(plant, stop=1, dt=1)
