"""A PID controller for one loop."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

from pyfmi_ctl.control.arguments import one_of, positive_or_none, require_distinct
from pyfmi_ctl.control.base import BaseDesign
from pyfmi_ctl.control.laws import PidLaw
from pyfmi_ctl.control.loop import UNLIMITED, checked_loop, is_remote
from pyfmi_ctl.control.pid_block import PidBlock
from pyfmi_ctl.control.pid_run import AUTO, CASCADE, UNTUNED, Gains, PidRun, Weights
from pyfmi_ctl.control.pid_settings import Mode, names_cascade
from pyfmi_ctl.core.errors import AnalysisError, UsageError
from pyfmi_ctl.core.parameters import finite_number
from pyfmi_ctl.core.signals import SignalLike
from pyfmi_ctl.core.twins import twinned
from pyfmi_ctl.fmu.plant import Plant, require_plant, with_inputs

if TYPE_CHECKING:
    from control import LTI

    from pyfmi_ctl.control.deviation_model import DeviationModel


@twinned
class PID(PidBlock):
    """A PID controller with modes, limits, anti-windup and a filtered derivative. Without a gain it tunes itself.

    With the error e = set point - y, the input is `bias + gain * (e + integral(e) / Ti - Td * dy/dt)`, plus any
    feedforward. A run that starts at its set point starts without a bump, and so does each change of mode.

    Parameters
    ----------
    measure, manipulate : str
        The controlled variable and the input.
    setpoint : number, signal, Series, function of time or "remote", optional
        By default the first measurement. A remote one comes through the port `<measure>.setpoint` in a `System`.
    relative : bool
        Whether the set point is a multiple of the first measurement, so that one setting suits every plant.
    gain : float, optional
        Negative if more input gives less output. Without it, every run starts by tuning a PI controller on the
        plant's linearisation.
    integral_time, derivative_time : float, optional
        Ti and Td in seconds. With a gain, the default is no integral and no derivative action.
    derivative_filter : float
        The derivative passes a lag of Td divided by this.
    limits : (float, float), optional
        Of the input; None leaves a side open. By default the plant's own.
    closed_loop_time : float, optional
        For tuning: the time constant that the closed loop should have, in seconds.
    tuning : "open" or "sequence", optional
        For tuning in a `System`: with the other loops open, or after the inner and faster ones and with those closed.
        By default the first, unless that fails or makes the system unstable.
    model : Plant or python-control system, optional
        What to tune on, in place of the plant of each run.
    bias : float, optional
        The input while there is no error, integral or feedforward. By default whatever keeps the input at its start
        value, also through `blocks`.
    setpoint_weight, derivative_weight : float
        The shares of a change of set point that the proportional and the derivative action see.
    feedforward : str or True, optional
        A further port, whose value times `feedforward_gain` is added to the input. It is the name of a variable of the
        plant, or True for a port named `feedforward`.
    feedforward_gain : float
        In the unit of the input per unit of that port.
    mode : str, mapping, signal, function of time or "remote", optional
        "manual", "auto" or "cascade"; a mapping from times to these; or their numbers 0, 1 and 2 as a signal or, for
        "remote", through the port `mode`. By default "cascade" if the set point is remote, and else "auto". To name
        "cascade" makes the port `<measure>.setpoint`, and `setpoint` is then that of auto. The column `actual_mode`
        records the mode, with -1 while the PID follows a slave that is not in cascade.
    manual_output : number, signal, Series, function of time or "remote", optional
        The input in manual. A remote one comes through the port `manual_output`. By default the input stays as it was.
    setpoint_tracking : bool, optional
        Whether the set point follows the measurement in manual, and the remote set point in cascade. In auto it then
        stays there until `setpoint` changes. By default it does if `setpoint` is "remote".
    external_reset : bool or str
        What the integral follows, so that it does not wind up. With True, that is what the `blocks` and the slave
        PIDs downstream let through, and with False only the PID's own limits. A name makes a further port for it,
        such as the measured position of the valve.

    Attributes
    ----------
    gain, integral_time, derivative_time : float
        The settings, which are those of the last run if the controller tunes itself. Assigning one ends the
        self-tuning. They can be assigned at any time. Between the steps of a run that causes no bump, unless the PID
        has neither integral action nor a `mode`.
    setpoint, limits, bias, setpoint_weight, derivative_weight, feedforward_gain, mode, manual_output, setpoint_tracking
        The arguments of these names, which can be assigned likewise.

    Examples
    --------
    >>> pid = fc.PID("productConcentration", "steamFlow", setpoint=0.71)
    >>> result = fc.simulate(fc.load("GrapeJuiceLumped"), pid, stop=9000, dt=10)
    >>> print(f"{result['productConcentration'][-1]:.3f} with a gain of {pid.gain:.1f}")
    0.710 with a gain of 0.8
    """

    # The defaults also complete the pickles of earlier releases.
    _model: Plant | DeviationModel | None = None
    _tuning: str | None = None

    def __init__(
        self,
        measure: str,
        manipulate: str,
        *,
        setpoint: SignalLike | Literal["remote"] | None = None,
        relative: bool = False,
        gain: float | None = None,
        integral_time: float = math.inf,
        derivative_time: float = 0.0,
        derivative_filter: float = 10.0,
        limits: tuple[float, float] | None = None,
        closed_loop_time: float | None = None,
        tuning: Literal["open", "sequence"] | None = None,
        model: Plant | LTI | None = None,
        bias: float | None = None,
        setpoint_weight: float = 1.0,
        derivative_weight: float = 0.0,
        feedforward: str | bool | None = None,
        feedforward_gain: float = 1.0,
        mode: Mode | None = None,
        manual_output: SignalLike | Literal["remote"] | None = None,
        setpoint_tracking: bool | None = None,
        external_reset: bool | str = True,
    ) -> None:
        if gain is None and (integral_time != math.inf or derivative_time != 0):
            raise UsageError("PID: integral_time and derivative_time need a gain. Leave out all three for tuning.")
        if gain is not None and closed_loop_time is not None:
            raise UsageError("PID: closed_loop_time is for tuning, so it cannot be given with a gain.")
        if tuning is not None:
            self._tuning = one_of("PID: tuning", tuning, "open", "sequence")
            if gain is not None:
                raise UsageError("PID: tuning says how it finds its gain, so it cannot be given with one.")
        remote = {measure: "remote"} if is_remote(setpoint) or names_cascade(mode) else None
        loop = checked_loop((measure,), (manipulate,), setpoints=remote, relative=relative and is_remote(setpoint))
        self._set_loop(loop._replace(relative=bool(relative)), *["actual_mode"] * (mode is not None))
        self._records_mode = mode is not None
        if model is not None:
            if gain is not None or tuning == "sequence":
                raise UsageError('PID: a model is to tune on, so it cannot be given with a gain or tuning="sequence".')
            from pyfmi_ctl.control.self_tuning import checked_model

            self._model, self._tuning = checked_model(model, self._loop), "open"
        self._add_side_ports(feedforward, external_reset, mode=mode, manual_output=manual_output)
        self._closed_loop_time = positive_or_none("closed_loop_time", closed_loop_time)
        self._derivative_filter = finite_number("derivative_filter", derivative_filter, positive=True)
        self._gains = None
        self.mode, self.manual_output, self.setpoint, self.limits = mode, manual_output, setpoint, limits
        self.setpoint_tracking = is_remote(setpoint) if setpoint_tracking is None else setpoint_tracking
        self.bias, self.feedforward_gain = bias, feedforward_gain
        self.setpoint_weight, self.derivative_weight = setpoint_weight, derivative_weight
        if gain is not None:
            self.gain, self.integral_time, self.derivative_time = gain, integral_time, derivative_time

    def tuned(self, plant: Plant, dt: float) -> Self:
        """Tune on a plant now, and return a copy that keeps these settings on any other plant.

        Parameters
        ----------
        plant : Plant
            The plant to tune on.
        dt : float
            The sample time to tune for, in seconds. The copy also runs at others.

        Returns
        -------
        PID
            The copy. The controller itself does not change.
        """
        require_plant(plant)
        fixed = copy.copy(self)
        vars(fixed).pop("_model", None)
        fixed._gains = fixed._tune(with_inputs(plant, self.manipulates), finite_number("dt", dt, positive=True))
        return fixed

    def start(self, plant: Plant, dt: float) -> None:
        gains, variable = self._gains or self._tune(plant, dt), plant.inputs[self.manipulates[0]]
        if self._run is not None:
            self._run.has_twin = False
        self._run = run = PidRun(dt, variable.limits, float(variable.start or 0.0))
        run.limits, run.is_remote = self.limits or variable.limits, bool(self._loop.remote)
        run.set_gains(gains, self._weights, self._derivative_filter)
        run.set_setpoint(*self._local_setpoint(), bool(self._loop.setpoints))
        run.mode_at = self._reader("mode", self._mode, dt)
        run.manual_at = self._reader("manual_output", self._manual_output, dt)
        run.mode, run.tracks_setpoint = CASCADE if run.is_remote else AUTO, self.setpoint_tracking
        ports = self._feedforward_port, self._reset_port
        run.feedforward_place, run.reset_place = (self.measures.index(port) if port else None for port in ports)
        if self._stated_start is not None:
            run.set_bias(self._stated_start)

    def step(self, t: float, y: Sequence[float]) -> tuple[float]:
        run = self._run or self._started("step")
        if not run.is_plain:
            return run.step(t, y)
        # The plain law is here and not in the run, since one more call would be a large share of a step's time.
        measured = y[0]
        if run.is_remote:
            run.setpoint = setpoint = y[1]
        else:
            run.setpoint = setpoint = run.setpoint_at(t) * run.first if run.is_relative else run.setpoint_at(t)
        proportional = run.gain * (setpoint - measured)
        run.change = change = measured - run.previous
        run.derivative = derivative = run.derivative_decay * run.derivative - run.derivative_gain * change
        run.previous = measured
        wanted = proportional + run.integral + derivative
        lower, upper = run.limits
        if wanted < lower or wanted > upper:
            run.output = applied = lower if wanted < lower else upper
            run.integral += run.tracking_share * (applied - wanted) + run.tracking_share * proportional
            return (applied,)
        run.output = wanted
        run.integral += run.integral_share * proportional
        return (wanted,)

    def record(self) -> tuple[float, ...]:
        run = self._run
        if run is None:
            return (math.nan,) * len(self.records)
        return (run.setpoint, run.mode) if self._records_mode else (run.setpoint,)

    def input_limits(self) -> Mapping[str, tuple[float, float]]:
        return {self.manipulates[0]: self._run.limits if self._run else self.limits or UNLIMITED}

    def _start_among_others(self, plant: Plant, dt: float) -> bool | AnalysisError:
        if self._gains or self._tuning == "open" or type(self).step is not PID.step:
            return super()._start_among_others(plant, dt)
        outcome: bool | AnalysisError = True
        if self._tuning is None:
            try:
                self.start(plant, dt)
                return self._gains is None
            except AnalysisError as error:
                outcome = error
        self._gains = UNTUNED
        try:
            self.start(plant, dt)
        finally:
            self._gains = None
        return outcome

    def _retune(self, gains: Gains) -> None:
        """Give the run that has just started other settings. The next run tunes itself anew."""
        self._started("tuning").set_gains(gains, self._weights, self._derivative_filter)

    def _exported_law(self) -> PidLaw | None:
        """Return the plain law, or None if the PID uses more than that."""
        run = self._started("export")
        if self._loop.remote or self._side_ports or run.mode_at or self._weights != Weights():
            return None
        return PidLaw(*run.gains, self._derivative_filter, run.integral, *run.limits, *self._local_setpoint())

    def _add_side_ports(self, feedforward: Any, external_reset: Any, **settings: Any) -> None:
        for name, value in (("feedforward", feedforward or False), ("external_reset", external_reset)):
            if not isinstance(value, bool | str) or value == "":
                raise UsageError(f"PID: {name} must be True, False or the name of a port, not {value!r:.80}.")
        is_unnamed = feedforward is True or is_remote(feedforward)
        self._feedforward_port = "feedforward" if is_unnamed else feedforward or None
        self._resets_by_structure = external_reset is True
        if isinstance(external_reset, str):
            self._reset_port = "external_reset" if is_remote(external_reset) else external_reset
        remote = [name for name, value in settings.items() if is_remote(value)]
        self._side_ports = tuple(filter(None, (self._feedforward_port, self._reset_port, *remote)))
        self._fixed_ports = (*["feedforward"] * is_unnamed, *["external_reset"] * is_remote(external_reset), *remote)
        self.measures = (*self.measures, *self._side_ports)
        require_distinct("PID", self.measures)

    def _tune(self, plant: Plant, dt: float) -> Gains:
        from pyfmi_ctl.control.self_tuning import tuned_settings

        ports = self.measures[0], self.manipulates[0]
        if isinstance(model := self._model, Plant):
            self._require_same_units(BaseDesign(dt, {name: model.variables[name].unit for name in ports}), plant)
            plant = with_inputs(model, self.manipulates)
        limits = self.limits or plant.inputs[ports[1]].limits
        return Gains(*tuned_settings(plant, model, ports, self._local_setpoint(), limits, dt, self._closed_loop_time))
