"""Kernels as C, as vector code and interpreted, and what the exporter does to their formulas."""

import math
import random
import subprocess
from pathlib import Path

import fmpy
import numpy as np
import pytest
from pytest import approx
from scipy.special import lambertw

import pyfmi_ctl as fc
from pyfmi_ctl.export.codegen import batches, costs
from pyfmi_ctl.fmu.plant import fmu_of

CELLS = 103  # no multiple of the lanes
ARITHMETIC = """(if x[i] > 0.3 and not x[i] >= k or x[i] < -0.8 then x[i]/k else -abs(x[i])*c[i]) + sign(x[i])
  + min(x[i], x[n + 1 - i]) - max(c[i], 2*x[i]) + sqrt(c[i] + x[i]^2)"""
ELEMENTARY = """exp(x[i]) + log(c[i] + x[i]^2) + sin(x[i])*cos(x[i]) + tan(x[i]) + asin(x[i]/2)*acos(x[i]/3)
  + atan(x[i]) + sinh(x[i])*cosh(x[i]) + tanh(3*x[i]) + atan2(x[i], k) + (2 + x[i])^k + 10^x[i]
  + floor(3*x[i]) - 2*ceil(3*x[i])"""
ARRAYS = f"""model M constant Integer n = {CELLS}; parameter Real k = 0.7, c[n] = {{1 + k*i/n for i in 1:n}};
  Real x[n](start={{sin(i) for i in 1:n}}, each fixed=true), a[n], b[n], total[n];
  input Real u(start=0); output Real y = total[n]; equation total[1] = a[1] + u;
  for i in 2:n loop total[i] = 0.5*total[i - 1] + a[i]; end for;
  for i in 1:n loop a[i] = noEvent({ARITHMETIC}); b[i] = noEvent({ELEMENTARY});
    der(x[i]) = (b[i] + total[i])/(1e5*c[i]); end for; end M;"""


def closed_form(x, k):
    c = 1 + k * np.arange(1, CELLS + 1) / CELLS
    a = np.where((x > 0.3) & (x < k) | (x < -0.8), x / k, -abs(x) * c) + np.sign(x)
    a += np.minimum(x, x[::-1]) - np.maximum(c, 2 * x) + np.sqrt(c + x**2)
    b = np.exp(x) + np.log(c + x**2) + np.sin(x) * np.cos(x) + np.tan(x) + np.arcsin(x / 2) * np.arccos(x / 3)
    b += np.arctan(x) + np.sinh(x) * np.cosh(x) + np.tanh(3 * x) + np.arctan2(x, k) + (2 + x) ** k + 10**x
    total = [sum(a[j] * 0.5 ** (i - j) for j in range(i + 1)) for i in range(CELLS)]
    return a, b + np.floor(3 * x) - 2 * np.ceil(3 * x), total


def kernel_sources(plant):
    return "".join(file.read_text() for file in (fmu_of(plant).archive.folder / "sources").glob("kernels*.c"))


def test_every_form_of_kernel_gives_the_same_bits(modelica, monkeypatch):
    plants = [modelica(ARRAYS)]
    monkeypatch.setattr(batches, "can_be_vectorised", lambda formula: False)
    monkeypatch.setattr(costs, "VECTOR_GAIN", 1)
    for is_compiled in (True, False):
        monkeypatch.setattr(costs, "is_worth_compiling", lambda *_, answer=is_compiled: answer)
        plants.append(modelica(f"{ARRAYS} // {is_compiled}"))
    sources = list(map(kernel_sources, plants))
    assert ["VECTOR_KERNEL" in text for text in sources] == [True, False, False]
    assert ["KERNEL" in text for text in sources] == [True, True, False]

    names = [[f"{name}[{i + 1}]" for i in range(CELLS)] for name in ("x", "a", "b", "total")]
    rows = [fc.simulate(plant, stop=1, dt=1, record=np.ravel(names).tolist()).to_pandas() for plant in plants]
    for at in (0, 1):
        x, *found = (rows[0][group].to_numpy()[at] for group in names)
        assert np.array(found) == approx(np.array(closed_form(x, 0.7)), rel=1e-12, abs=1e-14)
    assert rows[1].equals(rows[2])
    assert rows[0].iloc[0].equals(rows[1].iloc[0])  # the costs differ, and so may the method of integration
    jacobians = [fc.linearize(plant, at="start").A for plant in plants]
    assert all(np.array_equal(jacobians[0], other) for other in jacobians[1:])


INVARIANTS = """model M parameter Real p = 2, q = 3, r = p*q, free(fixed=false); input Real u(start=1);
  output Real y = exp(p/q)*u + (if r > 7 then sqrt(p - 2.5) else log(r*p))*time + sin(free*p)*u, z = sqrt(u);
  Real x(start=0, fixed=true); initial equation free^3 = q; equation der(x) = u/(p*r); end M;"""


def test_what_parameters_decide_follows_them(modelica):
    def y(p, q, time):
        slope = math.sqrt(p - 2.5) if p * q > 7 else math.log(p * q * p)
        return math.exp(p / q) + slope * time + math.sin(q ** (1 / 3) * p)

    for p, q in ((2, 3), (4, 5)):
        result = fc.simulate(modelica(INVARIANTS, p=p, q=q), stop=1, dt=1, record=["y", "x"])
        assert (result["y"][-1], result["x"][-1]) == approx((y(p, q, 1), 1 / (p * p * q)), rel=1e-9)
    tuned = fc.simulate(
        modelica(INVARIANTS), stop=2, dt=0.5, inputs={"p": fc.Step(at=1, before=2, after=4)}, record=["y", "x"]
    )
    assert (tuned["y"][-1], tuned["x"][-1]) == approx((y(4, 3, 2), 1 / 12 + 1 / 48), rel=1e-9)


def test_an_invariant_of_a_branch_that_is_not_taken_gets_no_blame(modelica):
    with pytest.raises(fc.SimulationError, match=r"z is not a number \(M\.mo:2, with u = -1\)"):
        fc.simulate(modelica(INVARIANTS), stop=1, inputs={"u": -1})


def test_what_a_loop_does_not_change_is_computed_before_each_solution(modelica):
    plant = modelica("""model M parameter Real p = 2; Real x(start=0, fixed=true); output Real w(start=0.5), z(start=1);
      equation der(x) = 1 + 1e-300*w*z; w*exp(w) = exp(sin(x))*(1 + x)^p;
      z^3 + z = (if z > 1.2 then 2*cosh(x) else 2*exp(x)) + (if z > 1.2 then 5 else 0); end M;""")
    result = fc.simulate(plant, stop=2, dt=0.25, record=["x", "w", "z"], tolerance=1e-10)
    x, w, z = (result[name] for name in ("x", "w", "z"))
    assert x == approx(result.time)
    assert w == approx(lambertw(np.exp(np.sin(x)) * (1 + x) ** 2).real, rel=1e-9)
    assert z**3 + z == approx(np.where(x > math.log(1.464), 2 * np.cosh(x) + 5, 2 * np.exp(x)), rel=1e-9)


EXPONENTS = [0.25, 0.5, 0.75, 1.25, 1.5, 3.75, -0.25, -1.5, 1.3, 2.3, -0.05]


@pytest.mark.parametrize("u", [0, 1e-200, 0.3, 2, 1e70])
def test_powers_and_their_slopes(modelica, u):
    terms = [f"x*u^({n})" for n in EXPONENTS] + ["x*u^n", "x*tanh(u)", "x*10^min(u, 3)"]
    plant = modelica(
        f"""model M input Real u(start=1); parameter Real n = 1.7; Real x(start=1, fixed=true);
      output Real y[:] = {{{", ".join(f"if noEvent(u > 0) then {term} else 0" for term in terms[:-3])},
        {", ".join(terms[-3:])}}}; equation der(x) = 0; end M;""",
        u=u,
    )
    values = [u**n if u else 0 for n in EXPONENTS] + [u**1.7, math.tanh(u), 10 ** min(u, 3)]
    found = fc.simulate(plant, stop=0).to_pandas().filter(like="y").iloc[0]
    assert list(found) == approx(values, rel=1e-15, abs=0)
    assert u != 2 or found.iloc[-1] == 100
    if u != 1e-200:
        slopes = [n * u ** (n - 1) if u else 0 for n in EXPONENTS] + [1.7 * u**0.7, 1 - math.tanh(u) ** 2]
        found = fc.linearize(plant, at="start").D[:-1, 0]
        assert list(found) == approx(slopes, rel=1e-13, abs=0)


def test_the_derivatives_of_random_statements_in_a_compiled_function(modelica):
    """The reference is Python's own run of the statements, with a complex step."""
    choose, inputs = random.Random(5), [0.3, -0.8, 1.1, 0.6, -0.2]
    leaves = [*(f"x{k}" for k in range(5)), *(f"o[{k}]" for k in range(1, 7)), "0.7", "1.0", "(-1.3)"]
    forms = [
        "({} + {})",
        "({} - {})",
        "({}*{})",
        "({}*{} + {})",
        "(-{})",
        "({}/(2 + {}^2))",
        "(2 + {}^2)^{}",
        "cos({})",
    ]

    def formula(depth):
        return choose.choice(forms).format(*(formula(depth - 1) for _ in range(3))) if depth else choose.choice(leaves)

    statements = [(choose.choice(leaves[5:11]), f"sin({formula(choose.randint(1, 3))})") for _ in range(40)]
    body = " ".join(f"{target} := {value};" for target, value in statements)
    plant = modelica(f"""model M function f input Real x0, x1, x2, x3, x4; output Real y[6]; protected Real o[6];
      algorithm while false loop end while; {body} y := {{o[1], o[2], o[3], o[4], o[5], o[6]}}; end f;
      input Real u[5](start={{{str(inputs)[1:-1]}}}); output Real y[6] = f(u[1], u[2], u[3], u[4], u[5]); end M;""")

    def run(x):
        names = {f"x{k}": value for k, value in enumerate(x)} | {"o": [0] * 7, "sin": np.sin, "cos": np.cos}
        exec("\n".join(f"{target} = {value}".replace("^", "**") for target, value in statements), names)
        return np.array(names["o"][1:])

    assert list(fc.simulate(plant, stop=0).to_pandas().filter(like="y").iloc[0]) == approx(list(run(inputs)), rel=1e-12)
    slopes = np.column_stack([run(inputs + 1e-30j * np.eye(5)[k]).imag / 1e-30 for k in range(5)])
    assert np.count_nonzero(slopes) > 20
    found = fc.linearize(plant, at="start").D
    assert found == approx(slopes, rel=1e-11)


def test_a_large_model_has_files_of_tables_and_its_sources_still_compile(source_file, tmp_path):
    file = source_file("""model M constant Integer n = 3000; Real x[n](each start=0, each fixed=true);
      output Real y = sum(x); equation for i in 1:n loop der(x[i]) = i - x[i]; end for; end M;""")
    fmu = fc.build(file, output=tmp_path)
    assert fc.simulate(fc.load(fmu), stop=1, dt=1)["y"][-1] == approx(1500 * 3001 * (1 - math.exp(-1)), rel=1e-5)
    sources = Path(fmpy.extract(fmu, tmp_path / "unpacked")) / "sources"
    assert list(sources.glob("tables*.c"))
    flags = ["-std=c99", "-pedantic", "-Wall", "-Werror", "-fsyntax-only", f"-I{Path(fmpy.__file__).parent / 'c-code'}"]
    for lanes in ([], ["-DLANES=0"], ["-DLANES=2"]):
        subprocess.run(["cc", *flags, *lanes, sources / "all.c"], check=True)
