within ProcessPlants.Interfaces;
partial model PartialEffect "A steam-heated vessel that juice flows through"
  JuicePort inlet "Juice in"
    annotation (Placement(transformation(extent={{-110,-60},{-90,-40}})));
  JuicePort outlet "Concentrated juice out"
    annotation (Placement(transformation(extent={{90,-60},{110,-40}})));
  VapourPort steam "Heating steam, which leaves as saturated condensate"
    annotation (Placement(transformation(extent={{-110,40},{-90,60}})));
  Units.HeatFlowRate Q "Heat from the steam to the juice";
  Units.MassFlowRate W_in "Flow of the incoming juice";
  Units.MassFraction X_in "Concentration of the incoming juice";
  Units.SpecificEnthalpy h_in "Specific enthalpy of the incoming juice";
equation
  W_in = inlet.m_flow;
  X_in = inStream(inlet.X_outflow);
  h_in = inStream(inlet.h_outflow);
  assert(W_in >= 0, "Juice flows backwards through the inlet");
  annotation (Icon(graphics={
      Rectangle(extent={{-60,90},{60,-90}}, radius=40, fillColor={215,190,220}, fillPattern=FillPattern.Solid),
      Text(extent={{-150,-100},{150,-140}}, textString="%name")}));
end PartialEffect;
