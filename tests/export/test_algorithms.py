"""Algorithm sections, built-in functions and homotopy."""

import math

import pytest
from pytest import approx

import pyfmi_ctl as fc

PAIR = "function pair input Real x; output Real a, b[2]; algorithm a := x; b := {2*x, 3*x}; end pair;"
POINT = """record Point Real a, b; end Point;
  function point input Real x; output Point p; algorithm p.a := x; p.b := 2*x; end point;"""
CHECK = 'function check input Real x; algorithm assert(x < 1.5, "too high"); end check;'


def at_two(plant):
    return fc.simulate(plant, stop=2, dt=2, tolerance=1e-10)["out"][-1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Real y, z; algorithm y := time; z := y*y; y := z + 1;", 5),
        ("Real y; algorithm y := 0; for i in 1:3, j in 1:i loop y := 2*y + j*time; end for;", 150),
        ("Real y(start=4); algorithm if time > 5 then y := 1; end if;", 4),
        ("Real y; Boolean b; algorithm b := time > 1; if not b then y := 1; elseif time > 3 then y := 2;"
         "else y := 3; end if;", 3),
        ("Real y; Integer k; algorithm y := 10*time; k := 0; while noEvent(y > 1) loop y := y/2; k := k + 1; end while;"
         "y := y + k;", 5.625),
        ("Real y; algorithm y := 0; for i in 1:9 loop if i > time + 0.5 then break; end if; y := y + i; end for;", 3),
        ("Real y, x[3]; Integer k = if time > 1 then 3 else 1; algorithm x := zeros(3); x[k] := 5; x[1:2] := {1, 2};"
         "y := x*{1, 10, 100};", 521),
        (f"{PAIR} Real y, b[2]; algorithm (y, b) := pair(time); y := y + sum(b);", 12),
        (f"{POINT} Point p, q; Real y; algorithm p := point(time); q := p; y := q.a + q.b;", 6),
        ("Real y(start=1, fixed=true), rate; equation der(y) = rate; algorithm rate := y; rate := -rate;",
         math.exp(-2)),
        ("Real x, y; equation x = 3*time; algorithm x := y^3 + y - 4;", 2),
        ("Real y; initial algorithm y := 1; for i in 1:3 loop y := 2*y; end for; equation der(y) = 1;", 10),
        ("Integer k; Real y, x[3] = {1, 1.5, 3}; algorithm k := 1; while k < 3 and x[k] < time loop k := k + 1;"
         "end while; y := k;", 3),
        ("parameter Integer n = 3; Real y, x[n]; algorithm x := {i*time for i in 1:n}; x[2:end] := {1, 2};"
         "y := sum(x[1:n]); for i in 1:n loop if i > 1 then y := y + x[i - 1]; end if; end for;", 8),
        ("parameter Real p(fixed=false); Real y = p; initial algorithm p := 2; p := p^3;", 8),
        ("Real y; Integer n; algorithm when sample(0.5, 1) then n := n + 1; y := y + n; y := 2*y; end when;"
         "when time > 1.75 then y := y + 100; end when;", 108),
        ("Real y(start=0, fixed=true); equation der(y) = 1; algorithm when y > 0.75 then reinit(y, 0); end when;", 0.5),
        ("Real y, next(start=0.3, fixed=true); algorithm when time >= next then y := next; next := next + 1; end when;",
         1.3),
        ("Real y(start=0, fixed=true), z; equation der(y) = z; algorithm z := 0; if time > 0.3 then z := 1; end if;",
         1.7),
        ("model Part parameter Real k; Real y; algorithm y := k; for i in 1:2 loop y := y*time; end for; end Part;"
         "Part p[2](k={1, 10}); Real y = p[1].y + p[2].y;", 44),
    ],
)  # fmt: skip
def test_algorithms(modelica, text, expected):
    assert at_two(modelica(f"model M output Real out = y; {text} end M;")) == approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("sum(symmetric({{1, 2}, {30, 4}}*time))", 18),
        ("scalar({{time}}) + sum(matrix({time, 1})) + ndims(v)", 6),
        ("semiLinear(time - 3, 5, 7) + semiLinear(time, 5, 7)", 3),
        ("der(time*sin(time))", math.sin(2) + 2 * math.cos(2)),
        ("der(v[1]*v[2] + k)", 12),
        ("der(der(v[2]))", 2),
        ("div(7*time, 4) + mod(-time, 1.5) + rem(-time, 1.5) + sign(-time)", 3 + 1 - 0.5 - 1),
        ("sum(cat(1, v, {1}))", 7),
    ],
)
def test_built_in_functions(modelica, expression, expected):
    text = f"model M parameter Real k = 3; Real v[2] = {{time, time^2}}; output Real out = {expression}; end M;"
    assert at_two(modelica(text)) == approx(expected)


def test_a_mix_by_semilinear_is_defined_when_nothing_flows(modelica):
    plant = modelica("""model M Real m = max(1 - time, 0); output Real out;
      equation 0 = semiLinear(-m, out, 10) + semiLinear(m, out, 30); end M;""")
    assert fc.simulate(plant, stop=2, dt=2)["out"] == approx([10, 20])


@pytest.mark.parametrize(
    "use",
    [
        "equation check(time);",
        "algorithm check(time);",
        "function f input Real x; output Real y; algorithm check(x); y := x; end f; Real z = f(time);",
    ],
)
def test_a_call_for_the_sake_of_its_assertion(modelica, use):
    with pytest.raises(fc.SimulationError, match=r"t = 1\.5: too high"):
        at_two(modelica(f"model M output Real out = time; {CHECK} {use} end M;"))


def test_homotopy_leads_to_the_solution_that_the_simple_model_points_at(modelica):
    text = """model M parameter Real guess = 0; output Real out(start=0.1);
      equation 0 = homotopy(actual=out^3 - 4*out, simplified=out - guess); end M;"""
    assert [at_two(modelica(text, guess=guess)) for guess in (3, -3)] == approx([2, -2])


def test_a_homotopy_that_leads_nowhere_is_given_up(modelica):
    assert at_two(modelica("model M output Real out; equation 0 = homotopy(out - 3, out^2 + 1); end M;")) == approx(3)


def test_a_preferred_variable_gives_its_start_value(modelica):
    plant = modelica("""model M Real U; output Real out(start=300, stateSelect=StateSelect.prefer);
      equation U = 5*out; der(U) = 10; end M;""")
    assert at_two(plant) == approx(304)


def test_a_function_that_is_too_large_to_write_out(modelica):
    levels = "".join(
        f"function f{k} input Real x; output Real y; algorithm y := x;"
        f"for i in 1:50 loop y := {inner}(y); end for; end f{k};"
        for k, inner in enumerate(["sin", "f0", "f1", "f2"])
    )
    plant = modelica(f"model M {levels} input Real u(start=1); output Real y = f3(u); end M;")
    assert fc.simulate(plant, stop=0)["y"][0] == approx(math.sqrt(3 / 50**4), rel=1e-5)  # the limit of sin(sin(...))
