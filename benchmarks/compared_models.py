"""The models on which we are compared with OpenModelica, and the folder in which each one's figures are kept."""

import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyfmi_ctl as fc
from pyfmi_ctl._support import bundled
from pyfmi_ctl.export.source import find_source, library_plants
from pyfmi_ctl.fmu.plant import fmu_of

PLANTS = (
    "ExothermicReactor",
    "DoubleEffectPilot",
    "NewellLee",
    "GrapeJuiceLumped",
    "ThreeEffectTrain",
    "GrapeJuiceDistributed",
)
_THERMAL = "ScalableTestSuite.Thermal"
LIBRARY_MODELS = (
    "Modelica.Fluid.Examples.Tanks.ThreeTanks",
    "Modelica.Fluid.Examples.DrumBoiler.DrumBoiler",
    f"{_THERMAL}.HeatExchanger.ScaledExperiments.CounterCurrentHeatExchangerEquations_N_160",
    f"{_THERMAL}.HeatExchanger.ScaledExperiments.CounterCurrentHeatExchangerEquations_N_1280",
    f"{_THERMAL}.Advection.ScaledExperiments.AdvectionReaction_N_400",
    f"{_THERMAL}.HeatConduction.ScaledExperiments.OneDHeatTransferTT_Modelica_N_640",
    f"{_THERMAL}.DistrictHeating.ScaledExperiments.HeatingSystem_N_40",
)
_JUMPS, _JUMP_SIZE = 10, 0.02


@dataclass(frozen=True)
class Model:
    """`source` is what `fc.load` takes, and `files` what omc loads."""

    label: str
    name: str
    source: str
    libraries: Sequence[Path]
    files: Sequence[Path]
    folder: Path

    def recall(self, key: str) -> Any:
        file = self.folder / f"{key}.json"
        return json.loads(file.read_text()) if file.is_file() else None

    def kept(self, key: str, measure: Callable[[], Any], again: bool = False) -> Any:
        """What was kept under this key, or else a new measurement, which is then kept."""
        if again or self.recall(key) is None:
            (draft := self.folder / f"{os.getpid()}.draft").write_text(json.dumps(measure()))
            draft.replace(self.folder / f"{key}.json")
        return self.recall(key)


def packages_in(libraries: Iterable[Path]) -> dict[str, Path]:
    """The main file of each top-level class, by its name."""
    found = {}
    for folder in libraries:
        own = folder / "package.mo"
        for file in [own] if own.is_file() else [*folder.glob("*.mo"), *folder.glob("*/package.mo")]:
            found[(file.parent.name if file.name == "package.mo" else file.stem).split(" ")[0]] = file
    return found


def default_names(libraries: Sequence[Path]) -> list[str]:
    return [*PLANTS, *(name for name in LIBRARY_MODELS if name.partition(".")[0] in packages_in(libraries))]


def find_model(given: str, libraries: Sequence[Path], keep: Path) -> Model:
    """A plant of ours such as `GrapeJuiceDistributed(cells=40)`, a class of a library, or a Modelica file."""
    given = next((name for name in LIBRARY_MODELS if name.endswith(f".{given}")), given)
    plant, _, modifiers = given.removesuffix(")").partition("(")
    is_plant = plant in library_plants()
    source = find_source(plant if is_plant else given, None, libraries)
    folder = keep / re.sub(r"[^\w.]+", "_", given if is_plant else source.model.name)
    folder.mkdir(parents=True, exist_ok=True)
    if is_plant:
        if not (file := folder / "StepTest.mo").is_file():
            file.write_text(_step_test(fc.load(plant), source.model.name, modifiers))
        files = [bundled.MODELICA / "ProcessPlants" / "package.mo", file]
        return Model(given, file.stem, str(file), [bundled.MODELICA], files, folder)
    packages, is_file = packages_in(libraries), os.path.exists(given)
    files = [*packages.values(), *[source.file] * (source.model.parts[0] not in packages)]
    label = source.model.parts[-1]
    return Model(label, source.model.name, os.path.abspath(given) if is_file else given, libraries, files, folder)


def _step_test(plant: fc.Plant, name: str, modifiers: str) -> str:
    """A model in which the plant's steam or heating jumps up and down, each time between two rows."""
    experiment = fmu_of(plant).default_experiment
    stop, dt = experiment.stop_time or 1.0, experiment.step_size or 0.002
    moved = next((one for one in ("steamFlow", "heating") if one in plant.inputs), next(iter(plant.inputs)))
    bindings = [f"{one.name}={one.start!r}{'*factor' * (one.name == moved)}" for one in plant.inputs.values()]
    outputs = "".join(f"  output Real {one} = plant.{one};\n" for one in plant.outputs)
    return f"""model StepTest
  {name} plant({", ".join(filter(None, [modifiers, *bindings]))});
  discrete Real factor(start=1, fixed=true);
{outputs}equation
  when sample({1.5 * dt!r}, {stop / _JUMPS!r}) then
    factor = if pre(factor) > 1 then 1 else {1 + _JUMP_SIZE!r};
  end when;
  annotation (experiment(StopTime={stop!r}, Interval={dt!r}, Tolerance={experiment.tolerance or 1e-6!r}));
end StepTest;
"""
