within ProcessPlants.Evaporators;
model GrapeJuiceDistributed "Four-effect grape juice evaporator with cells along the tubes"
  extends Interfaces.PartialGrapeJuicePlant(
    steamFlow(start=0.554142),
    effect1(final cells=cells),
    effect2(final cells=cells),
    effect3(final cells=cells),
    effect4(final cells=cells));
  parameter Integer cells(min=1) = 20 "Cells in each effect";
  annotation (
    experiment(StopTime=9000, Interval=10, Tolerance=1e-6),
    Documentation(info="<html>
<p>The plant of N. Aros O&ntilde;ate and G. Suarez Segali, <em>Loop Transfer Recovery for the Grape Juice
Concentration Process</em>, IntechOpen, 2011, with each effect cut into cells (assumed; the paper's effects are well mixed).
It has <code>4*(2*cells + 1)</code> states. A change of the feed reaches the product after about 690 s, and first moves
it the wrong way through the vapour path. The steady state converges at first order in <code>cells</code>.</p>
<p><strong>This is a plausible benchmark, not a validated plant.</strong> The paper publishes no plant data.
It gives the balances, the enthalpies, the form of the viscosity and heat transfer laws, and the feed concentration.
Assumed: the tubes, the residence times, the condenser, the viscosity constants and weight, the other nominal inputs and
all limits. The nominal steam flow is what condenses at 100 degC.</p>
</html>"));
end GrapeJuiceDistributed;
