within ProcessPlants.Interfaces;
connector VapourPort "Saturated water vapour"
  Units.Temperature T "Saturation temperature, which stands for the pressure";
  flow Units.MassFlowRate m_flow "Flow into the component";
  annotation (Icon(graphics={Ellipse(extent={{-100,100},{100,-100}}, lineColor={200,60,30}, fillColor={255,255,255}, fillPattern=FillPattern.Solid)}));
end VapourPort;
