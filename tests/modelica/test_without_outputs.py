"""Models with neither outputs nor states, and models with no variables at all."""

import pytest
from fmpy import simulate_fmu
from fmpy.validation import validate_fmu
from pytest import approx

import pyfmi_ctl as fc


@pytest.mark.parametrize("fmi", [2, 3])
def test_a_model_without_outputs_and_states_records_its_variables(source_file, fmi):
    file = source_file("model M parameter Real k = 2; Real x = k*time; Integer n = 3; protected Real h = x; end M;")
    fmu = fc.build(file, output=file.parent, fmi=fmi)
    assert validate_fmu(str(fmu)) == []
    assert fc.simulate(fc.load(fmu), stop=1).to_pandas().iloc[-1].to_dict() == approx({"x": 2, "n": 3})


@pytest.mark.parametrize("fmi", [2, 3])
def test_a_model_without_variables_runs_its_assertions(source_file, fmi):
    file = source_file('model M equation assert(time < 0.5, "late"); end M;')
    fmu = fc.build(file, output=file.parent, fmi=fmi)
    assert validate_fmu(str(fmu)) == []
    assert simulate_fmu(str(fmu), stop_time=0.25)["time"][-1] == approx(0.25)
    with pytest.raises(fc.SimulationError, match="late"):
        fc.simulate(fc.load(fmu), stop=1)


def test_an_empty_model(modelica):
    assert fc.simulate(modelica("model M end M;"), stop=1).time[-1] == 1
