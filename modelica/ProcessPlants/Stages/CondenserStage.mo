within ProcessPlants.Stages;
model CondenserStage "The condenser after the last stage"
  Interfaces.RealInput steamTemperature(unit="K", displayUnit="degC", start=313.15, min=273.15, max=423.15, nominal=300) "Saturation temperature of the vapour"
    annotation (Placement(transformation(extent={{-120,30},{-100,50}})));
  Interfaces.RealOutput steamFlow(unit="kg/s", displayUnit="kg/min", nominal=0.5) "Vapour that condenses"
    annotation (Placement(transformation(extent={{-100,70},{-120,90}})));
  Components.SteamByTemperature steam(T=steamTemperature) "Vapour from the last stage"
    annotation (Placement(transformation(extent={{-60,-10},{-40,10}})));
  Components.Condenser condenser "The condenser"
    annotation (Placement(transformation(extent={{-10,-10},{10,10}})));
equation
  connect(steam.outlet, condenser.inlet) annotation (Line(points={{-40,0},{-10,0}}, color={200,60,30}));
  steamFlow = steam.m_flow;
end CondenserStage;
