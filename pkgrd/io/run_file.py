"""Released names, passed on."""

from pkgrd.inputs.jobs import read_run_file

__all__ = ["read_run_file"]
