"""The FMU as other tools meet it."""

import ctypes
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu
from pytest import approx

import pyfmi_ctl as fc

PLANTS = ["DoubleEffectReduced", "DoubleEffectPilot", "GrapeJuiceLumped", "GrapeJuiceDistributed"]

COSIM = """
import sys
from libcosimpy.CosimExecution import CosimExecution
from libcosimpy.CosimObserver import CosimObserver
from libcosimpy.CosimManipulator import CosimManipulator
from libcosimpy.CosimEnums import CosimVariableType
from libcosimpy.CosimSlave import CosimLocalSlave
file, steam, value, product = sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), int(sys.argv[4])
execution = CosimExecution.from_step_size(step_size=10e9)
slave = execution.add_local_slave(CosimLocalSlave(fmu_path=file, instance_name="plant"))
observer, manipulator = CosimObserver.create_last_value(), CosimManipulator.create_override()
execution.add_observer(observer)
execution.add_manipulator(manipulator)
assert execution.step(1)
manipulator.slave_real_values(slave, [steam], [value])
assert execution.step(59)
print("product", observer.last_real_values(slave, [product])[0])
"""


@pytest.fixture(scope="module", params=PLANTS)
def stepped(request, tmp_path_factory):
    """A library FMU, a steam flow, and the product after 590 s of it in our own loop."""
    file = fc.build(request.param, output=tmp_path_factory.mktemp("fmu"))
    plant = fc.load(file)
    nominal = plant.inputs["steamFlow"].start
    step = fc.Step(at=10, before=nominal, after=1.05 * nominal)
    product = fc.simulate(plant, stop=600, dt=10, inputs={"steamFlow": step})["productConcentration"]
    assert product[-1] > 1.001 * product[0]
    return file, step, product[-1]


def test_it_is_valid_and_needs_only_the_c_library(stepped, tmp_path):
    assert validate_fmu(stepped[0]) == []
    (library,) = Path(fmpy.extract(stepped[0], tmp_path)).glob("binaries/*/*")
    assert b"Py_" not in library.read_bytes()
    assert set(re.findall(rb"lib\w+(?=\.so)", library.read_bytes())) <= {b"libc", b"libm"}
    assert not hasattr(ctypes.CDLL(str(library)), "model")


@pytest.mark.parametrize("interface", ["CoSimulation", "ModelExchange"])
def test_it_runs_in_plain_fmpy(stepped, interface):
    file, step, expected = stepped
    rows = [(0, step.before), (10, step.before), (10, step.after), (600, step.after)]
    table = np.array(rows, dtype=[("time", float), ("steamFlow", float)])
    result = fmpy.simulate_fmu(
        file, fmi_type=interface, stop_time=600, output_interval=10, input=table, relative_tolerance=1e-8
    )
    assert result["productConcentration"][-1] == approx(expected, rel=2e-6)


def test_it_runs_in_libcosimpy(stepped):
    pytest.importorskip("libcosimpy", reason="libcosimpy has no build for this platform")
    file, step, expected = stepped
    references = {v.name: v.valueReference for v in fmpy.read_model_description(file).modelVariables}
    arguments = [file, references["steamFlow"], step.after, references["productConcentration"]]
    done = subprocess.run([sys.executable, "-c", COSIM, *map(str, arguments)], capture_output=True, text=True)
    assert float(re.search(r"^product (\S+)", done.stdout, re.MULTILINE)[1]) == approx(expected, rel=1e-9)


def test_its_sources_compile_without_warnings_and_give_the_same_numbers(tmp_path):
    file = fc.build("DoubleEffectPilot", output=tmp_path)
    folder = Path(fmpy.extract(file, tmp_path / "unpacked"))
    (listed,) = fmpy.read_model_description(file).buildConfigurations[0].sourceFileSets[0].sourceFiles
    (library,) = folder.glob("binaries/*/*")
    flags = ["-std=c99", "-pedantic", "-Wall", "-Werror", "-shared", "-fPIC", "-DFMI2_OVERRIDE_FUNCTION_PREFIX"]
    headers = Path(fmpy.__file__).parent / "c-code"
    library.unlink()
    subprocess.run(["cc", *flags, f"-I{headers}", folder / "sources" / listed, "-o", library, "-lm"], check=True)
    rebuilt = Path(shutil.make_archive(tmp_path / "rebuilt", "zip", folder)).rename(tmp_path / "rebuilt.fmu")
    products = [fmpy.simulate_fmu(fmu, stop_time=100)["productConcentration"] for fmu in (file, rebuilt)]
    assert products[1] == approx(products[0], rel=1e-12)


def test_events_in_model_exchange(source_file, tmp_path):
    file = source_file("""model M output Real x(start=0, fixed=true), y(start=0, fixed=true);
    equation der(x) = if x < 0.33 then 1 else 0.25; der(y) = if time > 0.6 then 1 else 0; end M;""")
    result = fmpy.simulate_fmu(fc.build(file, output=tmp_path), fmi_type="ModelExchange", output_interval=0.5)
    assert (result["x"][-1], result["y"][-1]) == approx((0.4975, 0.4), abs=1e-7)


@pytest.fixture(scope="module")
def description(source_file, tmp_path_factory):
    file = source_file("""model M "About M"
      parameter Real k = 1, x0 = 2, twice = 2*k;
      input Real u(unit="kg/s", displayUnit="kg/min"), v(unit="furlong");
      Real x(unit="K", displayUnit="degC", start=x0, fixed=true) "A state", z(start=1, fixed=true), w;
      output Real direct = u, none = twice, switched = if v > 0 then 1 else 0, looped;
    equation
      der(x) = -k*x + u;
      der(z) = w;
      w + looped^3 = z;
      w - looped = v;
      annotation (experiment(StartTime=1, StopTime=3e1, Tolerance=1e-8, Interval=0.5));
    end M;""")
    fmu = fc.build(file, output=tmp_path_factory.mktemp("fmu"))
    assert validate_fmu(fmu) == []
    return fmpy.read_model_description(fmu)


def test_the_model_structure_is_true(description):
    def structure(unknowns):
        return {u.variable.name: {known.name for known in u.dependencies} for u in unknowns}

    outputs = {"direct": {"u"}, "none": set(), "switched": {"v"}, "looped": {"z", "v"}}
    assert structure(description.outputs) == outputs
    assert structure(description.derivatives) == {"der(x)": {"x", "u"}, "der(z)": {"z", "v"}}
    initial = {"none": {"k"}, "twice": {"k"}, "x": {"x0"}, "der(x)": {"x0", "k", "u"}, "der(z)": {"z", "v"}}
    assert structure(description.initialUnknowns) == outputs | initial


def test_units_descriptions_and_the_experiment(description):
    units = {unit.name: unit for unit in description.unitDefinitions}
    assert (units["kg/s"].baseUnit.kg, units["kg/s"].baseUnit.s) == (1, -1)
    assert [(shown.name, shown.factor, shown.offset) for shown in units["kg/s"].displayUnits] == [("kg/min", 60, 0)]
    assert [(shown.name, shown.factor, shown.offset) for shown in units["K"].displayUnits] == [("degC", 1, -273.15)]
    assert units["furlong"].baseUnit is None
    variables = {variable.name: variable for variable in description.modelVariables}
    assert (description.description, variables["x"].description, variables["der(x)"].unit) == (
        "About M",
        "A state",
        "K/s",
    )
    experiment = description.defaultExperiment
    settings = (experiment.startTime, experiment.stopTime, experiment.tolerance, experiment.stepSize)
    assert list(map(float, settings)) == [1, 30, 1e-8, 0.5]


def test_a_models_text_stays_text(tmp_path):
    text = r"""*/ \"); system(\"x\"); ??/ %s %n #r1# <b>&amp; ]]> \\ é ℃"""
    file = tmp_path / "odd $(name) 100%.mo"
    file.write_text(
        f"""model 'my model; */' "{text}"
          output Real '=1+1 <i>"u"</i> %s' = time "{text}";
          Real int(quantity="<m>") = time;
        equation
          assert(int < 0.5, "{text}");
        end 'my model; */';""",
        encoding="utf-8",
    )
    plain = text.replace(r"\"", '"').replace("\\\\", "\\")
    fmu = fc.build(file, output=tmp_path)
    assert fmu.name == "my_model.fmu"
    assert validate_fmu(fmu) == []
    plant = fc.load(fmu)
    assert plant.description == plant.outputs["""'=1+1 <i>"u"</i> %s'"""].description == plain
    with pytest.raises(fc.SimulationError, match=re.escape(f"{plain} ({file.name}:5")):
        fc.simulate(plant, stop=1)
    with zipfile.ZipFile(fmu) as archive:
        assert all(str(tmp_path).encode() not in archive.read(name) for name in archive.namelist())
