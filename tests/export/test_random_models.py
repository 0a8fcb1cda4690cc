"""Random linear models, written out in random ways, against the matrix exponential."""

import numpy as np
import pytest
from fmpy.validation import validate_fmu
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import expm

import pyfmi_ctl as fc

AWKWARD = ["x", "X", "_1", "int", "double", "model_", "Time", "der_x", "state1", "eventIndicator1", "'a b'",
           "'*/'", "'%s'", "'a.b'", "'<&>'", "'x[1]'", "'pre'", "e1", "NAN", "w0", "kernel0", "'when'",
           "'1'", "'\"'"]  # fmt: skip
SIZE, PERIOD, STOP = 3, 0.3, 1.0


def combination(weights, names):
    return " + ".join(f"({weight!r})*{name}" for weight, name in zip(weights.tolist(), names, strict=True))


def either_way(random, left, right):
    return random.choice([f"{left} = {right};", f"{right} = {left};", f"0 = {right} - ({left});"])


def source(random, names, a, b, k):
    """x' = a x + b u with u = k x sampled, hidden behind an algebraic loop and a second state tied to the first."""
    x, z, (twin, u) = names[:SIZE], names[SIZE : 2 * SIZE], names[2 * SIZE :]
    mix = np.eye(SIZE) + random.uniform(-0.3, 0.3, (SIZE, SIZE))
    equations = [either_way(random, combination(mix[i], z), combination((mix @ a)[i], x)) for i in range(SIZE)]
    slopes = [f"der({name})" for name in x]
    if tied := random.random() < 0.6:
        slopes[0] = f"0.25*der({x[0]}) + 0.375*der({twin})"
    equations.append(either_way(random, twin, f"2*{x[0]}" if tied else "1"))
    equations += [either_way(random, slopes[i], f"{z[i]} + ({float(b[i])!r})*{u}") for i in range(SIZE)]
    law = f"when sample(0, {PERIOD}) then {u} {{}} {combination(k, x)}; end when;"
    as_algorithm = random.random() < 0.5
    equations += [] if as_algorithm else [law.format("=")]
    declarations = [f"output Real {name}(start=1, fixed=true);" for name in x] + [f"Real {n};" for n in names[SIZE:]]
    parts = [*random.permutation(declarations), "equation", *random.permutation(equations)]
    return "\n".join(["model M", *parts, f"algorithm {law.format(':=')}" * as_algorithm, "end M;"])


@pytest.mark.slow
@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1))
def test_random_sampled_systems(source_file, tmp_path_factory, seed):
    random = np.random.default_rng(seed)
    names = random.permutation(AWKWARD)[: 2 * SIZE + 2].tolist()
    a, b, k = random.normal(size=(SIZE, SIZE)) - np.eye(SIZE), random.normal(size=SIZE), random.normal(size=SIZE)
    file = source_file(source(random, names, a, b, k))
    result = fc.simulate(fc.load(file), stop=STOP, dt=STOP, tolerance=1e-10)
    x = np.ones(SIZE)
    for span in np.diff([*np.arange(0, STOP, PERIOD), STOP]):
        x = (expm(span * np.block([[a, b[:, None]], [np.zeros((1, SIZE + 1))]])) @ [*x, k @ x])[:SIZE]
    assert [result[name][-1] for name in names[:SIZE]] == approx(x, rel=1e-8, abs=1e-8)
    assert validate_fmu(fc.build(file, output=tmp_path_factory.mktemp("fmu"), fmi=random.choice([2, 3]))) == []
