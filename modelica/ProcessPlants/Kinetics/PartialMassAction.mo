within ProcessPlants.Kinetics;
partial model PartialMassAction "Well-mixed reaction network with mass-action rates"
  parameter Integer species(min=1) = 2 "Number of species";
  parameter Integer steps(min=1) = 1 "Number of reaction steps; a reversible reaction is two";
  parameter Units.Ratio reactants[steps, species](each min=0) = {{if m == r then 1 else 0 for m in 1:species} for r in 1:steps} "Molecules that each step takes, a row for each step";
  parameter Units.Ratio products[steps, species](each min=0) = {{if m == r + 1 then 1 else 0 for m in 1:species} for r in 1:steps} "Molecules that each step gives, a row for each step";
  parameter Units.ConcentrationRate referenceRate[steps](each min=0) = fill(1, steps) "Rate of each step at the reference temperature, with its reactants at the reference concentration";
  parameter Units.TemperatureDifference activationTemperature[steps] = fill(1000, steps) "Activation energy over the gas constant";
  parameter Units.Temperature referenceTemperature(min=1e-6) = 300 "Temperature at which the rates are given";
  parameter Units.Concentration referenceConcentration(min=1e-30) = 1 "Concentration at which the rates are given";
  parameter Units.Rate dilutionRate(min=0) = 0 "Flow through the tank over its volume; 0 for a batch";
  parameter Units.Concentration feedConcentration[species](each min=0) = fill(0, species) "Concentrations in the feed";
  parameter Units.Concentration initialConcentration[species](each min=0) = fill(1, species) "Concentrations at the start";
  output Units.Concentration concentration[species](each min=0, each nominal=1) "Concentrations in the tank";
  Units.ConcentrationRate rate[steps] "Rate of each step";
protected
  Units.Temperature T "Temperature of the mixture";
  Units.ConcentrationRate supply[species] "What is added besides the feed";
initial equation
  concentration = initialConcentration;
equation
  for r in 1:steps loop
    rate[r] = referenceRate[r]*exp(activationTemperature[r]*(1/referenceTemperature - 1/T))
      *massAction(concentration/referenceConcentration, reactants[r, :]);
  end for;
  der(concentration) = rate*(products - reactants) + dilutionRate*(feedConcentration - concentration) + supply;
  annotation (Documentation(info="<html>
<p>Each step's rate is the product of its reactants' concentrations, each to the power of its count, and an Arrhenius factor.
The factor is given at a reference point, so that its unit does not depend on the order of the step. The volume is constant.
A batch has no steady state to start from, so the start is <code>initialConcentration</code>.</p>
</html>"));
end PartialMassAction;
