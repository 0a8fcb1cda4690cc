within ProcessPlants.Evaporators;
model GrapeJuiceLumped "Four-effect grape juice evaporator with well-mixed effects"
  extends Interfaces.PartialGrapeJuicePlant(steamFlow(start=0.549375));
  annotation (
    experiment(StopTime=9000, Interval=10, Tolerance=1e-6),
    Documentation(info="<html>
<p>Twelve states, after N. Aros O&ntilde;ate and G. Suarez Segali, <em>Loop Transfer Recovery for the Grape Juice
Concentration Process</em>, IntechOpen, 2011.</p>
<p><strong>This is a plausible benchmark, not a validated plant.</strong> The paper publishes no plant data.
It gives the balances, the enthalpies, the form of the viscosity and heat transfer laws, and the feed concentration.
Assumed: the tubes, the residence times, the condenser, the viscosity constants and weight, the other nominal inputs and
all limits. The nominal steam flow is what condenses at 100 degC.</p>
</html>"));
end GrapeJuiceLumped;
