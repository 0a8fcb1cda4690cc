within ProcessPlants.Evaporators;
model DoubleEffectReduced "Double-effect evaporator with two states"
  extends Interfaces.PartialEvaporator(
    steamFlow(start=1.340005/60, max=3.4/60, nominal=0.02),
    feedFlow(start=2.525/60, max=5/60, nominal=0.04),
    feedConcentration(start=0.04, max=0.2, nominal=0.04),
    firstEffectConcentration(start=0.07),
    productConcentration(start=0.09));
  parameter Units.Mass firstHoldup(min=1e-6) = 95 "Liquid in the first effect (W1)";
  parameter Units.Mass secondHoldup(min=1e-6) = 105 "Liquid in the second effect (W2)";
  parameter Units.Ratio firstEconomy(min=0) = 0.808458 "Vapour from the first effect per live steam (k1)";
  parameter Units.Ratio secondEconomy(min=0) = 0.338461 "Vapour from the second effect per vapour from the first (k2)";
  Units.MassFlowRate firstVapour "Evaporation in the first effect";
  Units.MassFlowRate secondVapour "Evaporation in the second effect";
  Units.MassFlowRate transferFlow "Liquid from the first effect to the second";
initial equation
  der(firstEffectConcentration) = 0;
  der(productConcentration) = 0;
equation
  firstVapour = firstEconomy*steamFlow;
  secondVapour = secondEconomy*firstVapour;
  transferFlow = feedFlow - firstVapour;
  productFlow = transferFlow - secondVapour;
  firstHoldup*der(firstEffectConcentration) = feedFlow*feedConcentration - transferFlow*firstEffectConcentration;
  secondHoldup*der(productConcentration) = transferFlow*firstEffectConcentration - productFlow*productConcentration;
  assert(firstEffectConcentration > -1e-6 and firstEffectConcentration < 1, "The concentration in the first effect has left the range from 0 to 1");
  assert(productConcentration > -1e-6 and productConcentration < 1, "The product concentration has left the range from 0 to 1");
  annotation (
    experiment(StopTime=36000, Interval=60, Tolerance=1e-6),
    Documentation(info="<html>
<p>The model of H. Sira-Ramirez and G. Silva-Navarro, <em>On the regulation of a double effect evaporator:
a trajectory planning and passivity approach</em>, IFAC, 1999. All four parameters, the nominal feed and the steam limit
are the paper's. The nominal steam flow gives the paper's initial product, 9.3954 %. The limits of the feed are assumed.</p>
<p>The holdups are constant, so no vessel can run dry. Instead <code>productFlow</code> turns negative when the steam
boils off more than the feed brings, above 2.33 kg/min at the nominal feed. The paper's own transfer does that, so it is no error.</p>
</html>"));
end DoubleEffectReduced;
