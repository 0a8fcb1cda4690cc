within ProcessPlants.Stages;
model FirstStage "An effect that is heated by a given flow of live steam"
  extends Interfaces.PartialStage;
  Interfaces.RealInput steamFlow(unit="kg/s", displayUnit="kg/min", start=0.549375, min=0, max=0.8, nominal=0.5) "Live steam"
    annotation (Placement(transformation(extent={{-120,30},{-100,50}})));
  Components.SteamByFlow steam(m_flow=steamFlow) "Live steam"
    annotation (Placement(transformation(extent={{-60,20},{-40,40}})));
equation
  connect(steam.outlet, effect.steam) annotation (Line(points={{-40,30},{-10,5}}, color={200,60,30}));
end FirstStage;
