"""The barostat of Martyna, Tobias and Klein, J. Chem. Phys. 101, 4177 (1994).

    dr/dt = v + r g,    dh/dt = h g,    dv/dt = F/m - v g - v Tr(g)/N,
    W dg/dt = Σ m v⊗v + virial - P V + Σ m v²/N,    W = (N + 3) kT τ²/3

for N degrees of freedom and a symmetric strain rate g. An isotropic cell keeps only the trace of dg/dt.
"""

import numpy as np
from numba import njit

from pkgrd.arrays import Floats
from pkgrd.dynamics.moving_ions import Ions
from pkgrd.dynamics.nose_hoover import Chain
from pkgrd.dynamics.scheme import Scheme
from pkgrd.dynamics.state import State
from pkgrd.kernel_cache import ensure_kernel_cache

ensure_kernel_cache()

_IDENTITY = np.eye(3)


@njit(cache=True)
def deform(vectors: Floats, strain: Floats) -> Floats:
    """vectors @ exp(strain), by a series that is exact to rounding for strains below 0.1."""
    factor, term = np.zeros((3, 3)), np.zeros((3, 3))
    for a in range(3):
        factor[a, a] = 1.0
    for order in range(10, 0, -1):
        for a in range(3):
            for b in range(3):
                product = (
                    strain[a, 0] * factor[0, b] + strain[a, 1] * factor[1, b] + strain[a, 2] * factor[2, b]
                )
                term[a, b] = (1.0 if a == b else 0.0) + product / order
        factor, term = term, factor
    deformed = np.empty_like(vectors)
    for i in range(len(vectors)):
        for b in range(3):
            deformed[i, b] = (
                vectors[i, 0] * factor[0, b] + vectors[i, 1] * factor[1, b] + vectors[i, 2] * factor[2, b]
            )
    return deformed


class Barostat:
    """The cell's part of a step. Each method advances by half a time step."""

    def __init__(self, ions: Ions, scheme: Scheme, temperature: float) -> None:
        self.ions = ions
        self.dof = ions.degrees_of_freedom
        self.pressure = scheme.pressure
        self.isotropic = scheme.cell == "isotropic"
        self.half_step = 0.5 * scheme.timestep
        self.mass = (self.dof + 3) * temperature * scheme.barostat_time**2 / 3
        self.chain = Chain(
            1 if self.isotropic else 6, scheme.barostat_time, self.half_step, scheme.suzuki_yoshida_order
        )

    def kinetic_energy(self, state: State) -> float:
        return 0.5 * self.mass * float(np.vdot(state.strain_rate, state.strain_rate))

    def energy(self, state: State) -> float:
        return self.kinetic_energy(state) + self.pressure * state.volume

    def thermostat(self, state: State, temperature: float) -> None:
        kinetic = self.kinetic_energy(state)
        state.barostat_chain, scale = self.chain.advance(state.barostat_chain, kinetic, temperature)
        state.strain_rate = state.strain_rate * scale
        state.reservoir += kinetic * (1 - scale**2)

    def kick(self, state: State) -> None:
        assert state.evaluation.virial is not None
        flux = (self.ions.axis_masses * state.velocities).T @ state.velocities
        force = flux + state.evaluation.virial
        force = _IDENTITY * force.trace() / 3 if self.isotropic else 0.5 * (force + force.T)
        force += _IDENTITY * (flux.trace() / self.dof - self.pressure * state.volume)
        state.strain_rate = state.strain_rate + force * (self.half_step / self.mass)

    def slow_ions(self, state: State) -> None:
        rate = state.strain_rate + _IDENTITY * (state.strain_rate.trace() / self.dof)
        state.velocities = deform(state.velocities, -self.half_step * rate)

    def stretch(self, state: State) -> None:
        strain = self.half_step * state.strain_rate
        state.positions = deform(state.positions, strain)
        state.cell = deform(state.cell, strain)
