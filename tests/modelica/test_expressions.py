"""Arrays, records, functions and strings, against values worked out from the specification."""

import pytest
from pytest import approx

import pyfmi_ctl as fc

PARTS = """package P
  type Phase = enumeration(solid, liquid, gas);
  record Point Real x, y = 2*x; end Point;
  operator record Complex Real re, im;
    encapsulated operator 'constructor' import P.Complex;
      function fromReal input Real re, im = 0; output Complex c(re=re, im=im); end fromReal; end 'constructor';
    encapsulated operator function '0' import P.Complex; output Complex c = Complex(0); end '0';
    encapsulated operator function '+' import P.Complex; input Complex a, b;
      output Complex c = Complex(a.re + b.re, a.im + b.im); end '+';
    encapsulated operator '-' import P.Complex;
      function negate input Complex a; output Complex c = Complex(-a.re, -a.im); end negate;
      function subtract input Complex a, b; output Complex c = a + (-b); end subtract; end '-';
    encapsulated operator function '*' import P.Complex; input Complex a, b;
      output Complex c = Complex(a.re*b.re - a.im*b.im, a.re*b.im + a.im*b.re); end '*';
    encapsulated operator function '==' import P.Complex; input Complex a, b;
      output Boolean same = a.re == b.re and a.im == b.im; end '==';
    encapsulated operator function 'String' import P.Complex; input Complex a;
      output String s = String(a.re) + "+" + String(a.im) + "j"; end 'String';
  end Complex;
  constant Complex j = Complex(0, 1);
  partial function Curve input Real x; output Real y; end Curve;
  function line extends Curve; input Real a = 1, b = 0; algorithm y := a*x + b; end line;
  function twice input Curve f; input Real x; output Real y = f(f(x)); end twice;
  function both input Real x; output Real less = x - 1, more = x + 1; end both;
  model M
"""

CASES = {
    "array over an enumeration": ("Real x[Phase] = {1, 2, 3}, y = x[Phase.liquid] + x[end];", 5),
    "array over Boolean": ("Real x[Boolean] = {1, 2}, y = 10*x[false] + x[time > 0];", 12),
    "loop over an enumeration": (
        "Real x[Phase], y = x[Phase.gas]; equation for p in Phase loop x[p] = Integer(p); end for;", 3),
    "open sizes": ("parameter Real a[:, :] = [1, 2, 3; 4, 5, 6]; Real y = 10*size(a, 1) + size(a, 2);", 23),
    "element as a size": ("parameter Integer n[2] = {1, 3}; Real x[n[2]] = 1:3, y = sum(x);", 6),
    "slices": ("Real a[2, 3] = [1, 2, 3; 4, 5, 6], y = a[2, {3, 1}]*a[:, end - 1];", 32),
    "slice of components": ("Point p[3](x={1, 2, 3}); Real y = sum(p[2:end].y);", 10),
    "implicit range": (
        "Real a[3] = {1, 2, 3}, b[3], y = sum(b[i]*i for i); equation for i loop b[i] = a[i]; end for;", 14),
    "comprehension": ("Real a[2, 3] = {10*i + k for k in 1:3, i in 1:2}, y = a[2, 1];", 21),
    "ranges": ("Real y = sum(0:0.1:0.3) + sum(5:-2:0) + size(3:2, 1);", 9.6),
    "empty arrays": ("Real x[0], y = sum(x) + product(x) + sum(cat(1, x, {2}));", 3),
    "matrices": ("Real y = {1, 2}*[1, 2; 3, 4]^2*{1, 0} + sum((transpose([1, 2; 3, 4]))[1, :]);", 41),
    "cross of whole numbers": ("Real x[3] = {1, 2, 3}, y = cross(x, {0, 0, 1})*{10, 1, 100};", 19),
    "precedence": ("Real y = -2^2 + 12/2/3 - 1 - 1 + 2*3^2;", 14),
    "quotients": ("Real y = 1000*div(-7, 2) + 100*mod(-7, 2) + 10*rem(-7, 2) + integer(-0.5) + 1/2;", -2910.5),
    "negative constant as a base": ("constant Integer n = -2; Real y = n^2 + n^(-1);", 3.5),
    "record equation": ("Point p(x=time), q(y=break); Real y = q.y; equation q = p;", 2),
    "skipped output": ("Real y; equation (, y) = both(3);", 4),
    "vectorised call": ("Real y = line({1, 2}, b=3)*{10, 1};", 45),
    "default from another input": (
        "function f input Real a, b = 2*a; output Real y = b; end f; Real y = f(3) + f(3, 1);", 7),
    "function as an argument": ("Real y = twice(function line(a=2, b=1), 3);", 15),
    "function handed on": (
        "function four input Curve f; output Real y = twice(function twice(f=f), 0); end four;"
        "Real y = four(function line(b=1));", 4),
    "recursion": (
        "function f input Integer n; output Integer y = if n < 2 then 1 else n*f(n - 1); end f; Real y = f(5);", 120),
    "arguments are copies": (
        "function f output Real y; protected Real a[2] = {1, 2}, b[2]; Point p[2](each x=1), q;"
        "algorithm b := a; b[1] := 5; q := p[1]; q.x := 7; p[2].x := 3; a := a[{2, 1}];"
        "y := 1000*a[1] + 100*a[2] + 10*p[1].x + p[2].x; end f; Real y = f();", 2113),
    "break and return": (
        "function f output Real y = 0; algorithm for i in 1:9 loop for k in 1:9 loop if k > 2 then break; end if;"
        "y := y + 1; end for; if i == 3 then return; end if; end for; y := -1; end f; Real y = f();", 6),
    "index hides an index": ("Real y = sum(sum(i for i in 1:i) + 10*i for i in 1:2);", 34),
    "algorithm with branches": (
        "Real x[3], y; algorithm x := {1, 2, 3}; for i in 1:3 loop if time > i - 1.5 then x[i] := 2*x[i]; end if;"
        "end for; y := 0; for v in x loop y := 10*y + v; end for;", 243),
    "complex product": ("Complex c = (1 + 2*j)*(3 - j); Real y = 10*c.re + c.im;", 55),
    "complex sum": ("Complex c = sum({j, j*j, Complex(3)}) - sum(k*j for k in 1:2); Real y = 10*c.re + c.im;", 18),
    "complex scalar product": ("Complex c = {j, Complex(2)}*{j, j}; Real y = 10*c.re + c.im;", -8),
    "complex relation": ("Real y = if j*j == Complex(-1) then 1 else 0;", 1),
    "strings compared": ('parameter String s = "b"; Real y = if s > "a" and s + "c" == "bc" then 1 else 0;', 1),
}  # fmt: skip


@pytest.mark.parametrize(("body", "expected"), CASES.values(), ids=CASES)
def test_values(solve, body, expected):
    assert solve(f"{PARTS}{body} end M; end P;")["y"] == approx(expected)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("String(1/3) + String(2) + String(true) + String(Phase.gas)", "0.3333332truegas"),
        ("String(1/3, significantDigits=2, minimumLength=6, leftJustified=false)", "  0.33"),
        ('String(12, minimumLength=4) + String(1234.5, format="8.2e")', "12  1.23e+03"),
        ("String(2 + j)", "2+1j"),
        (r'"a\"b\\n\t%d"', 'a"b\\n\t%d'),
        ("getInstanceName()", "M.part[2]"),
    ],
)
def test_strings(solve, expression, expected):
    text = f"{PARTS} model Part parameter String s = {expression}; end Part; Part part[2]; end M; end P;"
    assert solve(text)["part[2].s"] == expected


def test_operator_records_and_function_arguments_in_a_run(modelica):
    body = "Complex c = (time + j)*(time + j); output Real y[3] = {c.re, c.im, twice(function line(a=time), 1)};"
    result = fc.simulate(modelica(f"{PARTS}{body} end M; end P;", "M"), stop=3, dt=3)
    assert [result[f"y[{k}]"][-1] for k in (1, 2, 3)] == approx([8, 6, 9])


@pytest.mark.parametrize(
    "equations",
    [
        'if time > 0.25 then y = 1; assert(time < 0.5, "late"); else y = 0; assert(time < 0.3, "early"); end if;',
        'y = 0; for i in 1:2 loop if i == 2 then assert(time < i/4, "late"); end if; end for;',
        'y = 0; if time < 0.25 then assert(time < 0.3, "early"); else assert(time < 0.5, "late"); end if;',
    ],
)
def test_assertions_in_if_equations_hold_in_their_branch(modelica, equations):
    with pytest.raises(fc.SimulationError, match=r"at t = 0\.5: late"):
        fc.simulate(modelica(f"model M output Real y; equation {equations} end M;"), stop=1, dt=1)


def test_an_assertion_in_an_initial_algorithm_holds_only_then(modelica):
    text = """model M parameter Real p = 0; output Real y = p + time;
    initial algorithm assert(y < 0.5, "starts too high"); end M;"""
    assert fc.simulate(modelica(text), stop=1)["y"][-1] == 1
    with pytest.raises(fc.SimulationError, match="starts too high"):
        fc.simulate(modelica(text, p=1), stop=1)
