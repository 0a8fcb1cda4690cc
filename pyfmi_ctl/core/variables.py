"""What is known about a plant's variables."""

from __future__ import annotations

import math
from collections.abc import ItemsView, Iterable, Iterator, Mapping, ValuesView
from dataclasses import dataclass, field
from typing import Any

from pyfmi_ctl.core.errors import unknown_name
from pyfmi_ctl.core.unit_symbols import Unit


@dataclass(frozen=True, kw_only=True)
class Variable:
    """One scalar variable of a plant, or one column of a result.

    Attributes
    ----------
    name : str
        The full name, such as `effect1.X[1]`.
    description : str
        The text that the model gives it.
    type : str
        `Real`, `Integer`, `Boolean`, `Enumeration`, `String` or `Binary`, whatever its width in the FMU.
    causality : str
        As in FMI: `input`, `output`, `parameter`, `local` and so on.
    variability : str
        As in FMI: `continuous`, `discrete`, `tunable`, `fixed` or `constant`.
    unit : str
        The unit of every value that pyfmi-ctl takes or gives. It is empty if there is none.
    display_unit : str
        The unit in which reports show it.
    display_factor, display_offset : float
        A value x is `display_factor * x + display_offset` in the display unit.
    is_difference : bool
        Whether it is a difference, such as a temperature rise, which converts without a unit's offset.
    start : float, int, bool, str or None
        The value of a parameter, or the nominal value of an input.
    min, max : float or None
        The limits.
    nominal : float or None
        The typical magnitude.

    Examples
    --------
    >>> steam = fc.load("GrapeJuiceLumped").inputs["steamFlow"]
    >>> steam.unit, steam.display_unit, steam.limits
    ('kg/s', 'kg/min', (0.0, 0.8))
    """

    name: str
    description: str = ""
    type: str = "Real"
    causality: str = "local"
    variability: str = "continuous"
    unit: str = ""
    display_unit: str = ""
    display_factor: float = 1.0
    display_offset: float = 0.0
    is_difference: bool = False
    start: Any = None
    min: float | None = None
    max: float | None = None
    nominal: float | None = None
    # What its FMU defines: an enumeration's items, all units, and the factor and offset of each of its display units.
    _literals: Mapping[str, int] | None = field(default=None, compare=False, repr=False)
    _units: Mapping[str, Unit] | None = field(default=None, compare=False, repr=False)
    _display_units: Mapping[str, tuple[float, float]] | None = field(default=None, compare=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the definitions that are absent, since the fingerprints of stored sweeps were made without them."""
        return {name: value for name, value in vars(self).items() if value is not None or not name.startswith("_")}

    @property
    def limits(self) -> tuple[float, float]:
        """`min` and `max`, infinite where there is none."""
        return -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max


def renamed(variable: Variable, name: str) -> Variable:
    """As `dataclasses.replace`, which is too slow for the columns of a large result."""
    if name == variable.name:
        return variable
    other = object.__new__(Variable)
    vars(other).update(vars(variable), name=name)
    return other


def in_display_unit(variable: Variable, values: Any) -> Any:
    return values * variable.display_factor + variable.display_offset


class Variables(Mapping[str, Variable]):
    """Variables by name. An unknown name raises an error that suggests near matches."""

    def __init__(self, variables: Iterable[Variable], owner: str, kind: str = "variable") -> None:
        self._by_name = {variable.name: variable for variable in variables}
        self._owner = owner
        self._kind = kind

    def __getitem__(self, name: str) -> Variable:
        if (variable := self._by_name.get(name)) is None:
            raise unknown_name(self._kind, name, self._by_name, self._owner)
        return variable

    def values(self) -> ValuesView[Variable]:
        return self._by_name.values()

    def items(self) -> ItemsView[str, Variable]:
        return self._by_name.items()

    def __contains__(self, name: object) -> bool:
        return name in self._by_name

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __repr__(self) -> str:
        return f"<{self._kind}s of {self._owner}: {', '.join(self._by_name)}>"
