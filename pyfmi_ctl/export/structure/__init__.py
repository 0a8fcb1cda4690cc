"""Structural analysis: from scalar equations to a plan of computation."""
