"""Model Exchange as a stepper: its state, time and step events, and the integration between them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from ctypes import byref, c_double, c_int
from dataclasses import dataclass, field, replace
from typing import Any

from pyfmi_ctl._support.termination import interrupts_deferred
from pyfmi_ctl.fmu.instance import Instance
from pyfmi_ctl.fmu.integration import Integrator, sizes_of
from pyfmi_ctl.fmu.solver import SolverFailure
from pyfmi_ctl.fmu.step_end_events import StepEndEvents
from pyfmi_ctl.fmu.stepper import Call, Getter, ModelEnded, Setter, Stepper
from pyfmi_ctl.fmu.zeno import step_after_reset, with_reset, zeno_warning

_DEFAULT_TOLERANCE = 1e-6
_MAX_STEPS = 1_000_000  # of the solver in one communication step
# That many events within this share of a communication step would never end.
_CHATTER_EVENTS, _CHATTER_SPAN = 200, 1e-6
# A relation of time alone can change and change back within a step that no state keeps short.
_STEPS_WITHOUT_STATES = 8
_MIN_STEPS = 500  # in a run of another tool's FMU, which does not tell what it does with the time
_STALLED_STEPS = 5000  # in one communication step
_NEVER = 1e30  # some tools name a time this far off when there is no event


@dataclass
class _RunState:
    """What the importer must save and restore beside the FMU's own state."""

    time: float = math.nan
    next_event: float = math.inf
    ended: bool = False
    inputs: dict[str, Any] = field(default_factory=dict)
    states: list[float] = field(default_factory=list)
    slopes: dict[str, float] = field(default_factory=dict)
    resets: tuple[float, ...] = ()  # the times of the latest, while they come ever sooner


class ModelExchange(Stepper):
    runs_in_parallel = False

    def __init__(self, instance: Instance) -> None:
        self._instance, self.name = instance, instance.name
        self._can_save_state: bool = instance.archive.description.modelExchange.canGetAndSetFMUstate
        # A completed step cannot be undone by setting the states, so the FMU is then told when the master is sure.
        self._completes_late = instance.rollback and not self._can_save_state
        # Our own FMUs ask for each point of a delay's history by an indicator. Completing the step gives it to them,
        # and they say then whether there is an event as well, so the solver need not start afresh.
        self._reports_step_events = bool(instance.archive.extras.delays) and not self._completes_late
        self._now = _RunState()
        self._saved: dict[int, _RunState] = {}
        self._saved_integrators: dict[int, Any] = {}
        self._has_warned_of_zeno = False
        self._step_end = StepEndEvents(instance, self._can_save_state, self._finish_event)
        self._is_initialised = False

    def enter_initialisation(self, start: float, stop: float | None, tolerance: float | None) -> None:
        archive = self._instance.archive
        self._size, self._indicator_count = sizes_of(self._instance)
        usual = archive.default_experiment.tolerance
        self._tolerance = tolerance or (usual if usual and 0 < usual < 1 else _DEFAULT_TOLERANCE)
        self._now.time = start
        self._longest = 0.0 if stop is None or archive.is_own else (stop - start) / _MIN_STEPS
        # Dymola's FMUs warn of a tolerance, for which they have no use here.
        self._instance.enter_initialisation(start, stop, None if archive.is_from("Dymola") else self._tolerance)

    def exit_initialisation(self) -> None:
        instance = self._instance
        instance.exit_initialisation()
        try:
            self._integrator = Integrator(
                instance, self._size, self._indicator_count, self._tolerance, self._move_inputs
            )
        except SolverFailure as failure:
            raise instance.fault(str(failure)) from None
        self._is_initialised = True
        self._step_end.first()

    def getter(self, names: Sequence[str]) -> Getter:
        return self._instance.getter(names)

    def direct(self, verb: str, names: Sequence[str], numbers: Any) -> Call | None:
        return self._instance.direct(verb, names, numbers) if verb == "Get" else None

    def setter(self, names: Sequence[str]) -> Setter:
        set_, plant = self._instance.setter(names), self._instance.plant
        variables = [plant.variables[name] for name in names]
        # Time must not go back past an event, so an FMU that is rolled back by its states gets as few as can be.
        needs_no_event = self._completes_late and all(one.variability == "continuous" for one in variables)

        def set_changed(values: Sequence[Any]) -> None:
            inputs = self._now.inputs
            if self._now.ended or list(values) == [inputs.get(one.name, one.start) for one in variables]:
                return
            inputs.update(zip(names, values, strict=True))
            if not self._is_initialised:
                set_(values)
            elif needs_no_event:
                self._integrator.must_restart = True
                set_(values)
            else:
                with self._around_event():
                    self._step_end.set(set_, values)

        return set_changed

    def slope_setter(self, names: Sequence[str]) -> Setter:
        self._set_sloped = self._instance.setter(names)

        def set_slopes(slopes: Sequence[float]) -> None:
            self._now.inputs.update(zip(names, self._instance.get(names), strict=True))
            self._now.slopes = dict(zip(names, slopes, strict=True))

        return set_slopes

    def defer_events(self) -> bool:
        self._step_end.defers = not self._can_save_state and not self._completes_late
        return self._step_end.defers

    def finish_instant(self) -> bool:
        with self._around_event() if self._step_end.is_waiting else nullcontext():
            return self._step_end.finish_instant()

    def awaits_inputs(self) -> bool:
        return self._step_end.is_waiting

    @contextmanager
    def _around_event(self) -> Iterator[None]:
        before = self._integrator.snapshot()
        yield
        self._integrator.restart_if_changed(None if self._now.ended else before)

    def _event(self) -> None:
        with self._around_event():
            self._instance.call("EnterEventMode")
            self._finish_event()

    def stepping(self, time: c_double, step: c_double) -> Call:
        def call() -> None:
            with interrupts_deferred() as interrupts:  # a callback of the solver would swallow them
                self.finish_instant()
                self._step_end.close()
                try:
                    self._integrate(time.value + step.value, interrupts)
                except SolverFailure as failure:
                    self._integrator.must_restart = True
                    said = self._instance.log.cause()
                    raise self._instance.fault(
                        f"{said}. " * bool(said) + f"{self._integrator.solver.name} gave up: {failure}"
                    ) from None
            if self._now.ended:
                raise ModelEnded(self._now.time)

        return call

    def _integrate(self, end: float, interrupts: Sequence[BaseException]) -> None:
        now, integrator = self._now, self._integrator
        span = end - now.time
        # The sum of a master's steps may miss an event that it is meant to reach by its rounding errors.
        resolution = max(400 * math.ulp(max(abs(end), abs(now.time))), 1e-12 * span)
        burst_start, burst = -math.inf, 0
        aim: tuple[float, float] | None = None
        self._slope_origin = now.time
        longest = span / _STEPS_WITHOUT_STATES if not self._size and self._indicator_count else 0.0
        longest = min(filter(None, (longest, self._longest)), default=0.0)
        for count in range(1, _MAX_STEPS):
            is_timed = now.next_event <= end + resolution
            if now.ended or interrupts or (now.time >= end - resolution and not is_timed):
                return self._keep_sloped_inputs()
            limit = max(now.next_event if is_timed else end, now.time)
            if integrator.must_restart:
                integrator.restart(now.time)
                aim = None
            crossed = False
            if limit - now.time <= resolution:
                now.time, integrator.must_restart = limit, True
            else:
                cautious = step_after_reset(now.resets, now.time)
                if aim != (limit, cautious):
                    aim = limit, cautious
                    integrator.solver.stop_at(limit, min(filter(None, (longest, cautious)), default=0.0))
                now.time, crossed = integrator.step(now.time, count % _STALLED_STEPS == 0)
            integrator.move_to(now.time, integrator.solver.states)
            wants_event = not self._completes_late and self._complete()
            crossed &= not self._reports_step_events
            if not now.ended and (crossed or wants_event or (is_timed and now.time >= limit)):
                burst_start, burst = (
                    (burst_start, burst + 1) if now.time - burst_start <= _CHATTER_SPAN * span else (now.time, 1)
                )
                if burst > _CHATTER_EVENTS:
                    raise self._instance.fault(f"The model chatters at t = {now.time:.9g}: its events have no end")
                integrator.must_restart |= crossed or wants_event
                if is_timed and now.time >= max(limit, end - resolution):
                    self._keep_sloped_inputs()
                    with self._around_event():
                        return self._step_end.at_step_end()
                self._event()
        raise self._instance.fault(f"The solver is at t = {now.time:.9g} after {_MAX_STEPS:,} steps within one step")

    def _sloped_inputs(self, time: float) -> dict[str, float]:
        inputs, elapsed = self._now.inputs, time - self._slope_origin
        return {name: inputs[name] + slope * elapsed for name, slope in self._now.slopes.items()}

    def _keep_sloped_inputs(self) -> None:
        self._now.inputs |= self._sloped_inputs(self._now.time)
        self._slope_origin = self._now.time

    def _move_inputs(self, time: float) -> None:
        if self._now.slopes:
            self._set_sloped(list(self._sloped_inputs(time).values()))

    def _complete(self) -> bool:
        """Tell the FMU that an integrator step is complete, and return whether it wants a step event."""
        instance, wants_event, ended = self._instance, c_int(), c_int()  # FMI 3 fills their first byte
        if instance.archive.description.modelExchange.needsCompletedIntegratorStep:
            instance.call("CompletedIntegratorStep", not instance.rollback, byref(wants_event), byref(ended))
        self._now.ended |= bool(ended)
        return bool(wants_event)

    def _finish_event(self, again: bool = False) -> None:
        event = self._instance.finish_event()
        self._now.ended = event.ended
        if event.states_changed or again:
            self._integrator.must_restart = True
            self._watch_resets()
        # Some FMUs go on naming the event that they have just had.
        next_time = event.next_time
        self._now.next_event = next_time if next_time is not None and next_time > self._now.time else math.inf
        if self._completes_late and self._now.next_event < _NEVER:
            raise self._instance.fault(
                "It has time events and cannot save its state, so the master cannot roll it back"
            )

    def _watch_resets(self) -> None:
        """Warn of Zeno behaviour. The states are compared, since some tools report a change at every event."""
        now = self._now
        if now.ended or not self._integrator.has_other_states():
            return
        now.resets, is_zeno = with_reset(now.resets, now.time)
        if is_zeno and not self._has_warned_of_zeno:
            self._instance.log.warnings[zeno_warning(now.time)], self._has_warned_of_zeno = None, True

    def save(self, depth: int) -> None:
        self.finish_instant()
        self._step_end.close()
        if self._can_save_state:
            self._instance.save(depth)
        states = [] if self._can_save_state else self._integrator.fmu_states()
        self._saved[depth] = replace(self._now, inputs=dict(self._now.inputs), states=states)

    def restore(self, depth: int) -> None:
        saved, inputs = self._saved[depth], self._now.inputs
        self._now, self._integrator.must_restart = replace(saved, inputs=dict(saved.inputs)), True
        self._step_end.close()
        self._slope_origin = saved.time
        if self._can_save_state:
            self._instance.restore(depth)
            return
        self._integrator.move_to(saved.time, (c_double * self._size)(*saved.states))
        self._now.inputs, variables = inputs, self._instance.plant.variables
        former = {name: saved.inputs.get(name, variables[name].start) for name in inputs}
        # An input without a start value, which the master will set again, keeps what it has.
        changed = [name for name, value in former.items() if value is not None and value != inputs[name]]
        self.setter(changed)([former[name] for name in changed])

    def checkpoint(self, depth: int) -> bool:
        """The solver's history cannot be saved, so it must be about to restart."""
        if self._integrator.must_restart:
            self.save(depth)
            self._saved_integrators[depth] = self._integrator.save()
        return self._integrator.must_restart

    def rewind(self, depth: int) -> None:
        self.restore(depth)
        self._integrator.restore(self._saved_integrators[depth])

    def accept(self) -> None:
        if self._completes_late and not self._now.ended and self._complete():
            self._integrator.must_restart = True
            self._event()

    def terminate(self) -> list[str]:
        return self._instance.terminate()

    def close(self) -> None:
        if self._is_initialised:
            self._integrator.solver.close()
        self._instance.close()
