within ProcessPlants.Properties.Glycol;
function vapourEnthalpy "Specific enthalpy of the overhead vapour"
  input Units.Temperature T "Saturation temperature";
  output Units.SpecificEnthalpy h "Specific enthalpy";
algorithm
  h := 2326*(1066.1 + 0.4*(1.8*T - 459.67));
end vapourEnthalpy;
