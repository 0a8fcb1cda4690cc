import pytest

import pyfmi_ctl as fc

BY_TEMPERATURE = """model ByTemperature "The grape juice plant with the paper's inputs, in its units"
  import ProcessPlants.Components;
  parameter Integer cells = 1;
  input Real W0(start=2.9), Ts0(start=100), X0(start=20), T0(start=75);
  output Real T1 = effect[1].T[cells] - 273.15;
  output Real X4 = 100*product.X;
  Components.SteamByTemperature steam(T=Ts0 + 273.15);
  Components.Feed feed(m_flow=W0, X=X0/100, h=ProcessPlants.Properties.GrapeJuice.enthalpy(X0/100, T0 + 273.15));
  Components.Effect effect[4](each cells=cells, residenceTime={120, 150, 180, 240});
  Components.Condenser condenser;
  Components.ProductTank product;
equation
  connect(steam.outlet, effect[1].steam);
  connect(feed.outlet, effect[1].inlet);
  for i in 1:3 loop
    connect(effect[i].vapour, effect[i + 1].steam);
    connect(effect[i].outlet, effect[i + 1].inlet);
  end for;
  connect(effect[4].vapour, condenser.inlet);
  connect(effect[4].outlet, product.inlet);
end ByTemperature;"""


@pytest.fixture(scope="session")
def by_temperature(source_file):
    """The reference values are for a given steam temperature. No guess here is fitted to this plant."""
    file = source_file(BY_TEMPERATURE)
    return lambda cells: fc.load(file, parameters={"cells": cells})
