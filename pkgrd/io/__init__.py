"""The released names for run files, structures and outputs. Their code is in the other packages."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pkgrd.inputs.jobs import read_run_file, read_sweep
    from pkgrd.outputs.energies import read_energies
    from pkgrd.outputs.trajectory import Trajectory

__all__ = ["Trajectory", "read_energies", "read_run_file", "read_sweep"]

# Imported on first use, so that reading a run file does not wait for HDF5.
_MODULE_OF = {
    "Trajectory": "pkgrd.outputs.trajectory",
    "read_energies": "pkgrd.outputs.energies",
    "read_run_file": "pkgrd.inputs.jobs",
    "read_sweep": "pkgrd.inputs.jobs",
}


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(import_module(_MODULE_OF[name]), name)
    if name in ("builders", "run_file", "structures", "sweep_file"):
        return import_module(f"pkgrd.io.{name}")
    raise AttributeError(f"module 'pkgrd.io' has no attribute {name!r}")
