within ProcessPlants.Interfaces;
partial model PartialGrapeJuicePlant "Four grape juice effects in forward feed, driven by the steam flow"
  extends PartialThermalEvaporator(
    steamFlow(max=0.8, nominal=0.5),
    feedFlow(start=2.9, max=5, nominal=3),
    feedConcentration(displayUnit="Brix", start=0.2, max=0.5, nominal=0.2),
    feedTemperature(start=348.15),
    productConcentration(displayUnit="Brix"),
    firstEffectConcentration(displayUnit="Brix"));
  extends PartialGrapeJuiceTrain(
    feed(m_flow=feedFlow, X=feedConcentration, h=Properties.GrapeJuice.enthalpy(feedConcentration, feedTemperature)));
  Components.SteamByFlow steam(m_flow=steamFlow) "Live steam"
    annotation (Placement(transformation(extent={{-90,20},{-70,40}})));
equation
  connect(steam.outlet, effect1.steam) annotation (Line(points={{-70,30},{-55,5}}, color={200,60,30}));
  productConcentration = product.X;
  productFlow = product.m_flow;
  firstEffectConcentration = effect1.outlet.X_outflow;
  firstEffectTemperature = effect1.T[effect1.cells];
end PartialGrapeJuicePlant;
