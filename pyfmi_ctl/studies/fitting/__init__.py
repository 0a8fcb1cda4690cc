"""Estimating a plant's parameters from logs."""

from pyfmi_ctl.studies.fitting.interface import Fit, fit

__all__ = ["Fit", "fit"]
