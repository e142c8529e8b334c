"""The true temperature of a run, by heavy ions as a thermometer, beside the estimate that melting points use.

The time step and the coefficients hide less of a heavy ion's kinetic energy, in proportion to its mass. So
heavy ions look hotter than light ones in the same melt. A long step makes the difference easier to see.
"""

import numpy as np
from ase import units

from analysis.common import chosen_set, show_table
from analysis.validation.melt_runs import measured_melts, started
from pkgrd import PKGRDDynamics
from pkgrd.analysis import time_average

IONS, PICOSECONDS, HEAVIER, SAMPLE_STEPS = 216, 3000.0, 5.0, 25
TIMESTEP, SHORT_STEP = 6.0, 2.0  # fs

if __name__ == "__main__":
    parameters, results = chosen_set(__doc__)
    melt = measured_melts()["NaCl"]
    atoms, _ = started(melt, parameters, IONS, melt.temperature, melt.density(), "fast")
    is_heavy = np.arange(len(atoms)) % 2 == 1
    atoms.set_masses(masses := atoms.get_masses() * np.where(is_heavy, HEAVIER, 1))
    atoms.set_momenta(0 * atoms.positions)
    dynamics, rows = PKGRDDynamics(atoms, TIMESTEP * units.fs, temperature_K=melt.temperature), []
    for _ in range(round(1000 * PICOSECONDS / TIMESTEP / SAMPLE_STEPS)):
        dynamics.run(SAMPLE_STEPS)
        # An ion has less than its share, as the centre of mass is at rest.
        kelvin = np.mean(atoms.get_momenta() ** 2, axis=1) / (masses * (1 - masses / masses.sum()) * units.kB)
        lost = np.mean(atoms.get_forces() ** 2, axis=1) / masses * dynamics.dt**2 / (6 * units.kB)
        rows.append(
            (
                kelvin[is_heavy].mean() - kelvin[~is_heavy].mean(),
                lost[~is_heavy].mean() - lost[is_heavy].mean(),
            )
        )
    found = [time_average(column[len(column) // 100 :]) for column in np.transpose(rows)]

    # At the long step the coefficients also oscillate freely, which hides nothing. So the part that follows
    # the ions is taken from a short step, and scaled as the coefficients' mass is.
    dynamics, following = PKGRDDynamics(atoms, SHORT_STEP * units.fs, temperature_K=melt.temperature), []
    for _ in range(500):
        dynamics.run(SAMPLE_STEPS)
        following.append(dynamics.get_coefficient_temperature() * (TIMESTEP / SHORT_STEP) ** 2)
    per_light_ion = len(atoms.calc.get_coefficients()) / (3 * np.sum(~is_heavy))
    found.append(time_average(np.array(following)).scaled(per_light_ion * (HEAVIER - 1) / (HEAVIER + 1)))
    header = ["heavy less light ions / K", "estimate for the time step / K", "for the coefficients / K"]
    caption = f"NaCl at {melt.temperature:g} K, with steps of {TIMESTEP:g} fs."
    show_table(results / "temperature", header, [[f"{x.value:.1f} ± {x.error:.1f}" for x in found]], caption)
