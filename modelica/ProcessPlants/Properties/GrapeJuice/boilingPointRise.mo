within ProcessPlants.Properties.GrapeJuice;
function boilingPointRise "Boiling point above that of water, by a fit for sugar solutions"
  input Units.MassFraction X "Concentration";
  output Units.TemperatureDifference rise "Boiling point rise";
algorithm
  rise := 1.78*X + 6.22*X^2;
end boilingPointRise;
