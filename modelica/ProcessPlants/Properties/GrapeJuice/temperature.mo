within ProcessPlants.Properties.GrapeJuice;
function temperature "Temperature at a specific enthalpy"
  input Units.MassFraction X "Concentration";
  input Units.SpecificEnthalpy h "Specific enthalpy";
  output Units.Temperature T "Temperature";
protected
  Units.SpecificHeatCapacity cp0 "Heat capacity at 0 degC";
  Real slope(unit="J/(kg.K2)") "Rise of the heat capacity with temperature";
algorithm
  cp0 := heatCapacity(X, 273.15);
  slope := heatCapacity(X, 274.15) - cp0;
  T := 273.15 + 2*h/(cp0 + sqrt(cp0^2 + 2*slope*h));
end temperature;
