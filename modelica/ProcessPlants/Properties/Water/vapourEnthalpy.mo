within ProcessPlants.Properties.Water;
function vapourEnthalpy "Specific enthalpy of saturated steam"
  input Units.Temperature T "Saturation temperature";
  output Units.SpecificEnthalpy h "Specific enthalpy";
algorithm
  h := 2509288.8 + 1674.7*(T - 273.15);
end vapourEnthalpy;
