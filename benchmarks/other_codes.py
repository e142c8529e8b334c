"""A step of the same melt in CP2K (Kohn-Sham LDA) and LAMMPS (rigid ions), where they are installed."""

import os
import re
import runpy
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.io import write
from steps import launcher_step

from pkgrd.cli.printing import print_table

CP2K_MOTION = """\
&MOTION
  &MD
    STEPS 6
    TIMESTEP 0.6
    TEMPERATURE 800
  &END
&END
"""
# The repulsion only has to keep the ions apart: the cost does not depend on it.
LAMMPS_INPUT = """\
units metal
atom_style charge
read_data melt.data
pair_style buck/coul/long 8.0
pair_coeff 1 1 0 0.3 0
pair_coeff 1 2 1200 0.35 0
pair_coeff 2 2 3000 0.42 0
kspace_style pppm 1e-4
velocity all create 800 1
timestep 0.0006
fix 1 all nvt temp 800 800 0.1
run 4000
"""


def cp2k_step(melt: Atoms, folder: Path) -> float:
    """The mean of the last three steps, when the wavefunction is well extrapolated."""
    forces_input = runpy.run_path(str(Path(__file__).parents[1] / "analysis/validation/cp2k_forces.py"))[
        "cp2k_input"
    ]
    text = forces_input(melt, cutoff=400).replace("ENERGY_FORCE", "MD").replace("ANALYTICAL", "NONE")
    (folder / "melt.inp").write_text(text + CP2K_MOTION)
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    log = subprocess.run(
        ["cp2k", "-i", "melt.inp"], cwd=folder, env=environment, text=True, check=True, capture_output=True
    ).stdout
    if "outer SCF loop FAILED" in log:
        raise RuntimeError(f"CP2K did not converge:\n{log[-2000:]}")
    return float(np.loadtxt(folder / "PROJECT-1.ener")[-3:, -1].mean())


def lammps_step(melt: Atoms, folder: Path) -> float:
    melt = melt.copy()
    melt.wrap()
    melt.set_initial_charges([1 if symbol == "Li" else -1 for symbol in melt.symbols])
    write(
        folder / "melt.data",
        melt,
        format="lammps-data",
        atom_style="charge",
        specorder=["Li", "I"],
        masses=True,
    )
    log = subprocess.run(
        ["lmp"], input=LAMMPS_INPUT, cwd=folder, text=True, check=True, capture_output=True
    ).stdout
    duration, steps = re.findall(r"Loop time of (\S+) on \d+ procs for (\d+) steps", log)[0]
    return float(duration) / int(steps)


def report(melt: Atoms) -> None:
    ours = launcher_step(melt)
    rows = [["pkgrd-md, two threads", f"{1e3 * ours:.2f}", "1"]]
    codes = {
        "lmp": ("LAMMPS, rigid ions, one core", lammps_step),
        "cp2k": ("CP2K, LDA, two threads", cp2k_step),
    }
    for program, (name, measure) in codes.items():
        if shutil.which(program):
            with tempfile.TemporaryDirectory() as folder:
                step = measure(melt, Path(folder))
            rows.append([name, f"{1e3 * step:.2f}", f"{step / ours:.3g}"])
        else:
            rows.append([name, "not installed", ""])
    print_table(["64 ions", "ms a step", "ratio"], rows)
