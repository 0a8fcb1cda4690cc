within;
package ProcessPlants "Process plants for control studies"
  annotation (
    version="0.1.0",
    Documentation(info="<html>
<p>Evaporators that share one interface, the components that they are made of, and chemical reactors.
The library needs no other library.</p>
<p>All values are in SI units, and concentrations in evaporators are mass fractions.
Every plant but those in <code>Kinetics</code> starts in steady state at the inputs that it is given.
An input's <code>start</code> value is its nominal value.</p>
</html>"));
end ProcessPlants;
