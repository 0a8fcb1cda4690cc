"""Which inputs and states a variable depends on directly, by the FMU's ModelStructure."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from pyfmi_ctl.core.arrays import Flags
from pyfmi_ctl.fmu.archive import Archive
from pyfmi_ctl.fmu.plant import Plant, fmu_of
from pyfmi_ctl.fmu.scalars import Address


def direct_inputs(plant: Plant, names: Iterable[str], inputs: Sequence[str], initial: bool) -> dict[str, list[str]]:
    """For each of `names`, those of `inputs` that it depends on directly. Where the FMU does not say, it is all.

    `initial` asks for the dependencies during initialisation. FMI 1 states none, and so gets all its inputs before the
    first reading initialises it.
    """
    fmu = fmu_of(plant)
    addresses = fmu.addresses

    def needed(name: str) -> set[int] | None:
        entry = fmu.entry(name)
        entry = entry.alias or entry
        if entry.causality in ("input", "parameter"):
            return {entry.valueReference}
        is_held = is_smooth_state(plant, name) or entry.variability in ("constant", "fixed", "tunable")
        if not initial:
            return set() if is_held else _declared_by(fmu.archive, False).get(entry.name)
        return set() if entry.initial == "exact" else _declared_by(fmu.archive, True).get(entry.name)

    found = {name: needed(name) if inputs else set() for name in names}
    # FMI 2 does not list what depends on a parameter.
    moved = {one for one in inputs if addresses[one].name in fmu.setup.moved and not initial}
    return {
        name: [
            one
            for one in inputs
            if references is None
            or addresses[one].reference in references
            or (one in moved and name not in plant.states)
        ]
        for name, references in found.items()
    }


def declared_pattern(archive: Archive, of: Sequence[Address], by: Sequence[Address]) -> tuple[Any, Flags]:
    """Return the sparse pattern of d(of)/d(by) as the FMU declares it, and the rows of which it says nothing.

    An array is declared as a whole, which says nothing of its elements.
    """
    from scipy import sparse

    declared = _declared_by(archive, False)
    columns = {one.known_reference: k for k, one in enumerate(by)}
    arrays = {one.reference for one in by if one.size > 1}
    rows, undeclared = [], np.zeros(len(of), bool)
    for k, address in enumerate(of):
        known = {address.reference} if address.reference in columns else declared.get(address.entry)
        if known is None or not arrays.isdisjoint(known):
            known, undeclared[k] = set(), True
        rows.append([columns[reference] for reference in known if reference in columns])
    entries = np.array([column for row in rows for column in row], int)
    ends = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((np.ones(len(entries)), entries, ends), (len(of), len(by))), undeclared


def is_smooth_state(plant: Plant, name: str) -> bool:
    """Whether it is a state that no event sets anew."""
    return name in plant.states and not fmu_of(plant).entry(name).reinit


@lru_cache(maxsize=16)
def _declared_by(archive: Archive, initial: bool) -> dict[str, set[int]]:
    description = archive.description
    unknowns = description.initialUnknowns if initial else [*description.outputs, *description.derivatives]
    listed = (unknown for unknown in unknowns if unknown.dependencies is not None)
    return {unknown.variable.name: {one.valueReference for one in unknown.dependencies} for unknown in listed}
