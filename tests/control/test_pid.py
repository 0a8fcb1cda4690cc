"""The PID's action against closed forms, and its tuning against SIMC and python-control."""

import math
import pickle

import control
import numpy as np
import pytest
from pytest import approx

import pyfmi_ctl as fc


def test_it_approaches_the_continuous_controller(lag):
    pid = fc.PID("y", "u", setpoint=1, gain=1.5, integral_time=2, derivative_time=0.8, derivative_filter=4)
    result = fc.simulate(lag, pid, stop=15, dt=0.002)
    s = control.tf("s")
    plant, pi, derivative = 2 / (5 * s + 1), 1.5 * (1 + 1 / (2 * s)), 1.5 * 0.8 * s / (1 + 0.2 * s)
    exact = control.step_response(control.feedback(control.feedback(plant, derivative) * pi), result.time).outputs
    assert result["y"] == approx(exact, abs=1e-3)
    assert result["u"][0] == 1.5  # no kick from the derivative


def test_proportional_action_leaves_its_offset(lag):
    assert fc.simulate(lag, fc.PID("y", "u", setpoint=1, gain=2), stop=50, dt=0.1)["y"][-1] == approx(0.8)


def test_limits_hold_and_the_integral_does_not_wind_up(lag):
    setpoint = fc.Step(at=500, before=10, after=1)
    pid = fc.PID("y", "u", setpoint=setpoint, gain=0.5, integral_time=5, limits=(-1, 1))
    result = fc.simulate(lag, pid, stop=600, dt=0.5)
    assert set(result["u"][result.time < 500]) == {1}
    assert result["u"][1000] == approx(1 + 0.5 * (1 - 2))  # it leaves the limit at the very sample of the change
    assert result["y"][-1] == approx(1)
    assert result.limits == {"u": (-1, 1)}
    assert list(result["y.setpoint"][[999, 1000]]) == [10, 1]


def test_the_default_limits_are_the_plants(lag):
    assert fc.simulate(lag, fc.PID("y", "u", setpoint=-1e4, gain=1), stop=1)["u"].min() == -100


def test_it_starts_without_a_bump_and_afresh_in_every_run():
    plant = fc.load("DoubleEffectPilot")
    pid = fc.PID("productConcentration", "steamFlow")
    calm = fc.simulate(plant, pid, stop=1000, dt=10)
    assert calm["steamFlow"] == approx(plant.inputs["steamFlow"].start, rel=1e-9)
    fc.simulate(plant, pid, stop=1000, dt=10, inputs={"feedFlow": fc.Step(at=10, before=0.038, after=0.04)})
    assert fc.simulate(plant, pickle.loads(pickle.dumps(pid)), stop=1000, dt=10).to_pandas().equals(calm.to_pandas())


def test_simc_on_a_lag(lag):
    pid = fc.PID("y", "u", closed_loop_time=2).tuned(lag, dt=0.2)
    assert (pid.gain, pid.integral_time) == approx((5 / (2 * (2 + 0.1)), 5), rel=1e-3)


def test_simc_on_an_integrator_with_a_lag_and_a_negative_gain(modelica):
    plant = modelica("""model M input Real u(start=0); output Real y; Real v;
    equation 3*der(v) = u - v; der(y) = 1 - 0.5*v; end M;""")
    pid = fc.PID("y", "u", closed_loop_time=6).tuned(plant, dt=0.2)
    assert (pid.gain, pid.integral_time) == approx((-1 / (0.5 * 9.1), 4 * 9.1), rel=1e-6)


@pytest.mark.parametrize(
    ("numerator", "denominator"),
    [
        ([1], np.poly([-1] * 6)),
        ([-3, 1], [2, 3, 1]),
        ([1], [1, 0.2, 1]),
        ([8, 1], [2, 3, 1]),
        ([2, 1], [1, 1]),
        ([1], [1, 0]),
        ([-1e-6], [1e3, 1001, 1]),
        ([3, 3], [1, 1]),
    ],
    ids=["sixth order", "inverse", "resonant", "overshooting", "feedthrough", "integrating", "stiff", "static"],
)
def test_its_own_tuning_is_robust_and_removes_the_offset(modelica, numerator, denominator):
    system = control.ss(control.tf(numerator, denominator))
    n = max(system.nstates, 1)
    a, b, c = (system.A, system.B, system.C) if system.nstates else ([[-1]], [[0]], [[0]])
    plant = modelica(
        f"""model M parameter Real A[{n},{n}] = zeros({n}, {n}), B[{n}] = zeros({n}), C[{n}] = zeros({n}), D = 0;
        input Real u(start=0); Real x[{n}]; output Real y = C*x + D*u;
        equation der(x) = A*x + B*u; end M;""",
        A=a,
        B=np.ravel(b),
        C=np.ravel(c),
        D=system.D[0, 0],
    )
    dt = 0.1
    pid = fc.PID("y", "u", setpoint=1)
    result = fc.simulate(plant, pid, stop=20000, dt=dt)
    assert result["y"][-1] == approx(1, abs=1e-4)
    z = np.exp(1j * dt * np.geomspace(1e-4, math.pi / dt, 3000))
    sampled = control.c2d(control.ss(a, b, c, 0), dt)(z) + system.D[0, 0] / z
    assert np.abs(1 / (1 + pid.gain * (1 + dt / pid.integral_time / (z - 1)) * sampled)).max() < 1.7 * 1.01


@pytest.mark.parametrize(
    ("equations", "cause"),
    [
        ("der(x) = x + u; y = x;", "unstable"),
        ("der(x) = -x; y = x;", "no lasting effect"),
        ("der(x) = u - x; y = u - x;", "no lasting effect"),
        ("der(x) = u; der(y) = x;", "no PI setting"),
    ],
)
def test_loops_that_it_cannot_tune(modelica, equations, cause):
    plant = modelica(f"model M input Real u(start=0); output Real x, y; equation {equations} end M;")
    with pytest.raises(fc.AnalysisError, match=f"from u to y on M: .*{cause}.*Give it a gain"):
        fc.simulate(plant, fc.PID("y", "u"))


def test_a_tuned_copy_keeps_its_settings_on_another_plant(lag, modelica):
    other = modelica("model Other input Real u(start=0); output Real y; equation 50*der(y) = u - y; end Other;")
    original = fc.PID("y", "u", setpoint=1)
    fixed = original.tuned(lag, 0.1)
    settings = fixed.gain, fixed.integral_time
    for pid in (fixed, original):
        fc.simulate(other, pid, stop=1, dt=0.1)
    assert (fixed.gain, fixed.integral_time) == settings != (original.gain, original.integral_time)


@pytest.mark.parametrize(
    "settings",
    [
        {"integral_time": 5},
        {"gain": math.nan},
        {"gain": 1, "integral_time": 0},
        {"gain": 1, "derivative_time": -1},
        {"gain": 1, "closed_loop_time": 1},
        {"limits": (1, 0)},
        {"setpoint": "high"},
    ],
)
def test_bad_settings(settings):
    with pytest.raises(fc.UsageError, match=list(settings)[-1]):
        fc.PID("y", "u", **settings)
