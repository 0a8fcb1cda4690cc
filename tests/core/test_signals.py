import math

import numpy as np
import pytest
from pytest import approx

import pyfmi_ctl as fc
from pyfmi_ctl.core.following import follower


def test_shapes():
    times = [0, 1, 2, 3, 4]
    assert list(fc.Step(at=2, before=5, after=7)(times)) == [5, 5, 7, 7, 7]
    assert list(fc.Ramp(at=1, duration=2, before=5, after=7)(times)) == [5, 5, 6, 7, 7]
    assert list(fc.Pulse(at=1, duration=2, base=5, during=7)(times)) == [5, 7, 7, 5, 5]


def test_a_step_is_not_missed_by_a_rounding_error():
    assert 3 * 0.7 < 2.1
    assert fc.Step(at=2.1)(3 * 0.7) == 1


def test_arithmetic():
    assert (10 - 2 * fc.Step(at=1) + math.sqrt - fc.Ramp(at=0, duration=8))(4) == 10 - 2 + 2 - 0.5
    assert (np.float64(2) * fc.Step(at=1))(4) == 2


def test_noise_depends_on_the_seed_and_the_time_alone():
    noise = fc.Noise(std=2, mean=5, hold=0.5, seed=1)
    times = 0.5 * np.arange(-20_000, 20_000)
    values = noise(times)
    assert (values.mean(), values.std()) == approx((5, 2), abs=0.04)
    assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < 0.02
    assert list(noise(times[::-977] + 0.2)) == list(values[::-977])
    assert fc.Noise(std=2, mean=5, hold=0.5, seed=2)(0) != noise(0)


def test_a_follower_gives_the_signal_whatever_the_order_of_calls():
    signal = fc.Step(at=2.1) + fc.Noise(std=1, hold=0.7, seed=0)
    follow = follower(signal, 0.7)
    times = [k * 0.7 for k in range(3000)] + [5.0, 1.0]
    assert [follow(t) for t in times] == list(signal(times))


@pytest.mark.parametrize(
    "make",
    [
        lambda: fc.Step(at=math.nan),
        lambda: fc.Step(at="1"),
        lambda: fc.Ramp(at=0, duration=0),
        lambda: fc.Noise(std=-1, hold=1, seed=0),
        lambda: fc.Noise(std=1, hold=1, seed=0.5),
    ],
)
def test_bad_signals(make):
    with pytest.raises(fc.UsageError, match="must"):
        make()


def test_an_integer_that_no_double_can_hold_is_refused_as_any_other_bad_number():
    with pytest.raises(fc.UsageError, match="must be a finite number"):
        fc.DeadTime(10**400)
