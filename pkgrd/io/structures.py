"""Released names, passed on."""

from pkgrd.inputs.system import load_system
from pkgrd.structures.checks import read_structure

__all__ = ["load_system", "read_structure"]
