"""A stepper in this process."""

from pyfmi_ctl.fmu.plant import Plant
from pyfmi_ctl.fmu.stepper import EVENT_MODE, Stepper
from pyfmi_ctl.fmu.versions import instantiate


def local_stepper(plant: Plant, name: str, interface: str, rollback: bool) -> Stepper:
    if interface == EVENT_MODE:
        from pyfmi_ctl.fmu.event_mode import Fmi3WithEvents

        return Fmi3WithEvents(plant, name, False, rollback)
    if interface == "me":
        from pyfmi_ctl.fmu.model_exchange import ModelExchange

        return ModelExchange(instantiate(plant, name, True, rollback))
    return instantiate(plant, name, False, rollback)
