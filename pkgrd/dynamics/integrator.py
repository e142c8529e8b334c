"""Velocity Verlet for ions, coefficients and cell, between half steps of their thermostats."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pkgrd.arrays import Floats
from pkgrd.dynamics.barostat import Barostat
from pkgrd.dynamics.coefficients import (
    PREDICTOR,
    ColdThermostat,
    choose_masses,
    following_velocities,
    keep_stable,
)
from pkgrd.dynamics.moving_ions import Ions
from pkgrd.dynamics.nose_hoover import Chain
from pkgrd.dynamics.provider import ForceProvider
from pkgrd.dynamics.scheme import Scheme
from pkgrd.dynamics.state import State
from pkgrd.dynamics.verlet import twice_kinetic
from pkgrd.errors import InputError


def check_scheme(ions: Ions, scheme: Scheme) -> None:
    """Refuse a scheme that has no meaning for these ions."""
    if scheme.temperature is not None and ions.degrees_of_freedom == 0:
        raise InputError("no ion is free to move against another, so there is no temperature to control")
    if scheme.cell != "fixed" and not ions.periodic:
        raise InputError("constant pressure needs a periodic cell, and this system is a cluster")
    if scheme.cell != "fixed" and ions.anchored:
        raise InputError("fixed ions cannot be combined with a moving cell: remove the constraint or use nvt")


class Integrator:
    """An initialiser and a step. It keeps nothing from one step to the next: that is all in the `State`."""

    def __init__(self, provider: ForceProvider, ions: Ions, scheme: Scheme) -> None:
        check_scheme(ions, scheme)
        self.provider = provider
        self.ions = ions
        self.scheme = scheme
        self.dof = ions.degrees_of_freedom
        self.n_coefficients = len(provider.coefficient_ions)
        self.thermostat: Chain | None = None
        self.barostat: Barostat | None = None
        self.cold_thermostat: ColdThermostat | None = None
        if scheme.temperature is not None:
            half_step = 0.5 * scheme.timestep
            self.thermostat = Chain(self.dof, scheme.thermostat_time, half_step, scheme.suzuki_yoshida_order)
            if scheme.cell != "fixed":
                self.barostat = Barostat(ions, scheme, scheme.temperature)
        if self.n_coefficients and not scheme.born_oppenheimer:
            self.cold_thermostat = ColdThermostat(self.n_coefficients, scheme)

    def start(
        self, positions: Floats, cell: Floats, velocities: Floats, guess: Floats | None = None
    ) -> State:
        """Thermostats at rest, and coefficients at their optimum and moving with it."""
        scheme = self.scheme
        positions, cell = np.array(positions, dtype=float, order="C"), np.array(cell, dtype=float, order="C")
        velocities = self.ions.internal_motion(positions, velocities) if self.thermostat else velocities
        state = State(
            positions,
            cell,
            np.ascontiguousarray(velocities * self.ions.free),
            *self.provider.relax(positions, cell, guess, self.ions.periodic),
            ion_chain=np.zeros(scheme.chain_length),
            coefficient_chain=np.zeros(scheme.coefficient_chain_length),
            barostat_chain=np.zeros(scheme.chain_length),
        )
        if self.cold_thermostat:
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
        if self.thermostat and previous.thermostat and len(old.ion_chain) == len(state.ion_chain):
            state.ion_chain = old.ion_chain
            if self.scheme.cell == previous.scheme.cell:
                state.strain_rate, state.barostat_chain = old.strain_rate, old.barostat_chain
        state.reservoir = previous.conserved_energy(old) - self.conserved_energy(state)
        return state

    def step(self, old: State, temperature: float | None = None, virial: bool = False) -> State:
        """The state one time step on. `temperature` replaces the scheme's, for ramps."""
        state = old.copy()
        timestep, barostat = self.scheme.timestep, self.barostat
        temperature = temperature or self.scheme.temperature or 0.0
        self._thermalise(state, temperature)
        if barostat:
            barostat.kick(state)
            barostat.slow_ions(state)
        self._kick(state)
        if barostat:
            barostat.stretch(state)
        state.positions = state.positions + timestep * state.velocities
        if barostat:
            barostat.stretch(state)
            self._respond_in_new_cell(state)
        else:
            self._respond(state, virial)
        self._kick(state)
        if barostat:
            barostat.slow_ions(state)
            barostat.kick(state)
        self._thermalise(state, temperature)
        if self.cold_thermostat:
            self.cold_thermostat.cool(state)
            if self.scheme.coefficient_mass is None:
                keep_stable(self.provider, old, state, timestep)
        return state

    def _kick(self, state: State) -> None:
        half_step = 0.5 * self.scheme.timestep
        state.velocities = self.ions.kick(state.velocities, state.evaluation.forces, half_step)
        if self.cold_thermostat:
            acceleration = state.evaluation.coefficient_forces / state.coefficient_masses
            state.coefficient_velocities = state.coefficient_velocities + half_step * acceleration

    def _thermalise(self, state: State, temperature: float) -> None:
        if self.thermostat:
            kinetic = self.ions.kinetic_energy(state.velocities)
            state.ion_chain, scale = self.thermostat.advance(state.ion_chain, kinetic, temperature)
            state.velocities = state.velocities * scale
            state.reservoir += kinetic * (1 - scale * scale)
        if self.barostat:
            self.barostat.thermostat(state, temperature)

    def _respond(self, state: State, virial: bool) -> None:
        """Advance the coefficients to the new positions, and evaluate there."""
        if self.n_coefficients and self.scheme.born_oppenheimer:
            guess = (PREDICTOR[:, None] * state.recent_optima).sum(axis=0)
            state.coefficients, state.evaluation = self.provider.relax(
                state.positions, state.cell, guess, virial
            )
            state.recent_optima = np.vstack([state.coefficients, state.recent_optima[:-1]])
        else:
            state.coefficients = state.coefficients + self.scheme.timestep * state.coefficient_velocities
            state.evaluation = self.provider.evaluate(state.positions, state.cell, state.coefficients, virial)

    def _respond_in_new_cell(self, state: State) -> None:
        """A new grid shifts the energy though nothing has moved: the reservoir pays for that."""
        with _locked_grid(self.provider):
            self._respond(state, virial=True)
        if self.provider.fit_grid(state.cell):
            on_old_grid = state.evaluation.energy
            state.evaluation = self.provider.evaluate(state.positions, state.cell, state.coefficients, True)
            state.reservoir += on_old_grid - state.evaluation.energy

    def conserved_energy(self, state: State) -> float:
        """The energy of ions, coefficients and barostat, and all that has flowed to the thermostats."""
        kinetic = self.ions.kinetic_energy(state.velocities) + self._coefficient_kinetic_energy(state)
        cell_energy = self.barostat.energy(state) if self.barostat else 0.0
        return state.evaluation.energy + kinetic + cell_energy + state.reservoir

    def temperature(self, state: State) -> float:
        return 2 * self.ions.kinetic_energy(state.velocities) / max(self.dof, 1)

    def coefficient_temperature(self, state: State) -> float:
        return 2 * self._coefficient_kinetic_energy(state) / max(self.n_coefficients, 1)

    def pressure(self, state: State) -> float:
        """With the kinetic part. The state must hold a virial."""
        assert state.evaluation.virial is not None
        trace = 2 * self.ions.kinetic_energy(state.velocities) + float(state.evaluation.virial.trace())
        return trace / (3 * state.volume)

    def _coefficient_kinetic_energy(self, state: State) -> float:
        return 0.5 * twice_kinetic(state.coefficient_masses, state.coefficient_velocities)


@contextmanager
def _locked_grid(provider: ForceProvider) -> Iterator[None]:
    was_locked, provider.grid_locked = provider.grid_locked, True
    try:
        yield
    finally:
        provider.grid_locked = was_locked
