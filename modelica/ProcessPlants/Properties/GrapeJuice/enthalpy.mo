within ProcessPlants.Properties.GrapeJuice;
function enthalpy "Specific enthalpy: the heat capacity integrated from 0 degC"
  input Units.MassFraction X "Concentration";
  input Units.Temperature T "Temperature";
  output Units.SpecificEnthalpy h "Specific enthalpy";
algorithm
  h := heatCapacity(X, (T + 273.15)/2)*(T - 273.15);
end enthalpy;
