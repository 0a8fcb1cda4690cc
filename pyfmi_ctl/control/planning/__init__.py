"""Planned transfers between operating points, and the check of a plan before it runs."""

from pyfmi_ctl.control.planning.check import PlanCheck, Violation, check_plan
from pyfmi_ctl.control.planning.transfer import Transfer

__all__ = ["PlanCheck", "Transfer", "Violation", "check_plan"]
