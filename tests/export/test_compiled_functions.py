"""Functions that run as C in the FMU, against closed forms and against the front end's own evaluation."""

import math
import zipfile

import fmpy
import numpy as np
import pytest
from pytest import approx
from scipy.special import lambertw

import pyfmi_ctl as fc
from pyfmi_ctl.fmu.plant import fmu_of

# A while-loop is enough to have a function compiled.
ONCE = "while false loop end while;"
LAMBERT = """function lambert input Real x; output Real w; protected Real step = 1;
  algorithm w := 1;
    while abs(step) > 1e-14 loop step := (w*exp(w) - x)/(exp(w)*(w + 1)); w := w - step; end while;
  end lambert;"""


def final(plant, *names, **arguments):
    result = fc.simulate(plant, record=names, tolerance=1e-10, **{"stop": 1, "dt": 1} | arguments)
    return [result[name][-1] for name in names]


def is_compiled(plant):
    return (fmu_of(plant).archive.folder / "sources" / "functions.c").exists()


HELPERS = """type Level = enumeration(low, middle, high);
  record Pair Real a = 1; Real b[2] = {a, 2*a}; end Pair;
  constant Pair pairs[2] = {Pair(3), Pair(4, {5, 6})}; constant Real primes[:] = {2, 3, 5, 7};
  partial function Curve input Real u; output Real y; end Curve;
  function line extends Curve; input Real slope; algorithm y := slope*u; end line;
  function twice input Curve f; input Real u; output Real y; algorithm y := f(f(u)); end twice;
  function two input Real u; input Real k = 2*u; output Real a = u + k, b[2] = {u, k}; algorithm end two;
  function squares input Integer n; output Real y[:];
    algorithm for i in 1:n loop y := cat(1, y, {i*i}); end for; end squares;
  function swapped input Pair p; output Pair q = p; algorithm q := Pair(q.b[1], {q.a, q.b[2]}); end swapped;"""
# Each has x = 1.5 and n = 3, and gives y.
BODIES = {
    "arithmetic": ("", "y := -x^2/4 + 7/2 - abs(-x) + sign(x) + min(x, n) + max(x, n);", -0.5625 + 3.5 - 1.5 + 1 + 4.5),
    "rounding": ("", "y := floor(x) + 10*ceil(x) + 100*div(7, n) + mod(-x, 2) + rem(-x, 2) + integer(x);", 221),
    "any size": ("Real v[n];", "for i in 1:n loop v[i] := i*x; end for; y := sum(v) + product(v) + v[end];", 33.75),
    "slices": ("Real m[n, 2] = fill(x, n, 2);", "m[:, 2] := 1:n; m[{1, 3}, 1] := {7, 8}; y := sum(m[2:n, :]);", 14.5),
    "overlap": ("Real v[:] = {x, 2, 3};", "v[2:3] := v[1:2]; y := v*{1, 10, 100};", 216.5),
    "matrices": ("Real a[2, 2] = [x, 1; 0, 2];", "y := {1, 2}*(transpose(a)*a^2 + identity(2))*{1, 1};", 39.125),
    "vectors": ("", "y := sum(cross({x, 0, 0}, {0, 2, 0})) + sum(outerProduct({x, 1}, {1, 2})) + max({x, n});", 13.5),
    "more": ("", "y := sum(symmetric([1, x; 9, 2])) + sum(linspace(0, x, n)) + scalar(diagonal({x}));", 9.75),
    "reductions": ("", "y := sum(i*j*x for i in 1:n, j in 1:2) + min(-i for i in 1:n) + sum({i for i in 2:n});", 29),
    "jumps": ("", "for i in 10:-1:1 loop y := i; if i < n + x then break; end if; end for; return; y := 0;", 4),
    "short circuit": ("Real v[2] = {x, x};", "y := if n < 3 and v[n] > 0 or not (n > 2 or v[n] > 0) then 1 else 2;", 2),
    "records": ("Pair p(a=x), q;", "q := swapped(p); q.b[2] := 7; y := p.b[2] + q.a + sum(q.b);", 13),
    "record arrays": ("Pair p[n];", "p[2] := Pair(x); p[3].b[1] := 9; y := sum(p.a) + sum(p.b) + p[n].b[1];", 31),
    "constants": ("", "y := primes[n]*x + pairs[n - 1].b[2];", 13.5),
    "outputs": ("Real v[2];", "(y, v) := two(x); (, v) := two(v[2], k=1); y := y + sum(v);", 8.5),
    "each element": ("", "y := sum(line({x, 2}, n)) + sum(sin({x, x})./sin(x));", 12.5),
    "function argument": ("", "y := twice(function line(slope=x), n);", 6.75),
    "growing": ("", "y := sum(squares(n)) + size(squares(n + 1), 1)*x;", 20),
    "enumerations": ("Real by[Level]; Level l = Level(n);", "by[l] := x; by[Level.low] := 1; y := by*{1, 2, 4};", 7),
    "string arrays": ('String s[:] = {"a", "b", String(n)};', 'y := if s[n] + s[1] == "3a" then x else 0;', 1.5),
    "strings": ("String s = String(n);", 'y := if s + String(x > 1) == "3true" then x else 0;', 1.5),
}  # fmt: skip


@pytest.fixture(scope="module")
def bodies(modelica):
    functions = "".join(
        f"function f{k} input Real x; input Integer n; output Real y; protected {local} "
        f"algorithm {ONCE} {body} end f{k};"
        for k, (local, body, _) in enumerate(BODIES.values())
    )
    calls = (", ".join(f"f{k}({given})" for k in range(len(BODIES))) for given in ("x, n", "1.5, 3"))
    plant = modelica(f"""model M {HELPERS} {functions}
      input Real x(start=1.5); input Integer n(start=3);
      output Real compiled[:] = {{{next(calls)}}}; Real evaluated[:] = {{{next(calls)}}};
    end M;""")
    assert is_compiled(plant)
    return fc.simulate(plant, stop=0, record=["evaluated"])


@pytest.mark.parametrize("case", BODIES)
def test_statements_and_expressions(bodies, case):
    at = list(BODIES).index(case) + 1
    assert [bodies[f"{way}[{at}]"][0] for way in ("compiled", "evaluated")] == approx([BODIES[case][2]] * 2)


def test_loops_and_recursion_have_no_small_limit(modelica):
    plant = modelica("""model M
      function halvings input Real u; output Integer n; protected Real x = u;
      algorithm while x > 1 loop x := x/2; n := n + 1; end while; end halvings;
      function digits input Real x; output Real n; algorithm n := if x < 10 then 1 else 1 + digits(x/10); end digits;
      function triangle input Integer n; output Real s = 0;
      algorithm for i in 1:n loop s := s + i; end for; end triangle;
      Real a = halvings(2^900*time), b = digits(2e300*time), c = triangle(if time > 0.5 then 1000 else 0);
    end M;""")
    assert final(plant, "a", "b", "c") == [900, 301, 500500]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("while x > 0.5 loop y := y + 1; end while;", r"the loop has not ended in 10000000 rounds \(M\.mo:2\)"),
        ("y := if x > 0.5 then f(x) else 0;", "the recursion of M.f goes deeper than 1000 calls"),
        (f'{ONCE} assert(x < 0.5, "100% is " + String(x));', r"100% is 0\.5 \(M\.mo:2\)"),
        (f"{ONCE} y := v[integer(x + 2.5)];", r"the index 3 is outside the range 1 to 2 \(M\.mo:2\)"),
        (f"{ONCE} v := ones(integer(x + 2.5));", "the sizes 2 and 3 do not match"),
    ],
)
def test_a_failure_in_a_function_ends_the_run_with_its_cause(modelica, body, cause):
    plant = modelica(f"""model M function f input Real x; output Real y = 0; protected Real v[2];
      algorithm {body} end f; output Real y = f(time); end M;""")
    with pytest.raises(fc.SimulationError, match=cause) as caught:
        fc.simulate(plant, dt=0.25)
    assert caught.value.result.time[-1] >= 0.25


def test_a_call_in_a_branch_that_is_not_taken_is_not_made(modelica):
    plant = modelica("""model M function f input Real x; output Real y;
      algorithm while x > 0.6 loop end while; y := x; assert(x < 0.3, "high", AssertionLevel.warning); end f;
      output Real y = if time < 0.5 then f(time) else 2; end M;""")
    with pytest.warns(fc.ModelWarning, match="high") as warned:
        assert list(fc.simulate(plant, dt=0.25)["y"]) == [0, 0.25, 2, 2, 2]
    assert len(warned) == 1


def test_derivatives_are_exact_to_the_third_order(modelica):
    names = ["sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "abs"]
    formula = f"{{{', '.join(f'{name}(x)' for name in names)}, atan2(x, 1 - x^2), x^x/(1 + x), max(x, x^2)^3}}"
    size = len(names) + 3
    plant = modelica(f"""model M function f input Real x; output Real y[{size}]; algorithm {ONCE} y := {formula}; end f;
      input Real u(start=0); Real x(start=0.3, fixed=true), a[:] = f(x), b[:] = {formula};
      output Real compiled[:] = der(der(a)), inlined[:] = der(der(b)); equation der(x) = x^2 + 1; end M;""")
    row = fc.simulate(plant, stop=0).to_pandas().iloc[0]
    assert list(row.filter(like="compiled")) == approx(list(row.filter(like="inlined")), rel=1e-12)
    slopes = fc.linearize(plant, at="start").C[:, 0]
    assert slopes[:size] == approx(slopes[size:], rel=1e-12)


def test_an_iteration_in_an_algebraic_loop_and_under_a_derivative(modelica):
    plant = modelica(f"""model M {LAMBERT} input Real u(start=1); Real z(start=1), w = lambert(x), rate = der(w);
      output Real x(start=2, fixed=true); equation lambert(z) = time; der(x) = u - lambert(x); end M;""")
    w = lambertw(2).real
    assert final(plant, "z") == approx([math.e])
    assert final(plant, "rate", stop=0) == approx([(1 - w) * w / (2 * (1 + w))], rel=1e-12)
    assert fc.linearize(plant, at="start").poles() == approx([-w / (2 * (1 + w))], rel=1e-12)


def test_an_annotation_gives_the_derivative_that_bisection_hides(modelica):
    plant = modelica("""model M
      function root input Real x; input Real most; output Real y = most/2; protected Real step = most/4;
      algorithm while step > 1e-15 loop y := if y^3 > x then y - step else y + step; step := step/2; end while;
        annotation(derivative(zeroDerivative=most) = slope); end root;
      function slope input Real x, most, dx; output Real dy = dx/(3*root(x, most)^2); algorithm end slope;
      output Real x(start=8, fixed=true); input Real u; equation der(x) = u - root(x, 4); end M;""")
    assert fc.linearize(plant, at="start").poles() == approx([-1 / 12])


@pytest.mark.parametrize("fmi", [2, 3])
def test_the_fmu_rebuilds_from_its_sources(source_file, tmp_path, fmi):
    text = f"model M {LAMBERT} output Real x(start=2, fixed=true); equation der(x) = -x*lambert(x)/lambert(x); end M;"
    built = fc.build(source_file(text), output=tmp_path, fmi=fmi)
    assert fmpy.simulate_fmu(built, relative_tolerance=1e-9)["x"][-1] == approx(2 / math.e)
    with zipfile.ZipFile(built) as old, zipfile.ZipFile(tmp_path / "sources.fmu", "w") as new:
        for name in (name for name in old.namelist() if not name.startswith("binaries/")):
            new.writestr(name, old.read(name))
    assert final(fc.load(tmp_path / "sources.fmu"), "x") == approx([2 / math.e])


def test_a_function_that_is_declared_as_a_derivative(modelica):
    plant = modelica("""model M
      function g input Real p, T; output Real y; algorithm y := p^2*sin(T); end g;
      function g_T = der(g, T);
      function g_pTT = der(g, p, T, T);
      function enthalpy input Real p, T; output Real h; algorithm h := g(p, T) - T*g_T(p, T); end enthalpy;
      output Real y[4] = {g_T(3, time), g_pTT(3, time), enthalpy(3, time), enthalpy(3, 1)};
    end M;""")
    result = fc.simulate(plant, stop=1, dt=1)
    enthalpy = 9 * (math.sin(1) - math.cos(1))
    assert [result[f"y[{at}]"][-1] for at in (1, 2, 3, 4)] == approx(
        [9 * math.cos(1), -6 * math.sin(1), enthalpy, enthalpy]
    )


def test_a_string_that_an_algorithm_sets_once_for_all(modelica):
    plant = modelica("""model M String tag; output Real y;
    algorithm tag := "hot"; y := if tag == "hot" then time else 0; end M;""")
    assert fc.simulate(plant, stop=1, dt=1)["y"] == approx([0, 1])


def test_a_spectrum_of_a_long_buffer(modelica):
    """Two calls, each with 1,000 operands and 200 outputs, one of them at every hundredth sample."""
    plant = modelica("""model M
      function spectrum input Real u[:]; output Real a[200];
      algorithm for k in 1:200 loop a[k] := sum(u[i]*cos(2*acos(-1)*k*(i - 1)/size(u, 1)) for i in 1:size(u, 1));
        end for; end spectrum;
      Real buffer[1000](each start=0, each fixed=true); Integer n(start=0, fixed=true);
      output Real all[200](each start=0, each fixed=true), some[200](each start=0, each fixed=true);
    algorithm
      when sample(0, 1) then
        n := n + 1; buffer[n] := sin(time^2);
        if mod(n, 100) == 0 then some := spectrum(2*buffer); end if;
        if n == 1000 then all := spectrum(buffer); end if;
      end when; end M;""")
    result, samples = fc.simulate(plant, stop=999.5, dt=499.75), np.sin(np.arange(1000.0) ** 2)
    for name, row, signal in (("all", 2, samples), ("some", 2, 2 * samples), ("some", 1, 2 * samples[:500])):
        found = [result[f"{name}[{k}]"][row] for k in range(1, 201)]
        assert found == approx(np.fft.rfft(signal, 1000).real[1:201], abs=1e-9)


def test_one_call_with_many_outputs_feeds_another(modelica):
    plant = modelica(f"""model M
      function powers input Real u; output Real y[60]; algorithm {ONCE} y := {{u^k for k in 1:60}}; end powers;
      function shifted input Real u[:]; output Real y[size(u, 1)];
      algorithm {ONCE} y := cat(1, u[2:end], u[1:1]); end shifted;
      output Real y[60](each start=0, each fixed=true);
    equation when sample(0, 1) then y = shifted(shifted(powers(1 + time/100))); end when; end M;""")
    result = fc.simulate(plant, stop=2.5, dt=2.5)
    assert [result[f"y[{k}]"][1] for k in range(1, 61)] == approx(np.roll(1.02 ** np.arange(1, 61), -2))


def test_a_declared_derivative_in_a_compiled_function(modelica):
    plant = modelica(f"""model M
      function g input Real p, T; output Real y; algorithm y := p^2*sin(T); end g;
      function g_T = der(g, T); function g_Tp = der(g_T, p);
      function h input Real p, T; output Real y; algorithm {ONCE} y := g(p, T) - T*g_T(p, T) + g_Tp(p, T); end h;
      input Real u; output Real x(start=1, fixed=true), rate = der(x); equation der(x) = u + h(3, x); end M;""")
    s, c = math.sin(1), math.cos(1)
    assert is_compiled(plant)
    assert final(plant, "rate", stop=0) == approx([9 * (s - c) + 6 * c], rel=1e-14)
    assert fc.linearize(plant, at="start").poles() == approx([9 * s - 6 * s], rel=1e-14)


@pytest.mark.parametrize("start", ["", ONCE], ids=["inlined", "compiled"])
def test_an_inverse_saves_the_iteration(modelica, start):
    """From x = 0, where the function is flat, Newton's method would get nowhere."""
    plant = modelica(f"""model M record Law Real k; end Law;
      function f input Law law; input Real x; output Real y; algorithm {start} y := law.k*max(x - 50, 0)^2;
        annotation(inverse(x = g(y, law))); end f;
      function g input Real y; input Law law; output Real x;
        algorithm {start} assert(y < 20, "beyond the law"); x := 50 + sqrt(y/law.k); end g;
      parameter Law law(k=2); input Real u(start=8); output Real x(start=0), forward = f(law, 60 + u);
    equation u + time = f(law, 2*x); end M;""")
    assert final(plant, "x", "forward", stop=10) == approx([26.5, 648], rel=1e-14)
    assert fc.linearize(plant, at="start").D[0] == approx([1 / 16])
    with pytest.raises(fc.SimulationError, match="beyond the law"):
        fc.simulate(plant, stop=13)


LOOPS = [
    ("Real y; Integer k; algorithm k := 0; y := 2^(900*time); while y > 1 loop y := y/2; k := k + 1; end while;"
     "y := k;", 900),
    ("Integer n = if time > 0.5 then 1000 else 0; Real y; algorithm y := 0; for i in 1:n loop y := y + i; end for;",
     500500),
    ("Real v[2], y; parameter Real w[2] = {1, 2}; algorithm v := {0, 0}; for j in 1:2 loop while true loop "
     "v[j] := v[j] + w[j]; if v[j] >= 600*time*j then break; end if; end while; end for; y := sum(v);", 1800),
    ("Real y, a, b; algorithm y := 0; a := 0; while a < 150*time loop a := a + 1; b := 0; "
     "while b < a*time loop b := b + 1; for i in 1:2 loop y := y + i; end for; end while; end while;", 3 * 75 * 151),
    ("Real y(start=0, fixed=true), c[2](each start=1, each fixed=true); Integer k(start=0, fixed=true); algorithm "
     "when time > 0.5 then c := {2, 3}; while y < 1000*time loop k := 1 + mod(k, 2); y := y + pre(c[k])*c[k];"
     "end while; y := y + k; end when;", 502),
    ("model Cell Real x; end Cell; Cell cells[2](x={time, 2*time}); Real y; Integer k; algorithm y := 0; k := 0; "
     "while y < 900*time + 1e-9 loop k := k + 1; y := y + cells[1 + mod(k, 2)].x + 1e-6; end while; y := k;", 600),
]  # fmt: skip


@pytest.mark.parametrize(("text", "value"), LOOPS)
def test_a_long_loop_in_a_models_own_algorithm(modelica, text, value):
    assert final(modelica(f"model M {text} end M;"), "y") == approx([value])


def test_a_long_loop_in_an_algorithm_has_its_derivative(modelica):
    plant = modelica("""model M input Real u; output Real x(start=0.99, fixed=true); Real series, term;
      algorithm series := 0; term := 1; while term > 1e-18 loop series := series + term; term := term*x; end while;
      equation der(x) = u - series; end M;""")
    assert fc.linearize(plant, at="start").poles() == approx([-1e4], rel=1e-10)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("", r"the loop has not ended in 10000000 rounds \(M\.mo:2\)"),
        ("r.a := r.a + 1; q := r;", "not ended in 100 rounds, which is the most for one with a record of the model"),
    ],
)
def test_a_failure_to_leave_a_loop_in_an_algorithm(modelica, body, cause):
    plant = modelica(f"""model M record R Real a; end R; R r, q; Real y; algorithm r.a := 0; q := r; y := 0;
      while time > 0.5 loop y := y + 1; {body} end while; end M;""")
    with pytest.raises(fc.SimulationError, match=cause):
        fc.simulate(plant, dt=0.25)


def test_a_derivative_annotation_spares_differentiating_a_record_of_properties(source_file, tmp_path):
    """As in the steam tables. With m = p^1.5 and der(m) = 1, p is (1 + t)^(2/3)."""
    text = """model M
      record Properties Real root; end Properties;
      function properties input Real p; output Properties aux;
      algorithm aux.root := p;
        while abs(aux.root^2 - p) > 1e-14*p loop aux.root := (aux.root + p/aux.root)/2; end while;
      end properties;
      function density input Real p; input Properties aux; output Real d = p*aux.root;
        annotation(derivative(noDerivative=aux)=densityRate); end density;
      function densityRate input Real p; input Properties aux; input Real dp; output Real dd = 1.5*aux.root*dp;
      end densityRate;
      output Real p(start=1, fixed=true, stateSelect=StateSelect.prefer); Real m = density(p, properties(p));
    equation der(m) = 1; end M;"""
    file = fc.build(source_file(text), output=tmp_path)
    assert fc.simulate(fc.load(file), stop=7, dt=7, tolerance=1e-9)["p"][-1] == approx(4)
    assert b"#define ORDER 1" in zipfile.ZipFile(file).read("sources/derivatives.c")
