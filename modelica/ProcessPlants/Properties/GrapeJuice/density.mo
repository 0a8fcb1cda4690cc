within ProcessPlants.Properties.GrapeJuice;
function density "Density of an ideal mixture of water and carbohydrate"
  input Units.MassFraction X "Concentration";
  input Units.Temperature T "Temperature";
  output Units.Density rho "Density";
protected
  Real celsius(unit="degC") "Temperature on the scale of the fit";
algorithm
  celsius := T - 273.15;
  rho := 1/(X/(1599.1 - 0.31046*celsius) + (1 - X)/(997.18 + 3.1439e-3*celsius - 3.7574e-3*celsius^2));
  annotation (Documentation(info="<html>
<p>The densities of the two parts are those of Choi and Okos. The mixing rule is assumed.</p>
</html>"));
end density;
