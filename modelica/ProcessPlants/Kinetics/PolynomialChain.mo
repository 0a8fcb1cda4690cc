within ProcessPlants.Kinetics;
model PolynomialChain "Integrators in series, the last of which integrates a polynomial"
  parameter Integer n(min=2) = 2 "Number of integrators";
  parameter Units.Rate coefficients[4] = {0, 1, 0, 0} "Of the first to the fourth power";
  input Units.Rate u(start=0, min=-1, max=1, nominal=1) "Rate of change of x[n]";
  output Units.Ratio x[n](each start=0, each fixed=true) "States";
protected
  constant Units.Rate unitRate = 1 "Gain between the other integrators";
equation
  der(x[1]) = sum(coefficients[k]*x[2]^k for k in 1:4);
  for i in 2:n - 1 loop
    der(x[i]) = unitRate*x[i + 1];
  end for;
  der(x[n]) = u;
  annotation (
    experiment(StopTime=1, Interval=0.01, Tolerance=1e-6),
    Documentation(info="<html>
<p>Small systems that tell the tests of reachability apart. The default is Example 1 of the paper that the package cites,
and the coefficients {1, 0, 0, 0} give its Example 2.</p>
</html>"));
end PolynomialChain;
