within ProcessPlants;
package Stages "The parts of a grape juice train with signal ports, to export and couple as separate FMUs"
  annotation (Documentation(info="<html>
<p>Each stage passes its juice and its <code>vapourTemperature</code> forward, and takes back the
<code>steamFlow</code> that the next one condenses, as its <code>vapourFlow</code>.</p>
</html>"));
end Stages;
