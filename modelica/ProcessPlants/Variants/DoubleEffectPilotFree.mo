within ProcessPlants.Variants;
model DoubleEffectPilotFree "Double-effect pilot plant without its level loops: steam and both bottoms flows are inputs"
  extends Evaporators.DoubleEffectPilot(
    steamFlow(max=10*lb/60),
    effect1(W=firstBottomsFlow, final levelGain=0, final steadyStart=steadyStart),
    effect2(W=secondBottomsFlow, final levelGain=0, final steadyStart=steadyStart));
  parameter Boolean steadyStart = true "Whether it starts in steady state, and not at the effects' X_start and h_start"
    annotation (Dialog(tab="Initialization"));
  Interfaces.RealInput firstBottomsFlow(unit="kg/s", displayUnit="kg/min", start=3.2985169336507925*lb/60, min=0, max=20*lb/60, nominal=0.025) "Liquid from the first effect to the second"
    annotation (Placement(transformation(extent={{-10,-10},{10,10}}, rotation=90, origin={-40,-110})));
  Interfaces.RealInput secondBottomsFlow(unit="kg/s", displayUnit="kg/min", start=1.6568653736426942*lb/60, min=0, max=20*lb/60, nominal=0.0125) "Product drawn from the second effect"
    annotation (Placement(transformation(extent={{-10,-10},{10,10}}, rotation=90, origin={40,-110})));
  Interfaces.RealOutput firstEffectHoldup(unit="kg", nominal=10) "Liquid in the first effect"
    annotation (Placement(transformation(extent={{-10,-10},{10,10}}, rotation=90, origin={-40,110})));
  Interfaces.RealOutput secondEffectHoldup(unit="kg", nominal=10) "Liquid in the second effect"
    annotation (Placement(transformation(extent={{-10,-10},{10,10}}, rotation=90, origin={40,110})));
equation
  firstEffectHoldup = effect1.M;
  secondEffectHoldup = effect2.M;
  annotation (
    experiment(StopTime=6000, Interval=6, Tolerance=1e-6),
    Documentation(info="<html>
<p>The pilot plant with the three inputs of Y. Izawa and K. Hakomori, <em>Nonlinear Control of a Double-Effect
Evaporator by Riemannian Geometric Approach</em>.</p>
<p>The holdups are integrators. The start values of the bottoms flows balance them at the nominal inputs and
parameters. At any others the holdups drift, and each effect's <code>levelBias</code> is the flow that would hold it
at the start.</p>
<p>Assumed: the limits of the three inputs. The paper has none, so the upper ones are wide.</p>
</html>"));
end DoubleEffectPilotFree;
