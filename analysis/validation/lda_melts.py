"""Density and self-diffusion of four melts, beside experiment. Finished runs are not repeated."""

import math
import subprocess

import numpy as np
from ase import Atoms

from analysis.common import LAUNCHER, ROOT, show_table
from pkgrd.analysis import open_trajectory, time_average
from pkgrd.analysis.selection import select_energies
from pkgrd.analysis.thermodynamics import mass_density
from pkgrd.analysis.transport import follow_ions, self_diffusion
from pkgrd.dynamics.drift import drift
from pkgrd.text import with_error

RESULTS = ROOT / "results" / "lda"
# The run, its temperature in K, and a and b of the measured density a - b T. Sources: docs/lda-validation.md.
MELTS = {
    "NaCl": ("nacl-npt", 1100, 2.14, 5.43e-4),
    "NaCl, NVT": ("nacl-nvt", 1100, 2.14, 5.43e-4),
    "LiCl-KCl": ("licl-kcl-npt", 773, 2.03, 5.28e-4),
    "FLiNaK": ("flinak-npt", 973, 2.5793, 6.24e-4),
    "MgCl2": ("mgcl2-npt", 1073, 1.97, 2.88e-4),
}
MEASURED_DIFFUSION = dict.fromkeys(["NaCl", "NaCl, NVT"], f"Na {184 * math.exp(-6320 / (1.987 * 1100)):.1f}")


def main() -> None:
    rows = []
    for melt, (name, temperature, a, b) in MELTS.items():
        subprocess.run([*LAUNCHER, str(ROOT / "simulations" / f"{name}.toml"), "--resume"], check=True)
        frames, energies = open_trajectory(RESULTS / name), select_energies(RESULTS / name)
        symbols = np.array(frames.symbols)
        masses = Atoms(frames.symbols).get_masses()
        paths = follow_ions(frames, masses)
        density, measured = mass_density(masses, paths.volumes), a - b * temperature
        diffusion = []
        for symbol in dict.fromkeys(frames.symbols):
            found = self_diffusion(paths.displacements[:, symbols == symbol], paths.interval).coefficient
            diffusion.append(f"{symbol} {with_error(1e5 * found.value, 1e5 * found.error)}")
        conserved = 1000 * energies["conserved_eV"] / len(symbols)
        rows.append(
            [
                melt,
                f"{time_average(energies['temperature_K']).value:.0f}",
                f"{drift(energies['time_fs'] / 1000, conserved):.3f}",
                with_error(density.value, density.error),
                f"{measured:.3f} ({density.value / measured - 1:+.0%})",
                ", ".join(diffusion),
                MEASURED_DIFFUSION.get(melt, ""),
            ]
        )
    header = [
        "melt",
        "T / K",
        "drift / meV/ion/ps",
        "density / g/cm³",
        "measured",
        "D / 10⁻⁵ cm²/s",
        "measured",
    ]
    show_table(RESULTS / "melts", header, rows, "216 ions, 24 ps after 6 ps of equilibration.")


if __name__ == "__main__":
    main()
