within ProcessPlants.Stages;
model Stage "An effect that is heated by the vapour of the stage before it"
  extends Interfaces.PartialStage;
  Interfaces.RealInput steamTemperature(unit="K", displayUnit="degC", start=373.15, min=273.15, max=423.15, nominal=300) "Saturation temperature of the heating vapour"
    annotation (Placement(transformation(extent={{-120,30},{-100,50}})));
  Interfaces.RealOutput steamFlow(unit="kg/s", displayUnit="kg/min", nominal=0.5) "Heating vapour that condenses"
    annotation (Placement(transformation(extent={{-100,70},{-120,90}})));
  Components.SteamByTemperature steam(T=steamTemperature) "Heating vapour"
    annotation (Placement(transformation(extent={{-60,20},{-40,40}})));
equation
  connect(steam.outlet, effect.steam) annotation (Line(points={{-40,30},{-10,5}}, color={200,60,30}));
  steamFlow = steam.m_flow;
end Stage;
