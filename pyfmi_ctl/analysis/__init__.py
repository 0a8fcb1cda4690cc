"""Steady states and linearisation."""

from pyfmi_ctl.analysis.linear import linearize
from pyfmi_ctl.analysis.steady import OperatingPoint, steady_state

__all__ = ["OperatingPoint", "linearize", "steady_state"]
