within ProcessPlants.Examples;
model ThreeEffectTrain "Three grape juice effects, with the ports of every other evaporator"
  extends Interfaces.PartialThermalEvaporator(
    steamFlow(start=0.65, max=0.9, nominal=0.6),
    feedFlow(start=2.9, max=5, nominal=3),
    feedConcentration(start=0.2, max=0.5, nominal=0.2),
    feedTemperature(start=348.15));
  parameter Integer cells(min=1) = 5 "Cells in each effect";
  Components.SteamByFlow steam(m_flow=steamFlow) "Live steam"
    annotation (Placement(transformation(extent={{-80,20},{-60,40}})));
  Components.Feed feed(m_flow=feedFlow, X=feedConcentration, h=Properties.GrapeJuice.enthalpy(feedConcentration, feedTemperature)) "Fresh juice"
    annotation (Placement(transformation(extent={{-80,-40},{-60,-20}})));
  Components.Effect effect1(cells=cells, T_start=360) "First effect"
    annotation (Placement(transformation(extent={{-40,-10},{-20,10}})));
  Components.Effect effect2(cells=cells, T_start=345) "Second effect"
    annotation (Placement(transformation(extent={{-10,-10},{10,10}})));
  Components.Effect effect3(cells=cells, T_start=318) "Third effect"
    annotation (Placement(transformation(extent={{20,-10},{40,10}})));
  Components.Condenser condenser "Condenser of the last vapour"
    annotation (Placement(transformation(extent={{60,20},{80,40}})));
  Components.ProductTank product "Concentrate"
    annotation (Placement(transformation(extent={{60,-40},{80,-20}})));
equation
  connect(steam.outlet, effect1.steam) annotation (Line(points={{-60,30},{-40,5}}, color={200,60,30}));
  connect(effect1.vapour, effect2.steam) annotation (Line(points={{-20,5},{-10,5}}, color={200,60,30}));
  connect(effect2.vapour, effect3.steam) annotation (Line(points={{10,5},{20,5}}, color={200,60,30}));
  connect(effect3.vapour, condenser.inlet) annotation (Line(points={{40,5},{60,30}}, color={200,60,30}));
  connect(feed.outlet, effect1.inlet) annotation (Line(points={{-60,-30},{-40,-5}}, color={110,40,120}));
  connect(effect1.outlet, effect2.inlet) annotation (Line(points={{-20,-5},{-10,-5}}, color={110,40,120}));
  connect(effect2.outlet, effect3.inlet) annotation (Line(points={{10,-5},{20,-5}}, color={110,40,120}));
  connect(effect3.outlet, product.inlet) annotation (Line(points={{40,-5},{60,-30}}, color={110,40,120}));
  productConcentration = product.X;
  productFlow = product.m_flow;
  firstEffectConcentration = effect1.outlet.X_outflow;
  firstEffectTemperature = effect1.T[cells];
  annotation (
    experiment(StopTime=9000, Interval=10, Tolerance=1e-6),
    Documentation(info="<html>
<p>A pattern for trains of any length. Every parameter is assumed: this is no real plant.
The effects follow N. Aros O&ntilde;ate and G. Suarez Segali, <em>Loop Transfer Recovery for the Grape Juice
Concentration Process</em>, IntechOpen, 2011.</p>
</html>"));
end ThreeEffectTrain;
