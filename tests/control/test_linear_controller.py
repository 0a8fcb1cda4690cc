"""LinearController against python-control and the PID."""

import pickle

import control
import numpy as np
import pytest
from pytest import approx

import pyfmi_ctl as fc

S = control.tf("s")


def test_it_gives_the_sampled_loop_of_python_control(lag):
    system = (1 + 1 / (2 * S)) * (S + 1) / (0.3 * S + 1)
    result = fc.simulate(lag, fc.LinearController(system, ["y"], ["u"], setpoints={"y": 1}), stop=10, dt=0.1)
    loop = control.feedback(control.c2d(system, 0.1, "bilinear") * control.c2d(2 / (5 * S + 1), 0.1))
    assert result["y"] == approx(control.step_response(loop, result.time).outputs, abs=1e-6)


def test_its_anti_windup_on_a_pi_is_that_of_the_pid(lag):
    setpoint = fc.Step(at=50, before=10, after=1)
    linear = fc.LinearController(
        control.ss(1, 0.05, 1, 0.5, 0.5), "y", "u", setpoints={"y": setpoint}, limits={"u": (-1, 1)}
    )
    fc.simulate(lag, linear, dt=0.5)
    pid = fc.PID("y", "u", setpoint=setpoint, gain=0.5, integral_time=5, limits=(-1, 1))
    results = [fc.simulate(lag, c, stop=100, dt=0.5) for c in (pickle.loads(pickle.dumps(linear)), pid)]
    assert results[0].to_pandas().to_numpy() == approx(results[1].to_pandas().to_numpy(), abs=1e-6)
    assert results[0].limits == {"u": (-1, 1)}


@pytest.mark.parametrize(
    "system",
    [control.ss(1, 0.01, 1, 0, 0.5), 0.1 * (1 - S) / (S * (S + 1))],
    ids=["no feedthrough", "inverse response"],
)
def test_no_windup_where_the_system_has_no_stable_inverse(lag, system):
    controller = fc.LinearController(
        system, "y", "u", setpoints={"y": fc.Step(at=500, before=10)}, limits={"u": (0, 1)}
    )
    result = fc.simulate(lag, controller, stop=700, dt=0.5)
    assert np.all(result["u"][result.time > 510] < 1)
    assert result["y"][-1] == approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("system", "arguments", "message"),
    [
        (S, {}, "no state-space form"),
        ([[1]], {}, "must be a StateSpace"),
        (control.ss([], [], [], [[1, 2]]), {}, "2 inputs and 1 outputs"),
        (1 / S, {"setpoints": {"Y": 1}}, "Did you mean y"),
        (1 / S, {"limits": {"u": (1, 0)}}, "lower first"),
        (1 / S, {"anti_windup": [1, 2]}, "1 by 1 matrix"),
        (control.ss(1, 1, 1, 1, 3), {}, "sample time is 3 s"),
    ],
)
def test_bad_settings(lag, system, arguments, message):
    with pytest.raises(fc.UsageError, match=message):
        fc.simulate(lag, fc.LinearController(system, ["y"], ["u"], **arguments))
