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
  Components.Effect effect[3](each cells=cells, T_start={360,345,318}) "The effects, in the order of the flow"
    annotation (Placement(transformation(extent={{-10,-10},{10,10}})));
  Components.Condenser condenser "Condenser of the last vapour"
    annotation (Placement(transformation(extent={{60,20},{80,40}})));
  Components.ProductTank product "Concentrate"
    annotation (Placement(transformation(extent={{60,-40},{80,-20}})));
equation
  connect(steam.outlet, effect[1].steam) annotation (Line(points={{-60,30},{-10,5}}, color={200,60,30}));
  connect(feed.outlet, effect[1].inlet) annotation (Line(points={{-60,-30},{-10,-5}}, color={110,40,120}));
  for i in 1:2 loop
    connect(effect[i].vapour, effect[i + 1].steam);
    connect(effect[i].outlet, effect[i + 1].inlet);
  end for;
  connect(effect[3].vapour, condenser.inlet) annotation (Line(points={{10,5},{60,30}}, color={200,60,30}));
  connect(effect[3].outlet, product.inlet) annotation (Line(points={{10,-5},{60,-30}}, color={110,40,120}));
  productConcentration = product.X;
  productFlow = product.m_flow;
  firstEffectConcentration = effect[1].outlet.X_outflow;
  firstEffectTemperature = effect[1].T[cells];
  annotation (
    experiment(StopTime=9000, Interval=10, Tolerance=1e-6),
    Documentation(info="<html>
<p>A pattern for trains of any length. Every parameter is assumed: this is no real plant.
The effects follow N. Aros O&ntilde;ate and G. Suarez Segali, <em>Loop Transfer Recovery for the Grape Juice
Concentration Process</em>, IntechOpen, 2011.</p>
</html>"));
end ThreeEffectTrain;
