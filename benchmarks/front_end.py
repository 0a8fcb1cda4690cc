"""How flattening grows with a model, and with the folder of MSL as an argument, how it compares with OpenModelica.

Each time is that of a new process, with its imports. There is no cache for flattening.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import psutil

FLATTEN = """import sys
from pyfmi_ctl.export.source import find_source
from pyfmi_ctl.modelica.flattening import flatten
from pyfmi_ctl.modelica.library import Library
source = find_source(sys.argv[1], None, sys.argv[2:])
flatten(Library(source.sources), source.model)"""
EXAMPLES = ("Modelica.Fluid.Examples.Tanks.ThreeTanks", "Modelica.Fluid.Examples.DrumBoiler.DrumBoiler")
CELL = """connector Pin Real v; flow Real i; end Pin;
  model Cell Pin a, b; Real x; equation der(x) = a.i + b.i; a.i = a.v - x; b.v = x; end Cell;"""
GROWING: dict[str, tuple[int, Callable[[int], str]]] = {
    "components": (
        2_000,
        lambda n: f"{CELL} Cell c[{n}]; equation for k in 2:{n} loop connect(c[k - 1].b, c[k].a); end for;",
    ),
    "equations": (100_000, lambda n: f"Real x[{n}]; equation for k in 1:{n} loop der(x[k]) = -k*x[k]; end for;"),
    "terms of a sum": (10_000, lambda n: f"Real y = {' + '.join(f'sin({k}*time)' for k in range(n))};"),
}


def measured(command: list[str], folder: str) -> tuple[float, float]:
    """The seconds, and the most megabytes."""
    began, most = time.perf_counter(), 0
    process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        most = max(most, process.memory_info().rss)
        time.sleep(0.01)
    assert process.returncode == 0, command
    return time.perf_counter() - began, most / 1e6


def against_openmodelica(library: Path, folder: str) -> None:
    omc = shutil.which("omc", path=os.path.join(home, "bin") if (home := os.environ.get("OPENMODELICAHOME")) else None)
    loading = float("nan")
    if omc:
        files = [*library.glob("Complex*.mo"), *sorted(library.glob("Modelica*/package.mo"), reverse=True)]
        Path(folder, "load.mos").write_text("".join(f'loadFile("{file.as_posix()}", uses=false);' for file in files))
        loading = min(measured([omc, "load.mos"], folder)[0] for _ in range(3))
        print(f"OpenModelica loads the library in {loading:.2f} s")
    for name in EXAMPLES:
        seconds = min(measured([sys.executable, "-c", FLATTEN, name, str(library)], folder)[0] for _ in range(3))
        print(f"{name:50} {seconds:6.2f} s {seconds / loading:6.2f} x")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for library in sys.argv[1:]:
            against_openmodelica(Path(library).resolve(), folder)
        for name, (size, text) in GROWING.items():
            found = []
            for count in (size, 10 * size):
                Path(folder, "M.mo").write_text(f"model M {text(count)} end M;")
                found.append(measured([sys.executable, "-c", FLATTEN, "M.mo"], folder))
                print(f"{count:9,} {name:16} {found[-1][0]:6.1f} s {found[-1][1]:6.0f} MB")
            print(f"{'':26} {found[1][0] / found[0][0]:6.1f} x {found[1][1] / found[0][1]:6.1f} x")


if __name__ == "__main__":
    main()
