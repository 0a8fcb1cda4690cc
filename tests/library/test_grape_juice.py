"""The grape juice plants against reference values from separately written code."""

import numpy as np
import pytest
from pytest import approx

import pyfmi_ctl as fc

NOMINAL = {"W0": 2.9, "Ts0": 100, "X0": 20, "T0": 75}


@pytest.mark.parametrize(
    ("brix", "celsius", "expected"),
    [(20, 75, (3838.21, 281264.3, 1056.686, 0.61839, 0.6048)), (68, 45, (2895.28, 127911.0, 1329.234, 42.533, 4.0865))],
)
def test_properties(modelica, brix, celsius, expected):
    plant = modelica("""model Probe
      import ProcessPlants.Properties.GrapeJuice.*;
      input Real X(start=0.2), T(start=300);
      output Real cp = heatCapacity(X, T), h = enthalpy(X, T), rho = density(X, T);
      output Real mu = 1000*viscosity(X, T), rise = boilingPointRise(X), back = temperature(X, h);
      output Real p = ProcessPlants.Properties.Water.saturationPressure(373.15);
    end Probe;""")
    row = fc.simulate(plant, stop=0, inputs={"X": brix / 100, "T": celsius + 273.15}).to_pandas().iloc[0]
    assert list(row[["cp", "h", "rho", "mu", "rise"]]) == approx(expected, rel=2e-5)
    assert row["back"] == approx(celsius + 273.15, rel=1e-13)
    assert row["p"] == approx(101418, rel=0.01)  # from the steam tables


def test_lumped_steady_state():
    result = fc.simulate(fc.load("GrapeJuiceLumped"), stop=0, record=[f"effect{i}" for i in range(1, 5)] + ["steam"])
    row = result.to_pandas().iloc[0]
    table = [
        (292.285, 23.8124, 91.0973, 90.3208, 2.4357, 0.4643, 1240.53),
        (290.942, 29.9028, 81.9270, 80.8386, 1.9396, 0.4961, 1059.69),
        (254.290, 41.0555, 69.6454, 67.8661, 1.4127, 0.5269, 1144.10),
        (203.961, 68.2485, 46.0267, 41.9147, 0.8498, 0.5629, 1232.30),
    ]
    for number, (mass, brix, celsius, vapour_celsius, outflow, evaporation, kilowatts) in enumerate(table, 1):
        effect = row.filter(like=f"effect{number}.").rename(lambda name: name.split(".", 1)[1])
        assert effect["M[1]"] == approx(mass, abs=1e-3)
        assert [100 * effect["X[1]"], effect["W[1]"], effect["V[1]"]] == approx([brix, outflow, evaporation], abs=1e-4)
        assert [effect["T[1]"] - 273.15, effect["Ts"] - 273.15] == approx([celsius, vapour_celsius], abs=1e-4)
        assert effect["Q"] / 1000 == approx(kilowatts, abs=0.01)
    assert row["steam.outlet.T"] == approx(373.15, abs=1e-4)


def test_distributed_plant_starts_at_the_reference_point():
    result = fc.simulate(fc.load("GrapeJuiceDistributed"), stop=0, record=["steam.outlet.T"])
    assert 100 * result["productConcentration"][0] == approx(69.5139, abs=1e-4)
    assert result["firstEffectTemperature"][0] - 273.15 == approx(91.1358, abs=1e-4)
    assert result["steam.outlet.T"][0] == approx(373.15, abs=1e-4)


def test_lumped_poles_and_zeros(by_temperature):
    system = fc.linearize(by_temperature(1), inputs=["W0", "Ts0"])
    poles = [-0.00395 + 0.00387j, -0.00417, -0.00556, -0.00667, -0.00833, -0.00919 + 0.00187j]
    poles += [-0.04259, -0.15662, -0.24972, -0.34825]
    zeros = [-0.03867, -0.00901, -0.00592 + 0.00169j, -0.00417, 0.05396, 1.44402]
    for found, expected in ((system.poles(), poles), (system.zeros(), zeros)):
        for value in expected:
            assert np.abs(found - value).min() < 1e-5


@pytest.mark.parametrize(
    ("cells", "gains"),
    [
        (1, [[-1.3499, 0.8957, 0.0799, 0.0804], [-21.332, 1.1365, 0.7337, 0.1020]]),
        (40, [[-1.4473, 0.9026, 0.0928, 0.0790], [-21.052, 1.1032, 0.5648, 0.0966]]),
    ],
)
def test_steady_state_gains(by_temperature, cells, gains):
    assert fc.linearize(by_temperature(cells)).dcgain() == approx(np.array(gains), rel=3e-5, abs=6e-5)


@pytest.mark.parametrize(
    ("cells", "name", "temperatures", "concentrations", "peak"),
    [
        (1, "W0", (90.913, 91.305), (65.252, 71.431), None),
        (1, "Ts0", (95.606, 86.650), (73.887, 62.590), None),
        (1, "X0", (91.177, 91.017), (68.964, 67.495), None),
        (1, "T0", (91.398, 90.796), (68.630, 67.866), None),
        (40, "W0", (90.941, 91.361), (66.537, 72.616), 73.99),
        (40, "Ts0", (95.686, 86.661), (74.805, 63.894), 76.62),
        (40, "X0", (91.229, 91.044), (70.095, 68.964), 70.67),
        (40, "T0", (91.433, 90.840), (69.902, 69.178), 69.96),
    ],
)
def test_steps_of_five_per_cent(by_temperature, cells, name, temperatures, concentrations, peak):
    steps = [fc.Step(at=10, before=NOMINAL[name], after=factor * NOMINAL[name]) for factor in (1.05, 0.95)]
    up, down = (fc.simulate(by_temperature(cells), stop=6010, dt=10, inputs={name: step}) for step in steps)
    assert (up["T1"][-1], down["T1"][-1]) == approx(temperatures, abs=6e-4)
    assert (up["X4"][-1], down["X4"][-1]) == approx(concentrations, abs=6e-4)
    if peak is not None:
        assert max(up["X4"].max(), down["X4"].max()) == approx(peak, abs=6e-3)


@pytest.fixture(scope="module")
def feed_response(by_temperature):
    responses = {}

    def response(cells):
        if cells not in responses:
            step = fc.Step(at=2, before=20, after=21)
            responses[cells] = fc.simulate(by_temperature(cells), stop=1502, dt=2, inputs={"X0": step})["X4"][1:]
        return responses[cells]

    return response


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cells", "temperature", "brix", "economy", "feed_for_68", "t10", "t50", "gap"),
    [
        (1, 91.0973, 68.2485, 3.7318, 2.91168, 268, 454, 0.748),
        (5, 91.1293, 69.3470, 3.7282, 2.96440, 530, 604, 0.405),
        (10, 91.1337, 69.4588, 3.7278, 2.96979, 582, 634, 0.273),
        (20, 91.1358, 69.5139, 3.7276, 2.97243, 610, 652, 0.159),
        (40, 91.1368, 69.5412, 3.7275, 2.97373, 628, 662, 0.069),
        (80, 91.1373, 69.5548, 3.7275, 2.97438, 640, 668, 0),
    ],
)
def test_convergence_in_cells(
    by_temperature, feed_response, cells, temperature, brix, economy, feed_for_68, t10, t50, gap
):
    plant = by_temperature(cells)
    start = fc.simulate(plant, stop=0, record=["steam.m_flow", "product.m_flow"]).to_pandas().iloc[0]
    assert (start["T1"], start["X4"]) == approx((temperature, brix), abs=6e-5)
    assert (2.9 - start["product.m_flow"]) / start["steam.m_flow"] == approx(economy, abs=6e-5)
    assert fc.steady_state(plant, outputs={"X4": 68}, free=["W0"]).inputs["W0"] == approx(feed_for_68, abs=6e-6)

    change = feed_response(cells) - start["X4"]
    final = fc.steady_state(plant, {"X0": 21}).outputs["X4"] - start["X4"]
    assert [2 * np.argmax(change > share * final) for share in (0.1, 0.5)] == [t10, t50]
    assert np.abs(change - (feed_response(80) - feed_response(80)[0])).max() == approx(gap, abs=6e-4)
