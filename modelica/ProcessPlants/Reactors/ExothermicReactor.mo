within ProcessPlants.Reactors;
model ExothermicReactor "Stirred tank with a first-order exothermic reaction and up to three steady states"
  Interfaces.RealInput feedConcentration(unit="mol/m3", displayUnit="mol/l", start=1102.0059845823, min=0, max=1102.0059845823, nominal=1000) "Reactant in the feed (u1)"
    annotation (Placement(transformation(extent={{-120,50},{-100,70}})));
  Interfaces.RealInput heating(unit="K/s", displayUnit="K/min", start=331.618/60, min=300/60, max=500/60, nominal=5) "Joint effect of the feed and coolant temperatures (u2)"
    annotation (Placement(transformation(extent={{-120,-70},{-100,-50}})));
  Interfaces.RealInput exothermicityFactor(unit="1", start=1, min=0, max=2, nominal=1) "Perturbation that multiplies the exothermicity"
    annotation (Placement(transformation(extent={{-10,-10},{10,10}}, rotation=90, origin={-60,-110})));
  Interfaces.RealInput dilutionFactor(unit="1", start=1, min=0, max=2, nominal=1) "Perturbation that multiplies the dilution rate"
    annotation (Placement(transformation(extent={{-10,-10},{10,10}}, rotation=90, origin={0,-110})));
  Interfaces.RealInput coolingFactor(unit="1", start=1, min=0, max=2, nominal=1) "Perturbation that multiplies the cooling rate"
    annotation (Placement(transformation(extent={{-10,-10},{10,10}}, rotation=90, origin={60,-110})));
  Interfaces.RealOutput reactant(unit="mol/m3", displayUnit="mol/l", start=reactant_start, nominal=1) "Concentration of the reactant (x1)"
    annotation (Placement(transformation(extent={{100,50},{120,70}})));
  Interfaces.RealOutput product(unit="mol/m3", displayUnit="mol/l", start=product_start, nominal=1000) "Concentration of the product (x2)"
    annotation (Placement(transformation(extent={{100,-10},{120,10}})));
  Interfaces.RealOutput temperature(unit="K", start=temperature_start, min=0, nominal=300) "Temperature (x3)"
    annotation (Placement(transformation(extent={{100,-70},{120,-50}})));
  parameter Units.Rate frequencyFactor(min=0) = 7.2e10/60 "Rate constant at infinite temperature (k0)";
  parameter Units.TemperatureDifference activationTemperature(min=0) = 8700 "Activation energy over the gas constant (k1)";
  parameter Real exothermicity(unit="K.m3/mol") = 209.2/1000 "Temperature rise per concentration that reacts (alpha)";
  parameter Units.Rate dilutionRate(min=0) = 1.1/60 "Feed flow per volume (beta)";
  parameter Units.Rate coolingRate(min=0) = 1.25/60 "Heat removal by the outflow and the coolant together (q)";
  parameter Boolean steadyStart = true "Whether the three values below are guesses of a steady state, or the initial state itself"
    annotation (Dialog(tab="Initialization"));
  parameter Units.Concentration reactant_start = 1102.0059845823 - 1100 "Initial reactant, or its guess" annotation (Dialog(tab="Initialization"));
  parameter Units.Concentration product_start = 1100 "Initial product, or its guess" annotation (Dialog(tab="Initialization"));
  parameter Units.Temperature temperature_start(min=1) = 467.8 "Initial temperature, or its guess" annotation (Dialog(tab="Initialization"));
  Units.Rate rateConstant "Rate constant of the reaction (k)";
  Units.ConcentrationRate reactionRate "Reactant that turns into product";
initial equation
  0 = if steadyStart then der(reactant) else reactant - reactant_start;
  0 = if steadyStart then der(product) else product - product_start;
  0 = if steadyStart then der(temperature) else temperature - temperature_start;
equation
  rateConstant = frequencyFactor*exp(-activationTemperature/temperature);
  reactionRate = rateConstant*reactant;
  der(reactant) = dilutionFactor*dilutionRate*(feedConcentration - reactant) - reactionRate;
  der(product) = reactionRate - dilutionFactor*dilutionRate*product;
  der(temperature) = exothermicityFactor*exothermicity*reactionRate - coolingFactor*coolingRate*temperature + heating;
  assert(temperature > 0, "The temperature has fallen to absolute zero");
  annotation (
    experiment(StopTime=1800, Interval=1, Tolerance=1e-6),
    Icon(graphics={
      Rectangle(extent={{-100,100},{100,-100}}, lineColor={0,0,127}, fillColor={255,255,255}, fillPattern=FillPattern.Solid),
      Rectangle(extent={{-45,60},{45,-60}}, radius=20, fillColor={230,150,110}, fillPattern=FillPattern.Solid),
      Text(extent={{-150,150},{150,110}}, textString="%name")}),
    Documentation(info="<html>
<p>The model of H. Sira-Ramirez, <em>Passivity Versus Flatness in the Regulation of an Exothermic Chemical Reactor</em>.
The five constants and the limits of <code>feedConcentration</code> and <code>heating</code> are the paper's, converted from
minutes. The nominal inputs hold its hot steady state, 1.1 mol/l of product at 467.8 K. The guess
<code>temperature_start</code> chooses among several steady states.</p>
<p>Assumed: the paper names no unit of concentration, and mol/l is taken. Its feed limit is the nominal feed, which it rounds to
1.102 mol/l; here both are 1.102006 mol/l, so that the steady start lies within the limits. The limits of the three factors
are assumed. Each factor changes its own parameter alone.</p>
<p>Nothing keeps the concentrations positive, because the paper's runs without input limits feed negative ones.</p>
</html>"));
end ExothermicReactor;
