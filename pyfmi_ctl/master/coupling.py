"""The interface of a master algorithm, and the FMUs as it sees them."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from ctypes import c_double
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyfmi_ctl._support.graphs import strong_components
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.fmu.plant import fmu_of
from pyfmi_ctl.fmu.stepper import Call, ModelEnded, Stepper, perform
from pyfmi_ctl.master.exchanges import Exchanges
from pyfmi_ctl.master.layout import Layout
from pyfmi_ctl.master.parts import Port


class Master(ABC):
    """Base class of master algorithms, which take a system's FMUs from one instant to the next.

    A subclass defines `advance`. Controllers, blocks and sources act only at the instants, once at each of their
    samples, so they never see a step that a master rolls back or repeats.

    Attributes
    ----------
    needs_rollback : bool
        Whether it calls `Coupling.saved`. An FMU that cannot be rolled back is then refused before the run.
    varies_step : bool
        Whether it takes other steps than those that it is asked for.
    order : int
        The order of its error in the step, which `Adaptive` uses.

    Examples
    --------
    >>> class TwoHalves(fc.Master):
    ...     varies_step = True
    ...
    ...     def advance(self, coupling, t, h):
    ...         for time in (t, t + h / 2):
    ...             for member in coupling.members:
    ...                 member.take_inputs()
    ...                 member.step(time, h / 2)
    ...             coupling.exchange()
    >>> fc.simulate(fc.load("GrapeJuiceLumped"), stop=100, dt=10, master=TwoHalves()).steps
    20
    """

    needs_rollback = False
    varies_step = False
    order = 1
    _feedthrough = True

    def start(self, coupling: Coupling) -> None:  # noqa: B027
        """Prepare for a run. It is called before every run, once the FMUs are initialised.

        Parameters
        ----------
        coupling : Coupling
            The FMUs of the run.
        """

    @abstractmethod
    def advance(self, coupling: Coupling, t: float, h: float) -> None:
        """Take every member from `t` to `t + h`.

        Parameters
        ----------
        coupling : Coupling
            The FMUs. At the call, their inputs agree with the outputs at `t`.
        t : float
            The present time in seconds.
        h : float
            The seconds until the next instant.
        """

    def finish(self) -> None:  # noqa: B027
        """Release what the run needed. It is called after every run, however that has ended."""

    def _calls(self, coupling: Coupling, time: c_double, step: c_double) -> list[Call] | None:
        """Return the work of `advance` as a flat list of calls, which the kernel can run, or None if it has logic."""
        return None

    def _prefers_flat_calls(self, instant_cost: float) -> bool:
        """Whether to use the list from `_calls` in place of `advance`, at the run's present speed."""
        return True


class Member:
    """One FMU in a `Coupling`, which a `Master` gives inputs to and steps.

    Attributes
    ----------
    name : str
        The FMU's name in the system.

    Examples
    --------
    >>> class Verbose(fc.Master):
    ...     def advance(self, coupling, t, h):
    ...         for member in coupling.members:
    ...             member.take_inputs()
    ...             member.step(t, h)
    ...             print(member.name, "is at", t + h)
    >>> result = fc.simulate(fc.load("GrapeJuiceLumped"), stop=20, dt=10, master=Verbose())
    plant is at 10.0
    plant is at 20.0
    """

    def __init__(self, name: str, stepper: Stepper, coupling: Coupling, inputs: list[Port]) -> None:
        self.name, self._stepper, self._inputs = name, stepper, inputs
        layout, exchanges = coupling._layout, coupling._exchanges
        links = [layout.links[port] for port in inputs]
        self._array, self._slots = layout.row.array, [layout.slots[port] for port in inputs]
        self._places = [coupling._places[link.origin] for link in links]
        self._factors = np.array([link.factor for link in links])
        self._offsets = np.array([link.offset for link in links])
        self._take, self._set = exchanges.writing(inputs), exchanges.setting(inputs)
        self._read = exchanges.reading(name)
        self._from, self._by = c_double(), c_double()
        self._advance = [stepper.stepping(self._from, self._by)]
        self._time, self._has_ended, self._steps = math.nan, False, 0

    def __repr__(self) -> str:
        return f"<Member {self.name}>"

    def take_inputs(self, outputs: ArrayLike | None = None) -> None:
        """Set the FMU's continuous inputs that come from other members.

        Parameters
        ----------
        outputs : array_like, optional
            The outputs to take them from, in the order of `Coupling.outputs`. By default the latest.
        """
        if self._has_ended or not self._inputs:
            return
        if outputs is None:
            return perform(self._take)
        self._array[self._slots] = self._factors * np.asarray(outputs)[self._places] + self._offsets
        perform(self._set)

    def step(self, t: float, h: float) -> None:
        """Advance the FMU with its inputs held, and read its outputs.

        Parameters
        ----------
        t : float
            The time that the FMU is at, in seconds.
        h : float
            The step in seconds.

        Raises
        ------
        SimulationError
            If the FMU fails.
        """
        if self._has_ended:
            return
        self._from.value, self._by.value, self._time = t, h, t + h
        self._steps += 1
        try:
            perform(self._advance)
        except ModelEnded as ended:
            self._time, self._has_ended = ended.time, True
        self.read_outputs()

    def read_outputs(self) -> None:
        """Read the outputs without a step, so that those with direct feedthrough show the new inputs."""
        perform(self._read)


class Coupling:
    """The FMUs that a `Master` advances, which are all but those with a sample time of their own.

    Attributes
    ----------
    members : tuple of Member
        The FMUs in dependency order. Those of a cycle are in the order in which they were added.
    names : tuple of str
        The names of their continuous Real outputs, in the order of `outputs`.
    nominals : ndarray
        The typical magnitudes of those outputs.
    feedback : ndarray of int
        The indices of the outputs that go to the same member or to an earlier one.

    Examples
    --------
    >>> class Inspect(fc.GaussSeidel):
    ...     def start(self, coupling):
    ...         print(f"{coupling.names[1]} starts at {coupling.outputs()[1]:.2f}")
    >>> result = fc.simulate(fc.load("GrapeJuiceLumped"), stop=10, dt=10, master=Inspect())
    productConcentration starts at 0.68
    """

    def __init__(self, layout: Layout, exchanges: Exchanges, steppers: Mapping[str, Stepper], rollback: bool) -> None:
        wiring = layout.wiring
        self._layout, self._exchanges, self._rollback, self._depth = layout, exchanges, rollback, 0
        links = {port: link for port, link in layout.links.items() if {port.part, link.origin.part} <= steppers.keys()}
        moving = [
            port for port in links if wiring.is_continuous(port) and wiring.variable(port).variability == "continuous"
        ]
        needs = {name: [links[port].origin.part for port in moving if port.part == name] for name in steppers}
        order = [name for cycle in strong_components(needs) for name in cycle]
        self._order, self._moving = order, [links[port].origin for port in moving]
        backward = (port for port in moving if order.index(links[port].origin.part) >= order.index(port.part))
        self.feedback = self._places_of(links[port].origin for port in backward)
        self.members = tuple(
            Member(name, steppers[name], self, [p for p in moving if p.part == name]) for name in order
        )
        self._connected = self._places_of(self._moving)
        held = list(dict.fromkeys(link.origin for port, link in links.items() if port not in moving))
        self._held_slots = [layout.slots[port] for port in held]
        # Another tool's solver need not repeat a step to better than its tolerance.
        fmus = (fmu_of(wiring.plants[name]) for name in order)
        tolerances = [fmu.default_experiment.tolerance or 0.0 for fmu in fmus if not fmu.is_own]
        self._noise = min(max(tolerances, default=0.0), 1e-3)
        self._between: list[Call] | None = None

    # A large FMU has thousands of outputs, and most runs never ask for them.
    @cached_property
    def _places(self) -> dict[Port, int]:
        plants = self._layout.wiring.plants
        declared = [
            Port(name, one, False)
            for name in self._order
            for one, variable in (plants[name].outputs or plants[name].states).items()
            if variable.variability == "continuous"
        ]
        return {port: place for place, port in enumerate(dict.fromkeys([*declared, *self._moving]))}

    def _places_of(self, outputs: Iterable[Port]) -> NDArray[np.int_]:
        return np.array(sorted({self._places[port] for port in outputs}), dtype=int)

    @cached_property
    def _slots(self) -> NDArray[np.int_]:
        return np.array([self._layout.slots[port] for port in self._places], dtype=int)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the members' continuous Real outputs, in the order of `outputs`."""
        return tuple(map(self._layout.wiring.label, self._places))

    @cached_property
    def nominals(self) -> Array:
        """The typical magnitudes of those outputs."""
        return np.array([self._layout.wiring.variable(port).nominal or 1.0 for port in self._places])

    def outputs(self) -> Array:
        """Return a copy of the members' latest outputs, in the order of `names`."""
        return self._layout.row.array.take(self._slots)

    def exchange(self) -> None:
        """Pass all outputs on. A master calls it between its own steps, with all members at one time."""
        if self._between is None:
            self._between = self._exchanges.between([member.name for member in self.members])
        if not self.has_ended:
            perform(self._between)

    @property
    def has_ended(self) -> bool:
        """Whether a member has ended the run. It then ignores all calls, and the master may return."""
        return any(member._has_ended for member in self.members)

    @contextmanager
    def saved(self) -> Iterator[Callable[[], None]]:
        """Save the state of all members, for use as `with coupling.saved() as restore:`.

        Yields
        ------
        callable
            A function without arguments that takes all members back to this moment.

        Raises
        ------
        UsageError
            If the master does not have `needs_rollback = True`.
        """
        if not self._rollback:
            raise UsageError("A master that calls saved() must have needs_rollback = True.")
        depth, row = self._depth, bytes(self._layout.row.bytes)
        live = [(member, member._time) for member in self.members if not member._has_ended]
        for member, _ in live:
            member._stepper.save(depth)

        def restore() -> None:
            for member, time in live:
                member._stepper.restore(depth)
                member._time, member._has_ended = time, False
            self._layout.row.bytes[:] = row

        self._depth += 1
        try:
            yield restore
        finally:
            self._depth -= 1
