"""Interfaces, endings, messages and the command line, for every kind of FMU."""

import math
import pickle

import numpy as np
import pytest
from pytest import approx

import pyfmi_ctl as fc


@pytest.mark.parametrize(("start", "stop", "dt"), [(0, 0.3, 0.1), (-1, 0.7, 0.25), (1e6, 1e6 + 1, 0.1)])
def test_a_lag_against_its_closed_form(probe, kind, start, stop, dt):
    result = fc.simulate(probe(*kind, parameters={"tau": 2, "x": 3}), start=start, stop=stop, dt=dt, tolerance=1e-10)
    assert result.time[-1] == stop
    assert result["y"] == approx(1 + 2 * np.exp((start - result.time) / 2), abs=1e-8)


@pytest.mark.parametrize("version", [2, 3])
def test_co_simulation_is_the_default(probe_file, version):
    plant = fc.load(probe_file(version), parameters={"quirk": "euler"})
    assert fc.simulate(plant, dt=1)["y"][-1] == 1
    assert fc.simulate(plant, dt=1, interface="me")["y"][-1] == approx(1 - math.exp(-1), abs=1e-5)


def test_interfaces_that_are_not_there(probe, probe_file):
    with pytest.raises(fc.UsageError, match="Probe has no Model Exchange"):
        fc.simulate(probe(), interface="me")
    with pytest.raises(fc.UsageError, match=r"FMI 1\.0 Model Exchange\. Export it as"):
        probe(1, "me")
    scheduled = [("<TypeDefinitions>", '<ScheduledExecution modelIdentifier="Probe"/><TypeDefinitions>')]
    with pytest.raises(fc.UsageError, match="neither Co-Simulation nor Model Exchange"):
        fc.load(probe_file(3, [], edit=scheduled))


def test_steps_of_one_length(probe_file):
    edit = [('CommunicationStepSize="true"', 'CommunicationStepSize="false"')]
    plant = fc.load(probe_file(edit=edit), parameters={"quirk": "euler"})
    assert fc.simulate(plant, dt=0.5)["y"][-1] == 0.75
    assert fc.simulate(plant, dt=0.3)["y"][-1] == approx(1 - math.exp(-1), abs=1e-5)
    with pytest.raises(fc.UsageError, match="only steps of one length"):
        fc.simulate(plant, dt=0.3, interface="cs")


def test_an_endless_default_experiment(probe):
    edit = [("<ModelVariables>", '<DefaultExperiment stopTime="INF" stepSize="0.5"/><ModelVariables>')]
    assert list(fc.simulate(probe(edit=edit)).time) == [0, 0.5, 1]


@pytest.mark.parametrize("master", ["gauss-seidel", "iterative", "adaptive"])
@pytest.mark.parametrize(("at", "times"), [(2.5, [0, 1, 2, 2.5]), (2, [0, 1, 2])])
@pytest.mark.parametrize("interface", ["cs", "me"])
@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_ends_the_run(probe, version, interface, at, times, master):
    result = fc.simulate(probe(version, interface, "end", {"at": at}), stop=5, dt=1, master=master)
    assert list(result.time) == times
    assert result["y"] == approx(1 - np.exp(-result.time), abs=1e-5)


@pytest.mark.parametrize("version", [2, 3])
def test_model_exchange_ends_the_run_at_its_start_or_after_a_step(probe, version):
    assert list(fc.simulate(probe(version, "me", "end", {"at": 0})).time) == [0]
    result = fc.simulate(probe(version, "me", "end after a step", {"at": 2.5}), stop=5, dt=1)
    assert 2.5 <= result.time[-1] <= 3
    assert result["y"] == approx(1 - np.exp(-result.time), abs=1e-5)


def test_a_warning_is_passed_on_once(probe, kind):
    with pytest.warns(fc.ModelWarning, match="Probe: the tank is 90% full") as caught:
        assert len(fc.simulate(probe(*kind, "warn"), stop=5, dt=1)) == 6
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("quirk", "cause"),
    [
        ("fatal", "returned Fatal"),
        ("mumble", "returned Error after the message: no solution"),
        ("discard", "Discard|CVODE"),
    ],
)
def test_failures_without_a_proper_message(probe, kind, quirk, cause):
    with pytest.raises(fc.SimulationError, match=f"Probe failed at the sample t = 2 s.*({cause})") as caught:
        fc.simulate(probe(*kind, quirk), stop=5, dt=1)
    assert len(caught.value.result) == 3


def test_a_failure_at_initialisation(probe, kind):
    with pytest.raises(fc.SimulationError, match=r"Probe could not be initialised at t = 0 s\. the tank is 100% full"):
        fc.simulate(probe(*kind, "assert", {"at": -1}))


def test_a_message_goes_to_the_instance_that_gave_it(probe, kind):
    system = fc.System()
    system.add("loud", probe(*kind, "warn"))
    system.add("quiet", probe(2))
    with pytest.warns(fc.ModelWarning) as caught:
        fc.simulate(system, stop=3, dt=1)
    assert [str(warning.message) for warning in caught] == ["loud: the tank is 90% full"]


def test_ctrl_c_while_an_fmu_logs(cli, probe_file):
    done = cli("simulate", probe_file(), "--set", "quirk=interrupt and log", "--stop", 5, "--dt", 1)
    assert (done.returncode, done.stderr.splitlines()[0]) == (130, "Interrupted at t = 2 s.")


def test_a_plant_can_be_pickled(probe, kind):
    plant = pickle.loads(pickle.dumps(probe(*kind, parameters={"x": 3})))
    assert fc.simulate(plant, dt=1)["y"][-1] == approx(1 + 2 / math.e, abs=1e-5)


@pytest.mark.parametrize(
    ("version", "interfaces", "shown"),
    [
        (1, ["cs"], ["FMI 1.0", "Co-Simulation variable step", "StringIn String"]),
        (2, ["me"], ["FMI 2.0", "Model Exchange state saving", "States 1"]),
        (3, ["cs", "me"], ["FMI 3.0", "Model Exchange", "matrixIn[2,1] 0", "Structural parameters", "BinaryIn"]),
    ],
)
def test_info(cli, probe_file, version, interfaces, shown):
    done = cli("info", probe_file(version, interfaces, extras=["types", *["arrays"] * (version == 3)]))
    assert (done.returncode, done.stderr) == (0, "")
    assert [text for text in shown if text not in " ".join(done.stdout.split())] == []


@pytest.mark.parametrize(("interface", "expected"), [("cs", 1), ("me", 1 - math.exp(-1))])
def test_the_interface_on_the_command_line(cli, probe_file, interface, expected):
    done = cli("simulate", probe_file(3), "--interface", interface, "--set", "quirk=euler", "--dt", 1)
    assert float(done.stdout.splitlines()[-1].split(",")[1]) == approx(expected, abs=1e-5)
