"""Process control on Modelica and FMI."""
