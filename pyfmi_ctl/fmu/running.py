"""Which interface an FMU runs by, and in which process."""

from __future__ import annotations

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pyfmi_ctl.errors import ModelWarning, UsageError, listing, unknown_name
from pyfmi_ctl.fmu.archive import open_archive
from pyfmi_ctl.fmu.plant import Plant, Setup, with_setup
from pyfmi_ctl.fmu.stepper import Stepper
from pyfmi_ctl.parameters import finite_number

INTERFACES = {"cs": "Co-Simulation", "me": "Model Exchange"}
DEFAULT_TIME_LIMIT = 60.0


def opened_plant(file: Path, label: str = "") -> Plant:
    """`label` names the file for the user, where its path would not."""
    plant = Plant(open_archive(file, label), Setup())
    interfaces_of(plant)
    if flaws := plant._archive.extras.flaws:
        more = f" (and {len(flaws) - 1} more)" * (len(flaws) > 1)
        message = f"{label or file} breaks the FMI schema, and is used all the same: {flaws[0].rstrip('.')}{more}."
        warnings.warn(message, ModelWarning, stacklevel=3)
    return plant


def with_hosting(plant: Plant, interface: Any, isolate: Any, time_limit: float | None, name: str = "") -> Plant:
    """The plant with the user's choices. What is not chosen stays as it is."""
    changes: dict[str, Any] = {}
    if interface is not None:
        if not isinstance(interface, str) or interface not in INTERFACES:
            raise unknown_name("interface", interface, INTERFACES, "pyfmi-ctl")
        if interface not in interfaces_of(plant):
            raise UsageError(f"{name or plant.name} has no {INTERFACES[interface]}.")
        changes["interface"] = interface
    if not isinstance(isolate, bool):
        raise UsageError(f"isolate must be True or False, not {isolate!r}. The seconds go into time_limit.")
    if isolate or plant._setup.time_limit:
        usual = plant._setup.time_limit or DEFAULT_TIME_LIMIT
        changes["time_limit"] = usual if time_limit is None else finite_number("time_limit", time_limit, positive=True)
    return with_setup(plant, **changes) if changes else plant


def interfaces_of(plant: Plant) -> list[str]:
    archive = plant._archive
    offered = [key for key in INTERFACES if archive.interface(key == "me") is not None]
    if archive.version == 1 and offered == ["me"]:
        raise UsageError(f"{plant.name} is FMI 1.0 Model Exchange. Export it as Co-Simulation, or as FMI 2.0 or 3.0.")
    if not offered:
        raise UsageError(f"{plant.name} has neither Co-Simulation nor Model Exchange, and nothing else can be run.")
    return offered


def chosen_interface(plant: Plant, name: str, rollback: str = "", even_steps: bool = True) -> str:
    """`rollback` names the master, if it takes steps back. An FMU that cannot do what the run needs is refused."""
    offered = [plant._setup.interface] if plant._setup.interface else interfaces_of(plant)
    from_openmodelica = plant._archive.is_from("OpenModelica")
    # OpenModelica's Co-Simulation takes one Euler step, however long, and ignores the tolerance.
    offered = offered[::-1] if from_openmodelica else offered
    obstacles = {key: _obstacle(plant, key, rollback, even_steps) for key in offered}
    chosen = next((key for key, obstacle in obstacles.items() if not obstacle), None)
    if chosen is None:
        raise UsageError(f"{name} {obstacles[offered[0]]}")
    if from_openmodelica and chosen == "cs" and plant._archive.description.numberOfContinuousStates:
        warnings.warn(
            f"{name} is a Co-Simulation from OpenModelica, which may take a single Euler step for each of ours and "
            "ignore the tolerance. Keep dt well below its fastest time constant, or run it as Model Exchange.",
            ModelWarning,
            stacklevel=2,
        )
    if from_openmodelica and any(variable.startswith("previous(") for variable in plant.variables):
        message = f"{name} has clocks, whose ticks an FMU from OpenModelica may miss or take late. Check its results."
        warnings.warn(message, ModelWarning, stacklevel=2)
    entries = plant._archive.entries.items()
    if clocks := [clock for clock, entry in entries if entry.type == "Clock" and entry.causality == "input"]:
        message = f"{name} has input clocks, which pyfmi-ctl never activates: {listing(clocks)}."
        warnings.warn(message, ModelWarning, stacklevel=2)
    return chosen


def _obstacle(plant: Plant, key: str, rollback: str, even_steps: bool) -> str:
    description, interface = plant._archive.description, plant._archive.interface(key == "me")
    if rollback and not interface.canGetAndSetFMUstate:
        remedy = "Use GaussSeidel or Jacobi, or give it a sample_time in a System, which keeps it out of the rollback."
        if key == "cs":
            return f"cannot save its state, which the master {rollback} needs. {remedy}"
        has_memory = any(v.variability == "discrete" and v.causality != "input" for v in plant.variables.values())
        if description.numberOfEventIndicators or has_memory:
            cause = "cannot save its state, and has events or discrete variables besides its continuous states"
            return f"{cause}, so the master {rollback} cannot roll it back. {remedy}"
    if key == "cs" and not even_steps and not interface.canHandleVariableCommunicationStepSize:
        return (
            "takes only steps of one length, and this run has others. Make the stop time and all sample times "
            "multiples of dt and use a master with a fixed step, or give it a sample_time in a System."
        )
    return ""


def open_stepper(plant: Plant, name: str, interface: str, rollback: bool = False) -> Stepper:
    if plant._setup.time_limit:
        from pyfmi_ctl.fmu.isolation import Isolated

        return Isolated(plant, name, interface, rollback)
    return local_stepper(plant, name, interface, rollback)


def local_stepper(plant: Plant, name: str, interface: str, rollback: bool) -> Stepper:
    from pyfmi_ctl.fmu.versions import instantiate

    if interface == "cs":
        return instantiate(plant, name, False, rollback)
    try:
        from pyfmi_ctl.fmu.exchange import ModelExchange
    except OSError as error:
        raise UsageError(f"Model Exchange needs the CVODE of FMPy, which does not load here: {error}.") from error
    with ExitStack() as unfinished:
        stepper = ModelExchange(unfinished.enter_context(instantiate(plant, name, True, rollback)))
        unfinished.pop_all()
    return stepper
