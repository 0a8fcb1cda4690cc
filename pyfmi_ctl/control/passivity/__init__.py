"""Passivity-based control, after Sira-Ramirez and Silva-Navarro (1999)."""

from pyfmi_ctl.control.passivity.controller import PassivityController
from pyfmi_ctl.control.passivity.decomposition import Decomposition, decompose

__all__ = ["Decomposition", "PassivityController", "decompose"]
