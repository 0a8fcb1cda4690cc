"""The PID with a control system's features, the blocks, and whole schemes as FMUs without Python."""

import numpy as np
import pytest
from fmpy.validation import validate_fmu
from pytest import approx

import pyfmi_ctl as fc
from pyfmi_ctl import blocks
from pyfmi_ctl.master.kernel import SWITCH

LOAD = fc.Step(at=30, before=0, after=-0.4)


@pytest.fixture(autouse=True)
def in_the_kernel(monkeypatch):
    """The laws in Modelica meet those in C here, and `tests/blocks/test_twins.py` holds those to Python's."""
    monkeypatch.setenv(SWITCH, "1")


def pi(**settings):
    return fc.PID("y", "u", gain=0.8, integral_time=4, **settings)


def test_modes_weights_and_feedforward(lag, closed, tmp_path):
    pid = pi(
        setpoint=1.5,
        derivative_time=0.5,
        setpoint_weight=0.5,
        derivative_weight=0.3,
        feedforward="d",
        feedforward_gain=-0.7,
        limits=(-1, 1.1),
        mode={10: "manual", 20: "auto"},
        manual_output=0.2,
    )
    file = fc.build_controller(pid, lag, 1, output=tmp_path, fmi=3)
    assert validate_fmu(file) == []
    fmu = fc.load(file, parameters={"sampleTime": 0.5, "integralTime": 3, "y_setpoint": 2})
    assert (list(fmu.inputs), list(fmu.outputs)) == (
        ["y", "d", "y_setpoint"],
        ["u", "y_working_setpoint", "actual_mode"],
    )
    pid.integral_time, pid.setpoint = 3, 2
    expected = fc.simulate(lag, pid, stop=60, dt=0.5, inputs={"d": LOAD})
    system = closed(lag, fmu)
    system.connect("plant.d", "control.d")
    run = fc.simulate(system, stop=60, dt=0.5, inputs={"plant.d": LOAD})
    assert {0.2, 1.1} <= set(expected["u"])
    assert run["plant.u"] == approx(expected["u"], abs=1e-9)
    assert list(run["control.actual_mode"]) == list(expected["actual_mode"])
    assert run.limits["plant.u"] == (-1, 1.1)


def test_remote_ports_and_external_reset(lag, closed, tmp_path):
    pid = pi(setpoint="remote", mode="remote", manual_output="remote", external_reset="remote")
    given = {
        "y.setpoint": fc.Step(at=3, before=1, after=2),
        "mode": fc.Pulse(at=10, duration=5, base=2, during=0),
        "manual_output": 0.3,
        "external_reset": fc.Step(at=20, before=0.5, after=0.9),
    }
    system = fc.System()
    system.add("plant", lag)
    system.add("control", pid, plant="plant")
    expected = fc.simulate(system, stop=40, dt=1, inputs={f"control.{name}": one for name, one in given.items()})
    fmu = fc.load(fc.build_controller(pid, lag, 1, output=tmp_path))
    inputs = {f"control.{name.replace('.', '_')}": one for name, one in given.items()}
    run = fc.simulate(closed(lag, fmu), stop=40, dt=1, inputs=inputs)
    assert run["plant.u"] == approx(expected["plant.u"], abs=1e-9)
    assert run["plant.y.setpoint"] == approx(expected["plant.y.setpoint"], abs=1e-9)
    ring = closed(lag, fmu)
    ring.connect("control.u", "control.external_reset")
    with pytest.warns(fc.ModelWarning, match="control.u comes round to control.external_reset"):
        fc.simulate(ring, stop=2, dt=1)


def test_a_block_by_itself(tmp_path):
    fmu = fc.load(fc.build_controller(blocks.LeadLag(lead=2, lag=5, gain=3), dt=1, output=tmp_path))
    run = fc.simulate(fmu, stop=20, dt=1, inputs={"u": fc.Step(at=5, before=1, after=2)})
    since = run.time - 5
    assert run["y"] == approx(3 + 3 * (since >= 0) * (1 - 0.6 * np.exp(-since / 5)))


def test_a_whole_scheme(lag, tmp_path):
    system = fc.System()
    system.add("plant", lag)
    system.add("analyser", fc.SampleAndHold(2))
    system.add("pid", pi(setpoint=fc.Step(at=4, before=0, after=2)))
    system.add("most", 1.1)
    system.add("low", blocks.Select("low", ["a", "b"]))
    links = {"plant.y": "analyser.u", "analyser.y": "pid.y", "pid.u": "low.a", "most.y": "low.b", "low.y": "plant.u"}
    for link in links.items():
        system.connect(*link)
    expected = fc.simulate(system, stop=60, dt=1)
    other = fc.System()
    other.add("plant", lag)
    other.add("control", fc.load(fc.build_controller(system, dt=1, output=tmp_path)))
    other.connect("plant.y", "control.plant_y")
    other.connect("control.low_y", "plant.u")
    run = fc.simulate(other, stop=60, dt=1)
    assert 1.1 in expected["plant.u"]
    assert run["plant.u"] == approx(expected["plant.u"], abs=1e-9)
    assert fc.score(run).iae == approx(fc.score(expected).iae)


@pytest.mark.parametrize(
    ("controller", "options", "message"),
    [
        (pi(setpoint=lambda t: t, setpoint_weight=0.5), {"python": False}, "setpoint has noise or a Python function"),
        (fc.PID, {}, r"Did you mean PID\(\)"),
        (fc.System(), {}, "has its own plants"),
        (pi(), {"dt": None}, "dt"),
        (pi(), {"output": "controller.zip"}, "end in .fmu"),
    ],
)
def test_refusals(lag, controller, options, message):
    with pytest.raises(fc.UsageError, match=message):
        fc.build_controller(controller, lag, **{"dt": 1} | options)
