"""The drift of a conserved quantity, by which a time step is judged."""

import numpy as np

from pkgrd.arrays import Floats


def drift(times: Floats, series: Floats) -> float:
    """The slope of the least-squares line."""
    return float(np.polyfit(times - times[0], series - series[0], 1)[0])
