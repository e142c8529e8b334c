"""Kohn-Sham PBEsol energy, forces and stress of a small crystal, from GPAW's plane waves and PAW."""

import contextlib
import io
import warnings
from collections.abc import Collection
from functools import cache
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.data import atomic_numbers
from ase.units import Bohr, Hartree

from pkgrd.extras import require

FUNCTIONAL = "PBEsol"
#: In eV. Only the 2p shell of an anion and the 3d shell need the second.
_CUTOFF, _HARD_CUTOFF, _HARD_ELEMENTS = 360, 700, {"N", "O", "F", "Cu", "Zn", "Ga"}
#: The k-points stand for a supercell of at least this many times the spacing of the ions.
_SUPERCELL = 3.4
#: The grid holds this many times the longest wave vector. Against 2, forces move by 0.001 eV/Å.
_GRID_FACTOR = 1.3
#: Projectors and radii of the PAW data sets that are made here. GPAW's own freeze the 1s shell of Li and Be,
#: which puts LiF's lattice constant 0.6 % out, and its F needs twice the cutoff.
_OWN_DATA_SETS = {
    "Li": ("1s,2s,2p,p,d", [1.7]),
    "Be": ("1s,2s,2p,p,d", [1.4]),
    "F": ("2s,s,2p,p,d", [1.4, 1.5]),
}
_SOFT_DATA_SETS = {"Cl": "v3", "Br": "v3", "I": "v3"}


def cutoff_for(symbols: Collection[str]) -> int:
    return _HARD_CUTOFF if _HARD_ELEMENTS.intersection(symbols) else _CUTOFF


@cache
def _data_set(symbol: str) -> Any:
    if symbol in _OWN_DATA_SETS:
        projectors, radii = _OWN_DATA_SETS[symbol]
        generate, log = require("gpaw.atom.generator2", "crystals").generate, io.StringIO()
        with contextlib.redirect_stdout(log):
            made = generate(
                symbol, atomic_numbers[symbol], projectors, radii, min(radii), None, 2, "PBE", output=log
            )
            data = made.make_paw_setup()
    else:
        read = require("gpaw.setup_data", "crystals").SetupData.find_and_read_path
        data = read(symbol, "PBE", setuptype=_SOFT_DATA_SETS.get(symbol, "paw"))
    data.setupname = FUNCTIONAL  # PBE's cores serve its relatives, as in other plane-wave codes
    return data


def kohn_sham(atoms: Atoms, cutoff: float, supercell: float = _SUPERCELL) -> Atoms | None:
    """A copy that holds the results, or None if there is no gap to converge on.

    The cell's net charge is that of its initial charges. The stress lacks Pulay's term: see crystals.py.
    """
    gpaw, fft_size = require("gpaw", "crystals"), require("gpaw.fftw", "crystals").get_efficient_fft_size
    atoms = atoms.copy()
    lengths, spacing = atoms.cell.lengths(), np.cbrt(atoms.get_volume() / len(atoms))
    # A cubic lattice has few k-points that differ, and its errors would not average out.
    k_points = np.ceil(supercell * (1.6 if len(atoms) <= 3 else 1.0) * spacing / lengths)
    points = np.ceil(_GRID_FACTOR * np.sqrt(2 * cutoff / Hartree) * lengths / Bohr / np.pi)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        atoms.calc = gpaw.GPAW(
            mode=gpaw.PW(cutoff),
            xc=FUNCTIONAL,
            kpts=tuple(map(int, k_points)),
            gpts=[fft_size(int(count), 2) for count in points],
            setups={symbol: _data_set(symbol) for symbol in atoms.symbols.species()},
            occupations={"name": "fermi-dirac", "width": 0.01},
            convergence={"density": 5e-4, "eigenstates": 1e-5, "energy": 1e-3},
            mixer=gpaw.Mixer(0.5, 6, 1.0),
            charge=atoms.get_initial_charges().sum(),
            nbands=-2,
            maxiter=25,
            txt=None,
        )
        try:
            energy, forces, stress = atoms.get_potential_energy(), atoms.get_forces(), atoms.get_stress()
        except gpaw.KohnShamConvergenceError:
            return None
    atoms.calc = SinglePointCalculator(atoms, energy=energy, forces=forces, stress=stress)
    return atoms
