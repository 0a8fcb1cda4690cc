within ProcessPlants.Properties.Glycol;
function temperature "Temperature at a specific enthalpy"
  input Units.MassFraction X "Concentration";
  input Units.SpecificEnthalpy h "Specific enthalpy";
  output Units.Temperature T "Temperature";
algorithm
  T := ((h/2326 + 32.1)/(1 - 0.16*X) + 459.67)/1.8;
end temperature;
