"""How OpenModelica and pyfmi-ctl export a model and run it, and what each time includes."""

import json
import math
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from compared_models import Model

import pyfmi_ctl as fc
from pyfmi_ctl.core.arrays import Array
from pyfmi_ctl.result_files.mat_reading import read_mat

SOLVERS = {
    "ida": ["-s=ida", "-idaLS=klu"],
    "dassl": ["-s=dassl"],
    "cvode": ["-s=cvode"],
    "gbode tsit5": ["-s=gbode", "-gbm=tsit5"],
    "gbode dopri45": ["-s=gbode", "-gbm=dopri45"],
    "gbode": ["-s=gbode"],
}
_OWN_SOLVER = re.compile(r'__OpenModelica_simulationFlags\([^)]*\bs = "(\w+)"')
_SIGNALS = 16
# A process inherits the peak memory of its parent, so a small one stands in between. A timer survives exec.
_MEASURE = """import json, os, signal, sys, time
began = time.perf_counter()
if not (child := os.fork()):
    os.dup2(2, 1)
    signal.setitimer(signal.ITIMER_PROF, float(sys.argv[1]))
    os.execv(sys.argv[2], sys.argv[2:])
_, status, used = os.wait4(child, 0)
usage = time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss * 1024e-6
print(json.dumps([os.waitstatus_to_exitcode(status), usage]))"""


class ToolError(Exception):
    """A tool cannot export or run a model."""


class Usage(NamedTuple):
    """The CPU time is that of all processes, and the memory that of the largest."""

    seconds: float
    cpu: float
    megabytes: float


class Experiment(NamedTuple):
    """The model's own settings as OpenModelica reads them, and the signals that both tools record."""

    start: float
    stop: float
    intervals: int
    tolerance: float
    solver: str
    signals: list[str]

    @property
    def dt(self) -> float:
        return (self.stop - self.start) / self.intervals

    def beginning(self, share: float) -> "Experiment":
        intervals = max(round(share * self.intervals), 1)
        return self._replace(stop=self.start + intervals * self.dt, intervals=intervals)


def measured(
    command: Sequence[str | Path], folder: Path, environment: Mapping[str, str], limit: float = math.inf
) -> tuple[int, Usage, str]:
    """A command's exit code, usage and messages. It is ended after `limit` seconds of CPU time."""
    done = subprocess.run(
        [sys.executable, "-S", "-c", _MEASURE, str(limit if math.isfinite(limit) else 0), *command],
        cwd=folder,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        errors="replace",
        check=True,
    )
    code, usage = json.loads(done.stdout)
    return code, Usage(*usage), done.stderr


class OpenModelica:
    """The simulation executable, built with OpenModelica's default options."""

    def __init__(self, model: Model) -> None:
        self._model, self._built = model, model.folder / "openmodelica"

    def export(self) -> Usage:
        """`buildModel`, without the start of omc and its loading of the libraries. The memory includes them."""
        home = os.environ.get("OPENMODELICAHOME")
        if not (omc := shutil.which("omc", path=home and os.path.join(home, "bin"))):
            raise ToolError("omc is neither on the PATH nor in OPENMODELICAHOME.")
        name, files = self._model.name, (json.dumps(str(file), ensure_ascii=False) for file in self._model.files)
        script = f"""{"".join(f"loadFile({file}, uses=false);" for file in files)}
            text := list({name}); writeFile("class.txt", text);
            system("cat /proc/$PPID/stat > loaded.txt");
            buildModel({name}, fileNamePrefix="model");
            writeFile("built.txt", ""); getErrorString();"""
        with tempfile.TemporaryDirectory() as place:
            (folder := Path(place)).joinpath("build.mos").write_text(script)
            compiler = {"CC": os.environ.get("CC", "cc")}  # the one that we use
            _, usage, messages = measured([omc, "--loadMissingLibraries=false", "build.mos"], folder, compiler)
            if not (folder / "model").is_file():
                raise ToolError(f"OpenModelica cannot build it: {messages[-500:].strip()}")
            shutil.copytree(folder, self._built, ignore=shutil.ignore_patterns("*.[cho]"), dirs_exist_ok=True)
        ticks = (self._built / "loaded.txt").read_text().rpartition(")")[2].split()[11:13]
        loading = sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")
        loaded, built = ((self._built / file).stat().st_mtime for file in ("loaded.txt", "built.txt"))
        return Usage(built - loaded, usage.cpu - loading, usage.megabytes)

    def experiment(self, known: Mapping[str, object]) -> Experiment:
        """The signals are the outputs and states spread over the model, or without states other variables."""
        root = ElementTree.parse(self._built / "model_init.xml").getroot()
        settings = next(root.iter("DefaultExperiment")).attrib
        variables = [
            one.attrib
            for one in root.iter("ScalarVariable")
            if one.attrib["name"] in known and "true" not in map(one.get, ("isProtected", "hideResult", "isDiscrete"))
        ]
        states, others = ([one["name"] for one in variables if one["classType"] == kind] for kind in ("rSta", "rAlg"))
        if not (names := states or others):
            raise ToolError("The tools have no continuous variable in common.")
        spread = [names[round(at)] for at in np.linspace(0, len(names) - 1, _SIGNALS)]
        outputs = [one["name"] for one in variables if one["causality"] == "output"][:_SIGNALS]
        start, stop, dt, tolerance = (float(settings[x]) for x in ("startTime", "stopTime", "stepSize", "tolerance"))
        named = _OWN_SOLVER.search((self._built / "class.txt").read_text())
        solver = named[1] if named and named[1] in SOLVERS else "dassl"
        return Experiment(
            start, stop, round((stop - start) / dt), tolerance, solver, [*dict.fromkeys(outputs + spread)]
        )

    def run(self, experiment: Experiment, solver: str, tolerance: float, limit: float) -> tuple[float, Array | None]:
        """The CPU time of the executable, which also starts up, reads its XML file and writes a MAT file.

        Its rows are None if it fails, and NaN where it has left one out.
        """
        with tempfile.TemporaryDirectory() as folder:
            flags = [*SOLVERS[solver], f"-tolerance={tolerance}"]
            code, usage, _ = self._execute(experiment, flags, file := Path(folder, "result.mat"), limit)
            if code:
                return math.inf if code == -signal.SIGPROF else usage.cpu, None
            stored = read_mat(file.read_bytes(), file.name)
        places = (stored.time - experiment.start) / experiment.dt
        is_row = np.abs(places - places.round()) < 1e-6
        values = np.transpose([stored.values(name) for name in experiment.signals])
        rows = np.full((experiment.intervals + 1, len(experiment.signals)), np.nan)
        rows[places[is_row].round().astype(int)] = values[is_row]
        return usage.cpu, rows

    def own_timer(self, experiment: Experiment, solver: str, tolerance: float) -> tuple[float, float]:
        """The total in its statistics as a share of the executable's time on the clock, and the latter's CPU time."""
        with tempfile.TemporaryDirectory() as folder:
            flags = [*SOLVERS[solver], f"-tolerance={tolerance}", "-lv=LOG_STATS"]
            _, usage, messages = self._execute(experiment, flags, Path(folder, "result.mat"))
        if not (total := re.search(r"(\S+)s \[100.0%\] total", messages)):
            raise ToolError(f"OpenModelica has given no statistics: {messages[-500:].strip()}")
        return float(total[1]) / usage.seconds, usage.cpu

    def _execute(
        self, wanted: Experiment, flags: list[str], file: Path, limit: float = math.inf
    ) -> tuple[int, Usage, str]:
        names = "|".join(re.sub(r"[\[\].()]", r"\\\g<0>", name) for name in wanted.signals)
        settings = [f"-stopTime={wanted.stop}", f"-stepSize={wanted.dt}", f"-variableFilter={names}", f"-r={file}"]
        # Idle threads of its linear algebra would count as CPU time.
        threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        return measured([self._built / "model", *settings, "-noEventEmit", *flags], self._built, threads, limit)


class Ours:
    """`scratch` is a folder that lasts as long as this process."""

    def __init__(self, model: Model, scratch: Path) -> None:
        self._model, self._scratch, self._fmu = model, scratch, scratch / f"{model.folder.name}.fmu"

    def export(self) -> Usage:
        """A new process of `pyfmi-ctl build`, from Python's start, with a cache that holds only the runtime."""
        if not (runtime := self._scratch / "runtime").is_dir():
            (first := self._scratch / "First.mo").write_text("model First Real x = time; end First;")
            self._build([str(first)], runtime)
        with tempfile.TemporaryDirectory() as folder:
            libraries = [f"-L{library}" for library in self._model.libraries]
            cache = shutil.copytree(runtime, Path(folder, "cache"))
            return self._build([self._model.source, *libraries, "-o", str(self._fmu)], cache)

    def _build(self, arguments: list[str], cache: Path) -> Usage:
        command = [sys.executable, "-m", "pyfmi_ctl", "build", *arguments]
        code, usage, messages = measured(command, self._scratch, {"PYFMI_CTL_CACHE": str(cache)})
        if code:
            raise ToolError(f"pyfmi-ctl cannot export it: {messages[-500:].strip()}")
        return usage

    @cached_property
    def plant(self) -> fc.Plant:
        with warnings.catch_warnings(action="ignore", category=fc.ModelWarning):
            if self._fmu.is_file():
                return fc.load(self._fmu)
            return fc.load(self._model.source, libraries=self._model.libraries)

    def run(self, experiment: Experiment, solver: str, tolerance: float, limit: float) -> tuple[float, Array | None]:
        """The CPU time of `fc.simulate` on the loaded plant, which makes an instance and returns the rows."""
        plant, (start, stop, *_, signals) = self.plant, experiment
        began = time.process_time()
        try:
            with warnings.catch_warnings(action="ignore", category=fc.ModelWarning):
                result = fc.simulate(
                    plant, start=start, stop=stop, dt=experiment.dt, record=signals, tolerance=tolerance
                )
        except fc.SimulationError as error:
            print(error, file=sys.stderr)
            return time.process_time() - began, None
        seconds, is_whole = time.process_time() - began, len(result.time) == experiment.intervals + 1
        return seconds, np.transpose([result[name] for name in signals]) if is_whole else None
