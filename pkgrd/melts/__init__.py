"""From a formula to a melt's properties and its melting point, by ordinary runs that are long enough."""

from pkgrd.melts.melting import melting_point
from pkgrd.melts.study import melt_properties

__all__ = ["melt_properties", "melting_point"]
