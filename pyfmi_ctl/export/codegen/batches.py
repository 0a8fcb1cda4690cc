"""Batches as tables, and for their kernels the choice between C, vectorised C and the interpreter."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyfmi_ctl.export.codegen import costs
from pyfmi_ctl.export.codegen.arrays import Arrays, Source
from pyfmi_ctl.export.codegen.bytecode import bytecode
from pyfmi_ctl.export.codegen.formulas import Formula, Formulas
from pyfmi_ctl.export.codegen.hoisting import Part, hoisted, with_reciprocal
from pyfmi_ctl.export.codegen.kernels import Code, Layout, c_number, can_be_vectorised, scalar_source, vector_source
from pyfmi_ctl.export.codegen.slots import Slots
from pyfmi_ctl.export.functions import Usage
from pyfmi_ctl.export.structure.schedule import Batch, Kernel
from pyfmi_ctl.modelica.evaluation.routines import Compiled, Routine
from pyfmi_ctl.modelica.flat import Role

_LEAST_RUN = 4  # of calls for a vector kernel, as in lanes.h
_LEAST_VECTORISED = 16  # calls in a batch, for each evaluation of the derivatives

Calls = NDArray[np.int64]  # a row for each call: the slots of its arguments, and then its place


class Item(NamedTuple):
    """A `Batch` of model.h."""

    text: str
    calls: int


class Batches:
    """Give it the batches that run most often first, since the others use their kernels where they can."""

    def __init__(self, slots: Slots, arrays: Arrays) -> None:
        self._slots, self._arrays = slots, arrays
        self._formula_of = Formulas()
        self._variants: dict[tuple[Kernel, frozenset[int], bool], tuple[Code, list[Part]]] = {}
        self._kernels: dict[tuple[Code, tuple[int, ...]], int] = {}
        self._vectorised: dict[tuple[Code, tuple[tuple[int, Layout], ...]], str] = {}
        self._runs: dict[Code, float] = defaultdict(float)
        self._rows: Counter[Code] = Counter()
        self._invariants: dict[Formula, dict[tuple[int, ...], int]] = defaultdict(dict)
        self.run_cost = 0.0  # of all that is done for each evaluation of the derivatives
        self.routines: dict[Routine, Usage] = {}

    def table(self, items: Sequence[Item]) -> str:
        """A `Batches` of model.h."""
        listed = self._arrays("Batch", (item.text for item in items), 1)
        return f"{{{len(items)}, {sum(item.calls for item in items)}, {listed}}}"

    def items(self, batches: Iterable[Batch], frequency: float | None) -> list[Item]:
        """They run `frequency` times for each evaluation of the derivatives, or with None before the invariants."""
        items, runs_each_time = list[Item](), frequency or 0
        for kernel, rows in batches:
            calls = self._calls(Batch(kernel, rows))
            assigns = kernel.kind == "solve"
            is_rate = assigns and all(row.arguments[kernel.selected[0]].role is Role.DERIVATIVE for row in rows)
            code, calls = self._variant(kernel, calls, is_rate, frequency)
            is_long = runs_each_time * len(rows) >= _LEAST_VECTORISED and can_be_vectorised(code.formula)
            runs: Iterable[tuple[Calls, dict[int, Layout]]] = [(calls, {})]
            if is_long and _are_independent(code, calls):
                runs = _regular_runs(code, calls[np.argsort(calls[:, code.target])] if assigns else calls)
            items += (self._item(code, kernel.selected, run, layouts, runs_each_time) for run, layouts in runs)
        return items

    @cached_property
    def invariants(self) -> list[Item]:
        """The batches that compute what has been taken out of all the others."""
        items = []
        for formula, slots in self._invariants.items():
            calls = np.array([(*arguments, slot, 0) for arguments, slot in slots.items()])
            arity = calls.shape[1] - 1
            items.append(self._item(Code(formula, arity, arity - 1), (), calls, {}, 0))
        return items

    def kernels(self, equations: int) -> tuple[list[str], list[Source]]:
        """What the tables need to be declared before them, and the C functions."""
        arrays, sources, declarations, ways = Arrays("code"), list[Source](), list[str](), dict[Code, str]()
        for code, rows in self._rows.items():
            number_of = partial(self._number_of, rows)
            is_hot = costs.is_worth_compiling(code.formula, self._runs[code], self.run_cost, equations)
            if not is_hot and (found := bytecode(code, number_of)):
                ways[code] = f"NULL, {arrays('int', found.words)}, {arrays('double', map(c_number, found.numbers))}"
                continue
            name = f"kernel{len(sources)}"
            sources.append(Source(scalar_source(name, code, number_of), costs.compiling_cost(code.formula)))
            declarations.append(f"KERNEL({name});")
            ways[code] = f"{name}, NULL, NULL"
        for (code, layouts), name in self._vectorised.items():
            sources.append(Source(vector_source(name, code, dict(layouts)), 2 * costs.compiling_cost(code.formula)))
            declarations.append(f"#if LANES\nVECTOR_KERNEL({name});\n#else\n#define {name} NULL\n#endif")
        kernels = []
        for (code, selected), number in self._kernels.items():
            fields = f"{code.arity}, {len(selected)}, {arrays('int', selected)}, {ways[code]}"
            kernels.append(f"static const Kernel info{number} = {{{fields}}};")
        return [*declarations, *arrays.definitions, *kernels], sources + arrays.large

    def _calls(self, batch: Batch) -> Calls:
        rows, arity = batch.rows, batch.kernel.shape.arity
        calls = np.empty((len(rows), arity + 1), np.int64)
        slots = map(self._slots.of.__getitem__, chain.from_iterable([row.arguments for row in rows]))
        calls[:, :arity] = np.fromiter(slots, np.int64, len(rows) * arity).reshape(len(rows), arity)
        calls[:, arity] = [self._slots.place(row.equation.place) for row in rows]
        return calls

    def _variant(self, kernel: Kernel, calls: Calls, is_rate: bool, frequency: float | None) -> tuple[Code, Calls]:
        """The code for these calls, and the calls with the slots of its invariants."""
        arity = kernel.shape.arity
        fixed = frozenset(np.flatnonzero(self._slots.is_fixed[calls[:, :arity]].all(axis=0)).tolist())
        if frequency is None or (frequency <= costs.SELDOM and (kernel, fixed, is_rate) not in self._variants):
            fixed, is_rate = frozenset(), False
        if (kernel, fixed, is_rate) not in self._variants:
            formula = with_reciprocal(self._formula_of(kernel), fixed) if is_rate else self._formula_of(kernel)
            formula, parts = hoisted(formula, arity, fixed) if fixed else (formula, [])
            target = kernel.selected[0] if kernel.kind == "solve" else None
            self._variants[kernel, fixed, is_rate] = Code(formula, arity + len(parts), target), parts
        code, parts = self._variants[kernel, fixed, is_rate]
        if not parts:
            return code, calls
        return code, np.column_stack([calls[:, :arity], *(self._slots_of(x, calls) for x in parts), calls[:, arity]])

    def _slots_of(self, part: Part, calls: Calls) -> list[int]:
        known = self._invariants[part.formula]
        keys = list(map(tuple, calls[:, list(part.arguments)].tolist()))
        known.update({key: self._slots.new() for key in dict.fromkeys(keys) if key not in known})
        return [known[key] for key in keys]

    def _item(
        self, code: Code, selected: tuple[int, ...], calls: Calls, layouts: dict[int, Layout], frequency: float
    ) -> Item:
        number, count = self._kernels.setdefault((code, selected), len(self._kernels)), len(calls)
        self._runs[code] += frequency * count  # also if vectorised: not every processor can run that
        self._rows[code] += count
        if frequency:
            each = costs.formula_cost(code.formula) / (costs.VECTOR_GAIN if layouts else 1)
            self.run_cost += frequency * (costs.BATCH_COST + count * each)
        name = f"vector_kernel{len(self._vectorised)}"
        vectorised = self._vectorised.setdefault((code, tuple(layouts.items())), name) if layouts else "NULL"
        return Item(f"{{&info{number}, {count}, {self._arrays('int', calls.ravel().tolist())}, {vectorised}}}", count)

    def _number_of(self, rows: int, call: Compiled) -> int:
        usage = self.routines.setdefault(call.routine, Usage(len(self.routines)))
        usage.rows += rows
        usage.order = max(usage.order, len(call.by))
        usage.by.update(call.by)
        return usage.number


def _are_independent(code: Code, calls: Calls) -> bool:
    return code.target is None or not np.isin(calls[:, code.formula.arguments], calls[:, code.target]).any()


def _regular_runs(code: Code, calls: Calls) -> Iterator[tuple[Calls, dict[int, Layout]]]:
    """Cut where an array ends and the next begins. A run that is too short for a vector kernel has no layouts."""
    columns = [*code.formula.arguments, *[code.target] * (code.target is not None)]
    strides = np.diff(calls[:, columns], axis=0)
    layouts, ends = dict.fromkeys(columns, Layout.SCATTERED), np.zeros(len(strides), bool)
    for layout in (Layout.CONSECUTIVE, Layout.SAME):
        for column, breaks in zip(columns, (strides != layout.value).T, strict=True):
            if (ends | breaks).sum() <= len(calls) // _LEAST_VECTORISED and not breaks.all():
                layouts[column] = layout
                ends |= breaks
    for first, end in pairwise([0, *(np.flatnonzero(ends) + 1).tolist(), len(calls)]):
        yield calls[first:end], layouts if end - first >= _LEAST_RUN else {}
