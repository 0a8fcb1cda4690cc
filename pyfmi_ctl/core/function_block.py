"""What a master knows of the PID and of `blocks`, beyond the interface of any controller.

Values flow forwards, from the measurements to the valves. As in a distributed control system, a second flow runs
backwards: it gives each block its start value, and tells it how much of its output really acts.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from pyfmi_ctl.core.controller import Controller
from pyfmi_ctl.core.twins import Twin
from pyfmi_ctl.core.variables import Variable

if TYPE_CHECKING:
    from pyfmi_ctl.analysis.matrices import Matrices
    from pyfmi_ctl.core.errors import AnalysisError
    from pyfmi_ctl.fmu.plant import Plant


class Readback(NamedTuple):
    """The `value` that a signal in effect has, when a limit or a select keeps it from acting in full.

    `is_open` says that the signal does not act at all, since a slave is not in cascade. Its origin then follows it.
    """

    value: float
    is_open: bool = False


ReadbackReader = Callable[[], Readback | None]


class Start(NamedTuple):
    """A block's place at the start of a run: the values of its ports at rest, and a reader for each output.

    A reader is None if nothing downstream can ever hold that output back.
    """

    time: float
    inputs: Sequence[float]
    outputs: Sequence[float]
    readers: Sequence[ReadbackReader | None]


class ReadsBack(Controller):
    """A controller that is told before each sample what the blocks and the slaves behind it made of its outputs."""

    @abstractmethod
    def _read_back(self, readbacks: Sequence[Readback | None]) -> str:
        """Take what became of each last output, or None where it acted in full.

        Return the words for a warning if it does harm that this goes on, and else nothing.
        """


class FunctionBlock(Controller):
    """A controller that takes part in back-calculation. Its inputs are known by their places in `measures`."""

    # Inputs that are neither a measurement nor a set point, so that a model for tuning leaves them out.
    _side_ports: Sequence[str] = ()
    # Inputs that have fixed names, so that `plant=` does not look for them in the plant.
    _fixed_ports: Sequence[str] = ()
    # An input that reads back what became of the output, and so does not have to be computed before it.
    _reset_port: str | None = None
    # The first output, if the user has stated it.
    _stated_start: float | None = None

    def _start_among_others(self, plant: Plant, dt: float) -> bool | AnalysisError:
        """Call `start` in a system, and return whether the block may yet be tuned in sequence with the other loops.

        If it has to be, since it could not tune itself alone, that error is returned.
        """
        self.start(plant, dt)
        return False

    def _twin(self) -> Twin | None:
        """Let the kernel take the samples of the run that has just joined its system, if the law has a twin there."""
        return None

    @abstractmethod
    def _join(self, start: Start) -> None:
        """Take the block's place in a system. It is called after `start`, and before the first `step`."""

    @abstractmethod
    def _readback(self, place: int) -> Readback | None:
        """Return what became of an input at the last sample, or None if it has acted in full."""

    @abstractmethod
    def _linearised(self, inputs: Sequence[float], outputs: Sequence[float] | None = None) -> Matrices:
        """Return the sampled linear model around a steady state. It needs a call of `start` before it.

        `inputs` are the steady values of `measures`. They decide which input a select takes, which part of a split
        range moves, and whether a limit holds the output, in which case its row is zero. `outputs` are the steady
        values of `manipulates`. Only a PID, to know whether it is at a limit, and a `Ratio` without a stated ratio
        need them.

        The matrices give x[k+1] = a x[k] + b u[k] and y[k] = c x[k] + d u[k] at the sample time given to `start`, where
        u are the changes of all `measures` and y those of all `manipulates`, in the ports' own units. They leave out
        the readback from downstream, which only moves an output that does not act.
        """


class SignalBlock(FunctionBlock):
    """A block without feedback of its own, so that its outputs at rest follow from its inputs."""

    # Whether its inputs compete for the output, and do not each have a part in it.
    _selects = False
    # Whether an input reaches its output unchanged unless it is held back, so that a design can leave the block out.
    _only_holds_back = False
    # Whether it is the usual way for a signal to act on another loop, as a feedforward or a decoupler.
    _compensates = False
    # Whether its output is only a cleaner copy of its input, so that a loop is scored on what lies before it.
    _filters = False

    @abstractmethod
    def _at_rest(self, inputs: Sequence[float]) -> Sequence[float] | None:
        """Return the steady outputs for these inputs, or None if it adapts to any. It needs `start` before it."""

    @abstractmethod
    def _input_for(self, place: int, outputs: Sequence[float | None], inputs: Sequence[float]) -> float | None:
        """Return the value of one input that gives these steady outputs beside the other `inputs`, if there is one."""

    def _input_like(self, place: int, output: Variable) -> Variable | None:
        """Return what an input shares with the first output (unit, limits, start), or None if not even the unit."""
        return output

    def _output_like(self, variable: Variable) -> Variable:
        """Return the variable of an output that leads to no FMU, given the input whose unit it takes."""
        return variable

    def _takes_any_unit(self) -> bool:
        """Whether an input that cannot be converted to the output's unit passes as it is, and is no error."""
        return False
