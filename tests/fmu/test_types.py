"""Every scalar type and arrays, into an FMU, out of it, and through a CSV file."""

import numpy as np
import pytest
from pytest import approx

import pyfmi_ctl as fc

SHARED = {"Boolean": [True, False, True], "String": ['=a,"b"\n', "", " Größe %s "]}
VALUES = {
    1: {"Real": [0.1, -1e300, 5e-324], "Integer": [-(2**31), 0, 2**31 - 1], "Enumeration": [2, 1, 2], **SHARED},
    3: {
        "Float32": [0.5, -(2.0**127), 2.0**-20],
        "Float64": [0.1, -1e300, 5e-324],
        **{f"Int{bits}": [-(2 ** (bits - 1)), 1 - 2 ** (bits - 1), 2 ** (bits - 1) - 1] for bits in (8, 16, 32, 64)},
        **{f"UInt{bits}": [2**bits - 1, 0, 2**bits - 2] for bits in (8, 16, 32, 64)},
        "Binary": [b"\0\xff\0", b"", b"\x12\x34"],
        "Enumeration": [7, 0, 7],
        **SHARED,
    },
}
VALUES[2] = VALUES[1] | {"Enumeration": [7, 0, 7]}


def inputs_of(values):
    return {f"{name}In": lambda t, column=column: column[round(t)] for name, column in values.items()}


def repeated(result, values):
    return {name: result[f"{name}Out"].tolist() for name in values}


def test_all_types_pass_exactly_and_read_back_from_a_file(probe, kind, tmp_path):
    plant, values = probe(*kind, extras=["types"]), VALUES[kind[0]]
    result = fc.simulate(plant, stop=2, dt=1, inputs=inputs_of(values))
    assert repeated(result, values) == values
    result.to_csv(tmp_path / "result.csv")
    assert repeated(fc.simulate(plant, dt=1, inputs=tmp_path / "result.csv"), values) == values


def test_all_types_pass_between_fmus_and_processes(probe_file):
    file, values, system = probe_file(3, extras=["types"]), VALUES[3], fc.System()
    system.add("a", fc.load(file, isolate=True))
    system.add("b", fc.load(file, interface="me"))
    for name in values:
        system.connect(f"a.{name}Out", f"b.{name}In")
    result = fc.simulate(system, stop=2, dt=1, inputs={f"a.{k}": v for k, v in inputs_of(values).items()})
    assert {name: result[f"b.{name}Out"].tolist() for name in values} == values


def test_all_types_as_start_values(probe, kind):
    firsts = {name: column[:1] for name, column in VALUES[kind[0]].items()}
    settings = {f"{name}In": first for name, (first,) in firsts.items()} | {"EnumerationIn": "high"}
    assert repeated(fc.simulate(probe(*kind, parameters=settings, extras=["types"]), stop=0), firsts) == firsts


@pytest.mark.parametrize(("name", "value"), [("Int8", 128), ("UInt8", -1), ("UInt64", 2**64), ("Float32", 1e39)])
def test_a_value_that_its_type_cannot_hold(probe, name, value):
    plant = probe(3, extras=["types"])
    with pytest.raises(fc.UsageError, match=f"{name}In must be a"):
        fc.simulate(plant, inputs={f"{name}In": value})
    with pytest.raises(fc.SimulationError, match=f"{name}In of Probe holds"):
        fc.simulate(plant, dt=1, inputs={f"{name}In": lambda t: value if t else 0})


@pytest.mark.parametrize("interface", ["cs", "me"])
@pytest.mark.parametrize("ports", [None, {"cells": "n"}])
def test_a_structural_parameter_sizes_the_states(probe_file, interface, ports):
    plant = fc.load(probe_file(3, extras=["arrays"]), None, {"x": [0, 0, 4], "n": 3}, ports, interface=interface)
    result = fc.simulate(plant, dt=0.5)
    assert list(plant.states) == ["x[1]", "x[2]", "x[3]"]
    assert result["y[2]"] == approx(2 - 2 * np.exp(-result.time), abs=1e-5)
    assert result["y[3]"] == approx(3 + np.exp(-result.time), abs=1e-5)


@pytest.mark.parametrize("interface", ["cs", "me"])
def test_an_element_changes_and_the_rest_of_its_array_stays(probe, interface):
    settings = {"n": 3, "matrixIn": [[1, 2, 3], [4, 5, 6]], "pairIn[1]": -5, "wordsIn": ["a", "b"]}
    inputs = {"matrixIn[2,1]": lambda t: 10 + t, "pairIn[2]": lambda t: 3 * t, "wordsIn[1]": lambda t: f"at {t:g}"}
    result = fc.simulate(probe(3, interface, parameters=settings, extras=["arrays"]), dt=1, inputs=inputs)
    row = result.to_pandas().iloc[-1]
    assert list(row.filter(like="Out")) == [1, 2, 3, 11, 5, 6, -5, 3, "at 1", "b"]


def test_an_array_has_its_start_values_in_row_major_order(probe):
    edit = [
        (
            'causality="input" start="0"><Dimension start="2"/><D',
            'causality="input" start="1 2 3 4"><Dimension start="2"/><D',
        )
    ]
    edit += [('"fixed" start="1"/><Float64 name="matrixIn"', '"fixed" start="2"/><Float64 name="matrixIn"')]
    inputs = probe(3, extras=["arrays"], edit=edit).inputs
    assert [inputs[f"matrixIn[{place}]"].start for place in ("1,2", "2,1")] == [2, 3]


def test_an_element_past_the_end(probe):
    with pytest.raises(fc.UsageError, match=r"no parameter 'x\[3\]'"):
        probe(3, parameters={"n": 2, "x": [1, 2, 3]}, extras=["arrays"])


def test_an_alias_of_fmi_3(probe):
    edit = [
        (
            'valueReference="100" causality="output"/>',
            'valueReference="100" causality="output"><Alias name="level"/></Float64>',
        )
    ]
    result = fc.simulate(probe(3, edit=edit), dt=0.5, record=["level"])
    assert result["level"] == approx(1 - np.exp(-result.time))


def test_a_negated_alias_of_fmi_1(probe):
    alias = '<ScalarVariable name="minus" valueReference="0" alias="negatedAlias"><Real start="0"/></ScalarVariable>'
    plant = probe(1, parameters={"minus": -3}, edit=[("</ModelVariables>", f"{alias}</ModelVariables>")])
    result = fc.simulate(plant, dt=0.5, record=["minus"])
    assert result["minus"] == approx(-1 - 2 * np.exp(-result.time))


def test_input_clocks_get_a_warning(probe):
    clock = '<Clock name="tick" valueReference="50" causality="input" intervalVariability="triggered"/>'
    with pytest.warns(fc.ModelWarning, match="input clocks, which pyfmi-ctl never activates: tick"):
        fc.simulate(probe(3, edit=[("</ModelVariables>", f"{clock}</ModelVariables>")]), dt=1)
