"""What enters a plant and does not leave it is stored in it, also while all inputs move."""

import numpy as np
import pytest

import pyfmi_ctl as fc

LEDGER = """model Ledger
  extends ProcessPlants.Evaporators.{plant};
  import ProcessPlants.Properties.*;
  output Real stored[3] = {stored} "Mass, solute and energy";
  output Real gained[3](each start=0, each fixed=true, nominal={{1, 1, 1e6}});
equation
  der(gained) = {flows};
end Ledger;"""

EFFECTS = [f"effect{number}" for number in range(1, 5)]
GRAPE_STORED = " + ".join(f"{{sum({e}.M), {e}.M*{e}.X, {e}.M*{e}.h}}" for e in EFFECTS)
GRAPE_FLOWS = (
    "feedFlow*{1, feedConcentration, GrapeJuice.enthalpy(feedConcentration, feedTemperature)}"
    " - productFlow*{1, productConcentration, effect4.outlet.h_outflow}"
    " + {0, 0, steamFlow*Water.latentHeat(steam.outlet.T) - condenser.Q}"
    + "".join(f" + {e}.vapour.m_flow*{{1, 0, 4186.8*({e}.Ts - 273.15)}}" for e in EFFECTS)
)
PILOT_STORED = "effect1.M*{1, effect1.X, effect1.h} + effect2.M*{1, effect2.X, effect2.h}"
PILOT_FLOWS = (
    "feedFlow*{1, feedConcentration, Glycol.enthalpy(feedConcentration, feedTemperature)}"
    " - productFlow*{1, productConcentration, effect2.h}"
    " - effect1.V*{1, 0, Glycol.enthalpy(0, effect1.T)} - effect2.V*{1, 0, Glycol.vapourEnthalpy(effect2.T)}"
    " + {0, 0, steamFlow*effect1.latentHeat - effect1.heatLoss - effect2.heatLoss - effect2.steamHeatLoss}"
)
REDUCED_STORED = (
    "{firstHoldup + secondHoldup, firstHoldup*firstEffectConcentration + secondHoldup*productConcentration, 0}"
)
REDUCED_FLOWS = (
    "{feedFlow - firstVapour - secondVapour - productFlow,"
    " feedFlow*feedConcentration - productFlow*productConcentration, 0}"
)


@pytest.mark.parametrize(
    ("name", "stored", "flows"),
    [
        ("DoubleEffectReduced", REDUCED_STORED, REDUCED_FLOWS),
        ("DoubleEffectPilot", PILOT_STORED, PILOT_FLOWS),
        ("GrapeJuiceLumped", GRAPE_STORED, GRAPE_FLOWS),
        ("GrapeJuiceDistributed", GRAPE_STORED, GRAPE_FLOWS),
    ],
    ids=["reduced", "pilot", "lumped", "distributed"],
)
def test_mass_solute_and_energy_close(modelica, name, stored, flows):
    plant = modelica(LEDGER.format(plant=name, stored=stored, flows=flows))
    inputs = {
        port: variable.start * fc.Noise(mean=1, std=0.01 if "Temp" in port else 0.04, hold=200, seed=seed)
        for seed, (port, variable) in enumerate(plant.inputs.items())
    }
    result = fc.simulate(plant, stop=1200, dt=50, inputs=inputs, tolerance=1e-9)
    for index in (1, 2, 3):
        inventory, gained = result[f"stored[{index}]"], result[f"gained[{index}]"]
        assert np.abs(inventory - inventory[0] - gained).max() <= 1e-8 * inventory[0]
    assert np.ptp(result["stored[2]"]) > 1e-3 * result["stored[2]"][0]
