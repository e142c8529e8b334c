"""Everything that the next step depends on, in atomic units. A checkpoint is this record."""

from dataclasses import dataclass, field

import numpy as np

from pkgrd.arrays import Floats
from pkgrd.energy.evaluation import Evaluation


def _empty() -> Floats:
    return np.zeros(0)


@dataclass
class State:
    """A step returns a new state and writes to no array of the old one."""

    positions: Floats  # (ions, 3), never wrapped
    cell: Floats  # vectors as rows
    velocities: Floats
    coefficients: Floats
    evaluation: Evaluation  # at these positions and coefficients
    coefficient_masses: Floats = field(default_factory=_empty)  # with the next two, extended Lagrangian only
    coefficient_velocities: Floats = field(default_factory=_empty)
    following_velocities: Floats = field(default_factory=_empty)  # how fast the optimal coefficients move
    recent_optima: Floats = field(default_factory=_empty)  # of Born-Oppenheimer steps, latest first
    strain_rate: Floats = field(default_factory=lambda: np.zeros((3, 3)))
    ion_chain: Floats = field(default_factory=_empty)  # the velocities of a Nosé-Hoover chain
    coefficient_chain: Floats = field(default_factory=_empty)
    barostat_chain: Floats = field(default_factory=_empty)
    pressure_sum: Floats = field(default_factory=_empty)  # of the flattened tensor, and then how many steps
    reservoir: float = 0.0  # the energy that thermostats and changes of grid have taken from the system

    def copy(self) -> "State":
        """A record that shares this one's arrays."""
        return State(**vars(self))

    @property
    def volume(self) -> float:
        (a, b, c), (d, e, f), (g, h, i) = self.cell.tolist()
        return float(abs(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)))
