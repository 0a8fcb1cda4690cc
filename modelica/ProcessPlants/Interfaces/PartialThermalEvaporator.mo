within ProcessPlants.Interfaces;
partial model PartialThermalEvaporator "An evaporator that has an energy balance"
  extends PartialEvaporator;
  RealInput feedTemperature(unit="K", displayUnit="degC", min=273.15, max=393.15, nominal=300) "Temperature of the feed"
    annotation (Placement(transformation(extent={{-120,-90},{-100,-70}})));
  RealOutput firstEffectTemperature(unit="K", displayUnit="degC", nominal=300) "Temperature of the liquid leaving the first effect"
    annotation (Placement(transformation(extent={{100,-90},{120,-70}})));
end PartialThermalEvaporator;
