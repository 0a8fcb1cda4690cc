"""The runtime's linear algebra, against NumPy and closed forms."""

import contextlib

import fmpy
import numpy as np
import pytest
from pytest import approx

import pyfmi_ctl as fc
from pyfmi_ctl.fmu.plant import fmu_of

STATES, UNKNOWNS = 24, 40


@contextlib.contextmanager
def slave(plant, tolerance=None):
    fmu = fmpy.instantiate_fmu(str(fmu_of(plant).archive.folder), fmu_of(plant).description, "CoSimulation")
    fmu.named = lambda *names: [fmu_of(plant).archive.entries[name].valueReference for name in names]
    fmu.setupExperiment(tolerance, 0.0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    yield fmu
    fmu.fmi2FreeInstance(fmu.component)


def random_sparse(rng, rows, columns, per_row):
    matrix = np.zeros((rows, columns))
    for row in matrix:
        row[rng.choice(columns, per_row, replace=False)] = rng.uniform(-1, 1, per_row).round(3)
    return matrix


def sums(matrix, name):
    return [" + ".join(f"({row[j]})*{name}[{j + 1}]" for j in np.flatnonzero(row)) for row in matrix]


@pytest.fixture(scope="module", params=["assignments", "loop"])
def network(request, modelica):
    """x' = A x + B z + 1 with D z = C x, and the matrix of x alone."""
    rng = np.random.default_rng(1)
    a = random_sparse(rng, STATES, STATES, 2) - 6 * np.eye(STATES)
    b, c = random_sparse(rng, STATES, UNKNOWNS, 2), random_sparse(rng, UNKNOWNS, STATES, 2)
    d = random_sparse(rng, UNKNOWNS, UNKNOWNS, 2) + 4 * np.eye(UNKNOWNS) + np.eye(UNKNOWNS, k=-1)
    d = d + np.eye(UNKNOWNS, k=1) if request.param == "loop" else np.tril(d)
    rates = enumerate(zip(sums(a, "x"), sums(b, "z"), strict=True), 1)
    equations = [f"der(x[{i}]) = {own} + {other} + 1;" for i, (own, other) in rates]
    equations += [f"{left} = {right};" for left, right in zip(sums(d, "z"), sums(c, "x"), strict=True)]
    declarations = f"output Real x[{STATES}](each start=1, each fixed=true); Real z[{UNKNOWNS}];"
    return modelica(f"model M {declarations} equation {' '.join(equations)} end M;"), a + b @ np.linalg.solve(d, c)


def test_a_few_long_implicit_steps_land_on_the_steady_state(network):
    plant, matrix = network
    with slave(plant, tolerance=1e6) as fmu:  # so wide that the error control cannot make up for a wrong solution
        fmu.doStep(0, 1e9)
        found = fmu.getReal(fmu.named(*(f"x[{i + 1}]" for i in range(STATES))))
    assert found == approx(np.linalg.solve(matrix, -np.ones(STATES)), rel=1e-12)


def test_directional_derivatives_pass_through_the_algebraic_variables(network):
    plant, matrix = network
    names, seed = [f"x[{i + 1}]" for i in range(STATES)], np.cos(np.arange(STATES))
    with slave(plant) as fmu:
        found = fmu.getDirectionalDerivative(fmu.named(*(f"der({x})" for x in names)), fmu.named(*names), list(seed))
    assert found == approx(matrix @ seed, abs=1e-14)


def test_a_loop_too_dense_to_plan(modelica):
    plant = modelica("""model M
      constant Integer n = 70; output Real x(start=1, fixed=true), z[n];
    equation
      der(x) = -z[1];
      for i in 1:n loop z[i] + sum(z)/i = x; end for;
    end M;""")
    gains = np.linalg.solve(np.eye(70) + 1 / np.arange(1, 71)[:, None], np.ones(70))
    result = fc.simulate(plant, stop=0.1, dt=0.1, tolerance=1e-10)
    assert [result[f"z[{i + 1}]"][-1] for i in range(70)] == approx(gains * np.exp(-0.1 * gains[0]), rel=1e-8)


@pytest.fixture(scope="module")
def turning(modelica):
    """Each of the coefficients is as small as `least` for a while, so no order of the pivots lasts."""
    return modelica("""model M
      input Real least(start=0);
      output Real x(start=1, fixed=true), a, b, c;
      Real w[3] = {least + noEvent(max(0, 0.3 + sin(time + 2.1*i))) for i in 1:3};
    equation
      der(x) = cos(time);
      w[1]*a + w[2]*b - w[3]*c = x;
      w[2]*a - w[3]*b + w[1]*c = 1/3;
      -w[3]*a + w[1]*b + w[2]*c = 0.7;
    end M;""")


@pytest.mark.parametrize("least", [0, 1e-12, 1e-5])
def test_a_loop_stays_exact_while_its_pivots_come_and_go(turning, least):
    result = fc.simulate(turning, stop=13, dt=0.01, inputs={"least": least})
    one, two, three = (least + np.maximum(0, 0.3 + np.sin(result.time + 2.1 * i)) for i in (1, 2, 3))
    matrices = np.array([[one, two, -three], [two, -three, one], [-three, one, two]]).transpose(2, 0, 1)
    right = np.transpose([result["x"], 0 * one + 1 / 3, 0 * one + 0.7])
    found = np.transpose([result[name] for name in "abc"])
    residuals = np.einsum("tij,tj->ti", matrices, found) - right
    assert np.abs(residuals / np.maximum(1, np.abs(found).max(axis=1, keepdims=True))).max() < 2e-14


def test_the_order_of_the_pivots_is_saved(turning):
    def rows(fmu, first):
        found = []
        for k in range(first, first + 40):
            fmu.doStep(k / 32, 1 / 32)
            found.append(fmu.getReal(fmu.named("a", "b", "c")))
        return found

    with slave(turning) as fmu:
        for first in range(0, 240, 40):
            state = fmu.getFMUstate()
            expected = rows(fmu, first)
            with slave(turning) as other:
                copy = other.deSerializeFMUstate(fmu.serializeFMUstate(state))
                other.setFMUstate(copy)
                assert rows(other, first) == expected
                other.freeFMUstate(copy)
            fmu.setFMUstate(state)
            assert rows(fmu, first) == expected
            fmu.freeFMUstate(state)
