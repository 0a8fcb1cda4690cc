within ProcessPlants.Variants;
model GrapeJuiceLumpedByTemperature "The grape juice evaporator with well-mixed effects, driven by the steam temperature"
  extends GrapeJuiceDistributedByTemperature(final cells=1);
  annotation (
    experiment(StopTime=9000, Interval=10, Tolerance=1e-6),
    Documentation(info="<html>
<p>The train of <a href=\"modelica://ProcessPlants.Evaporators.GrapeJuiceLumped\">GrapeJuiceLumped</a> with the
inputs of N. Aros O&ntilde;ate and G. Suarez Segali, <em>Loop Transfer Recovery for the Grape Juice Concentration
Process</em>, IntechOpen, 2011: the steam temperature is given, and the steam flow follows.</p>
<p><strong>This is a plausible benchmark, not a validated plant.</strong> It has that model's assumptions.
The nominal steam temperature of 100 degC and its limits are assumed too.</p>
</html>"));
end GrapeJuiceLumpedByTemperature;
