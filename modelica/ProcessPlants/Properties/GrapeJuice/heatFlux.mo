within ProcessPlants.Properties.GrapeJuice;
function heatFlux "Heat flux into juice that boils in a tube"
  input Units.TemperatureDifference dT "Steam temperature less juice temperature";
  input Units.Velocity v "Liquid velocity at the tube inlet";
  input Units.DynamicViscosity mu "Viscosity of the juice";
  input Units.Length D "Bore of the tube";
  input Units.Length L "Length of the tube";
  output Units.HeatFlux q "Heat flux";
protected
  Real k(unit="W/(m2.K)") "Heat transfer coefficient at a difference of 1 K";
algorithm
  k := 5.678263*490/1.8^0.1*(D/0.0254)^0.57*(v/0.3048)^(3.6*0.3048/L)/sqrt(sqrt(1000*mu));
  q := k*dT*(dT^2 + 1e-4)^(-0.05);
  annotation (Documentation(info="<html>
<p>Equation (9) of Aros and Suarez (2011), which has no units. They are assumed to be Btu/(h ft2 degF), inches, feet, ft/s and cP.
The flux goes as <code>dT^0.9</code>, smoothed within 0.01 K of zero.</p>
</html>"));
end heatFlux;
