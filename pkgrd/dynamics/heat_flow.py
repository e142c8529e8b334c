"""A steady flow of heat, for the thermal conductivity: each ion gains the power P cos(2πs).

s is its fraction of the third cell vector. Only the heat put in is needed, and not the flux, which is subtle
where ions are charged and polarise.
"""

import math

import numpy as np

from pkgrd.arrays import Floats
from pkgrd.energy.machinery.compiler import kernel
from pkgrd.energy.machinery.triples import cofactor, determinant, dot


@kernel
def heated(
    positions: Floats, cell: Floats, velocities: Floats, masses: Floats, rate: float
) -> tuple[Floats, float]:
    """The velocities times 1 + rate cos(2πs) at the same momentum, and the energy that they gain."""
    normal, per_length = (
        (cofactor(cell, 2, 0), cofactor(cell, 2, 1), cofactor(cell, 2, 2)),
        2 * math.pi / determinant(cell),
    )
    after, momentum, mass, gain = np.empty_like(velocities), np.zeros(3), 0.0, 0.0
    for ion in range(len(masses)):
        change, mass = rate * math.cos(per_length * dot(positions[ion], normal)), mass + masses[ion]
        for axis in range(3):
            after[ion, axis] = velocities[ion, axis] * (1 + change)
            momentum[axis] += masses[ion] * velocities[ion, axis] * change
    for ion in range(len(masses)):
        for axis in range(3):
            after[ion, axis] -= momentum[axis] / mass
            gain += 0.5 * masses[ion] * (after[ion, axis] ** 2 - velocities[ion, axis] ** 2)
    return after, gain
