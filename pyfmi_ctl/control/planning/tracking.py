"""What the controllers that follow a plan share: their ports, and a step through one CasADi function."""

from __future__ import annotations

import math
import struct
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyfmi_ctl.control.arguments import checked_ranges, distinct_names
from pyfmi_ctl.control.base import BaseDesign, BaseRun, ModelBasedController
from pyfmi_ctl.control.casadi_calls import BufferedFunction
from pyfmi_ctl.control.loop import Loop, checked_loop
from pyfmi_ctl.control.planning.check import Limits, PlanCheck, checked
from pyfmi_ctl.control.planning.model import AffineModel
from pyfmi_ctl.control.planning.transfer import Plan, checked_plan
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import AnalysisError, listing
from pyfmi_ctl.core.following import follower
from pyfmi_ctl.core.signals import Signal
from pyfmi_ctl.fmu.plant import Plant, require_plant


class Reference(NamedTuple):
    """The part of the plan that a law reads: `signals` give the values of `symbols`. Set points are expressions."""

    signals: Sequence[Signal]
    symbols: Any
    setpoints: Mapping[str, Any]


class RunSymbols(NamedTuple):
    """Symbols for the sample time and the inputs' limits, which are known only when a run starts."""

    dt: Any
    lower: Any
    upper: Any

    @classmethod
    def of(cls, model: AffineModel) -> RunSymbols:
        return cls(ca.SX.sym("dt"), *(ca.SX.sym(side, len(model.manipulates)) for side in ("lower", "upper")))


class Law(NamedTuple):
    """The expressions of one sample. `memory` are the state's symbols, which start at 0 and move to `update`."""

    applied: Any
    demanded: Any
    memory: Any
    update: Any
    records: Mapping[str, Any]


@dataclass(frozen=True)
class _Rows(Signal):
    """Several signals side by side, so that one look-up a step gives them all."""

    signals: Sequence[Signal]

    def _sample(self, times: Array) -> Array:
        return np.column_stack([signal._sample(times) for signal in self.signals])


class CompiledLaw(NamedTuple):
    """A law as one function, with what `check_plan` needs to know of it.

    `denominators` must not vanish. `held_states` are those that the feedback holds, if they are not the planned ones.
    """

    model: Plant
    function: Any
    reference: Signal
    denominators: Mapping[str, Any]
    held_states: Sequence[int]


class _Run(BaseRun):
    def __init__(self, loop: Loop, law: CompiledLaw, dt: float, limits: Array) -> None:
        self._measures, self._function = loop.measures, BufferedFunction(law.function)
        (sample, memory, constants), (results, update) = self._function.arguments, self._function.results
        constants[:] = dt, *limits.ravel()
        self._views = [memoryview(array.data) for array in (sample, memory, results, update)]
        self._pack, self._unpack = struct.Struct(f"{len(sample)}d").pack_into, struct.Struct(f"{len(results)}d").unpack
        self._evaluate, self._first_record = self._function.evaluate, 1 + len(loop.manipulated)
        self._planned: Any = follower(law.reference, dt)

    def step(self, t: float, y: Sequence[float]) -> Sequence[float]:
        sample, memory, results, update = self._views
        self._pack(sample, 0, t, *y, *self._planned(t))
        self._evaluate()
        memory[:] = update
        values = self._unpack(results)
        self.recorded = values[self._first_record :]
        if not math.isfinite(values[0]):
            where = listing([f"{name} = {value:g}" for name, value in zip(self._measures, y, strict=True)])
            raise AnalysisError(f"The control law is singular at {where}: it demands no finite input.")
        return values[1 : self._first_record]


class Tracker(ModelBasedController[BaseDesign, _Run]):
    """A controller that measures the states of its design model, and derives its law from that model's equations.

    The law holds at any sample time, so it is derived once, when the model is given.
    """

    def __init__(self, model: Plant, plan: Plan, manipulates: Sequence[str], limits: Limits | None) -> None:
        require_plant(model)
        self._plan = checked_plan(plan)
        self._set_loop(checked_loop((), distinct_names(manipulates, "manipulates"), limits=limits))
        self._set_model(model)

    @abstractmethod
    def _derive(self, model: AffineModel) -> None:
        """Derive the law for `self._plan`, and hand it to `_compile`."""

    def _prepare(self, model: Plant) -> None:
        self._derive(AffineModel(model, self.manipulates))

    def _compile(
        self,
        model: AffineModel,
        reference: Reference,
        symbols: RunSymbols,
        law: Law,
        denominators: Mapping[str, Any],
        held_states: Sequence[int] = (),
    ) -> None:
        # Reports pair the planned variables with the inputs in order. One that is no state is measured for them alone.
        others = tuple(name for name in model.states if name not in reference.setpoints)
        records = {f"{name}.demand": law.demanded[k] for k, name in enumerate(self.manipulates)} | dict(law.records)
        loop = self._loop._replace(controlled=tuple(reference.setpoints), observed=others, setpoints=self._plan)
        self._set_loop(loop, *records)
        states = dict(zip(model.states, ca.vertsplit(model.x), strict=True))
        measured = ca.vertcat(*(states[name] if name in states else ca.SX.sym(name) for name in self.measures))
        arguments = [ca.vertcat(model.t, measured, reference.symbols), law.memory, ca.vertcat(*symbols)]
        # The limits would hide a demand that is NaN or infinite, so its sum comes out too.
        values = ca.vertcat(ca.sum1(law.demanded), law.applied, *reference.setpoints.values(), *records.values())
        function = ca.Function("law", arguments, [ca.densify(values), ca.densify(law.update)], {"cse": True})
        self._law = CompiledLaw(model.plant, function, _Rows(tuple(reference.signals)), denominators, held_states)

    def check_plan(self, *, limits: Limits | None = None, stop: float | None = None) -> PlanCheck:
        """Check the plan on the design model, against the controller's own limits and singularities too.

        Parameters
        ----------
        limits : mapping, optional
            For any variable further limits to check. None leaves a side open.
        stop : float, optional
            The time at which the check ends, as for the function `check_plan`.

        Returns
        -------
        PlanCheck
        """
        law, limits = self._law, {**self._loop.limits, **checked_ranges(limits)}
        model = AffineModel(law.model, self.manipulates)
        return checked(model, self._plan, limits, stop, law.denominators, law.held_states)

    def _design(self, model: Plant, dt: float) -> BaseDesign:
        return BaseDesign(dt, self._loop.units(model))

    def _new_run(self, design: BaseDesign, plant: Plant) -> _Run:
        return _Run(self._loop, self._law, design.dt, self._loop.input_bounds(plant))
