within ProcessPlants.Interfaces;
connector JuicePort "A solution of one solute in water"
  Units.Pressure p "Pressure, set by the receiving vessel";
  flow Units.MassFlowRate m_flow "Flow into the component";
  stream Units.SpecificEnthalpy h_outflow "Specific enthalpy of what flows out of the component";
  stream Units.MassFraction X_outflow "Concentration of what flows out of the component";
  annotation (Icon(graphics={Ellipse(extent={{-100,100},{100,-100}}, lineColor={110,40,120}, fillColor={110,40,120}, fillPattern=FillPattern.Solid)}));
end JuicePort;
