within ProcessPlants.Evaporators;
model DoubleEffectPilot "Double-effect pilot plant with five states and two level loops"
  extends Interfaces.PartialThermalEvaporator(
    steamFlow(start=1.9*lb/60, max=3.8*lb/60, nominal=0.015),
    feedFlow(start=5*lb/60, max=10*lb/60, nominal=0.04),
    feedConcentration(start=0.032, max=0.2, nominal=0.032),
    feedTemperature(start=((162 + 32.1)/(1 - 0.16*0.032) + 459.67)/1.8));
  Components.SteamByFlow steam(m_flow=steamFlow) "Live steam"
    annotation (Placement(transformation(extent={{-80,10},{-60,30}})));
  Components.Feed feed(m_flow=feedFlow, X=feedConcentration, h=Properties.Glycol.enthalpy(feedConcentration, feedTemperature)) "Feed"
    annotation (Placement(transformation(extent={{-80,-30},{-60,-10}})));
  Components.PilotFirstEffect effect1(holdup=30*lb, heatLoss=31.943*Btu/60) "First effect"
    annotation (Placement(transformation(extent={{-30,-10},{-10,10}})));
  Components.PilotSecondEffect effect2(holdup=35*lb, heatLoss=230.21*Btu/60, X_start=0.1) "Second effect"
    annotation (Placement(transformation(extent={{10,-10},{30,10}})));
  Components.ProductTank product "Product"
    annotation (Placement(transformation(extent={{60,-30},{80,-10}})));
protected
  constant Units.Mass lb = 0.45359237 "The paper's unit of mass";
  constant Real Btu(unit="J") = 1055.05585262 "The paper's unit of heat";
equation
  connect(steam.outlet, effect1.steam) annotation (Line(points={{-60,20},{-30,5}}, color={200,60,30}));
  connect(effect1.vapour, effect2.steam) annotation (Line(points={{-10,5},{10,5}}, color={200,60,30}));
  connect(feed.outlet, effect1.inlet) annotation (Line(points={{-60,-20},{-30,-5}}, color={110,40,120}));
  connect(effect1.outlet, effect2.inlet) annotation (Line(points={{-10,-5},{10,-5}}, color={110,40,120}));
  connect(effect2.outlet, product.inlet) annotation (Line(points={{30,-5},{60,-20}}, color={110,40,120}));
  productConcentration = product.X;
  productFlow = product.m_flow;
  firstEffectConcentration = effect1.X;
  firstEffectTemperature = effect1.T;
  annotation (
    experiment(StopTime=12000, Interval=10, Tolerance=1e-6),
    Documentation(info="<html>
<p>The pilot plant of the University of Alberta, as modelled in Y. Izawa and K. Hakomori, <em>Nonlinear Control of a
Double-Effect Evaporator by Riemannian Geometric Approach</em>. The holdups, conductances, heat losses and nominal flows
are the paper's, converted from lb, Btu, degF and minutes.</p>
<p>Assumed: the two proportional level loops and their gain, and the limits of the inputs. The nominal feed temperature,
195.1 degF, follows from the paper's feed enthalpy of 162 Btu/lb; its 190 degF does not agree with that.
The first effect takes its heat as latent heat times steam flow, as in the paper's equation (83).</p>
</html>"));
end DoubleEffectPilot;
