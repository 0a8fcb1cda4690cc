within ProcessPlants.Properties.GrapeJuice;
function heatCapacity "Specific heat capacity"
  input Units.MassFraction X "Concentration";
  input Units.Temperature T "Temperature";
  output Units.SpecificHeatCapacity cp "Specific heat capacity";
algorithm
  cp := 4186.8*(0.80839 - 0.43416*X + 5.6063e-4*T);
  annotation (Documentation(info="<html>
<p>Equation (7) of Aros and Suarez (2011), read in kcal and kelvin: only that reading gives water its heat capacity.</p>
</html>"));
end heatCapacity;
