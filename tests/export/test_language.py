"""Each construct of the language, against a closed form."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import lambertw

import pyfmi_ctl as fc


def run(plant, *names, stop=1.0, dt=0.125, **inputs):
    result = fc.simulate(plant, stop=stop, dt=dt, inputs=inputs, record=names, tolerance=1e-10)
    return result.time, *(result[name] for name in names)


def test_inheritance_modifiers_and_redeclaration(modelica):
    plant = modelica(
        """package P
      partial model Decay parameter Real k = 1; Real x(start=1, fixed=true); end Decay;
      model Linear extends Decay; equation der(x) = -k*x; end Linear;
      model Quadratic extends Decay(k=3); equation der(x) = -k*x^2; end Quadratic;
      model Holder replaceable Linear part constrainedby Decay; Linear other(k=2, x(start=5)); end Holder;
      model Top extends Holder(redeclare Quadratic part); end Top;
    end P;""",
        "Top",
    )
    t, part, other = run(plant, "part.x", "other.x")
    assert part == approx(1 / (1 + 3 * t), rel=1e-8)
    assert other == approx(5 * np.exp(-2 * t), rel=1e-8)


def test_flow_connectors_with_a_linear_loop(modelica):
    plant = modelica(
        """package Circuit
      connector Pin Real v; flow Real i; end Pin;
      partial model TwoPin Pin p, n; Real v = p.v - n.v; equation p.i + n.i = 0; end TwoPin;
      model Resistor extends TwoPin; parameter Real R; equation v = R*p.i; end Resistor;
      model Capacitor extends TwoPin(v(start=0, fixed=true)); equation 0.5*der(v) = p.i; end Capacitor;
      model Battery extends TwoPin; equation v = 12; end Battery;
      model Ground Pin p; equation p.v = 0; end Ground;
      model Divider
        Battery b; Resistor r1(R=2), r2(R=4), r3(R=1); Capacitor c; Ground g;
      equation
        connect(b.p, r1.p); connect(r1.n, r2.p); connect(r1.n, r3.p); connect(r3.n, c.p);
        connect(b.n, g.p); connect(r2.n, g.p); connect(c.n, g.p);
      end Divider;
    end Circuit;""",
        "Divider",
    )
    t, voltage = run(plant, "c.v")
    assert voltage == approx(8 * (1 - np.exp(-t / (0.5 * (1 + 4 / 3)))), rel=1e-8)


STREAMS = """package Mixing
  connector Port Real p; flow Real m; stream Real h; end Port;
  model Source parameter Real m, h; Port port; equation port.m = -m; port.h = h; end Source;
  model Sink Port port; Real h = inStream(port.h); equation port.p = 1; port.h = -7; end Sink;
  model Tank
    Port a, b; Real h(start=0, fixed=true);
  equation
    a.p = b.p; a.m + b.m = 0; a.h = h; b.h = h;
    4*der(h) = a.m*actualStream(a.h) + b.m*actualStream(b.h);
  end Tank;
  model Named
    Source hot(m=1, h=100), cold(m=3, h=20); Tank first, second; Sink sink;
  equation
    connect(hot.port, first.a); connect(cold.port, first.a); connect(first.b, second.a); connect(second.b, sink.port);
  end Named;
  model InArray
    Source hot(m=1, h=100), cold(m=3, h=20); Tank tank[2]; Sink sink;
  equation
    connect(hot.port, tank[1].a); connect(cold.port, tank[1].a);
    connect(tank[1].b, tank[2].a); connect(tank[2].b, sink.port);
  end InArray;
end Mixing;"""


@pytest.mark.parametrize("model", ["Named", "InArray"])
def test_streams_mix(modelica, model):
    t, enthalpy = run(modelica(STREAMS, model), "sink.h")
    assert enthalpy == approx(40 * (1 - (1 + t) * np.exp(-t)), rel=1e-6)


def test_matrices_slices_and_reductions(modelica):
    plant = modelica("""model M
      parameter Real A[3,3] = [-1, 2, 0; -2, -1, 1; 0, 0.5, -3];
      Real x[3](start={1, 0, 2}, each fixed=true);
      Real B[2,3], c[3] = cross(x, {0.0, 0.0, 1.0}), s = sum(x[i]*i for i in 1:3) + max(x) + product(x[{1, 3}]);
      Real q = x*transpose(A)*A*x + sum(A[2, :] .* x) + x[end];
    equation
      der(x) = A*x;
      for i in 1:2 loop B[i, :] = i*x .^ 2; end for;
    end M;""")
    a = np.array([[-1, 2, 0], [-2, -1, 1], [0, 0.5, -3]])
    x = expm(a) @ [1, 0, 2]
    _, *columns = run(plant, "x[1]", "B[2,3]", "c[2]", "s", "q")
    expected = [x[0], 2 * x[2] ** 2, -x[0], x @ [1, 2, 3] + x.max() + x[0] * x[2], x @ a.T @ a @ x + a[1] @ x + x[2]]
    assert [column[-1] for column in columns] == approx(expected, rel=1e-7)


def test_a_long_cascade_and_a_long_sum(modelica):
    plant = modelica("""model M
      parameter Integer n = 300;
      Real x[n](each start=0, each fixed=true), total = sum(x);
    equation
      der(x[1]) = 1 - x[1];
      for i in 2:n loop der(x[i]) = x[i - 1] - x[i]; end for;
    end M;""")
    t, third, total = run(plant, "x[3]", "total", stop=4, dt=1)
    assert third == approx(1 - np.exp(-t) * (1 + t + t**2 / 2), abs=1e-8)
    assert total == approx(t, abs=1e-8)


def test_records_and_functions(modelica):
    plant = modelica("""model M
      record Fit Real offset; Real c[3]; end Fit;
      function horner
        input Fit fit; input Real x; input Real scale = 2; output Real y; output Real slope;
      algorithm
        y := 0; slope := 0;
        for i in 1:size(fit.c, 1) loop slope := slope*x + y; y := y*x + fit.c[i]; end for;
        y := scale*y + fit.offset;
      end horner;
      function interpolate
        input Real x; input Real xs[:]; input Real ys[size(xs, 1)]; output Real y;
      protected
        Integer i;
      algorithm
        i := 1;
        while i < size(xs, 1) - 1 and x > xs[i + 1] loop i := i + 1; end while;
        y := ys[i] + (ys[i + 1] - ys[i])*(x - xs[i])/(xs[i + 1] - xs[i]);
      end interpolate;
      function shifted input Fit fit; input Real by; output Fit moved;
      algorithm moved := Fit(fit.offset + by, fit.c); end shifted;
      function power input Real x; input Integer n; output Real y;
      algorithm y := if n == 0 then 1 else x*power(x, n - 1); end power;
      parameter Fit fit(offset=1, c={3, -2, 5});
      Fit moved = shifted(fit, time);
      Real y, slope, table = interpolate(time, {0, 0.3, 0.7, 1}, {0, 3, -1, 2}), cube = power(time, 3);
    equation
      (y, slope) = horner(fit, time);
    end M;""")
    t, y, slope, table, offset, cube = run(plant, "y", "slope", "table", "moved.offset", "cube")
    assert y == approx(2 * (3 * t**2 - 2 * t + 5) + 1)
    assert slope == approx(6 * t - 2)
    assert table == approx(np.interp(t, [0, 0.3, 0.7, 1], [0, 3, -1, 2]))
    assert offset == approx(1 + t)
    assert cube == approx(t**3)


def test_built_in_functions(modelica):
    functions = {name: getattr(math, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh")}
    functions |= {name: getattr(math, name) for name in ("tanh", "exp", "log", "log10", "sqrt")}
    expected = {f"{name}(u)": function(0.3) for name, function in functions.items()}
    expected |= {"abs(v)": 7.5, "sign(v)": -1, "floor(v)": -8, "ceil(v)": -7, "integer(v)": -8, "u^v": 0.3**-7.5}
    expected |= {"div(v, 2)": -3, "mod(v, 2)": 0.5, "rem(v, 2)": -1.5, "atan2(u, v)": math.atan2(0.3, -7.5)}
    expected |= {"min(u, v)": -7.5, "max(u, v)": 0.3, "homotopy(u, v)": 0.3, "smooth(0, v)": -7.5, "7/2": 3.5}
    plant = modelica(f"model M input Real u, v; output Real y[{len(expected)}] = {{{', '.join(expected)}}}; end M;")
    row = fc.simulate(plant, stop=0, inputs={"u": 0.3, "v": -7.5}).to_pandas().iloc[0]
    assert dict(zip(expected, row, strict=False)) == approx(expected, rel=1e-14)


def test_if_expressions_switch_at_the_right_time(modelica):
    plant = modelica("""model M
      Real late(start=0, fixed=true), x(start=0, fixed=true), y(start=1, fixed=true), root(start=0, fixed=true);
      Real stairs(start=0, fixed=true);
      output Boolean high = x > 0.4;
      output Integer level = integer(x*5);
    equation
      der(late) = if time >= 0.3 then 1 else 0;
      if x < 0.33 then der(x) = 1; else der(x) = 0.25; end if;
      der(y) = -2;
      der(root) = if y > 0 then sqrt(y) else 0;
      der(stairs) = floor(time*3);
    end M;""")
    t, late, x, root, stairs, high, level = run(plant, "late", "x", "root", "stairs", "high", "level", dt=0.25)
    assert late == approx(np.maximum(t - 0.3, 0), abs=1e-12)
    assert x == approx(np.minimum(t, 0.33 + 0.25 * (t - 0.33)), abs=1e-10)
    assert root[-1] == approx(1 / 3, abs=1e-7)
    assert stairs[-1] == approx(1, abs=1e-10)
    assert list(high) == list(x > 0.4)
    assert list(level) == list(np.floor(5 * x))


def test_a_time_event_on_a_sample_shows_in_that_row(modelica):
    _, y = run(modelica("model M output Real y = if time >= 0.8 then 1 else 0; end M;"), "y", dt=0.1)
    assert list(y) == [0] * 8 + [1] * 3


def test_nonlinear_loops(modelica):
    plant = modelica("""model M
      Real w, a(start=1), b(start=1), m, negative(start=-1);
    equation
      w*exp(w) = 1 + 10*time;
      a^2 + b^2 = 4 + time;
      b = exp(-a) + a/2;
      m*abs(m) = time - 0.5;
      negative^2 = 2 + time;
    end M;""")
    t, w, a, m, negative = run(plant, "w", "a", "m", "negative")
    assert w == approx(lambertw(1 + 10 * t).real, rel=1e-10)
    assert a[-1] == approx(brentq(lambda a: a**2 + (math.exp(-a) + a / 2) ** 2 - 5, 0, 3, xtol=1e-14), rel=1e-10)
    assert m == approx(np.sign(t - 0.5) * np.sqrt(np.abs(t - 0.5)), abs=1e-9)
    assert negative == approx(-np.sqrt(2 + t), rel=1e-10)


def test_a_valve_opens_from_no_flow(modelica):
    plant = modelica("model M Real m, passed(start=0, fixed=true); equation m*abs(m) = time; der(passed) = m; end M;")
    t, passed = run(plant, "passed")
    assert passed == approx(2 / 3 * t**1.5, abs=1e-8)


def test_a_linear_loop_whose_pivot_passes_through_zero(modelica):
    plant = modelica("""model M Real x, y;
    equation (time - 0.5)*x + y = 1; x + (time - 0.5)*y = 2; end M;""")
    t, x = run(plant, "x")
    assert x == approx((t - 2.5) / ((t - 0.5) ** 2 - 1), rel=1e-13)


def test_derivatives_in_a_loop(modelica):
    plant = modelica("""model M Real x(start=1, fixed=true), y(start=0, fixed=true);
    equation 2*der(x) + der(y) = -x; der(x) + 3*der(y) = -y; end M;""")
    _, x, y = run(plant, "x", "y")
    assert [x[-1], y[-1]] == approx(expm(-np.linalg.inv([[2, 1], [1, 3]]))[:, 0], rel=1e-8)


INITIAL = """model M
  parameter Real radius = 2, area = 3*radius^2, k(fixed=false, start=1), twice = 2*k;
  input Real q(start=6);
  Real h(start=1), given(start=area, fixed=true), free(start=4), viaOutput, doubled(start=10, fixed=true);
initial equation
  der(h) = 0;
  h = 9;
equation
  area*der(h) = q - k*sqrt(h);
  der(given) = twice; der(free) = 1; der(viaOutput) = 1; doubled = 2*viaOutput;
end M;"""


@pytest.mark.parametrize(("radius", "q"), [(2, 6), (3, 15)])
def test_initial_equations_and_dependent_parameters(modelica, radius, q):
    t, h, k, given, free, via = run(modelica(INITIAL, radius=radius), "h", "k", "given", "free", "viaOutput", q=q)
    assert h == approx(9, rel=1e-10)
    assert k == approx(q / 3)
    assert given == approx(3 * radius**2 + 2 * q / 3 * t)
    assert free == approx(4 + t)
    assert via == approx(5 + t)


def test_an_empty_tank_fills_despite_its_infinite_slope(modelica):
    plant = modelica("model M Real h(start=0, fixed=true); equation der(h) = 1 - sqrt(h); end M;")
    t, h = run(plant, "h", stop=3, dt=1)
    assert -2 * np.sqrt(h) - 2 * np.log(1 - np.sqrt(h)) == approx(t, abs=1e-6)


@pytest.mark.parametrize("dt", [3, 0.01])
def test_a_row_of_empty_tanks_fills(modelica, dt):
    plant = modelica("""model M Real h[4](each start=0, each fixed=true);
    equation der(h[1]) = 1 - sqrt(h[1]); for i in 2:4 loop der(h[i]) = sqrt(h[i - 1]) - sqrt(h[i]); end for; end M;""")
    reference = solve_ivp(
        lambda t, h: -np.diff(np.sqrt(np.maximum(h, 0)), prepend=1), (0, 3), np.zeros(4), rtol=1e-12, atol=1e-14
    )
    assert run(plant, "h[4]", stop=3, dt=dt)[1][-1] == approx(reference.y[3, -1], abs=1e-9)


def test_an_unknown_far_below_its_nominal_value(modelica):
    plant = modelica("""model Titration Real H(start=1e-3, min=0), acid = 1e-3*(1 - 2*time), pH = -log10(H);
    equation H - 1e-14/H = acid; end Titration;""")
    t, ph = run(plant, "pH")
    excess = 1e-3 * (1 - 2 * t)
    stronger = np.abs(excess) / 2 + np.sqrt(excess**2 / 4 + 1e-14)
    assert ph == approx(-np.log10(np.where(excess > 0, stronger, 1e-14 / stronger)), abs=1e-9)


def test_a_boundary_cell_in_an_array_of_states(modelica):
    plant = modelica("""model M Real x[3](each start=0);
    equation x[1] = 1; for i in 2:3 loop der(x[i]) = x[i - 1] - x[i]; end for; end M;""")
    t, x = run(plant, "x[3]")
    assert list(plant.states) == ["x[2]", "x[3]"]
    assert x == approx(1 - (1 + t) * np.exp(-t), abs=1e-9)


def test_while_break_and_return(modelica):
    text = """model M
      function halve input Real u; output Real y;
      algorithm y := u; while y > 1 loop y := y/2; end while; end halve;
      function firstAbove input Real x; input Real levels[:]; output Real y;
      algorithm
        y := -1;
        for i in 1:size(levels, 1) loop if levels[i] > x then y := levels[i]; break; end if; end for;
      end firstAbove;
      function clipped input Real x; output Real y;
      algorithm y := 0.5; if x > 0.5 then return; end if; y := x; end clipped;
      parameter Real scale = 20;
      Real a = halve(scale*time), b = firstAbove(time, {0.2, 0.6, 0.9}), c = clipped(time);
    end M;"""
    _, *columns = run(modelica(text), "a", "b", "c", dt=0.25)
    expected = [[0, 5 / 8, 5 / 8, 15 / 16, 5 / 8], [0.2, 0.6, 0.6, 0.9, -1], [0, 0.25, 0.5, 0.5, 0.5]]
    assert np.array(columns) == approx(np.array(expected))
    assert run(modelica(text, scale=2.0**200), "a")[1][-1] == 1


def test_an_oscillator_with_an_algebraic_loop_agrees_with_scipy(modelica):
    plant = modelica("""model M
      Real x(start=2, fixed=true), v(start=0, fixed=true), z(start=1);
    equation
      der(x) = v; der(v) = z*(1 - x^2)*v - x; z^3 + z = 2 + 0.1*x;
    end M;""")

    def rates(t, state):
        x, v = state
        return v, brentq(lambda z: z**3 + z - 2 - 0.1 * x, 0, 2, xtol=1e-14) * (1 - x**2) * v - x

    theirs = solve_ivp(rates, (0, 5), [2, 0], rtol=1e-10, atol=1e-12)
    assert run(plant, "x", stop=5, dt=1)[1][-1] == approx(theirs.y[0, -1], abs=1e-7)


def test_assertions_in_functions_count_only_where_they_are_called(modelica):
    text = """model M
      function checked input Real x; output Real y;
      algorithm assert(x < 0.6, "too large: " + String(x)); y := x; end checked;
      parameter Real guard = 0.5;
      output Real y = if time < guard then checked(time) else 0;
    end M;"""
    assert run(modelica(text), "y")[1][3] == 0.375
    with pytest.raises(fc.SimulationError, match=r"too large: 0\.6.*M\.mo:3"):
        run(modelica(text, guard=2), "y")


def test_an_assertion_is_located_within_the_step(modelica):
    plant = modelica("""model M
      Real x[2](each start=1, each fixed=true);
    equation
      for i in 1:2 loop
        der(x[i]) = -i*x[i];
        assert(x[i] > 0.5, "half is gone");
      end for;
    end M;""")
    with pytest.raises(fc.SimulationError, match=r"at t = 0\.34657\d*: half is gone \(M\.mo:6, with x\[2\] = 0\.5\)"):
        run(plant, "x[1]", dt=1)


def test_initial_and_warning_assertions(modelica):
    text = """model M
      parameter Real x0 = 0;
      output Real x(start=x0, fixed=true);
    initial equation
      assert(x < 0.5, "starts too high");
    equation
      der(x) = 1;
      assert(x < 0.7, "getting high", AssertionLevel.warning);
    end M;"""
    with pytest.warns(fc.ModelWarning, match="getting high") as warned:
        assert run(modelica(text), "x")[1][-1] == approx(1)
    assert len(warned) == 1
    with pytest.raises(fc.SimulationError, match="starts too high"):
        run(modelica(text, x0=0.6), "x")
