within ProcessPlants.Interfaces;
partial model PartialPilotEffect "A well-mixed effect whose bottoms flow holds its level, unless a modifier binds W"
  extends PartialEffect;
  parameter Units.Mass holdup(min=1e-6) "Holdup at the start, and set point of the level loop";
  parameter Units.Rate levelGain(min=0) = 0.5/60 "Gain of the level loop (assumed)";
  parameter Units.HeatFlowRate heatLoss "Heat lost to the room";
  parameter Boolean steadyStart = true "Whether it starts in steady state, and not at its start values" annotation (Dialog(tab="Initialization"));
  parameter Units.MassFraction X_start = 0.05 "Concentration at the start; with steadyStart, a guess" annotation (Dialog(tab="Initialization"));
  final parameter Units.MassFlowRate levelBias(fixed=false, start=0.02) "Bottoms flow at the set point: what balances the holdup at the start";
  Units.Mass M(start=holdup, nominal=10) "Liquid holdup";
  Units.MassFraction X(start=X_start) "Concentration";
  Units.SpecificEnthalpy h(start=4e5) "Specific enthalpy";
  Units.Temperature T "Temperature";
  input Units.MassFlowRate W = max(0, levelBias + levelGain*(M - holdup)) "Bottoms flow" annotation (Dialog);
  Units.MassFlowRate V "Evaporation";
initial equation
  M = holdup;
  levelBias = W_in - V;
  if steadyStart then
    der(X) = 0;
  else
    X = X_start;
  end if;
equation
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
