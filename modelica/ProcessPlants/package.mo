within;
package ProcessPlants "Process plants for control studies"
  annotation (
    version="0.1.0",
    Documentation(info="<html>
<p>Evaporators that share one interface, and the components that they are made of.
The library needs no other library.</p>
<p>All values are in SI units, and concentrations are mass fractions.
Every plant starts in steady state at the inputs that it is given.
An input's <code>start</code> value is its nominal value.</p>
</html>"));
end ProcessPlants;
