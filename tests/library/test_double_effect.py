"""The two double-effect plants against their papers, and against the papers' equations under SciPy."""

import numpy as np
from pytest import approx
from scipy.integrate import solve_ivp

import pyfmi_ctl as fc

LB = 0.45359237
BTU_PER_LB = 2326


def test_reduced_equilibria():
    plant = fc.load("DoubleEffectReduced")
    for product, first, steam in ((0.093954, 0.0700580, 1.340005), (0.18, 0.0954879, 1.814904)):
        point = fc.steady_state(plant, outputs={"productConcentration": product}, free=["steamFlow"])
        assert point.outputs["firstEffectConcentration"] == approx(first, abs=6e-8)
        assert 60 * point.inputs["steamFlow"] == approx(steam, abs=6e-7)
    assert fc.simulate(plant, stop=0)["productConcentration"][0] == approx(0.093954, abs=1e-7)


def test_reduced_transient():
    def rates(minutes, x):
        u, k1, k2 = 1.8, 0.808458, 0.338461
        return [
            (2.525 * (0.04 - x[0]) + k1 * x[0] * u) / 95,
            (2.525 * (x[0] - x[1]) + k1 * ((1 + k2) * x[1] - x[0]) * u) / 105,
        ]

    steam = fc.Step(at=60, before=1.340005 / 60, after=1.8 / 60)
    table = fc.simulate(fc.load("DoubleEffectReduced"), stop=30000, dt=60, inputs={"steamFlow": steam}, tolerance=1e-9)
    ours = np.array([table["firstEffectConcentration"], table["productConcentration"]])[:, 1:]
    exact = solve_ivp(rates, (1, 500), ours[:, 0], "DOP853", table.time[1:] / 60, rtol=1e-11, atol=1e-13)
    assert ours == approx(exact.y, rel=1e-8)


def pilot_row(result, index):
    """In the paper's units: C1, H1, C2, B1, B2, O1, O2, W1, W2."""
    row = result.to_pandas().iloc[index]
    flows = [60 / LB * row[name] for name in ("effect1.W", "effect2.W", "effect1.V", "effect2.V")]
    holdups = [row["effect1.M"] / LB, row["effect2.M"] / LB]
    return [row["effect1.X"], row["effect1.h"] / BTU_PER_LB, row["effect2.X"], *flows, *holdups]


def test_pilot_steady_state_and_table_1():
    ours = pilot_row(fc.simulate(fc.load("DoubleEffectPilot"), stop=0, record=["effect1", "effect2"]), 0)
    assert ours == approx(
        [0.04850665, 194.03460, 0.09656789, 3.2985169, 1.6568654, 1.701483, 1.641652, 30, 35], rel=4e-7
    )
    # The paper's table is rounded; its largest departure from its own equations is 0.13 %.
    assert ours[:7] == approx([0.0485, 194, 0.0965, 3.3, 1.659, 1.701, 1.641], rel=1.3e-3)


def test_pilot_poles_without_level_loops():
    plant = fc.load("DoubleEffectPilot", parameters={"effect1.levelGain": 0, "effect2.levelGain": 0})
    poles = np.sort(60 * fc.linearize(plant, "start").poles().real)
    assert poles == approx([-0.793438, -0.109951, -0.047339, 0, 0], abs=1e-6)


def test_pilot_transient():
    def rates(minutes, state):
        w1, c1, h1, w2, c2 = state
        b1, b2 = 3.2985169 + 0.5 * (w1 - 30), 1.6568654 + 0.5 * (w2 - 35)
        t1, t2 = (h1 + 32.1) / (1 - 0.16 * c1), 141.5
        h2, slope, q2 = t2 * (1 - 0.16 * c2) - 32.1, -0.16 * t2, 18.644 * (t1 - t2)
        o1 = (q2 + 25) / (1066.1 + 0.4 * t1 - (t1 - 32.1))
        o2 = (q2 - 230.21 + b1 * (h1 - h2) + slope * b1 * (c2 - c1)) / (1066.1 + 0.4 * t2 - h2 + slope * c2)
        enthalpy = (5.5 * (162 - h1) - o1 * (1066.1 + 0.4 * t1 - h1) + 963.7 * 2.2 - 31.943) / w1
        return [
            5.5 - b1 - o1,
            (5.5 * (0.032 - c1) + o1 * c1) / w1,
            enthalpy,
            b1 - b2 - o2,
            (b1 * (c1 - c2) + o2 * c2) / w2,
        ]

    inputs = {
        "steamFlow": fc.Step(at=60, before=1.9 * LB / 60, after=2.2 * LB / 60),
        "feedFlow": fc.Step(at=60, before=5 * LB / 60, after=5.5 * LB / 60),
    }
    plant = fc.load("DoubleEffectPilot")
    result = fc.simulate(plant, stop=660, dt=60, inputs=inputs, record=["effect1", "effect2"], tolerance=1e-9)
    exact = solve_ivp(rates, (0, 10), [30, 0.04850665, 194.03460, 35, 0.09656789], "DOP853", rtol=1e-11, atol=1e-13)
    c1, h1, c2, *_, w1, w2 = pilot_row(result, -1)
    assert [w1, c1, h1, w2, c2] == approx(exact.y[:, -1], rel=1e-7)
