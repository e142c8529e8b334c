"""The cost of a step of the 64-ion melt, as users meet it."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tomli_w
from ase import Atoms, units
from ase.io import write
from ase.md.verlet import VelocityVerlet
from rigid_ions import step_seconds
from stepping import sodium_chloride
from timing import least_seconds

from pkgrd import PKGRD, PKGRDDynamics
from pkgrd.cli.printing import print_table

LAUNCHER = Path(sys.executable).with_name("pkgrd-md")
STEPS = 2000


def launch(
    atoms: Atoms, steps: int, ensemble: str = "nvt", threads: int = 2, **model: object
) -> tuple[float, float]:
    """Seconds before `pkgrd-md` announces its steps, and from then to its last line."""
    with tempfile.TemporaryDirectory() as folder:
        write(f"{folder}/start.extxyz", atoms.copy())
        settings = {
            "system": {"structure": "start.extxyz"},
            "model": {"parameters": "2005-B", **model},
            "md": {"ensemble": ensemble, "temperature": 800, "timestep": 0.6, "steps": steps},
            "output": {"directory": "out", "every": 10},
        }
        Path(folder, "run.toml").write_text(tomli_w.dumps(settings))
        command, start = [LAUNCHER, f"{folder}/run.toml", "--threads", str(threads)], time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            lines = [(line, time.perf_counter()) for line in process.stdout]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    ready = next(moment for line, moment in lines if "steps of" in line)
    return ready - start, lines[-1][1] - ready


def launcher_step(atoms: Atoms, **options: object) -> float:
    return min(launch(atoms, STEPS, **options)[1] for _ in range(2)) / STEPS


def skewed(atoms: Atoms) -> Atoms:
    """The melt in a rhombohedral cell of 60° and the same volume, given 2 ps to recover."""
    atoms = atoms.copy()
    edge = (atoms.get_volume() * 2**0.5) ** (1 / 3)
    atoms.set_cell([edge] * 3 + [60] * 3, scale_atoms=True)
    atoms.calc = PKGRD("2005-B")
    PKGRDDynamics(atoms, 1 * units.fs, temperature_K=800).run(2000)
    return atoms


def ase_step(atoms: Atoms, make_dynamics: type, **options: float) -> float:
    atoms = atoms.copy()
    atoms.calc = PKGRD("2005-B")
    dynamics = make_dynamics(atoms, 0.6 * units.fs, **options)
    return least_seconds(lambda: dynamics.run(50), 2.0) / 50


def report(melt: Atoms) -> None:
    cases = {
        "pkgrd-md, 2005-B": lambda: launcher_step(melt),
        "pkgrd-md, 2005-B, KG": lambda: launcher_step(melt, response=False),
        "pkgrd-md, 2005-A": lambda: launcher_step(melt, parameters="2005-A"),
        "pkgrd-md, lda": lambda: launcher_step(melt, parameters="lda"),
        "pkgrd-md, lda, fast": lambda: launcher_step(melt, parameters="lda", accuracy="fast"),
        "pkgrd-md, 2005-B, 60° cell": lambda: launcher_step(skewed(melt)),
        "pkgrd-md, 2005-B, NPT": lambda: launcher_step(melt, ensemble="npt"),
        "PKGRDDynamics, 2005-B": lambda: ase_step(melt, PKGRDDynamics, temperature_K=800),
        "calculator under ASE's VelocityVerlet": lambda: ase_step(melt, VelocityVerlet),
    }
    rows = []
    for name, measure in cases.items():
        step, unit = measure(), step_seconds(sodium_chloride(64))
        rows.append([name, f"{1e3 * step:.2f}", f"{1e3 * unit:.2f}", f"{step / unit:.2f}"])
    print_table(["64 ions, two threads", "ms a step", "unit / ms", "units"], rows)
    print(f"The first step comes {min(launch(melt, 1)[0] for _ in range(3)):.1f} s after launch.\n")
