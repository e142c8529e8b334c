"""All of a step but the forces, compiled: the half before them and the half after.

Each returns new arrays. Where ranks share the ions, the same functions run uncompiled around the same pieces,
so that they can exchange their sums.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload

from pkgrd.arrays import Floats
from pkgrd.dynamics import barostat
from pkgrd.dynamics.coefficients import cool, cooling, kick_coefficients
from pkgrd.dynamics.nose_hoover import thermostat
from pkgrd.dynamics.verlet import accelerated, kick_ions, kinetic_and_fastest, moved, net_force, twice_kinetic
from pkgrd.energy.machinery.compiler import kernel
from pkgrd.energy.machinery.lots import Ranks

FIXED, ISOTROPIC, FLEXIBLE = range(3)
#: The three Nosé-Hoover chains.
IONS, CELL, COEFFICIENTS = range(3)


class Mechanics(NamedTuple):
    """What a scheme makes of the ions."""

    masses: Floats  # (ions, 3)
    inverse_masses: Floats  # zero where an ion is held
    inverse_total_mass: float
    timestep: float
    dofs: Floats  # of each chain
    periods: Floats
    ion_substeps: Floats  # empty with no thermostat
    cell_substeps: Floats
    coefficient_substeps: Floats
    cell: int  # FIXED, ISOTROPIC or FLEXIBLE
    cell_mass: float
    pressure: float
    coefficient_temperature: float


def _summed(ranks: Ranks, values: Any) -> Any:
    """A number or an array, over the ranks. Compiled code has None for them."""
    ranks.sum_in_place(total := np.array(values, ndmin=1))
    return total if np.ndim(values) else float(total[0])


@overload(_summed)
def _on_one_rank(ranks: Ranks, values: Any) -> Any:
    def itself(ranks: Ranks, values: Any) -> Any:
        return values

    return itself if isinstance(ranks, types.NoneType) else None


@kernel
def before_forces(
    ranks: Any,
    m: Mechanics,
    temperature: float,
    reservoir: float,
    positions: Floats,
    cell: Floats,
    velocities: Floats,
    forces: Floats,
    virial: Floats,
    strain_rate: Floats,
    ion_chain: Floats,
    cell_chain: Floats,
    coefficients: Floats,
    coefficient_masses: Floats,
    coefficient_velocities: Floats,
    coefficient_forces: Floats,
) -> Any:
    half_step, dof = 0.5 * m.timestep, m.dofs[IONS]
    velocities, ion_chain, cell_chain = velocities.copy(), ion_chain.copy(), cell_chain.copy()
    strain_rate = strain_rate.copy()
    if len(m.ion_substeps):
        kinetic = 0.5 * _summed(ranks, twice_kinetic(m.masses, velocities))
        reservoir += thermostat(
            velocities, kinetic, ion_chain, temperature, dof, m.periods[IONS], m.ion_substeps
        )
    if m.cell != FIXED:
        kinetic = barostat.kinetic_energy(m.cell_mass, strain_rate)
        reservoir += thermostat(
            strain_rate, kinetic, cell_chain, temperature, m.dofs[CELL], m.periods[CELL], m.cell_substeps
        )
        flux = _summed(ranks, barostat.flux(m.masses, velocities))
        barostat.kick(
            strain_rate, flux, virial, cell, m.pressure, dof, m.cell == ISOTROPIC, half_step / m.cell_mass
        )
        velocities = barostat.slowed(velocities, strain_rate, dof, half_step)
    kick_ions(
        velocities,
        forces,
        m.inverse_masses,
        _summed(ranks, net_force(forces)),
        m.inverse_total_mass,
        half_step,
    )
    if m.cell != FIXED:
        positions, cell = barostat.stretched(positions, cell, strain_rate, half_step)
    positions = moved(positions, velocities, m.timestep)
    if m.cell != FIXED:
        positions, cell = barostat.stretched(positions, cell, strain_rate, half_step)
    if len(m.coefficient_substeps):
        coefficient_velocities = accelerated(
            coefficient_velocities, coefficient_forces, coefficient_masses, half_step
        )
        coefficients = moved(coefficients, coefficient_velocities, m.timestep)
    return (
        reservoir,
        positions,
        cell,
        velocities,
        strain_rate,
        ion_chain,
        cell_chain,
        coefficients,
        coefficient_velocities,
    )


@kernel
def after_forces(
    ranks: Any,
    m: Mechanics,
    temperature: float,
    reservoir: float,
    cell: Floats,
    velocities: Floats,
    forces: Floats,
    virial: Floats,
    strain_rate: Floats,
    ion_chain: Floats,
    cell_chain: Floats,
    cold_chain: Floats,
    coefficient_masses: Floats,
    coefficient_velocities: Floats,
    following_velocities: Floats,
    old_coefficient_forces: Floats,
    coefficient_forces: Floats,
) -> Any:
    """Changes in place what `before_forces` made. Ends with the numbers of `Motion`."""
    half_step, dof = 0.5 * m.timestep, m.dofs[IONS]
    kick_ions(
        velocities,
        forces,
        m.inverse_masses,
        _summed(ranks, net_force(forces)),
        m.inverse_total_mass,
        half_step,
    )
    if m.cell != FIXED:
        velocities = barostat.slowed(velocities, strain_rate, dof, half_step)
        flux = _summed(ranks, barostat.flux(m.masses, velocities))
        barostat.kick(
            strain_rate, flux, virial, cell, m.pressure, dof, m.cell == ISOTROPIC, half_step / m.cell_mass
        )
    if len(m.ion_substeps):
        kinetic = 0.5 * _summed(ranks, twice_kinetic(m.masses, velocities))
        reservoir += thermostat(
            velocities, kinetic, ion_chain, temperature, dof, m.periods[IONS], m.ion_substeps
        )
    if m.cell != FIXED:
        kinetic = barostat.kinetic_energy(m.cell_mass, strain_rate)
        reservoir += thermostat(
            strain_rate, kinetic, cell_chain, temperature, m.dofs[CELL], m.periods[CELL], m.cell_substeps
        )

    coefficient_kinetic = change = size = 0.0
    if len(m.coefficient_substeps):
        following_velocities, sums = kick_coefficients(
            coefficient_velocities,
            following_velocities,
            old_coefficient_forces,
            coefficient_forces,
            coefficient_masses,
            half_step,
        )
        sums, count, cold_chain = _summed(ranks, sums), m.dofs[COEFFICIENTS], cold_chain.copy()
        coefficient_kinetic, change, size = 0.5 * sums[0], sums[2], sums[3]
        factor = cooling(
            cold_chain,
            0.5 * sums[1],
            m.coefficient_temperature,
            count,
            m.periods[COEFFICIENTS],
            m.coefficient_substeps,
        )
        if factor < 1:
            left = _summed(
                ranks, cool(coefficient_velocities, following_velocities, coefficient_masses, factor)
            )
            reservoir, coefficient_kinetic = reservoir + 0.5 * (sums[0] - left), 0.5 * left
    twice, fastest = kinetic_and_fastest(m.masses, velocities)
    motion = 0.5 * _summed(ranks, twice), coefficient_kinetic, fastest, change, size
    return reservoir, velocities, following_velocities, cold_chain, motion
