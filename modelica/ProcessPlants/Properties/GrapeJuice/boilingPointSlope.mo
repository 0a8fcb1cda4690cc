within ProcessPlants.Properties.GrapeJuice;
function boilingPointSlope "Derivative of the boiling point by the concentration"
  input Units.MassFraction X "Concentration";
  output Units.TemperatureDifference slope "Derivative at constant pressure";
algorithm
  slope := 1.78 + 12.44*X;
end boilingPointSlope;
