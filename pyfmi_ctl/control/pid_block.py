"""The PID as a function block: what it gives to a control scheme, and takes from it."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

from pyfmi_ctl.analysis.matrices import Matrices
from pyfmi_ctl.control.pid_run import AUTO, CASCADE, mode_number
from pyfmi_ctl.control.pid_settings import PidSettings
from pyfmi_ctl.control.pid_twin import SharedPidRun
from pyfmi_ctl.core.function_block import Readback, Start
from pyfmi_ctl.core.twins import Twin, shared


class PidBlock(PidSettings):
    """A base class of `PID`."""

    def _join(self, start: Start) -> None:
        if (run := self._run) is None:  # a subclass with a law of its own
            return
        run.is_slave, run.read_back = run.is_remote, start.readers[0] if self._resets_by_structure else None
        run.output = run.wanted = start.outputs[0]
        run.start = start
        if not run.has_stated_bias:
            run.integral = run.bias = run.output
        if run.is_remote:
            # Its master takes the first sample before it does, and must know by then whether it is in cascade.
            run.setpoint = start.inputs[1]
            if self._mode and not self._mode._has_function:
                run.mode = mode_number(self._mode(start.time))

    def _twin(self) -> Twin | None:
        if self._run is None:
            return None
        self._run = run = shared(self._run, SharedPidRun)
        run.has_twin = True
        sizes = 1 + run.is_remote + len(self._side_ports), 1, 1 + self._records_mode
        return Twin("pid", run, sizes, [run.read_back])

    def _read_back(self, readbacks: Sequence[Readback | None]) -> str:
        """Follow a slave that is no PID. All else that lies behind it, the run reads back itself."""
        run = self._run
        if run and run.has_started and run.mode >= AUTO and self._resets_by_structure and readbacks[0]:
            run.reset_to(readbacks[0].value)
        return ""

    def _readback(self, place: int) -> Readback | None:
        return self._run.setpoint_readback() if self._run else None

    def _linearised(self, inputs: Sequence[float], outputs: Sequence[float] | None = None) -> Matrices:
        """See `FunctionBlock`. The PID is in its last mode, or before a run in that of time 0. In manual it is open."""
        run = copy.copy(self._started("_linearised"))
        if not run.has_started:
            run.mode = run.target_mode(0.0, inputs)
        if run.mode < AUTO:
            model = run.linearised(inputs, is_held=True)
            return model._replace(d=model.d + [name == "manual_output" for name in self.measures])
        setpoint = inputs[1] if run.mode == CASCADE else run.setpoint if run.has_started else math.nan
        if math.isnan(setpoint):
            setpoint = run.setpoint_at(0.0) * (inputs[0] if run.is_relative else 1.0)
        push = 0.0 if math.isclose(setpoint, inputs[0], rel_tol=1e-6) else run.gain * (setpoint - inputs[0])
        is_held = outputs is not None and push != 0 and math.isclose(outputs[0], run.limits[push > 0], rel_tol=1e-9)
        return run.linearised(inputs, is_held)
