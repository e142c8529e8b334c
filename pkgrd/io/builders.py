"""Released names, passed on."""

from pkgrd.structures.builders import build_crystal, build_melt

__all__ = ["build_crystal", "build_melt"]
