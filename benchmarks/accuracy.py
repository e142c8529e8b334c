"""Error against cost, for both accuracy levels and for the plain plane-wave evaluation."""

import sys
from pathlib import Path

import numpy as np
import scipy.fft
from ase import Atoms, units
from melts import in_atomic_units
from timing import least_seconds

from pkgrd.cli.printing import print_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from plane_waves import PlaneWaves

PAPER_SPACING, CONVERGED_SPACING = 0.284, 0.16  # bohr; the first gives the paper's 90³ grid


def report(melt: Atoms) -> None:
    model, (positions, cell, coefficients) = in_atomic_units(melt, accuracy="high")
    energy, forces, _ = PlaneWaves(model.ions, cell, CONVERGED_SPACING).evaluate(positions, coefficients)
    results = {}
    for accuracy in ("default", "high"):
        model, arguments = in_atomic_units(melt, accuracy=accuracy)
        found = model.evaluate(*arguments)
        cost = least_seconds(lambda model=model, arguments=arguments: model.evaluate(*arguments))
        results[f'accuracy "{accuracy}"'] = found.energy, found.forces, cost
    plain = PlaneWaves(model.ions, cell, PAPER_SPACING)
    with scipy.fft.set_workers(2):
        cost = least_seconds(lambda: plain.evaluate(positions, coefficients))
    results["NumPy plane waves, 120 Ry"] = *plain.evaluate(positions, coefficients)[:2], cost

    rows, fastest = [], min(cost for *_, cost in results.values())
    for name, (found_energy, found_forces, cost) in results.items():
        force_error = np.sqrt(np.mean((found_forces - forces) ** 2)) * units.Hartree / units.Bohr
        energy_error = abs(found_energy - energy) * units.Hartree / len(melt)
        rows.append(
            [name, f"{force_error:.1e}", f"{energy_error:.1e}", f"{1e3 * cost:.2f}", f"{cost / fastest:.0f}"]
        )
    print_table(["one evaluation", "RMS force error / eV/Å", "energy error / eV an ion", "ms", "ratio"], rows)
