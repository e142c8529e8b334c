"""The true temperature of a run, by heavy ions as a thermometer, beside the estimate that melting points use.

Ions of 25 times the mass vibrate too slowly for the time step to matter, and drag no coefficients to
speak of. So their kinetic energy gives the true temperature, and the others' the stated one.
"""

import numpy as np
from ase import units

from analysis.common import chosen_set, show_table
from analysis.validation.melt_runs import measured_melts, started
from pkgrd import PKGRDDynamics
from pkgrd.analysis import time_average

IONS, PICOSECONDS, HEAVIER, SAMPLE_STEPS = 216, 2000.0, 25.0, 25

if __name__ == "__main__":
    parameters, results = chosen_set(__doc__)
    melt = measured_melts()["NaCl"]
    atoms, timestep = started(melt, parameters, IONS, melt.temperature, melt.density(), "fast")
    is_heavy = np.arange(len(atoms)) % 2 == 1
    atoms.set_masses(masses := atoms.get_masses() * np.where(is_heavy, HEAVIER, 1))
    atoms.set_momenta(0 * atoms.positions)
    dynamics, rows = PKGRDDynamics(atoms, timestep * units.fs, temperature_K=melt.temperature), []
    for _ in range(round(1000 * PICOSECONDS / timestep / SAMPLE_STEPS)):
        dynamics.run(SAMPLE_STEPS)
        # An ion has less than its share, as the centre of mass is at rest.
        kelvin = np.mean(atoms.get_momenta() ** 2, axis=1) / (masses * (1 - masses / masses.sum()) * units.kB)
        lost = np.mean(atoms.get_forces() ** 2, axis=1) / masses * dynamics.dt**2 / (6 * units.kB)
        dragged = (
            dynamics.get_coefficient_temperature()
            * len(atoms.calc.get_coefficients())
            / (3 * np.sum(~is_heavy))
        )
        rows.append(
            (
                kelvin[is_heavy].mean() - kelvin[~is_heavy].mean(),
                lost[~is_heavy].mean() - lost[is_heavy].mean(),
                dragged,
            )
        )
    found = [time_average(column[len(column) // 100 :]) for column in np.transpose(rows)]
    header = ["heavy less light ions / K", "estimate for the time step / K", "for the coefficients / K"]
    caption = f"NaCl at {melt.temperature:g} K, with steps of {timestep:g} fs."
    show_table(results / "temperature", header, [[f"{x.value:.1f} ± {x.error:.1f}" for x in found]], caption)
