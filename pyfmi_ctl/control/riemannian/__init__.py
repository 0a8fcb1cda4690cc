"""The Riemannian regulator of Izawa and Hakomori."""

from pyfmi_ctl.control.riemannian.regulator import RiemannianRegulator

__all__ = ["RiemannianRegulator"]
