"""The response coefficients as particles: their masses, first velocities and cold thermostat.

A coefficient's velocity has two parts. One follows the optimum as the ions move, and is as it should be.
The other is a fast oscillation about the optimum, and is an error in the forces. The thermostat acts on
the second alone, and only to cool it: braking the first would drag on the ions, and heating the second
would add error.
"""

import numpy as np

from pkgrd.arrays import Floats
from pkgrd.dynamics.nose_hoover import Chain
from pkgrd.dynamics.provider import ForceProvider
from pkgrd.dynamics.scheme import Scheme
from pkgrd.dynamics.state import State
from pkgrd.dynamics.units import FEMTOSECOND, KELVIN
from pkgrd.dynamics.verlet import alternation, twice_kinetic
from pkgrd.errors import InputError

# ω·dt of the fastest coefficient mode. The faster the coefficients, the less heat they take from the ions,
# but Verlet is stable only below 2. So a mode that passes the second value makes them heavier.
PHASE_PER_STEP, _PHASE_LIMIT = 1.8, 1.92
# The following velocity is a running mean over about this many steps, which is one oscillation.
_FOLLOWING_STEPS = 4
_POWER_ITERATIONS = 8
# After a start all modes ring in step, which looks like a single mode near the limit.
_HARMLESS_RINGING = 0.02 * KELVIN
# Weights of the last optima in a Born-Oppenheimer guess: Kolafa, J. Comput. Chem. 25, 335 (2004). Unlike a
# polynomial's, its error is nearly even in time, so what the solver leaves of it does not act as friction.
PREDICTOR = np.array([22 / 7, -55 / 14, 55 / 21, -22 / 21, 5 / 21, -1 / 42])


def choose_masses(provider: ForceProvider, state: State, scheme: Scheme) -> Floats:
    """The scheme's one mass if that is stable, else by default the lightest safe mass for each function."""
    stiffness = provider.stiffness()
    if scheme.coefficient_mass is None:
        # Overlapping functions move together, faster than any one alone.
        coupling = max(1.0, _highest_squared_frequency(provider, state, stiffness, stiffness))
        return stiffness * coupling * (scheme.timestep / PHASE_PER_STEP) ** 2
    masses = np.full_like(stiffness, scheme.coefficient_mass)
    phase = scheme.timestep * _highest_squared_frequency(provider, state, stiffness, masses) ** 0.5
    if phase >= 2:
        raise InputError(
            f"coefficient_mass = {scheme.coefficient_mass:g} is too light to be stable at a timestep of "
            f"{scheme.timestep / FEMTOSECOND:g} fs: leave it out, or give about "
            f"{scheme.coefficient_mass * (phase / PHASE_PER_STEP) ** 2:.3g}"
        )
    return masses


def keep_stable(provider: ForceProvider, old: State, state: State, timestep: float) -> None:
    """Raise the masses if the response has stiffened, as it does under compression.

    A mode near the limit reverses its force at every step. That costs nothing to watch for, and one more
    evaluation then measures its frequency.
    """
    masses, before = state.coefficient_masses, old.evaluation.coefficient_forces
    floor = len(masses) * _HARMLESS_RINGING * (PHASE_PER_STEP / timestep) ** 2
    if alternation(masses, before, state.evaluation.coefficient_forces, floor) < _PHASE_LIMIT**2:
        return
    mode = (state.evaluation.coefficient_forces - before) / masses
    phase = timestep * _apply_hessian(provider, state, provider.stiffness(), masses, mode)[1] ** 0.5
    if phase > _PHASE_LIMIT:
        factor = (phase / PHASE_PER_STEP) ** 2
        state.coefficient_masses = factor * masses
        state.reservoir -= 0.5 * (factor - 1) * twice_kinetic(masses, state.coefficient_velocities)


def _highest_squared_frequency(
    provider: ForceProvider, state: State, stiffness: Floats, masses: Floats
) -> float:
    """By power iteration."""
    mode: Floats = np.random.default_rng(0).standard_normal(len(masses)) / np.sqrt(masses)
    growth = 0.0
    for _ in range(_POWER_ITERATIONS):
        mode, growth = _apply_hessian(provider, state, stiffness, masses, mode)
    return growth


def _apply_hessian(
    provider: ForceProvider, state: State, stiffness: Floats, masses: Floats, mode: Floats
) -> tuple[Floats, float]:
    """The restoring acceleration along `mode`, and its ω². The energy is quadratic, so these are exact."""
    # About a millihartree for each function: far above the rounding of the forces.
    mode = mode * (1e-3 * len(mode) / twice_kinetic(stiffness, mode)) ** 0.5
    displaced = provider.evaluate(state.positions, state.cell, state.coefficients + mode)
    image = (state.evaluation.coefficient_forces - displaced.coefficient_forces) / masses
    return image, (twice_kinetic(masses, image) / twice_kinetic(masses, mode)) ** 0.5


def following_velocities(provider: ForceProvider, state: State, timestep: float) -> Floats:
    """The rate of change of the optimal coefficients, by a central difference along the motion."""
    ahead, behind = (
        provider.relax(state.positions + time * state.velocities, state.cell, state.coefficients)[0]
        for time in (0.5 * timestep, -0.5 * timestep)
    )
    return (ahead - behind) / timestep


def oscillation_energy(state: State) -> float:
    return 0.5 * twice_kinetic(
        state.coefficient_masses, state.coefficient_velocities - state.following_velocities
    )


class ColdThermostat:
    """A Nosé-Hoover chain on the oscillation, at rest while that is colder than its target."""

    def __init__(self, n_coefficients: int, scheme: Scheme) -> None:
        self.temperature = scheme.coefficient_temperature
        self.target = 0.5 * n_coefficients * self.temperature
        self.chain = Chain(
            n_coefficients, scheme.coefficient_thermostat_time, scheme.timestep, scheme.suzuki_yoshida_order
        )

    def cool(self, state: State) -> None:
        """Advance by a whole time step."""
        velocities, following = state.coefficient_velocities, state.following_velocities
        state.following_velocities = following + (velocities - following) / _FOLLOWING_STEPS
        energy = oscillation_energy(state)
        if energy <= self.target and state.coefficient_chain[0] == 0:
            return
        # Unbounded, the chain's own integration would fail before the run is found to be unstable.
        energy = min(energy, 10 * self.target)
        state.coefficient_chain, scale = self.chain.advance(state.coefficient_chain, energy, self.temperature)
        if state.coefficient_chain[0] <= 0 or scale >= 1:
            state.coefficient_chain[:] = 0
            return
        cooled = velocities + (scale - 1) * (velocities - state.following_velocities)
        masses = state.coefficient_masses
        state.reservoir += 0.5 * (twice_kinetic(masses, velocities) - twice_kinetic(masses, cooled))
        state.coefficient_velocities = cooled
