"""A step of the same melt in CP2K (Kohn-Sham LDA), where it is installed."""

import os
import runpy
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from steps import launcher_step

CP2K_MOTION = """\
&MOTION
  &MD
    STEPS 6
    TIMESTEP 0.6
    TEMPERATURE 800
  &END
&END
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


def report(melt: Atoms) -> None:
    if not shutil.which("cp2k"):
        print("CP2K is not installed, so it was not measured.\n")
        return
    with tempfile.TemporaryDirectory() as folder:
        step = cp2k_step(melt, Path(folder))
    print(f"CP2K, LDA, two threads: {step:.1f} s a step, {step / launcher_step(melt):.3g} times pkgrd-md.\n")
