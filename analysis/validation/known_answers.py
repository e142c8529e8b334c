"""The methods of `pkgrd melt` on rigid-ion NaCl, whose answers are known from LAMMPS and the literature.

The potential of Fumi and Tosi is written as a parameter file: point-like ions, with corrections.
"""

import argparse
import io
import sys

import numpy as np
from ase import units
from ase.io import read

from analysis.common import ROOT, write_table
from analysis.validation.melt_runs import RESULTS
from pkgrd.analysis import run_properties, time_average
from pkgrd.cli.md import main as launcher
from pkgrd.energy.dispersion.short_range import damped
from pkgrd.ions.parameter_files import format_species
from pkgrd.ions.species import Correction, Dispersion, Gaussians, PseudopotentialTerm, Species
from pkgrd.melts import melting_point
from pkgrd.text import with_error

sys.path.append(str(ROOT / "benchmarks"))
import rigid_ions

FOLDER = RESULTS / "known-answers"
TEMPERATURE, DENSITY, PICOSECONDS = 1150.0, 1.42, 300
SETTLE = f"""velocity all create {TEMPERATURE} 1\ntimestep 0.004
    fix 1 all nvt temp {TEMPERATURE} {TEMPERATURE} 0.1\nrun 1000"""
RUN = f"""
[system]
formula = "NaCl"
lattice = "melt"
repeat = {{repeat}}
density = {DENSITY}
[model]
parameters = "tosi-fumi.toml"
accuracy = "fast"
[md]
temperature = {TEMPERATURE}
timestep = 4
equilibration = "15 ps"
{{md}}
[output]
every = 50
pressure_tensor = true
"""


def tosi_fumi() -> dict[str, Species]:
    lines = [line.split()[1:] for line in rigid_ions.INPUT.splitlines() if line.startswith("pair_coeff")]
    pairs = {(int(i), int(j)): list(map(float, numbers)) for i, j, *numbers in lines}
    c6 = {n: pairs[n, n][3] / (units.Hartree * units.Bohr**6) for n in (1, 2)}
    exponents, corrections = np.geomspace(0.015, 1.5, 14), {1: [], 2: []}
    for (i, j), (a, rho, sigma, c, d) in pairs.items():
        r = np.linspace(0.62 * sigma, 11.0, 400)
        energy = (a * np.exp((sigma - r) / rho) - c / r**6 + d / r**8) / units.Hartree
        rest = energy + np.sqrt(c6[i] * c6[j]) * damped(r / units.Bohr, 5.0)[0]
        weights, basis = r**4, np.exp(-np.outer((r / units.Bohr) ** 2, exponents))
        amplitudes = np.linalg.lstsq(basis * weights[:, None], rest * weights, rcond=1e-9)[0] / (1 + (i == j))
        corrections[i].append(
            Correction(("Na", "Cl")[j - 1], Gaussians(tuple(exponents.tolist()), tuple(amplitudes.tolist())))
        )
    core = (PseudopotentialTerm(3.0, (0.0,)),)
    return {
        symbol: Species(
            symbol, 1.0, core, *density, (), tuple(corrections[n]), "tosi-fumi", Dispersion(c6[n], 2.5)
        )
        for n, symbol, density in ((1, "Na", ((), ())), (2, "Cl", ((3.0,), (-2.0,))))
    }


def own_run(name: str, repeat: str, md: str) -> str:
    (path := FOLDER / f"{name}.toml").write_text(RUN.format(repeat=repeat, md=md))
    if launcher([str(path), "--resume"]):
        raise SystemExit(1)
    return str(FOLDER / name)


def lammps_viscosity(start: str) -> str:
    """By the plain Green-Kubo integral to 2 ps, in ten blocks."""
    atoms = read(f"{start}/final.extxyz")
    commands = f"""{SETTLE}
        fix 2 all ave/time 4 1 4 c_thermo_press[4*6] file shear\nrun {250 * PICOSECONDS}\n"""
    shears = np.loadtxt(io.StringIO(rigid_ions.lammps(atoms, commands, "shear")))[:, 1:] * 1e5
    blocks = [
        np.trapezoid([np.mean(block[lag:] * block[: len(block) - lag]) for lag in range(126)], dx=0.016e-12)
        for block in np.array_split(shears, 10)
    ]
    values = 1e3 * np.array(blocks) * atoms.get_volume() * 1e-30 / (units._k * TEMPERATURE)
    return with_error(values.mean(), values.std(ddof=1) / 10**0.5)


def lammps_conductivity(start: str) -> str:
    """By a hot and a cold layer in NVE, and the gradient between them."""
    atoms, power = read(f"{start}/final.extxyz"), 1.6  # eV/ps
    width, _, length = atoms.cell.lengths()
    commands = f"""{SETTLE}
        unfix 1\nfix 1 all nve\nfix 2 all temp/berendsen {TEMPERATURE} {TEMPERATURE} 2
        region hot block INF INF INF INF 0 {length / 10}
        region cold block INF INF INF INF {length / 2} {0.6 * length}
        fix 3 all heat 1 {power} region hot\nfix 4 all heat 1 {-power} region cold\nrun 2500
        compute layers all chunk/atom bin/1d z lower 0.05 units reduced
        fix 5 all ave/chunk 10 100 1000 layers temp file layers\nrun 20000\n"""
    rows = [line.split() for line in rigid_ions.lammps(atoms, commands, "layers").splitlines()[3:]]
    profiles = np.array([float(row[3]) for row in rows if len(row) == 4]).reshape(-1, 20)
    slope = time_average(
        np.polyfit(np.arange(6) * length / 20, (profiles[:, 13:19] - profiles[:, 3:9]).T / 2, 1)[0]
    )
    value = power / (2 * width**2 * slope.value) * units._e * 1e22
    return with_error(value, value * slope.error / slope.value)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["transport", "melting"])
    only, rows = parser.parse_args().only, []
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / "tosi-fumi.toml").write_text(format_species(tosi_fumi()))
    if only != "melting":
        cube = own_run("cube", "3", f'steps = "{2 * PICOSECONDS} ps"')
        long = own_run("long", "[3, 3, 9]", 'steps = "100 ps"\nheat_flow = 13\nthermostat_time = 500')
        found = run_properties([cube, long]).values
        for name, theirs, run in (
            ("viscosity", lammps_viscosity, cube),
            ("thermal conductivity", lammps_conductivity, long),
        ):
            rows.append(
                [
                    name,
                    with_error(found[name].value, found[name].error),
                    theirs(run) if rigid_ions.IS_INSTALLED else "",
                ]
            )
            print(*rows[-1], flush=True)
    if only != "transport":
        row = melting_point("NaCl", FOLDER / "melting", parameters=FOLDER / "tosi-fumi.toml", log=sys.stdout)[
            "melting point"
        ]
        rows.append(["melting point", with_error(row.value, row.error), "1081"])
        print(*rows[-1])
    write_table(
        FOLDER / (only or "table"), ["", "pkgrd", "known"], rows, f"At {TEMPERATURE:g} K and {DENSITY} g/cm³."
    )
