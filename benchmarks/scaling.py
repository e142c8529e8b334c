"""Time and memory against the number of ions, threads and MPI ranks."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from arithmetic import cores_of_two_threads
from ase import Atoms, units
from ase.io import read, write
from steps import launch
from timing import least_seconds

from pkgrd.cli.printing import print_table
from pkgrd.dynamics.integrator import Integrator
from pkgrd.dynamics.moving_ions import Ions
from pkgrd.dynamics.scheme import Scheme
from pkgrd.dynamics.state import State
from pkgrd.dynamics.units import ASE_TIME, FEMTOSECOND, KELVIN
from pkgrd.energy.machinery.lots import Ranks
from pkgrd.energy.machinery.threads import use_threads
from pkgrd.energy.model import Model
from pkgrd.ions.parameter_files import load_species

TURNS = 36


class CountingRanks(Ranks):
    """Keeps the sizes of the arrays that ranks would exchange."""

    bytes = 0

    def sum_in_place(self, array: np.ndarray) -> None:
        self.bytes += array.nbytes


def peak_memory() -> int:
    """Linux's figure for this program alone: getrusage also counts the process that started it."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def started(atoms: Atoms, ranks: Ranks) -> tuple[Integrator, State]:
    species = load_species("2005-B", atoms.get_chemical_symbols())
    model = Model([species[symbol] for symbol in atoms.get_chemical_symbols()], ranks=ranks)
    integrator = Integrator(model, Ions.from_atoms(atoms), Scheme(0.6 * FEMTOSECOND, 800 * KELVIN))
    velocities = atoms.get_velocities() / (units.Bohr * ASE_TIME)
    return integrator, integrator.start(
        atoms.positions / units.Bohr, atoms.cell.array / units.Bohr, velocities
    )


def mean_step(integrator: Integrator, state: State) -> float:
    """Over a quarter of a second or so, after a step that wakes the threads."""
    steps, state = max(12_800 // len(state.positions), 1), integrator.step(state)
    start = time.perf_counter()
    for _ in range(steps):
        state = integrator.step(state)
    return (time.perf_counter() - start) / steps


def measure_threads(atoms: Atoms) -> dict[str, object]:
    """The speed of a shared machine wanders, so one thread and two take turns."""
    use_threads(2)
    integrator, state = started(atoms, ranks := CountingRanks())
    mean_step(integrator, state)
    turns, cores, memory = [], [], peak_memory()  # before the control is compiled
    for _ in range(TURNS):
        for threads in (1, 2):
            use_threads(threads)
            turns.append(mean_step(integrator, state))
        cores.append(cores_of_two_threads())
    result = {"one": turns[0::2], "two": turns[1::2], "cores": cores, "memory": memory}

    # To a rank that has a single ion, what is left is the work that every rank repeats.
    use_threads(1)
    model, arguments = integrator.provider, (state.positions, state.cell, state.coefficients)
    ranks.size = 100 * len(atoms) + 1
    ranks.rank, model.grid_state, ranks.bytes = 50, model.grid_state, 0
    model.evaluate(*arguments)
    result["exchanged"] = ranks.bytes
    evaluation = least_seconds(lambda: model.evaluate(*arguments), 0.3)
    model.evaluate = lambda *_: state.evaluation
    return result | {"repeated": evaluation + least_seconds(lambda: integrator.step(state), 0.1)}


def measure_ranks(atoms: Atoms) -> dict[str, object] | None:
    from mpi4py import MPI

    from pkgrd.run.mpi import MpiRanks

    use_threads(1)
    integrator, state = started(atoms, ranks := MpiRanks(MPI.COMM_WORLD))
    times = [mean_step(integrator, state) for _ in range(8)]
    return None if ranks.rank else {"times": times}


def measure(melt: Atoms, repeat: int, launcher: tuple[str, ...] = ()) -> dict[str, Any]:
    """In a process of its own, so that its peak memory is the run's."""
    with tempfile.TemporaryDirectory() as folder:
        write(f"{folder}/melt.extxyz", melt.copy())
        command = [sys.executable, __file__, f"{folder}/melt.extxyz", str(repeat)]
        command = [*launcher, *command, "ranks" if launcher else "threads"]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def report_sizes(melt: Atoms) -> None:
    rows = []
    for repeat in (1, 2, 4, 8):
        ions, found = len(melt) * repeat**3, measure(melt, repeat)
        one, two = np.mean(found["one"]), np.mean(found["two"])
        apart = np.greater(found["cores"], 1.5)
        on_two_cores = f"{apart @ found['one'] / (apart @ found['two']):.2f}" if apart.any() else "none"
        rows.append([str(ions), f"{1e3 * one:.2f}", f"{1e3 * two:.2f}", f"{one / two:.2f}"])
        rows[-1] += [f"{on_two_cores} ({apart.sum()} turns)"]
        rows[-1] += [f"{1e6 * two / ions:.1f}", f"{found['memory'] / 1e6:.0f}"]
        rows[-1] += [f"{found['repeated'] / min(found['one']):.3f}", f"{found['exchanged'] / ions:.0f}"]
    header = ["ions", "1 thread / ms", "2 threads / ms", "speed-up", "on two cores", "µs an ion"]
    print_table([*header, "memory / MB", "share not divided", "bytes summed an ion"], rows)


def report_launcher(melt: Atoms) -> None:
    for repeat, steps in ((2, 400), (4, 50)):
        atoms = melt.copy().repeat(repeat)
        runs = [[launch(atoms, steps, threads=threads)[1] for threads in (1, 2)] for _ in range(5)]
        one, two = 1e3 * np.mean(runs, axis=0) / steps
        times = f"{one:.1f} ms on one thread, {two:.1f} ms on two ({one / two:.2f} times)"
        print(f"pkgrd-md, {len(atoms)} ions: {times}.")


def report_ranks(melt: Atoms) -> None:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    if not ((mpiexec := shutil.which("mpiexec", path=path)) and find_spec("mpi4py")):
        print("MPI is not installed, so ranks were not measured.\n")
        return
    runs = [[measure(melt, 4, (mpiexec, "-n", str(ranks)))["times"] for ranks in (1, 2)] for _ in range(3)]
    one, two = 1e3 * np.mean(runs, axis=(0, 2))
    print(f"4096 ions: {one:.1f} ms on one rank, {two:.1f} ms on two ({one / two:.2f} times).\n")


def report(melt: Atoms) -> None:
    report_sizes(melt)
    report_launcher(melt)
    report_ranks(melt)


if __name__ == "__main__":
    measure_here = measure_ranks if sys.argv[3] == "ranks" else measure_threads
    if measured := measure_here(read(sys.argv[1]).repeat(int(sys.argv[2]))):
        print(json.dumps(measured))
