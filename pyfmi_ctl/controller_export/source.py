"""The declarations of a generated Modelica block, and signals of time as expressions in it."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pyfmi_ctl.control.laws import NoNativeLaw
from pyfmi_ctl.control.modelica import identifier
from pyfmi_ctl.core.signals import Pulse, Ramp, Signal, Step, Table, _Combination, _Constant
from pyfmi_ctl.core.variables import Variable
from pyfmi_ctl.loading.linear.source import string

UNBOUNDED = 1e100  # Modelica has no infinity, and this can still be multiplied
_OPERATORS = {np.add: "+", np.subtract: "-", np.multiply: "*", np.divide: "/"}
_FUNCTIONS = {
    "lookup": """  function lookup "A table's value at the time t. The time now finds the row"
    input Real t, now, times[:], values[:];
    input Boolean interpolates;
    output Real y;
  protected
    Integer low = 1, high = size(times, 1) + 1, middle;
  algorithm
    while high - low > 1 loop
      middle := div(low + high, 2);
      if times[middle] <= now then low := middle; else high := middle; end if;
    end while;
    y := values[low];
    if interpolates and high <= size(times, 1) and t > times[low] then
      y := y + (t - times[low])/(times[high] - times[low])*(values[high] - y);
    end if;
  end lookup;""",
    "median": """  function median
    input Real u[:];
    output Real y = max(u);
  algorithm
    for k in 1:size(u, 1) loop
      if 2*sum(if u[j] <= u[k] then 1 else 0 for j in 1:size(u, 1)) > size(u, 1) then y := min(y, u[k]); end if;
    end for;
  end median;""",
}
# The laws stand in a function, which compiles to plain C. As equations, each variable would repeat all that it needs.
_BLOCK = """block {name} "Sampled controllers and blocks from pyfmi-ctl"
{public}
protected
  {clock} "Each part samples at a multiple of this";
{functions}
  function advance "From the variables before a tick to those after it"
    input Integer count;
    input Real settings[{count}], before[{size}];
{arguments}
    output Real after[{size}];
  protected
{settings}
    Real now = startTime + (count + 1e-9)*tick + 1e-14*abs(startTime + count*tick) "The time, past its rounding errors";
{locals}
{temporaries}
  algorithm
{statements}
    after := {variables};
  end advance;
  parameter Real startTime(fixed=false);
  Real settings[{count}] = {parameters} "As variables, since a long call would fix the values of parameters";
  discrete Integer count(start=-1, fixed=true) "The ticks since the start";
  discrete Real state[{size}](start={starts}, each fixed=true);
{protected}
initial equation
  startTime = time;
equation
  when sample(startTime, tick) then
    count = pre(count) + 1;
    state = advance({given});
  end when;
{equations}
  annotation (experiment({experiment}));
end {name};
"""


def number(value: float) -> str:
    text = repr(float(np.clip(value, -UNBOUNDED, UNBOUNDED)))
    return f"({text})" if text.startswith("-") else text


def array(entries: Iterable[str]) -> str:
    return f"{{{', '.join(entries)}}}"


def indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for text in lines for line in text.splitlines() if line.strip()]


def only_if(condition: str, statements: Iterable[str]) -> list[str]:
    body = indented(statements)
    return [f"if {condition} then", *body, "end if;"] if body else []


class BlockSource:
    """Collects declarations and equations. Each method declares one thing, and returns its identifier."""

    def __init__(self) -> None:
        self._taken = {
            "tick",
            "startTime",
            "count",
            "now",
            "sampleTime",
            "abs",
            "exp",
            "mod",
            "delay",
            "sum",
            "div",
            "size",
        }
        self._taken |= {"assert", "advance", "before", "after", "state", "settings", *_FUNCTIONS}
        self._reserved: set[str] = set()  # for ports that are yet to be declared
        self._public: list[str] = []
        self._protected: list[str] = []
        self._functions: dict[str, str] = {}
        self._arguments: dict[str, str] = {}  # the type of each thing that the statements read
        self._starts: dict[str, float] = {}
        self._parameters = ["startTime"]
        self._temporaries: list[str] = []
        self._equations: list[str] = []

    def input(self, label: str, like: Variable, start: float | None, description: str = "") -> str:
        name, type_ = self._port("input", label, like, start, description)
        self._arguments[name] = type_
        return name

    def output(
        self, label: str, like: Variable, variable: str, initial: str | None = None, description: str = ""
    ) -> str:
        """Declare an output that shows a variable, or `initial` before the first tick."""
        name, value = self._port("output", label, like, None, description)[0], self._stored(variable)
        self._equations.append(f"{name} = {f'if count < 0 then {initial} else ' if initial else ''}{value};")
        return name

    def parameter(self, label: str, value: float, remark: str = "") -> str:
        name = self._new_name(label)
        self._public.append(f"  parameter Real {name} = {number(value)} {string(label + remark)};")
        self._parameters.append(name)
        return name

    def variable(self, label: str, start: float = 0.0) -> str:
        """Declare a variable of the statements, which keeps its value from tick to tick."""
        name = self._new_name(label)
        self._starts[name] = start
        return name

    def temporary(self, label: str) -> str:
        """Declare a variable that the statements assign at each tick before they read it."""
        self._temporaries.append(self._new_name(label))
        return self._temporaries[-1]

    def delayed(self, label: str, variable: str, seconds: float) -> str:
        name = self._new_name(label)
        self._protected.append(f"  Real {name} = delay({self._stored(variable)}, {number(seconds)});")
        self._arguments[name] = "Real"
        return name

    def function(self, name: str) -> str:
        self._functions[name] = _FUNCTIONS[name]
        return name

    def signal(self, label: str, signal: Signal, now: str = "now") -> str:
        """Return an expression for a signal's value. `now` is the time that decides on which side of a jump it is."""
        if isinstance(signal, _Constant):
            return self.parameter(label, signal.value)
        if isinstance(signal, Step):
            return f"(if {now} >= {number(signal.at)} then {number(signal.after)} else {number(signal.before)})"
        if isinstance(signal, Pulse):
            during = f"{now} >= {number(signal.at)} and {now} < {number(signal.at + signal.duration)}"
            return f"(if {during} then {number(signal.during)} else {number(signal.base)})"
        if isinstance(signal, Ramp):
            signal = Table(np.array(signal._corners()), signal._levels())
        if isinstance(signal, Table) and signal.values.dtype != object:
            columns = ", ".join(array(map(number, column)) for column in (signal.times, signal.values))
            time = "startTime + count*tick" if now == "now" else now
            return f"{self.function('lookup')}({time}, {now}, {columns}, {str(signal.interpolate).lower()})"
        if isinstance(signal, _Combination) and signal.operation in _OPERATORS:
            left, right = (self.signal(f"{label}.term", part, now) for part in (signal.left, signal.right))
            return f"({left} {_OPERATORS[signal.operation]} {right})"
        raise NoNativeLaw(
            f"{label.lstrip('.')} has noise or a Python function, which Modelica cannot hold. "
            'Make it "remote", and give that port its values in inputs when the FMU runs.'
        )

    def text(self, name: str, tick: float, statements: Iterable[str], is_adjustable: bool = False) -> str:
        """Return the block. If it `is_adjustable`, the tick is the parameter `sampleTime`."""
        clock = f'constant Real tick(unit="s") = {tick!r}'
        if is_adjustable:
            clock = 'final parameter Real tick(unit="s") = sampleTime'
            self._public.append(f'  parameter Real sampleTime(unit="s") = {tick!r} "Time between samples";')
            self._parameters.append("tick")
        parts = {
            "public": self._public,
            "protected": self._protected,
            "functions": self._functions.values(),
            "arguments": [f"    input {type_} {one};" for one, type_ in self._arguments.items()],
            "settings": [f"    Real {one} = settings[{k}];" for k, one in enumerate(self._parameters, 1)],
            "locals": [f"    Real {one} = before[{k}];" for k, one in enumerate(self._starts, 1)],
            "temporaries": [f"    Real {one};" for one in self._temporaries],
            "statements": indented(indented(statements)),
            "equations": indented(self._equations),
        }
        return _BLOCK.format(
            name=name,
            clock=clock,
            experiment=f"StopTime={100 * tick!r}, Interval={tick!r}" * is_adjustable,
            count=len(self._parameters),
            parameters=array(self._parameters),
            size=len(self._starts),
            variables=array(self._starts),
            starts=array(map(number, self._starts.values())),
            given=", ".join(["count", "settings", "pre(state)", *self._arguments]),
            **{key: "\n".join(lines) for key, lines in parts.items()},
        )

    def _port(
        self, causality: str, label: str, like: Variable, start: float | None, description: str
    ) -> tuple[str, str]:
        self._reserved.discard(label)
        name, type_ = self._new_name(label), "Integer" if like.type == "Enumeration" else like.type
        attributes = [f"unit={string(like.unit)}"] if like.unit and type_ == "Real" else []
        attributes += [f"start={number(start)}"] if start is not None and type_ == "Real" else []
        self._public.append(f"  {causality} {type_} {name}({', '.join(attributes)}) {string(description or label)};")
        return name, type_

    def _stored(self, variable: str) -> str:
        return f"state[{list(self._starts).index(variable) + 1}]"

    def _new_name(self, label: str) -> str:
        name = identifier(label)
        while name in self._taken or name in self._reserved:
            name += "_"
        self._taken.add(name)
        return name
