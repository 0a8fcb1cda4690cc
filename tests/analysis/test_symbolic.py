"""The symbolic equations against the compiled FMU of the same model, and against closed forms."""

import pickle

import casadi as ca
import numpy as np
import pytest
from pytest import approx

import pyfmi_ctl as fc
from pyfmi_ctl.analysis import dynamics


def at_start(model, expression, x=None):
    function = ca.Function("f", [model.t, model.x, model.z, model.u, model.p], [expression])
    return np.array(function(0, model.x0 if x is None else x, model.z0, model.u0, model.p0))


@pytest.mark.parametrize(
    ("name", "parameters"),
    [("DoubleEffectReduced", {"firstHoldup": 80}), ("DoubleEffectPilot", {}), ("GrapeJuiceDistributed", {"cells": 3})],
)
def test_the_jacobian_is_the_fmus(name, parameters):
    plant = fc.load(name, parameters=parameters)
    model, system = dynamics(plant), fc.linearize(plant, "start")
    (fx, fz), (gx, gz) = (
        [at_start(model, ca.jacobian(of, by)) for by in (model.x, model.z)] for of in (model.rates, model.residuals)
    )
    assert list(model.states) == system.state_labels
    assert fx - fz @ np.linalg.solve(gz, gx) == approx(system.A, rel=1e-7, abs=1e-12)
    assert at_start(model, model["productFlow"]).item() == approx(fc.simulate(plant, stop=0)["productFlow"][0])


def test_linear_loops_relations_and_parameters(modelica):
    text = """model M
      parameter Real k = 2, twice = 2*k, found(fixed=false);
      input Real u(start=3);
      Real x(start=1, fixed=true), a, b;
    initial equation
      found = 5*x;
    equation
      a + 2*b = x;
      3*a - b = u;
      der(x) = if x > 2 then -twice*a else found*b + time;
    end M;"""
    model = pickle.loads(pickle.dumps(dynamics(modelica(text, k=4))))
    assert (model.algebraics, model.parameters, list(model.p0)) == ((), ("k", "found"), [4, 5])
    assert at_start(model, model.rates, [3]).item() == approx(-8 * 9 / 7)
    assert at_start(model, model.rates, [2]).item() == approx(5 * 3 / 7)


def test_ports_rename_and_convert(source_file):
    text = """model M input Real q(unit="kg/min", start=60); output Real T(unit="degC", start=20, fixed=true);
      equation der(T) = q - T; end M;"""
    model = dynamics(fc.load(source_file(text), ports={"flow [kg/s]": "q", "hot [degF]": "T"}))
    assert (model.inputs, model.states, list(model.u0)) == (("flow",), ("hot",), [1])
    assert [*model.x0, at_start(model, model["hot"]).item(), at_start(model, model.rates).item()] == approx(
        [68, 68, 72]
    )


@pytest.mark.parametrize(
    "clause", ["when x > 1 then reinit(x, 0); end when; d = 0;", "when sample(0, 1) then d = x; end when;"]
)
def test_a_remembered_event_is_refused(modelica, clause):
    plant = modelica(f"model M Real x(start=0, fixed=true), d;\nequation der(x) = 1 + d;\n{clause} end M;")
    with pytest.raises(fc.AnalysisError, match=r"M\.mo:3: M has an event that it remembers"):
        dynamics(plant)


def test_an_fmu_has_none(tmp_path):
    with pytest.raises(fc.AnalysisError, match="need its Modelica source"):
        dynamics(fc.load(fc.build("DoubleEffectReduced", output=tmp_path)))
