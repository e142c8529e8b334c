"""Density and heat capacity from a run's time series."""

import math
from dataclasses import replace

from ase import units

from pkgrd.analysis.statistics import Estimate, time_average
from pkgrd.arrays import Floats
from pkgrd.errors import InputError


def mass_density(masses: Floats, volumes: Floats) -> Estimate:
    """Total mass over mean volume, in g/cm³, from u and Å³."""
    volume = time_average(volumes)
    density = float(masses.sum()) / units.mol * 1e24 / volume.value
    return Estimate(density, density * volume.error / volume.value, volume.warning)


def canonical_heat_capacity(potential: Floats, temperature_K: float, n_ions: int) -> Estimate:
    """C / (N k) = 3/2 + var(U) / (N k² T²). U in eV gives C_V for NVT, and U + PV gives C_P for NPT.

    The kinetic part is exact, which leaves out its noise. Fixing the centre of mass takes one ion's share
    from the fluctuations, so they are divided by N - 1.
    """
    if temperature_K <= 0 or n_ions < 2:
        raise InputError("a heat capacity needs a temperature above zero and at least two ions")
    excess = _variance(potential).scaled(1 / ((n_ions - 1) * (units.kB * temperature_K) ** 2))
    return replace(excess, value=1.5 + excess.value)


def microcanonical_heat_capacity(temperatures: Floats, n_ions: int) -> Estimate:
    """C_V / (N k) of an NVE run (Lebowitz, Percus and Verlet, Phys. Rev. 153, 250)."""
    if temperatures.mean() <= 0 or n_ions < 2:
        raise InputError("a heat capacity needs a temperature above zero and at least two ions")
    ratio = _variance(temperatures).scaled(1.5 * (n_ions - 1) / temperatures.mean() ** 2)
    if ratio.value >= 1:
        return Estimate(math.inf, math.inf, "not equilibrated: the temperature varies too much for NVE")
    return Estimate(1.5 / (1 - ratio.value), 1.5 * ratio.error / (1 - ratio.value) ** 2, ratio.warning)


def _variance(series: Floats) -> Estimate:
    mean = time_average(series)
    variance = time_average((series - mean.value) ** 2)
    return Estimate(variance.value + mean.error**2, variance.error, mean.warning or variance.warning)
