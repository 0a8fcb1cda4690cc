within ProcessPlants.Interfaces;
partial model PartialStage "One grape juice effect, with signals in place of its juice and vapour connections"
  RealInput feedFlow(unit="kg/s", displayUnit="kg/min", start=2.9, min=0, max=5, nominal=3) "Juice in"
    annotation (Placement(transformation(extent={{-120,-10},{-100,10}})));
  RealInput feedConcentration(unit="kg/kg", displayUnit="Brix", start=0.2, min=0, max=0.95, nominal=0.2) "Its solute mass fraction"
    annotation (Placement(transformation(extent={{-120,-50},{-100,-30}})));
  RealInput feedTemperature(unit="K", displayUnit="degC", start=348.15, min=273.15, max=423.15, nominal=300) "Its temperature"
    annotation (Placement(transformation(extent={{-120,-90},{-100,-70}})));
  RealInput vapourFlow(unit="kg/s", displayUnit="kg/min", start=0.45, min=0, max=2, nominal=0.5) "Vapour that the next stage condenses"
    annotation (Placement(transformation(extent={{120,70},{100,90}})));
  RealOutput productFlow(unit="kg/s", displayUnit="kg/min", nominal=3) "Juice out"
    annotation (Placement(transformation(extent={{100,-10},{120,10}})));
  RealOutput productConcentration(unit="kg/kg", displayUnit="Brix", nominal=0.2) "Its solute mass fraction"
    annotation (Placement(transformation(extent={{100,-50},{120,-30}})));
  RealOutput productTemperature(unit="K", displayUnit="degC", nominal=300) "Its temperature"
    annotation (Placement(transformation(extent={{100,-90},{120,-70}})));
  RealOutput vapourTemperature(unit="K", displayUnit="degC", nominal=300) "Saturation temperature of the vapour"
    annotation (Placement(transformation(extent={{100,30},{120,50}})));
  Components.Feed feed(m_flow=feedFlow, X=feedConcentration, h=Properties.GrapeJuice.enthalpy(feedConcentration, feedTemperature)) "Juice in"
    annotation (Placement(transformation(extent={{-60,-40},{-40,-20}})));
  Components.Effect effect "The effect"
    annotation (Placement(transformation(extent={{-10,-10},{10,10}})));
  Components.SteamByFlow draw(m_flow=-vapourFlow) "Takes the vapour away"
    annotation (Placement(transformation(extent={{60,20},{40,40}})));
  Components.ProductTank product "Juice out"
    annotation (Placement(transformation(extent={{40,-40},{60,-20}})));
equation
  connect(feed.outlet, effect.inlet) annotation (Line(points={{-40,-30},{-10,-5}}, color={110,40,120}));
  connect(effect.outlet, product.inlet) annotation (Line(points={{10,-5},{40,-30}}, color={110,40,120}));
  connect(effect.vapour, draw.outlet) annotation (Line(points={{10,5},{40,30}}, color={200,60,30}));
  productFlow = product.m_flow;
  productConcentration = product.X;
  productTemperature = effect.T[effect.cells];
  vapourTemperature = effect.Ts;
end PartialStage;
