"""Linear model predictive control: offset-free, with limits on the inputs, their rates and the outputs."""

from pyfmi_ctl.control.mpc.controller import MPC

__all__ = ["MPC"]
