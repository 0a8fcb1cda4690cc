"""How a sweep scales from one worker to two, and whether 5,000 cases leak. It exits with 1 if either falls short."""

import gc
import json
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import pyfmi_ctl as fc

LEAST_RATIO, ROUNDS, CASES, LEAK_CASES, MOST_GROWTH = 1.7, 2, 150, 5000, 2.0  # the growth in MiB


class ScriptsOwn(fc.PID):
    """It goes to the workers by value, which is more work than the library's own class."""


PID = ScriptsOwn("productConcentration", "steamFlow", setpoint=1.02, relative=True, gain=0.1, integral_time=600)


def clocks() -> Any:
    """The wall's, this process's CPU and that of its ended children."""
    times = os.times()
    return np.array([time.perf_counter(), times.user + times.system, times.children_user + times.children_system])


def scales() -> bool:
    """Whole calls, with the start of the workers."""
    plant, vary = fc.load("GrapeJuiceDistributed"), {"controller.gain": np.linspace(0.05, 0.2, CASES)}

    def seconds(workers: int) -> Any:
        began = clocks()
        table = fc.sweep(plant, PID, vary=vary, stop=9000, dt=10, workers=workers)
        assert set(table["status"]) == {"ok"}
        return clocks() - began

    one, two = np.min([(seconds(1), seconds(2)) for _ in range(ROUNDS)], axis=0)
    for name, (wall, caller, workers) in (("one worker", one), ("two workers", two)):
        print(
            f"{CASES} cases, {name}: {wall:.1f} s, with {caller:.2f} s of CPU here and {workers:.1f} s in the workers"
        )
    print(f"Two workers give {one[0] / two[0]:.2f} times one (at least {LEAST_RATIO}).")
    return bool(one[0] / two[0] >= LEAST_RATIO)


def usage() -> dict[str, float]:
    process = psutil.Process()
    return {
        "memory (MiB)": process.memory_info().rss / 2**20,
        "handles": process.num_handles() if os.name == "nt" else process.num_fds(),
        "threads": process.num_threads(),
        "children": len(process.children(recursive=True)),
        "temporary files": len(os.listdir(tempfile.gettempdir())),
    }


def has_grown(where: str, before: Any, after: Any) -> bool:
    print(f"{where}: " + ", ".join(f"{name} {before[name]:.4g} -> {after[name]:.4g}" for name in usage()))
    return any(after[name] - before[name] > (MOST_GROWTH if "memory" in name else 0) for name in usage())


def is_tight() -> bool:
    """The worker's own figures are metrics of its cases. A tenth of the cases fail, since that takes other paths."""
    plant = fc.load("GrapeJuiceLumped")
    gains, feeds = np.linspace(0.05, 0.2, LEAK_CASES // 10), [0.0, *np.linspace(2.8, 3.0, 9)]
    looks = gains[len(gains) // 10], gains[-1]
    metrics = {"usage": lambda run, controller: json.dumps(usage()) if controller.gain in looks else None}
    callers = []
    for _ in range(3):  # the first two let this process import what it needs, and its heap reach its size
        vary = {"controller.gain": gains, "feedFlow": feeds}
        table = fc.sweep(plant, PID, vary=vary, stop=100, dt=10, metrics=metrics, workers=1)
        assert (table["status"] == "ok").sum() == 0.9 * LEAK_CASES
        early, late = map(json.loads, table["usage"].dropna().iloc[[0, -1]])
        del table
        gc.collect()
        callers.append(usage())
    stores = list(Path(os.environ["PYFMI_CTL_CACHE"], "sweeps").iterdir())
    print(f"Stores left in the cache: {len(stores)}")
    worker = has_grown(f"The worker, from case {LEAK_CASES // 10} to case {LEAK_CASES}", early, late)
    return not (has_grown(f"The caller, over a sweep of {LEAK_CASES} cases", *callers[1:]) or worker or stores)


def main() -> None:
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as tempfile.tempdir:
        os.environ["PYFMI_CTL_CACHE"] = cache
        passed = [scales(), is_tight()]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
