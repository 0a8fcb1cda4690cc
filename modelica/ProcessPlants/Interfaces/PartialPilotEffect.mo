within ProcessPlants.Interfaces;
partial model PartialPilotEffect "A well-mixed effect whose bottoms flow holds its level"
  extends PartialEffect;
  parameter Units.Mass holdup(min=1e-6) "Set point of the level loop";
  parameter Units.Rate levelGain(min=0) = 0.5/60 "Gain of the level loop (assumed)";
  parameter Units.HeatFlowRate heatLoss "Heat lost to the room";
  parameter Units.MassFraction X_start = 0.05 "Guess of the steady concentration" annotation (Dialog(tab="Initialization"));
  final parameter Units.MassFlowRate levelBias(fixed=false, start=0.02) "Bottoms flow at the set point, from the steady state";
  Units.Mass M(start=holdup, nominal=10) "Liquid holdup";
  Units.MassFraction X(start=X_start) "Concentration";
  Units.SpecificEnthalpy h(start=4e5) "Specific enthalpy";
  Units.Temperature T "Temperature";
  Units.MassFlowRate W "Bottoms flow";
  Units.MassFlowRate V "Evaporation";
initial equation
  M = holdup;
  der(M) = 0;
  der(X) = 0;
equation
  W = max(0, levelBias + levelGain*(M - holdup));
  der(M) = W_in - W - V;
  M*der(X) = W_in*(X_in - X) + V*X;

  inlet.p = Properties.Water.saturationPressure(T);
  inlet.h_outflow = h;
  inlet.X_outflow = X;
  outlet.m_flow = -W;
  outlet.h_outflow = h;
  outlet.X_outflow = X;

  assert(M > 1e-3*holdup, "The effect has run dry");
  assert(X > -1e-6 and X < 1, "The concentration has left the range from 0 to 1");
end PartialPilotEffect;
