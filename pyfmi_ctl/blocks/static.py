"""The blocks whose one output depends only on their present inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal

import numpy as np

from pyfmi_ctl.analysis.matrices import Matrices
from pyfmi_ctl.blocks.base import Range, Run, Setting, SingleOutput, one_each, static_model
from pyfmi_ctl.control.arguments import distinct_names, one_of
from pyfmi_ctl.control.loop import is_remote
from pyfmi_ctl.core.errors import UsageError
from pyfmi_ctl.core.function_block import Readback, Start
from pyfmi_ctl.core.parameters import finite_number, whole_number
from pyfmi_ctl.core.twins import twinned
from pyfmi_ctl.core.variables import Variable

_MOST_INPUTS = 1000


def _input_names(owner: str, inputs: Any) -> tuple[str, ...]:
    if isinstance(inputs, Integral):
        return tuple(f"u{k + 1}" for k in range(whole_number(f"{owner}: inputs", inputs, 1, _MOST_INPUTS)))
    names = distinct_names(inputs, f"{owner}: inputs")
    for name in {"y", "selected", "time"} & set(names):
        raise UsageError(f"{owner}: an input cannot be named {name}.")
    return names


@twinned
class Sum(SingleOutput):
    """A block whose output `y` is `bias` plus the weighted sum of its inputs, as for adding a feedforward.

    Parameters
    ----------
    inputs : int or sequence of str, optional
        The names of the inputs, or their number for `u1`, `u2` and so on. By default two, or one for each weight.
    weights : sequence of float, optional
        A factor for each input, by default 1. The inputs are converted to the unit of the output. With weights, an
        input of another dimension passes as it is, and its weight converts it.
    bias : float
        A constant to add, in the unit of the output.
    limits : (float, float), optional
        Of the output; None leaves a side open. By default those of the input that it sets.

    Examples
    --------
    >>> system = fc.System()
    >>> system.add("net", fc.blocks.Sum(["inflow", "outflow"], weights=[1, -1]))
    >>> fc.simulate(system, stop=1, dt=1, inputs={"net.inflow": 5, "net.outflow": 3})["net.y"]
    array([2., 2.])
    """

    _twin_law = "sum"

    weights = Setting(
        lambda block, name, value: (
            None
            if value is None
            else tuple(finite_number(name, one) for one in one_each(name, value, block.measures, "a number"))
        )
    )
    bias = Setting(lambda block, name, value: finite_number(name, value))

    def __init__(
        self,
        inputs: int | Sequence[str] | None = None,
        *,
        weights: Sequence[float] | None = None,
        bias: float = 0.0,
        limits: Range | None = None,
    ) -> None:
        count = len(weights) if weights is not None and np.ndim(weights) == 1 else 2
        self.measures = _input_names("Sum", count if inputs is None else inputs)
        self.weights, self.bias, self.limits = weights, bias, limits

    @property
    def _factors(self) -> Sequence[float]:
        return self.weights or (1.0,) * len(self.measures)

    def _own_twin_settings(self) -> Sequence[float]:
        return (self.bias, *self._factors) if len(self._factors) == len(self.measures) else ()

    def _steady(self, inputs: Sequence[float]) -> float:
        total = self.bias
        for weight, value in zip(self._factors, inputs, strict=True):
            total += weight * value
        return total

    def _inverse(self, place: int, output: float, inputs: Sequence[float]) -> float | None:
        weight = self._factors[place]
        return inputs[place] + (output - self._steady(inputs)) / weight if weight else None

    def _free_model(self, inputs: Sequence[float], output: float | None) -> Matrices:
        return static_model(self._factors)

    def _input_like(self, place: int, output: Variable) -> Variable | None:
        return replace(output, start=None, min=None, max=None)

    def _output_like(self, variable: Variable) -> Variable:
        return replace(variable, is_difference=True) if sum(self._factors) == 0 else variable

    def _takes_any_unit(self) -> bool:
        return self.weights is not None


@twinned
class Select(SingleOutput):
    """A block whose output `y` is the lowest, the highest or the median of its inputs.

    It makes an override of several PIDs, of which those that are not selected do not wind up. It also chooses among
    transmitters. The column `selected` counts the chosen input from 1.

    Parameters
    ----------
    kind : "low", "high" or "median"
        Which input it passes on. The inputs are converted to the unit of the output.
    inputs : int or sequence of str, optional
        The names of the inputs, or their number for `u1`, `u2` and so on. By default two, or three for the median.
    limits : (float, float), optional
        Of the output; None leaves a side open. By default those of the input that it sets.

    Examples
    --------
    >>> system = fc.System()
    >>> system.add("lowest", fc.blocks.Select("low"))
    >>> fc.simulate(system, stop=3, dt=1, inputs={"lowest.u1": lambda t: t, "lowest.u2": 1.5})["lowest.y"]
    array([0. , 1. , 1.5, 1.5])
    """

    records = ("selected",)
    _selects = _only_holds_back = True
    _twin_law = "select"

    def _checked_kind(self, name: str, value: Any) -> str:
        if one_of(name, value, "low", "high", "median") == "median" and len(self.measures) % 2 == 0:
            raise UsageError(f"Select: the median needs an odd number of inputs, not {len(self.measures)}.")
        return str(value)

    kind = Setting(_checked_kind)

    def __init__(
        self,
        kind: Literal["low", "high", "median"],
        inputs: int | Sequence[str] | None = None,
        *,
        limits: Range | None = None,
    ) -> None:
        self.measures = _input_names("Select", (3 if kind == "median" else 2) if inputs is None else inputs)
        self.kind, self.limits = kind, limits

    def record(self) -> tuple[float]:
        run = self._started()
        return (math.nan if math.isnan(run.wanted) else list(run.inputs).index(run.wanted) + 1.0,)

    def _rank(self, count: int) -> int:
        return {"low": 0, "high": count - 1, "median": count // 2}[self.kind]

    def _own_twin_settings(self) -> Sequence[float]:
        return (self._rank(len(self.measures)),)

    def _steady(self, inputs: Sequence[float]) -> float:
        if any(map(math.isnan, inputs)):  # which would win or lose by its place
            return math.nan
        return sorted(inputs)[self._rank(len(inputs))]

    def _inverse(self, place: int, output: float, inputs: Sequence[float]) -> float:
        return output

    def _readback(self, place: int) -> Readback | None:
        run = self._started()
        held = self._output_readback(run)
        return held if run.inputs[place] == run.wanted else Readback(held.value if held else run.output)

    def _free_model(self, inputs: Sequence[float], output: float | None) -> Matrices:
        return static_model(np.eye(len(inputs))[list(inputs).index(self._steady(inputs))])


@twinned
class Ratio(SingleOutput):
    """A ratio station: a block whose output `y` is its input `u`, the wild flow, times a ratio.

    Parameters
    ----------
    ratio : float or "remote", optional
        In the unit of the output per unit of the input. A remote one comes through the port `ratio`, as from a PID
        that trims it. By default it is the ratio at the start of the run.
    limits : (float, float), optional
        Of the output; None leaves a side open. By default those of the input that it sets.

    Examples
    --------
    >>> system = fc.System()
    >>> system.add("evaporator", fc.load("GrapeJuiceLumped"))
    >>> system.add("ratio", fc.blocks.Ratio())
    >>> system.connect("ratio.y", "evaporator.steamFlow")
    >>> steam = fc.simulate(system, stop=20, dt=10, inputs={"ratio.u": fc.Step(at=10, before=2, after=2.2)})["ratio.y"]
    >>> steam / steam[0]
    array([1. , 1.1, 1.1])
    """

    _twin_law = "ratio"

    def _checked_ratio(self, name: str, value: Any) -> float | Literal["remote"] | None:
        if is_remote(value) != bool(self._fixed_ports):
            raise UsageError("Ratio: whether the ratio is remote decides its ports, so it cannot change later.")
        return "remote" if is_remote(value) else None if value is None else finite_number(name, value)

    ratio = Setting(_checked_ratio)

    def __init__(self, ratio: float | Literal["remote"] | None = None, *, limits: Range | None = None) -> None:
        self._fixed_ports = ("ratio",) * is_remote(ratio)
        self.measures = ("u", *self._fixed_ports)
        self.ratio, self.limits = ratio, limits

    def _join(self, start: Start) -> None:
        super()._join(start)
        self._started().state = start.outputs[0] / start.inputs[0] if start.inputs[0] else math.nan

    def _own_twin_settings(self) -> Sequence[float]:
        is_usual = len(self.measures) == 1 + isinstance(self.ratio, str)
        return (self.ratio if isinstance(self.ratio, float) else math.nan,) * is_usual

    def _in_force(self, inputs: Sequence[float]) -> float:
        return inputs[1] if isinstance(self.ratio, str) else self._started().state if self.ratio is None else self.ratio

    def _next(self, run: Run, inputs: Sequence[float]) -> float:
        if self.ratio is None and math.isnan(run.state):
            raise UsageError("it cannot take its ratio from the start of the run, where its input is 0. Give it one")
        return self._steady(inputs)

    def _steady(self, inputs: Sequence[float]) -> float:
        return self._in_force(inputs) * inputs[0]

    def _at_rest(self, inputs: Sequence[float]) -> Sequence[float] | None:
        return None if math.isnan(self._in_force(inputs)) else super()._at_rest(inputs)

    def _inverse(self, place: int, output: float, inputs: Sequence[float]) -> float | None:
        other = inputs[0] if place else self._in_force(inputs)
        return output / other if other and not math.isnan(other) else None

    def _free_model(self, inputs: Sequence[float], output: float | None) -> Matrices:
        ratio = self._in_force(inputs)
        if math.isnan(ratio) and output is not None and inputs[0]:
            ratio = output / inputs[0]
        return static_model([ratio, inputs[0]][: len(inputs)])

    def _input_like(self, place: int, output: Variable) -> None:
        return None
