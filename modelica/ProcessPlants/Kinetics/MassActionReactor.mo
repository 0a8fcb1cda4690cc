within ProcessPlants.Kinetics;
model MassActionReactor "Batch or stirred tank reactor whose temperature is driven"
  extends PartialMassAction;
  parameter Real adiabaticRise[steps](each unit="K.m3/mol") = fill(0, steps) "Temperature rise per extent of each step";
  parameter Units.Temperature initialTemperature(min=1e-6) = 300 "Temperature at the start";
  input Units.TemperatureRate heating(start=0, min=-100, max=100, nominal=1) "Net heat flow over the heat capacity";
  output Units.Temperature temperature(start=300) "Temperature in the tank";
initial equation
  temperature = initialTemperature;
equation
  T = temperature;
  supply = fill(0, species);
  der(temperature) = heating + adiabaticRise*rate;
  assert(temperature > 0, "The temperature has fallen to absolute zero");
  annotation (
    experiment(StopTime=10, Interval=0.05, Tolerance=1e-6),
    Documentation(info="<html>
<p>By default the batch reaction A &rarr; B. <code>heating</code> is all heat that does not come from the reactions,
so it includes what the feed brings. Its limits are assumed.</p>
</html>"));
end MassActionReactor;
