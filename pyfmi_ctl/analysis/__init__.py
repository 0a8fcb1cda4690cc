"""Steady states, linearisation, zeros, reachability, and a plant's symbolic equations."""

from pyfmi_ctl.analysis.controllability import Controllability, local_controllability
from pyfmi_ctl.analysis.gains import transmission_zeros
from pyfmi_ctl.analysis.linear import linearize
from pyfmi_ctl.analysis.reachability import Reachability, lie_bracket, lie_rank, reachability_rank
from pyfmi_ctl.analysis.steady import OperatingPoint, steady_state
from pyfmi_ctl.analysis.symbolic import Dynamics, dynamics

__all__ = [
    "Controllability",
    "Dynamics",
    "OperatingPoint",
    "Reachability",
    "dynamics",
    "lie_bracket",
    "lie_rank",
    "linearize",
    "local_controllability",
    "reachability_rank",
    "steady_state",
    "transmission_zeros",
]
