within ProcessPlants.Kinetics;
model FuelCell "Electrode reactions of a polymer electrolyte membrane fuel cell"
  extends PartialMassAction(
    final species=5,
    final steps=2,
    final reactants={{1, 0, 0, 0, 0}, {0, 4, 4, 1, 0}},
    final products={{0, 2, 2, 0, 0}, {0, 0, 0, 0, 2}},
    referenceRate={1, 3});
  parameter Units.Temperature temperature(min=1e-6) = 300 "Temperature of the cell";
  input Units.ConcentrationRate hydrogenInflow(start=0, min=0, max=1000, nominal=1) "Hydrogen that is added, per volume and time";
  input Units.ConcentrationRate oxygenInflow(start=0, min=0, max=1000, nominal=1) "Oxygen that is added, per volume and time";
equation
  T = temperature;
  supply = {hydrogenInflow, 0, 0, oxygenInflow, 0};
  annotation (
    experiment(StopTime=10, Interval=0.05, Tolerance=1e-6),
    Documentation(info="<html>
<p>The species are H2, H+, e-, O2 and H2O, in this order. The anode turns H2 into 2 H+ + 2 e-, and the cathode
O2 + 4 H+ + 4 e- into 2 H2O. The cell is isothermal and has no outflow. The rates and the limits are assumed:
the model shows the structure of the reactions, and predicts no real cell.</p>
</html>"));
end FuelCell;
