within ProcessPlants.Properties.Water;
function latentHeat "Heat that steam gives up as it condenses"
  input Units.Temperature T "Saturation temperature";
  output Units.SpecificEnthalpy r "Latent heat";
algorithm
  r := vapourEnthalpy(T) - 4186.8*(T - 273.15);
end latentHeat;
