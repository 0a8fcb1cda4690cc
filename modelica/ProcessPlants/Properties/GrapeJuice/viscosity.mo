within ProcessPlants.Properties.GrapeJuice;
function viscosity "Dynamic viscosity"
  input Units.MassFraction X "Concentration";
  input Units.Temperature T "Temperature";
  output Units.DynamicViscosity mu "Dynamic viscosity";
algorithm
  mu := Water.viscosity(T)*exp((-0.25801 + 817.11/T)*X/(1 - (1.8909 - 3.0212e-3*T)*X));
  annotation (Documentation(info="<html>
<p>Equations (10) to (12) of Aros and Suarez (2011). The paper gives no constants; these are assumed, from apple juice.</p>
</html>"));
end viscosity;
