within ProcessPlants.Kinetics;
model InflowReactor "Isothermal batch or stirred tank reactor to which species are added"
  extends PartialMassAction;
  parameter Units.Temperature temperature(min=1e-6) = 300 "Temperature in the tank";
  input Units.ConcentrationRate inflow[species](each start=0, each min=0, each max=1000, each nominal=1) "Amount of each species that is added, per volume and time";
equation
  T = temperature;
  supply = inflow;
  annotation (
    experiment(StopTime=10, Interval=0.05, Tolerance=1e-6),
    Documentation(info="<html>
<p>By default the batch reaction A &rarr; B. The inflows add no volume. Their upper limit is assumed.</p>
</html>"));
end InflowReactor;
