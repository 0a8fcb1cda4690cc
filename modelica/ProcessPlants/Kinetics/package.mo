within ProcessPlants;
package Kinetics "Reaction networks with mass-action rates"
  annotation (Documentation(info="<html>
<p>For the questions of D. A. Drexler, E. Vir&aacute;gh and J. T&oacute;th, <em>Controllability and reachability of reactions
with temperature and inflow control</em>, Fuel, 2017. Our copy of that paper ends before its models, so
the kinetic models and all their numbers are our own.</p>
</html>"));
end Kinetics;
