"""Controllers that follow a plan for the flat outputs, after Sira-Ramirez."""

from pyfmi_ctl.control.flatness.linearising import FlatnessController
from pyfmi_ctl.control.flatness.passive import PassivityFlatnessController

__all__ = ["FlatnessController", "PassivityFlatnessController"]
