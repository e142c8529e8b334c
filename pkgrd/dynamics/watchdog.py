"""Stopping dynamics that has blown up, while its numbers are still finite."""

import math

import numpy as np

from pkgrd.dynamics.integrator import Integrator
from pkgrd.dynamics.state import State
from pkgrd.dynamics.units import ANGSTROM, EV, FEMTOSECOND, KELVIN
from pkgrd.errors import InputError, ResponseError, UnstableRunError

MAX_DISPLACEMENT = 0.5 * ANGSTROM  # of any ion in one step
MAX_ENERGY_ERROR = 0.05 * EV  # per ion, from the recent mean of the conserved quantity
MAX_COEFFICIENT_HEAT = 50 * KELVIN  # above their target; or a tenth of the ions' temperature, if that is more
MAX_VOLUME = 1000 * ANGSTROM**3  # per ion of an expanding cell: some 25 times that of a melt
_MEMORY_STEPS = 2000  # of that mean: the slow drift of a long run is no blow-up
_GOOD_FRACTION = 0.2  # of every limit


class Watchdog:
    """Takes an integrator's steps and checks each. `last_good` was well inside all limits."""

    def __init__(self, integrator: Integrator, state: State, recent_energy: float | None = None) -> None:
        self.integrator = integrator
        self.last_good = state
        self.recent_energy = integrator.conserved_energy(state) if recent_energy is None else recent_energy

    def step(self, old: State, temperature: float | None = None, virial: bool = False) -> State:
        integrator, scheme = self.integrator, self.integrator.scheme
        try:
            state = integrator.step(old, temperature, virial)
        except (InputError, ResponseError) as error:
            raise UnstableRunError(f"{str(error).rstrip('.')}. {self._ion_advice()}") from error
        energy_error = integrator.conserved_energy(state) - self.recent_energy
        displacement = integrator.motion(state).fastest * scheme.timestep
        excess = integrator.coefficient_temperature(state) - scheme.coefficient_temperature
        jump = displacement / MAX_DISPLACEMENT
        leak = abs(energy_error) / (len(integrator.ions) * MAX_ENERGY_ERROR)
        heat = excess / max(MAX_COEFFICIENT_HEAT, 0.1 * integrator.temperature(state))
        if not math.isfinite(jump + leak + heat):
            raise UnstableRunError(f"the energy is no longer finite. {self._ion_advice()}")
        expanding = integrator.moves_cell and state.volume > old.volume
        swelling = state.volume / (len(integrator.ions) * MAX_VOLUME) if expanding else 0.0
        if max(jump, leak, heat, swelling) < _GOOD_FRACTION:
            self.last_good = state
        elif max(jump, leak, heat, swelling) > 1:
            raise UnstableRunError(self._explain(state, jump > 1, heat > 1, energy_error * (leak > 1)))
        self.recent_energy += energy_error / _MEMORY_STEPS
        return state

    def _explain(self, state: State, has_jumped: bool, is_hot: bool, leaked: float) -> str:
        integrator = self.integrator
        if has_jumped:
            fastest = integrator.ions.name(np.abs(state.velocities).max(axis=1).argmax())
            displacement = integrator.motion(state).fastest * integrator.scheme.timestep
            return f"ion {fastest} moves {displacement / ANGSTROM:.2g} Å in one step. {self._ion_advice()}"
        if is_hot:
            return self._hot_coefficients(state)
        if leaked:
            per_ion = leaked / EV / len(integrator.ions)
            return f"the conserved quantity has moved by {per_ion:.2g} eV per ion. {self._ion_advice()}"
        return (
            "the cell expands without limit: the system has boiled or torn. "
            "Lower temperature or raise pressure"
        )

    def _ion_advice(self) -> str:
        timestep = self.integrator.scheme.timestep / FEMTOSECOND
        barostat = " or lengthen barostat_time" if self.integrator.moves_cell else ""
        return (
            f"Shorten timestep (now {timestep:g} fs){barostat}; "
            "if ions start too close together, relax the structure first"
        )

    def _hot_coefficients(self, state: State) -> str:
        integrator = self.integrator
        energies = state.coefficient_masses * state.coefficient_velocities**2
        hottest = integrator.ions.name(integrator.provider.coefficient_ions[energies.argmax()])
        kelvin = integrator.coefficient_temperature(state) / KELVIN
        mass_advice = "" if integrator.scheme.coefficient_mass is None else "Leave coefficient_mass out. "
        return (
            f"the response coefficients have heated to {kelvin:.0f} K, most on ion {hottest}, "
            f"and no longer follow the ions. {mass_advice}{self._ion_advice()}; "
            'or set method = "born-oppenheimer"'
        )
