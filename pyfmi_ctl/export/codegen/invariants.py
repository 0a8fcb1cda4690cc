"""Invariants: parts of equations that are computed ahead, into slots of their own, since they seldom change.

What only parameters decide is computed when those change. What a loop's unknowns do not affect is computed before it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyfmi_ctl.export.codegen.formulas import Formula
from pyfmi_ctl.export.codegen.hoisting import Part, hoisted
from pyfmi_ctl.export.codegen.kernels import Code
from pyfmi_ctl.export.codegen.slots import Slots

Calls = NDArray[np.int64]  # a row for each call: the slots of its arguments, and then its place
Splits = dict[tuple[Code, frozenset[int], bool], tuple[Code, list[Part]]]


class Invariants:
    """Those that are computed together. `is_fixed` tells of slots whether they stay as they are from then on.

    `only_costly` is as for `hoisted`. `splits` are shared with the model's other invariants.
    """

    def __init__(self, slots: Slots, is_fixed: Callable[[Calls], Any], only_costly: bool, splits: Splits) -> None:
        self._slots, self._is_fixed, self._only_costly, self._splits = slots, is_fixed, only_costly, splits
        self._known: dict[Formula, dict[tuple[int, ...], int]] = defaultdict(dict)

    def fixed_arguments(self, calls: Calls) -> frozenset[int]:
        return frozenset(np.flatnonzero(self._is_fixed(calls[:, :-1]).all(axis=0)).tolist())

    def taken_from(self, code: Code, calls: Calls, is_rare: bool) -> tuple[Code, Calls]:
        """The rest of the code, and the calls with the invariants' slots. A rare one only does as others have done."""
        key = code, self.fixed_arguments(calls), self._only_costly
        if key not in self._splits:
            if is_rare or not key[1]:
                return code, calls
            rest, parts = hoisted(code.formula, code.arity, key[1], self._only_costly)
            self._splits[key] = Code(rest, code.arity + len(parts), code.target), parts
        code, parts = self._splits[key]
        added = [self._slots_of(part, calls) for part in parts]
        return code, np.column_stack([calls[:, :-1], *added, calls[:, -1]]) if added else calls

    def batches(self) -> Iterator[tuple[Code, Calls]]:
        """What computes them."""
        for formula, slots in self._known.items():
            calls = np.array([(*arguments, slot, 0) for arguments, slot in slots.items()])
            yield Code(formula, calls.shape[1] - 1, calls.shape[1] - 2), calls

    def _slots_of(self, part: Part, calls: Calls) -> list[int]:
        known = self._known[part.formula]
        keys = list(map(tuple, calls[:, list(part.arguments)].tolist()))
        known.update({key: self._slots.new() for key in dict.fromkeys(keys) if key not in known})
        return [known[key] for key in keys]
