within ProcessPlants.Properties.Water;
function viscosity "Viscosity of liquid water by a Vogel equation"
  input Units.Temperature T "Temperature";
  output Units.DynamicViscosity mu "Dynamic viscosity";
algorithm
  mu := 2.414e-5*10^(247.8/(T - 140));
end viscosity;
