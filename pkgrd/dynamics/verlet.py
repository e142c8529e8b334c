"""The array updates of velocity Verlet. Arrays of one call have one shape, and results are new arrays."""

import numpy as np
from numba import njit

from pkgrd.arrays import Floats
from pkgrd.kernel_cache import ensure_kernel_cache

ensure_kernel_cache()


@njit(cache=True)
def twice_kinetic(masses: Floats, velocities: Floats) -> float:
    """Σ m v²."""
    m, v = masses.reshape(-1), velocities.reshape(-1)
    total = 0.0
    for i in range(v.size):
        total += m[i] * v[i] * v[i]
    return total


@njit(cache=True)
def alternation(masses: Floats, before: Floats, after: Floats, floor: float) -> float:
    """From the forces of two successive steps: (ω·dt)² for an oscillation with Σ F²/m far above `floor`."""
    change, size = 0.0, floor
    for i in range(len(masses)):
        change += (after[i] - before[i]) ** 2 / masses[i]
        size += (after[i] ** 2 + before[i] ** 2) / masses[i]
    return 2 * change / size


@njit(cache=True)
def kick_ions(
    velocities: Floats, forces: Floats, inverse_masses: Floats, inverse_total_mass: float, time: float
) -> Floats:
    """Accelerate the ions but, unless `inverse_total_mass` is zero, not their centre of mass.

    A grid leaves a small net force, which a thermostat would amplify into a drift of the whole system.
    """
    kicked = np.empty_like(velocities)
    for axis in range(3):
        net_force = 0.0
        for i in range(len(forces)):
            net_force += forces[i, axis]
        for i in range(len(forces)):
            acceleration = forces[i, axis] * inverse_masses[i, axis] - net_force * inverse_total_mass
            kicked[i, axis] = velocities[i, axis] + time * acceleration
    return kicked
