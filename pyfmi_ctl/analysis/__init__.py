"""Steady states and linearisation."""
