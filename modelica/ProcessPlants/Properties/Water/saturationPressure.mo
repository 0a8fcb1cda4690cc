within ProcessPlants.Properties.Water;
function saturationPressure "Vapour pressure by Antoine's equation, good to about 1 % from 1 to 120 degC"
  input Units.Temperature T "Saturation temperature";
  output Units.Pressure p "Saturation pressure";
algorithm
  p := 133.322*10^(8.07131 - 1730.63/(T - 39.724));
end saturationPressure;
