"""The unit of time: a step of molten NaCl as rigid ions in LAMMPS, on one core.

The potential is that of Fumi and Tosi, J. Phys. Chem. Solids 25, 31 (1964), to 9 Å with PPPM at 1e-4.
"""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io import write

IS_INSTALLED = bool(shutil.which("lmp"))
INPUT = """\
units metal
atom_style charge
read_data melt.data
pair_style born/coul/long 9.0
pair_coeff 1 1 0.2637 0.317 2.340 1.0486 -0.4993
pair_coeff 1 2 0.2110 0.317 2.755 6.9906 -8.6758
pair_coeff 2 2 0.1582 0.317 3.170 72.402 -145.43
kspace_style pppm 1e-4
"""


def lammps(atoms: Atoms, commands: str, result: str = "log.lammps") -> str:
    atoms = Atoms(atoms.numbers, atoms.get_positions(wrap=True), cell=atoms.cell, pbc=True)
    atoms.set_initial_charges(np.where(atoms.symbols == "Na", 1, -1))
    with tempfile.TemporaryDirectory() as folder:
        options = {"atom_style": "charge", "specorder": ["Na", "Cl"], "masses": True}
        write(Path(folder, "melt.data"), atoms, format="lammps-data", **options)
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        subprocess.run(
            ["lmp"],
            input=INPUT + commands,
            cwd=folder,
            env=environment,
            text=True,
            check=True,
            capture_output=True,
        )
        return Path(folder, result).read_text()


def step_seconds(atoms: Atoms) -> float:
    """NaN if LAMMPS is not installed."""
    if not IS_INSTALLED:
        return np.nan
    steps = max(150_000 // len(atoms), 30)
    log = lammps(
        atoms, f"velocity all create 1150 1\ntimestep 0.004\nfix 1 all nvt temp 1150 1150 0.1\nrun {steps}\n"
    )
    return float(re.findall(r"Loop time of (\S+)", log)[0]) / steps


def forces(atoms: Atoms) -> np.ndarray:
    dump = lammps(atoms, "run 0\nwrite_dump all custom forces id fx fy fz modify sort id\n", "forces")
    return np.loadtxt(dump.splitlines()[9:])[:, 1:]
