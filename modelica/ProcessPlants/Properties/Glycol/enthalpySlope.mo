within ProcessPlants.Properties.Glycol;
function enthalpySlope "Derivative of the specific enthalpy by the concentration"
  input Units.Temperature T "Temperature";
  output Units.SpecificEnthalpy hX "Derivative at constant temperature";
algorithm
  hX := enthalpy(1, T) - enthalpy(0, T);
end enthalpySlope;
