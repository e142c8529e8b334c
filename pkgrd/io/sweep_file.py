"""Released names, passed on."""

from pkgrd.inputs.jobs import read_sweep

__all__ = ["read_sweep"]
