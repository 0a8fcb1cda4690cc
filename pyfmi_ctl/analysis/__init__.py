"""Steady states, linearisation, and a plant's symbolic equations."""

from pyfmi_ctl.analysis.linear import linearize
from pyfmi_ctl.analysis.steady import OperatingPoint, steady_state
from pyfmi_ctl.analysis.symbolic import Dynamics, dynamics

__all__ = ["Dynamics", "OperatingPoint", "dynamics", "linearize", "steady_state"]
