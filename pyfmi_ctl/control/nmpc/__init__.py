"""Nonlinear model predictive control and the extended Kalman filter, from a Modelica plant's own equations."""

from pyfmi_ctl.control.nmpc.controller import NonlinearMPC
from pyfmi_ctl.control.nmpc.kalman import ExtendedKalmanFilter

__all__ = ["ExtendedKalmanFilter", "NonlinearMPC"]
