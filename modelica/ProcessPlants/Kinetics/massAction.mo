within ProcessPlants.Kinetics;
function massAction "Product of the reactants' relative concentrations, each to the power of its count"
  input Units.Ratio concentration[:] "Concentrations over the reference concentration";
  input Units.Ratio count[size(concentration, 1)] "Molecules of each species that the step takes";
  output Units.Ratio factor "Rate over that at the reference concentration";
algorithm
  factor := 1;
  for m in 1:size(concentration, 1) loop
    if count[m] > 0 then
      factor := factor*concentration[m]^count[m];
    end if;
  end for;
end massAction;
