"""Other programs' trajectories: binary formats through mdtraj, and all others through ASE."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from io import StringIO
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.io.formats import filetype, open_with_compression

from pkgrd.arrays import Floats
from pkgrd.errors import InputError, PkgrdError
from pkgrd.structures.frames import Frame, Frames, formal_charges

MDTRAJ_SUFFIXES = (".dcd", ".xtc", ".trr", ".nc", ".ncdf", ".netcdf")
COORDINATES_PER_CHUNK = 300_000


def open_foreign(path: Path, topology: Atoms | None = None, cell: Floats | None = None) -> Frames:
    """`topology` names the ions where the file does not. Frames without a cell take `cell`, or else its."""
    binary = path.suffix.lower() in MDTRAJ_SUFFIXES
    ions = topology
    if ions is None:
        if binary:
            raise InputError(f"{path} names no elements: give a structure of the same ions as its topology")
        with _blaming(path):
            ions = next(_read_with_ase(path))
        if "type" in ions.arrays and np.array_equal(ions.arrays["type"], ions.numbers):
            raise InputError(f"{path} has atom types but no elements: give a structure as its topology")
    spare_cell = _cell_of(topology) if cell is None and topology is not None else cell

    def read() -> Iterator[Frame]:
        with _blaming(path):
            frames = _mdtraj_frames(path, ions) if binary else _ase_frames(path, len(ions), topology is None)
            for frame in frames:
                if frame.cell is None:
                    frame = replace(frame, cell=spare_cell)
                elif cell is not None and not np.allclose(cell, frame.cell, rtol=0, atol=1e-3):
                    raise InputError(f"{path} has a cell of its own, which differs from the box given")
                yield frame

    symbols = ions.get_chemical_symbols()
    charges = ions.get_initial_charges()
    if not charges.any() or abs(charges.sum()) > 1e-3:
        charges = formal_charges(symbols)
    return Frames(path, symbols, ions.get_masses(), charges, unwrapped=False, read=read)


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (PkgrdError, MemoryError):
        raise
    except Exception as error:  # the readers raise anything at all on a damaged file
        reason = str(error) or "it holds no complete frame"
        raise InputError(f"cannot read {path} as a trajectory: {reason} ({type(error).__name__})") from error


def _cell_of(atoms: Atoms) -> Floats | None:
    return atoms.cell.array if atoms.cell.rank == 3 and atoms.pbc.all() else None


def _read_with_ase(path: Path) -> Iterator[Atoms]:
    name = filetype(str(path))
    if name != "lammps-dump-text":
        yield from ase.io.iread(path, ":", format=name, do_not_split_by_at_sign=True)
        return
    for text in _dump_frames(path):  # ASE would hold the whole file
        yield from ase.io.iread(StringIO(text), ":", format=name)


def _dump_frames(path: Path) -> Iterator[str]:
    lines: list[str] = []
    with open_with_compression(str(path)) as file:
        for line in file:
            if line.startswith("ITEM: TIMESTEP") and lines:
                yield "".join(lines)
                lines = []
            if lines or line.startswith("ITEM: TIMESTEP"):
                lines.append(line)
    yield "".join(lines)


def _ase_frames(path: Path, n_ions: int, names_its_ions: bool) -> Iterator[Frame]:
    numbers = None
    for index, atoms in enumerate(_read_with_ase(path), start=1):
        if len(atoms) != n_ions:
            raise InputError(f"frame {index} of {path} has {len(atoms)} ions instead of {n_ions}")
        if names_its_ions and numbers is not None and not np.array_equal(atoms.numbers, numbers):
            raise InputError(f"frame {index} of {path} lists its ions in another order than the one before")
        numbers = atoms.numbers
        time = atoms.info["time_fs"] / 1000 if "time_fs" in atoms.info else None
        yield Frame(atoms.positions, _cell_of(atoms), time, atoms.arrays.get("induced_dipoles"))


@contextmanager
def _silent_stdout() -> Iterator[None]:
    """mdtraj's DCD reader reports on every file from C, in the middle of our tables."""
    sys.stdout.flush()
    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


def _mdtraj_frames(path: Path, ions: Atoms) -> Iterator[Frame]:
    import mdtraj

    topology = mdtraj.Topology()
    residue = topology.add_residue("ION", topology.add_chain())
    for symbol in ions.get_chemical_symbols():
        topology.add_atom(symbol, None, residue)
    timed = path.suffix.lower() != ".dcd"  # mdtraj numbers a DCD's frames 0, 1, 2 and calls that ps
    with _silent_stdout():
        file = mdtraj.open(str(path))
    with file:
        if (n_ions := file.read(1)[0].shape[1]) != len(ions):
            raise InputError(f"{path} has {n_ions} ions, but its topology has {len(ions)}")
        file.seek(0)
        while len(
            chunk := file.read_as_traj(topology, n_frames=1 + COORDINATES_PER_CHUNK // (3 * len(ions)))
        ):
            cells = chunk.unitcell_vectors
            for n, positions in enumerate(chunk.xyz):
                cell = None if cells is None else 10 * cells[n].astype(float)
                yield Frame(10 * positions.astype(float), cell, float(chunk.time[n]) if timed else None)
