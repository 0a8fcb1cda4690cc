"""Modelica source to scalar equations, by way of rumoca."""
