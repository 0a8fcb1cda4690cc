"""Many runs of one loop, on this machine's cores or on a Dask cluster. docs/sweeps.md describes the store's format."""

from pyfmi_ctl.studies.sweeps.sweeping import sweep
from pyfmi_ctl.studies.sweeps.tables import read_sweep

__all__ = ["read_sweep", "sweep"]
