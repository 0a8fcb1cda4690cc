within ProcessPlants.Interfaces;
partial model PartialEvaporator "What every evaporator offers to a controller"
  RealInput steamFlow(unit="kg/s", displayUnit="kg/min", min=0) "Live steam to the first effect"
    annotation (Placement(transformation(extent={{-120,50},{-100,70}})));
  RealInput feedFlow(unit="kg/s", displayUnit="kg/min", min=0) "Feed to the first effect"
    annotation (Placement(transformation(extent={{-120,-10},{-100,10}})));
  RealInput feedConcentration(unit="kg/kg", displayUnit="%", min=0) "Solute mass fraction of the feed"
    annotation (Placement(transformation(extent={{-120,-50},{-100,-30}})));
  RealOutput productConcentration(unit="kg/kg", displayUnit="%", min=0, max=1, nominal=0.1) "Solute mass fraction of the product"
    annotation (Placement(transformation(extent={{100,50},{120,70}})));
  RealOutput firstEffectConcentration(unit="kg/kg", displayUnit="%", min=0, max=1, nominal=0.1) "Solute mass fraction leaving the first effect"
    annotation (Placement(transformation(extent={{100,-10},{120,10}})));
  RealOutput productFlow(unit="kg/s", displayUnit="kg/min") "Product leaving the last effect"
    annotation (Placement(transformation(extent={{100,-50},{120,-30}})));
  annotation (
    Icon(graphics={
      Rectangle(extent={{-100,100},{100,-100}}, lineColor={0,0,127}, fillColor={255,255,255}, fillPattern=FillPattern.Solid),
      Rectangle(extent={{-60,60},{-10,-60}}, radius=20, fillColor={215,190,220}, fillPattern=FillPattern.Solid),
      Rectangle(extent={{10,60},{60,-60}}, radius=20, fillColor={110,40,120}, fillPattern=FillPattern.Solid),
      Text(extent={{-150,150},{150,110}}, textString="%name")}),
    Documentation(info="<html>
<p>A controller that uses only these ports runs on every evaporator.
Each plant gives its inputs a <code>start</code> (the nominal operating point), a <code>max</code> and a <code>nominal</code>.</p>
</html>"));
end PartialEvaporator;
