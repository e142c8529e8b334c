"""Velocity Verlet for ions, coefficients and cell, between half steps of their thermostats."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pkgrd.arrays import Floats
from pkgrd.dynamics import barostat
from pkgrd.dynamics.coefficients import (
    PREDICTOR,
    choose_masses,
    following_velocities,
    keep_stable,
    may_be_unstable,
)
from pkgrd.dynamics.halves import FIXED, FLEXIBLE, ISOTROPIC, Mechanics, after_forces, before_forces
from pkgrd.dynamics.heat_flow import heated
from pkgrd.dynamics.moving_ions import Ions
from pkgrd.dynamics.nose_hoover import split_time
from pkgrd.dynamics.provider import ForceProvider
from pkgrd.dynamics.scheme import Scheme
from pkgrd.dynamics.state import State
from pkgrd.dynamics.verlet import kinetic_and_fastest, twice_kinetic
from pkgrd.energy.machinery.lots import Ranks
from pkgrd.errors import InputError

_NO_VIRIAL = np.zeros((3, 3))


class Motion(NamedTuple):
    kinetic: float
    coefficient_kinetic: float
    fastest: float  # the largest component of an ion's velocity


def check_scheme(ions: Ions, scheme: Scheme) -> None:
    """Refuse a scheme that has no meaning for these ions."""
    if scheme.temperature is not None and ions.degrees_of_freedom == 0:
        raise InputError("no ion is free to move against another, so there is no temperature to control")
    if scheme.cell != "fixed" and not ions.periodic:
        raise InputError("constant pressure needs a periodic cell, and this system is a cluster")
    if (scheme.heat_flow or scheme.sums_pressure) and not ions.periodic:
        raise InputError(
            "a heat flow or a pressure tensor needs a periodic cell, and this system is a cluster"
        )
    if scheme.heat_flow and ions.anchored:
        raise InputError("fixed ions cannot be combined with a heat flow")
    if scheme.cell != "fixed" and ions.anchored:
        raise InputError("fixed ions cannot be combined with a moving cell: remove the constraint or use nvt")


class Integrator:
    """An initialiser and a step. It keeps nothing from one step to the next: that is all in the `State`."""

    _ranks: Ranks | None = None
    _before_forces, _after_forces = staticmethod(before_forces), staticmethod(after_forces)

    def __init__(self, provider: ForceProvider, ions: Ions, scheme: Scheme) -> None:
        check_scheme(ions, scheme)
        self.provider = provider
        self.ions = ions
        self.scheme = scheme
        self.dof = ions.degrees_of_freedom
        self.n_coefficients = len(provider.coefficient_ions)
        self.has_thermostat = scheme.temperature is not None
        self.moves_cell = self.has_thermostat and scheme.cell != "fixed"
        self.moves_coefficients = bool(self.n_coefficients) and not scheme.born_oppenheimer
        self.mechanics = self._mechanics()
        self._latest: tuple[State | None, Motion] = None, Motion(0.0, 0.0, 0.0)

    def _mechanics(self) -> Mechanics:
        ions, scheme, half_step = self.ions, self.scheme, 0.5 * self.scheme.timestep
        dofs = self.dof, 1 if scheme.cell == "isotropic" else 6, self.n_coefficients
        periods = scheme.thermostat_time, scheme.barostat_time, scheme.coefficient_thermostat_time
        times = (
            half_step * self.has_thermostat,
            half_step * self.moves_cell,
            scheme.timestep * self.moves_coefficients,
        )
        ion_substeps, cell_substeps, coefficient_substeps = (
            split_time(time, dof, period, scheme.suzuki_yoshida_order) if time else np.zeros(0)
            for time, dof, period in zip(times, dofs, periods, strict=True)
        )
        return Mechanics(
            ions.axis_masses,
            ions.inverse_masses,
            float(ions.inverse_total_mass),
            float(scheme.timestep),
            np.array(dofs, float),
            np.array(periods, float),
            ion_substeps,
            cell_substeps,
            coefficient_substeps,
            (ISOTROPIC if scheme.cell == "isotropic" else FLEXIBLE) if self.moves_cell else FIXED,
            (self.dof + 3) * (scheme.temperature or 0.0) * scheme.barostat_time**2 / 3,
            float(scheme.pressure),
            float(scheme.coefficient_temperature),
        )

    def start(
        self, positions: Floats, cell: Floats, velocities: Floats, guess: Floats | None = None
    ) -> State:
        """Thermostats at rest, and coefficients at their optimum and moving with it."""
        scheme = self.scheme
        positions, cell = np.array(positions, dtype=float, order="C"), np.array(cell, dtype=float, order="C")
        velocities = self.ions.internal_motion(positions, velocities) if self.has_thermostat else velocities
        state = State(
            positions,
            cell,
            np.ascontiguousarray(velocities * self.ions.free),
            *self.provider.relax(positions, cell, guess, self.ions.periodic),
            ion_chain=np.zeros(scheme.chain_length),
            coefficient_chain=np.zeros(scheme.coefficient_chain_length),
            barostat_chain=np.zeros(scheme.chain_length),
        )
        if self.moves_coefficients:
            state.coefficient_masses = choose_masses(self.provider, state, scheme)
            state.following_velocities = following_velocities(self.provider, state, scheme.timestep)
            state.coefficient_velocities = state.following_velocities.copy()
        elif self.n_coefficients:
            step_change = scheme.timestep * following_velocities(self.provider, state, scheme.timestep)
            state.recent_optima = state.coefficients - np.outer(np.arange(len(PREDICTOR)), step_change)
        return state

    def take_over(self, previous: "Integrator", old: State) -> State:
        """Go on from another scheme's state, with no jump in the conserved quantity."""
        state = self.start(old.positions, old.cell, old.velocities, old.coefficients)
        if self.has_thermostat and previous.has_thermostat and len(old.ion_chain) == len(state.ion_chain):
            state.ion_chain = old.ion_chain
            if self.scheme.cell == previous.scheme.cell:
                state.strain_rate, state.barostat_chain = old.strain_rate, old.barostat_chain
        state.reservoir = previous.conserved_energy(old) - self.conserved_energy(state)
        return state

    def step(self, old: State, temperature: float | None = None, virial: bool = False) -> State:
        """The state one time step on. `temperature` replaces the scheme's, for ramps."""
        temperature = float(temperature or self.scheme.temperature or 0.0)
        if self.scheme.heat_flow:
            rate = self.scheme.heat_flow * self.scheme.timestep / (3 * temperature)
            velocities, heat = heated(old.positions, old.cell, old.velocities, self.ions.masses, rate)
            old = replace(old, velocities=velocities, reservoir=old.reservoir - heat)
        state, found = old.copy(), old.evaluation
        (
            state.reservoir,
            state.positions,
            state.cell,
            state.velocities,
            state.strain_rate,
            state.ion_chain,
            state.barostat_chain,
            state.coefficients,
            state.coefficient_velocities,
        ) = self._before_forces(
            self._ranks,
            self.mechanics,
            temperature,
            old.reservoir,
            old.positions,
            old.cell,
            old.velocities,
            found.forces,
            found.virial if self.moves_cell else _NO_VIRIAL,
            old.strain_rate,
            old.ion_chain,
            old.barostat_chain,
            old.coefficients,
            old.coefficient_masses,
            old.coefficient_velocities,
            found.coefficient_forces,
        )
        if self.moves_cell:
            self._respond_in_new_cell(state)
        else:
            self._respond(state, virial or self.scheme.sums_pressure)
        state.reservoir, state.velocities, state.following_velocities, state.coefficient_chain, sums = (
            self._after_forces(
                self._ranks,
                self.mechanics,
                temperature,
                state.reservoir,
                state.cell,
                state.velocities,
                state.evaluation.forces,
                state.evaluation.virial if self.moves_cell else _NO_VIRIAL,
                state.strain_rate,
                state.ion_chain,
                state.barostat_chain,
                state.coefficient_chain,
                state.coefficient_masses,
                state.coefficient_velocities,
                state.following_velocities,
                found.coefficient_forces,
                state.evaluation.coefficient_forces,
            )
        )
        self._latest = state, Motion(*sums[:3])
        if self.scheme.sums_pressure:
            flux = barostat.flux(self.mechanics.masses, state.velocities)
            if self._ranks:
                self._ranks.sum_in_place(flux)
            state.pressure_sum = barostat.with_pressure(
                old.pressure_sum, flux, state.evaluation.virial, state.cell
            )
        chooses_masses = self.moves_coefficients and self.scheme.coefficient_mass is None
        if chooses_masses and may_be_unstable(sums[3], sums[4], self.n_coefficients, self.scheme.timestep):
            self._keep_stable(old, state)
        return state

    def _keep_stable(self, old: State, state: State) -> None:
        keep_stable(self.provider, old, state, self.scheme.timestep)
        self._latest = None, self._latest[1]

    def _respond(self, state: State, virial: bool) -> None:
        """Evaluate at the new positions."""
        if self.n_coefficients and self.scheme.born_oppenheimer:
            guess = (PREDICTOR[:, None] * state.recent_optima).sum(axis=0)
            state.coefficients, state.evaluation = self.provider.relax(
                state.positions, state.cell, guess, virial
            )
            state.recent_optima = np.vstack([state.coefficients, state.recent_optima[:-1]])
        else:
            state.evaluation = self.provider.evaluate(state.positions, state.cell, state.coefficients, virial)

    def _respond_in_new_cell(self, state: State) -> None:
        """A new grid shifts the energy though nothing has moved: the reservoir pays for that."""
        was_locked, self.provider.grid_locked = self.provider.grid_locked, True
        try:
            self._respond(state, virial=True)
        finally:
            self.provider.grid_locked = was_locked
        if self.provider.fit_grid(state.cell):
            on_old_grid = state.evaluation.energy
            state.evaluation = self.provider.evaluate(state.positions, state.cell, state.coefficients, True)
            state.reservoir += on_old_grid - state.evaluation.energy

    def motion(self, state: State) -> Motion:
        if state is self._latest[0]:
            return self._latest[1]
        twice, fastest = kinetic_and_fastest(self.ions.axis_masses, state.velocities)
        return Motion(
            0.5 * twice, 0.5 * twice_kinetic(state.coefficient_masses, state.coefficient_velocities), fastest
        )

    def conserved_energy(self, state: State) -> float:
        """The energy of ions, coefficients and barostat, and all that has flowed to the thermostats."""
        motion, cell_energy = self.motion(state), 0.0
        if self.moves_cell:
            cell_energy = barostat.kinetic_energy(self.mechanics.cell_mass, state.strain_rate)
            cell_energy += self.scheme.pressure * state.volume
        return (
            state.evaluation.energy
            + (motion.kinetic + motion.coefficient_kinetic)
            + cell_energy
            + state.reservoir
        )

    def temperature(self, state: State) -> float:
        return 2 * self.motion(state).kinetic / max(self.dof, 1)

    def coefficient_temperature(self, state: State) -> float:
        return 2 * self.motion(state).coefficient_kinetic / max(self.n_coefficients, 1)

    def pressure(self, state: State) -> float:
        """With the kinetic part. The state must hold a virial."""
        assert state.evaluation.virial is not None
        return (2 * self.motion(state).kinetic + float(state.evaluation.virial.trace())) / (3 * state.volume)
