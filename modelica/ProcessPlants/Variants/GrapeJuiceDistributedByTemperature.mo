within ProcessPlants.Variants;
model GrapeJuiceDistributedByTemperature "The grape juice evaporator with cells along the tubes, driven by the steam temperature"
  Interfaces.RealInput steamTemperature(unit="K", displayUnit="degC", start=373.15, min=353.15, max=393.15, nominal=300) "Saturation temperature of the live steam"
    annotation (Placement(transformation(extent={{-120,50},{-100,70}})));
  Interfaces.RealInput feedFlow(unit="kg/s", displayUnit="kg/min", start=2.9, min=0, max=5, nominal=3) "Feed to the first effect"
    annotation (Placement(transformation(extent={{-120,-10},{-100,10}})));
  Interfaces.RealInput feedConcentration(unit="kg/kg", displayUnit="Brix", start=0.2, min=0, max=0.5, nominal=0.2) "Solute mass fraction of the feed"
    annotation (Placement(transformation(extent={{-120,-50},{-100,-30}})));
  Interfaces.RealInput feedTemperature(unit="K", displayUnit="degC", start=348.15, min=273.15, max=393.15, nominal=300) "Temperature of the feed"
    annotation (Placement(transformation(extent={{-120,-90},{-100,-70}})));
  Interfaces.RealOutput productConcentration(unit="kg/kg", displayUnit="Brix", min=0, max=1, nominal=0.1) = product.X "Solute mass fraction of the product"
    annotation (Placement(transformation(extent={{100,50},{120,70}})));
  Interfaces.RealOutput firstEffectConcentration(unit="kg/kg", displayUnit="Brix", min=0, max=1, nominal=0.1) = effect1.outlet.X_outflow "Solute mass fraction leaving the first effect"
    annotation (Placement(transformation(extent={{100,-10},{120,10}})));
  Interfaces.RealOutput productFlow(unit="kg/s", displayUnit="kg/min") = product.m_flow "Product leaving the last effect"
    annotation (Placement(transformation(extent={{100,-50},{120,-30}})));
  Interfaces.RealOutput firstEffectTemperature(unit="K", displayUnit="degC", nominal=300) = effect1.T[cells] "Temperature of the liquid leaving the first effect"
    annotation (Placement(transformation(extent={{100,-90},{120,-70}})));
  Interfaces.RealOutput steamFlow(unit="kg/s", displayUnit="kg/min", nominal=0.5) = steam.m_flow "Live steam that condenses in the first effect"
    annotation (Placement(transformation(extent={{100,80},{120,100}})));
  parameter Integer cells(min=1) = 20 "Cells in each effect";
  extends Interfaces.PartialGrapeJuiceTrain(
    feed(m_flow=feedFlow, X=feedConcentration, h=Properties.GrapeJuice.enthalpy(feedConcentration, feedTemperature)),
    effect1(final cells=cells),
    effect2(final cells=cells),
    effect3(final cells=cells),
    effect4(final cells=cells));
  Components.SteamByTemperature steam(T=steamTemperature) "Live steam"
    annotation (Placement(transformation(extent={{-90,20},{-70,40}})));
  Units.Mass holdup[4] = {sum(effect1.M), sum(effect2.M), sum(effect3.M), sum(effect4.M)} "Liquid in each effect";
  Units.MassFraction concentration[4] = {effect1.X[cells], effect2.X[cells], effect3.X[cells], effect4.X[cells]} "Concentration leaving each effect";
  Units.Temperature temperature[4] = {effect1.T[cells], effect2.T[cells], effect3.T[cells], effect4.T[cells]} "Temperature leaving each effect";
equation
  connect(steam.outlet, effect1.steam) annotation (Line(points={{-70,30},{-55,5}}, color={200,60,30}));
  annotation (
    experiment(StopTime=9000, Interval=10, Tolerance=1e-6),
    Documentation(info="<html>
<p>The train of <a href=\"modelica://ProcessPlants.Evaporators.GrapeJuiceDistributed\">GrapeJuiceDistributed</a> with the
inputs of N. Aros O&ntilde;ate and G. Suarez Segali, <em>Loop Transfer Recovery for the Grape Juice Concentration
Process</em>, IntechOpen, 2011: the steam temperature is given, and the steam flow follows.</p>
<p><strong>This is a plausible benchmark, not a validated plant.</strong> It has that model's assumptions.
The nominal steam temperature of 100 degC and its limits are assumed too.</p>
<p><code>holdup</code>, <code>concentration</code> and <code>temperature</code> are the paper's twelve states. They mean the
same for any number of cells, so one state feedback runs on all of them.</p>
</html>"));
end GrapeJuiceDistributedByTemperature;
