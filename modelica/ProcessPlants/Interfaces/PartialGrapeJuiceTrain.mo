within ProcessPlants.Interfaces;
partial model PartialGrapeJuiceTrain "Four grape juice effects in forward feed, with the steam side of the first left open"
  Components.Feed feed "Fresh juice"
    annotation (Placement(transformation(extent={{-90,-40},{-70,-20}})));
  Components.Effect effect1(residenceTime=120, W_start=2.6, X_start=0.22, T_start=364) "First effect"
    annotation (Placement(transformation(extent={{-55,-10},{-35,10}})));
  Components.Effect effect2(residenceTime=150, W_start=2.1, X_start=0.28, T_start=355) "Second effect"
    annotation (Placement(transformation(extent={{-25,-10},{-5,10}})));
  Components.Effect effect3(residenceTime=180, W_start=1.6, X_start=0.36, T_start=341) "Third effect"
    annotation (Placement(transformation(extent={{5,-10},{25,10}})));
  Components.Effect effect4(residenceTime=240, W_start=1.1, X_start=0.54, T_start=315) "Fourth effect"
    annotation (Placement(transformation(extent={{35,-10},{55,10}})));
  Components.Condenser condenser "Condenser of the last vapour"
    annotation (Placement(transformation(extent={{70,20},{90,40}})));
  Components.ProductTank product "Concentrate"
    annotation (Placement(transformation(extent={{70,-40},{90,-20}})));
equation
  connect(effect1.vapour, effect2.steam) annotation (Line(points={{-35,5},{-25,5}}, color={200,60,30}));
  connect(effect2.vapour, effect3.steam) annotation (Line(points={{-5,5},{5,5}}, color={200,60,30}));
  connect(effect3.vapour, effect4.steam) annotation (Line(points={{25,5},{35,5}}, color={200,60,30}));
  connect(effect4.vapour, condenser.inlet) annotation (Line(points={{55,5},{70,30}}, color={200,60,30}));
  connect(feed.outlet, effect1.inlet) annotation (Line(points={{-70,-30},{-55,-5}}, color={110,40,120}));
  connect(effect1.outlet, effect2.inlet) annotation (Line(points={{-35,-5},{-25,-5}}, color={110,40,120}));
  connect(effect2.outlet, effect3.inlet) annotation (Line(points={{-5,-5},{5,-5}}, color={110,40,120}));
  connect(effect3.outlet, effect4.inlet) annotation (Line(points={{25,-5},{35,-5}}, color={110,40,120}));
  connect(effect4.outlet, product.inlet) annotation (Line(points={{55,-5},{70,-30}}, color={110,40,120}));
end PartialGrapeJuiceTrain;
