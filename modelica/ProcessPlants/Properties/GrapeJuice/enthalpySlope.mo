within ProcessPlants.Properties.GrapeJuice;
function enthalpySlope "Derivative of the specific enthalpy by the concentration"
  input Units.Temperature T "Temperature";
  output Units.SpecificEnthalpy hX "Derivative at constant temperature";
algorithm
  hX := -4186.8*0.43416*(T - 273.15);
end enthalpySlope;
