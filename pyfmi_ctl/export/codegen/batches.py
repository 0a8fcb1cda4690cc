"""Batches as tables, and for their kernels the choice between C, vectorised C and the interpreter."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from pyfmi_ctl.export.codegen import costs
from pyfmi_ctl.export.codegen.arrays import Arrays, Source
from pyfmi_ctl.export.codegen.bytecode import bytecode
from pyfmi_ctl.export.codegen.formulas import Formulas
from pyfmi_ctl.export.codegen.hoisting import with_reciprocal
from pyfmi_ctl.export.codegen.invariants import Calls, Invariants, Splits
from pyfmi_ctl.export.codegen.kernels import Code, Layout, c_number, can_be_vectorised, scalar_source, vector_source
from pyfmi_ctl.export.codegen.slots import Slots
from pyfmi_ctl.export.functions import Usage
from pyfmi_ctl.export.structure.schedule import Batch, Loop
from pyfmi_ctl.modelica.evaluation.routines import Compiled, Routine
from pyfmi_ctl.modelica.flat import Role

_LEAST_RUN = 4  # of calls for a vector kernel, as in lanes.h
_LEAST_VECTORISED = 16  # calls in a batch, for each evaluation of the derivatives


class Item(NamedTuple):
    """A `Batch` of model.h."""

    text: str
    calls: int


class Batches:
    """Give it the batches that run most often first, since the others use their kernels where they can."""

    def __init__(self, slots: Slots, arrays: Arrays) -> None:
        self._slots, self._arrays = slots, arrays
        self._formula_of = Formulas()
        self._splits: Splits = {}
        self._kernels: dict[tuple[Code, tuple[int, ...]], int] = {}
        self._vectorised: dict[tuple[Code, tuple[tuple[int, Layout], ...]], str] = {}
        self._runs: dict[Code, float] = defaultdict(float)
        self._rows: Counter[Code] = Counter()
        self.of_parameters = Invariants(slots, slots.is_fixed.__getitem__, False, self._splits)
        self.run_cost = 0.0  # of all that is done for each evaluation of the derivatives
        self.routines: dict[Routine, Usage] = {}

    def table(self, items: Sequence[Item]) -> str:
        """A `Batches` of model.h."""
        listed = self._arrays("Batch", (item.text for item in items), 1)
        return f"{{{len(items)}, {sum(item.calls for item in items)}, {listed}}}"

    def of_loop(self, loop: Loop) -> Invariants:
        """Solving a loop changes its unknowns, and what its relations hold."""
        moving = [self._slots.of[v] for v in (*(v for _, v in loop.system.pairs), *loop.held, *self._slots.signals)]
        return Invariants(self._slots, partial(np.isin, test_elements=moving, invert=True), True, self._splits)

    def items(self, batches: Iterable[Batch], frequency: float, invariants: Sequence[Invariants]) -> list[Item]:
        """They run `frequency` times for each evaluation of the derivatives, when these invariants are known."""
        items = list[Item]()
        for kernel, rows in batches:
            calls, formula = self._calls(Batch(kernel, rows)), self._formula_of(kernel)
            target = kernel.selected[0] if kernel.kind == "solve" else None
            if invariants and target is not None and all(row.arguments[target].role is Role.DERIVATIVE for row in rows):
                formula = with_reciprocal(formula, self.of_parameters.fixed_arguments(calls))
            code = Code(formula, kernel.shape.arity, target)
            for some in invariants:
                code, calls = some.taken_from(code, calls, is_rare=frequency <= costs.SELDOM)
            items += self._items(code, kernel.selected, calls, frequency)
        return items

    def items_for(self, invariants: Invariants, frequency: float) -> list[Item]:
        """Those that compute invariants, once all that use them have been given."""
        return [item for code, calls in invariants.batches() for item in self._items(code, (), calls, frequency)]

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

    def _items(self, code: Code, selected: tuple[int, ...], calls: Calls, frequency: float) -> list[Item]:
        is_long = frequency * len(calls) >= _LEAST_VECTORISED
        if not (is_long and can_be_vectorised(code.formula) and _are_independent(code, calls)):
            return [self._item(code, selected, calls, {}, frequency)]
        runs = _regular_runs(code, calls if code.target is None else calls[np.argsort(calls[:, code.target])])
        return [self._item(code, selected, run, layouts, frequency) for run, layouts in runs]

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
    columns = code.formula.arguments + ([] if code.target is None else [code.target])
    strides = np.diff(calls[:, columns], axis=0)
    layouts, ends = dict.fromkeys(columns, Layout.SCATTERED), np.zeros(len(strides), bool)
    for layout in (Layout.CONSECUTIVE, Layout.SAME):
        for column, breaks in zip(columns, (strides != layout.value).T, strict=True):
            if (ends | breaks).sum() <= len(calls) // _LEAST_VECTORISED and not breaks.all():
                layouts[column] = layout
                ends |= breaks
    for first, end in pairwise([0, *(np.flatnonzero(ends) + 1).tolist(), len(calls)]):
        yield calls[first:end], layouts if end - first >= _LEAST_RUN else {}
