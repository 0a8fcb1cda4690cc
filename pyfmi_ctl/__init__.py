"""Process control on Modelica and FMI.

The public interface is what `__all__` lists here, in `pyfmi_ctl.analysis`, and in the modules of
`pyfmi_ctl.control` that have one. Each name here is imported on first use.
"""

import importlib
from typing import TYPE_CHECKING

from pyfmi_ctl._version import __version__
from pyfmi_ctl.errors import AnalysisError, Error, ExportError, Interrupted, ModelWarning, SimulationError, UsageError

if TYPE_CHECKING:
    from pyfmi_ctl import analysis
    from pyfmi_ctl.analysis import OperatingPoint, linearize, steady_state
    from pyfmi_ctl.control.controller import Controller
    from pyfmi_ctl.control.linear import LinearController
    from pyfmi_ctl.control.lqg import LQG
    from pyfmi_ctl.control.mpc import MPC
    from pyfmi_ctl.control.pid import PID
    from pyfmi_ctl.controller_export import build_controller
    from pyfmi_ctl.fmu.plant import Plant
    from pyfmi_ctl.loading import build, load
    from pyfmi_ctl.master.algorithms import Adaptive, GaussSeidel, Iterative, Jacobi
    from pyfmi_ctl.master.coupling import Coupling, Master, Member
    from pyfmi_ctl.master.sensors import DeadTime, SampleAndHold, SensorNoise
    from pyfmi_ctl.master.simulation import simulate
    from pyfmi_ctl.master.system import System
    from pyfmi_ctl.performance import Performance, score
    from pyfmi_ctl.report import Report
    from pyfmi_ctl.result import Result
    from pyfmi_ctl.signals import Noise, Pulse, Ramp, Signal, Step
    from pyfmi_ctl.studies.fitting import Fit, fit
    from pyfmi_ctl.studies.sweeps import read_sweep, sweep
    from pyfmi_ctl.variables import Variable
else:
    _HOMES = {
        "analysis": ("OperatingPoint", "linearize", "steady_state"),
        "control.controller": ("Controller",),
        "control.linear": ("LinearController",),
        "control.lqg": ("LQG",),
        "control.mpc": ("MPC",),
        "control.pid": ("PID",),
        "controller_export": ("build_controller",),
        "fmu.plant": ("Plant",),
        "loading": ("build", "load"),
        "master.algorithms": ("Adaptive", "GaussSeidel", "Iterative", "Jacobi"),
        "master.coupling": ("Coupling", "Master", "Member"),
        "master.sensors": ("DeadTime", "SampleAndHold", "SensorNoise"),
        "master.simulation": ("simulate",),
        "master.system": ("System",),
        "performance": ("Performance", "score"),
        "report": ("Report",),
        "result": ("Result",),
        "signals": ("Noise", "Pulse", "Ramp", "Signal", "Step"),
        "studies.fitting": ("Fit", "fit"),
        "studies.sweeps": ("read_sweep", "sweep"),
        "variables": ("Variable",),
    }

    def __getattr__(name: str) -> object:
        if name == "analysis":
            return importlib.import_module(f"{__name__}.analysis")
        for module, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(importlib.import_module(f"{__name__}.{module}"), name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "LQG",
    "MPC",
    "PID",
    "Adaptive",
    "AnalysisError",
    "Controller",
    "Coupling",
    "DeadTime",
    "Error",
    "ExportError",
    "Fit",
    "GaussSeidel",
    "Interrupted",
    "Iterative",
    "Jacobi",
    "LinearController",
    "Master",
    "Member",
    "ModelWarning",
    "Noise",
    "OperatingPoint",
    "Performance",
    "Plant",
    "Pulse",
    "Ramp",
    "Report",
    "Result",
    "SampleAndHold",
    "SensorNoise",
    "Signal",
    "SimulationError",
    "Step",
    "System",
    "UsageError",
    "Variable",
    "__version__",
    "analysis",
    "build",
    "build_controller",
    "fit",
    "linearize",
    "load",
    "read_sweep",
    "score",
    "simulate",
    "steady_state",
    "sweep",
]
