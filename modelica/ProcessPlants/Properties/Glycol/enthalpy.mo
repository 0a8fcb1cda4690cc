within ProcessPlants.Properties.Glycol;
function enthalpy "Specific enthalpy of the solution"
  input Units.MassFraction X "Concentration";
  input Units.Temperature T "Temperature";
  output Units.SpecificEnthalpy h "Specific enthalpy";
protected
  Real fahrenheit(unit="degF") "Temperature on the scale of the fit";
algorithm
  fahrenheit := 1.8*T - 459.67;
  h := 2326*(fahrenheit*(1 - 0.16*X) - 32.1);
end enthalpy;
