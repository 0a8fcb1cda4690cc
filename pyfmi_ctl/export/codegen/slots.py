"""Where each value of an instance is kept, and the numbers by which tables name places in the source."""

from __future__ import annotations

import re

import numpy as np

from pyfmi_ctl.export.structure.plan import Plan
from pyfmi_ctl.modelica.flat import Role, Scalar
from pyfmi_ctl.modelica.places import Place, SourceFile

_SUBSCRIPTS = re.compile(r"\[[^]]*\]")


class Slots:
    """`of` gives each variable's slot. The slots after those, up to `count`, hold invariants."""

    def __init__(self, plan: Plan) -> None:
        model = plan.model
        self.signals = model.signals
        self.inputs = [variable for variable in model.with_role(Role.INPUT) if variable.continuous]
        derivatives = [state.derivative for state in plan.states if state.derivative]
        # The same variable of all components in an array lies side by side, as vector kernels read it fastest.
        arrays: dict[str, list[Scalar]] = {}
        for variable in plan.hints:
            arrays.setdefault(_SUBSCRIPTS.sub("", variable.name), []).append(variable)
        others = [variable for array in arrays.values() for variable in array]
        stored = [model.time, *model.signals, *plan.states, *derivatives, *self.inputs, *others]
        self.of = {v: slot for slot, v in enumerate(dict.fromkeys([*stored, *plan.shapes.constants.values()]))}
        self.count = len(self.of)
        given = {*plan.parameters.independent, *plan.parameters.dependent}
        self.is_fixed = np.array([v.role is Role.CONSTANT or v in given for v in self.of])
        self.places: dict[str, int] = {}
        self._tokens: dict[tuple[SourceFile, int], int] = {}

    def new(self) -> int:
        self.count += 1
        return self.count - 1

    def place(self, place: Place) -> int:
        key = place.source, place.token
        if key not in self._tokens:
            self._tokens[key] = self.places.setdefault(f"{place.file.name}:{place.line}", len(self.places))
        return self._tokens[key]
