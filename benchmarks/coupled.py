"""A ring of ten FMUs without a controller, under the Jacobi master: pyfmi-ctl beside libcosimpy and ecospy.

Only pyfmi-ctl records its rows, and only its time includes loading and initialisation. Each way has a process of its
own, since the peers' libraries do not share one.
"""

import ctypes
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import fmpy
import numpy as np

import pyfmi_ctl as fc

COUNT, STEPS, DT, ROUNDS = 10, 100_000, 2**-9, 3  # this step is a whole number of nanoseconds, as libcosim needs
NODE = """model Node input Real u(start=0); output Real y(start=1, fixed=true); Real v(start=0, fixed=true);
equation der(y) = v; der(v) = 0.01*(u - v) - y; end Node;"""
Outcome = tuple[float, float]


def ours(file: str) -> Outcome:
    began = time.perf_counter()
    system, plant = fc.System(), fc.load(file)
    for k in range(COUNT):
        system.add(f"n{k}", plant)
    for k in range(COUNT):
        system.connect(f"n{k}.y", f"n{(k + 1) % COUNT}.u")
    result = fc.simulate(system, stop=STEPS * DT, dt=DT, master="jacobi")
    return time.perf_counter() - began, float(result["n0.y"][-1])


def ours_after_imports(file: str) -> Outcome:
    """The package imports its modules when they are first used."""
    fc.simulate(fc.load(file), stop=DT, dt=DT)
    return ours(file)


def libcosim(file: str) -> Outcome:
    from libcosimpy.CosimExecution import CosimExecution
    from libcosimpy.CosimObserver import CosimObserver
    from libcosimpy.CosimSlave import CosimLocalSlave

    references = {one.name: one.valueReference for one in fmpy.read_model_description(file).modelVariables}
    execution = CosimExecution.from_step_size(step_size=DT * 1e9)
    slaves = [execution.add_local_slave(CosimLocalSlave(fmu_path=file, instance_name=f"n{k}")) for k in range(COUNT)]
    for k in range(COUNT):
        execution.connect_real_variables(slaves[k], references["y"], slaves[(k + 1) % COUNT], references["u"])
    execution.step(1)
    began = time.perf_counter()
    execution.step(STEPS - 2)
    seconds = time.perf_counter() - began
    execution.add_observer(observer := CosimObserver.create_last_value())
    execution.step(1)
    return seconds, observer.last_real_values(slaves[0], [references["y"]])[0]


def ecos(file: str) -> Outcome:
    ctypes.CDLL(str(Path(sys.prefix, "lib", "libtbb.so.12")), ctypes.RTLD_GLOBAL)
    from ecospy import EcosSimulation, EcosSimulationStructure

    with EcosSimulationStructure() as structure:
        for k in range(COUNT):
            structure.add_model(f"n{k}", file)
        for k in range(COUNT):
            structure.make_real_connection(f"n{k}::y", f"n{(k + 1) % COUNT}::u")
        with EcosSimulation(structure=structure, step_size=DT) as simulation:
            simulation.init()
            began = time.perf_counter()
            simulation.step(STEPS)
            return time.perf_counter() - began, simulation.get_real("n0::y")


WAYS: dict[str, Callable[[str], Outcome]] = {
    "pyfmi_ctl.simulate": ours_after_imports,
    "The same with imports": ours,
    "libcosimpy": libcosim,
    "ecospy": ecos,
}


def main() -> None:
    outcomes: dict[str, list[Outcome]] = {name: [] for name in WAYS}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "Node.mo").write_text(NODE)
        file, answer = fc.build(Path(folder, "Node.mo"), output=folder), Path(folder, "answer.json")
        for name in [*WAYS] * ROUNDS:
            subprocess.run([sys.executable, __file__, name, file, answer], check=True, stdout=subprocess.DEVNULL)
            outcomes[name].append(json.loads(answer.read_text()))
    seconds, value = min(outcomes["pyfmi_ctl.simulate"])
    for name, runs in outcomes.items():
        np.testing.assert_allclose(min(runs)[1], value, rtol=1e-9, err_msg=name)
        print(f"{name:22} {1e6 * min(runs)[0] / STEPS:6.2f} us a step {min(runs)[0] / seconds:6.1f} x")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        Path(sys.argv[3]).write_text(json.dumps(WAYS[sys.argv[1]](sys.argv[2])))
    else:
        main()
