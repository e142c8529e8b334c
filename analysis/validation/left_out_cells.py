"""A set's forces, pressures and energies against r2SCAN, on cells of melt that no fit has seen.

They have twice the ions of the fit's cells, and come from the set's own dynamics, which seeks out its errors.
Those that analysis/data/r2scan-cells.extxyz lacks are computed, which needs GPAW and two minutes each.
"""

import argparse
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import units

from analysis.common import ROOT, show_table
from pkgrd.energy.model import Model
from pkgrd.fitting.crystal_scf import R2SCAN
from pkgrd.fitting.crystals import compute_crystals, converged, read_crystals
from pkgrd.fitting.gth import closed_shell_ion
from pkgrd.fitting.melt_shapes import melt_cell
from pkgrd.fitting.references import Reference
from pkgrd.ions.parameter_files import read_set
from pkgrd.ions.species import Species
from pkgrd.structures.formulas import parse_formula

CELLS, FITTED = ROOT / "analysis" / "data" / "r2scan-cells.extxyz", ROOT / "parameters" / "2027-cells.extxyz"
MELTS = (
    "NaCl",
    "LiF",
    "KF",
    "LiF-KF",
    "LiCl",
    "KCl",
    "LiCl-KCl",
    "LiI",
    "CsI",
    "MgCl2",
    "KCl-MgCl2",
    "LiF-BeF2",
)
#: Far beyond the rounds of any fit, at the first share of a mixture, and not hot.
ROUNDS, IONS = (102, 105), 32


def errors(cell: Reference, species: Mapping[str, Species]) -> np.ndarray:
    """Of the mean square force in (eV/Å)², the pressure in GPa, and the energy in meV an ion."""
    assert cell.cell is not None and cell.virial is not None
    found = Model([species[symbol] for symbol in cell.symbols]).relax(cell.positions, cell.cell, virial=True)[
        1
    ]
    pressure = np.trace(found.virial - cell.virial) / (
        3 * np.linalg.det(cell.cell) * units.Bohr**3 * units.GPa
    )
    square = np.mean((found.forces - cell.forces) ** 2) * units.Hartree / units.Bohr**2
    return units.Hartree * np.array(
        [square, pressure, 1000 * (found.energy - cell.energy) / len(cell.symbols)]
    )


def main(parameters: str, names: list[str]) -> None:
    species, fitted, rows = read_set(parameters), read_crystals(FITTED), []
    bare = {symbol: replace(ion, dispersion=None) for symbol, ion in species.items()}  # as r2SCAN is
    for name in names:
        salts = [tuple(map(closed_shell_ion, salt)) for salt in parse_formula(name).salts]
        draws = [melt_cell(salts, number, IONS) for number in ROUNDS]
        cells = compute_crystals(draws, species, CELLS, True, R2SCAN, int(os.environ.get("JOBS", 1)))
        found = np.array([errors(cell, bare) for cell in cells])
        # Each code has its own zeros of energy. They are taken from the fit's cells of the pure salts.
        zeros = {}
        for salt in salts:
            pure = [fitted[melt_cell([salt], number).label] for number in range(3)]
            each = np.mean([errors(converged(cell, fitted), bare)[2] for cell in pure])
            zeros[salt[0].symbol] = each * (1 + salt[0].charge)
        found[:, 2] -= [sum(zeros.get(s, 0.0) for s in cell.symbols) / len(cell.symbols) for cell in cells]
        square, pressure, energy = found.mean(axis=0)
        rows.append([name, f"{np.sqrt(square):.3f}", f"{pressure:+z.2f}", f"{energy:+z.1f}"])
    header = ["melt", "force error / eV/Å", "pressure error / GPa", "energy error / meV an ion"]
    caption = "Two cells of each. A mixture's error of energy is that of its energy of mixing."
    show_table(ROOT / "results" / Path(parameters).stem / "left-out-cells", header, rows, caption)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parameters", required=True, help="a set that was fitted with --reference r2scan")
    parser.add_argument("--melts", nargs="+", default=MELTS, metavar="FORMULA", help="salts with one anion")
    args = parser.parse_args()
    main(args.parameters, args.melts)
