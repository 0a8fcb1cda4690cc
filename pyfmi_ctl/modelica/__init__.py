"""The Modelica front end: source to a `FlatModel`, by the Modelica Language Specification 3.6.

`flattening.flatten` lists the passes. Nothing is imported here, so that a cached export need not load them.
"""
