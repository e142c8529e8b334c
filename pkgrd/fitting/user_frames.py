"""A user's own Kohn-Sham results, from extended XYZ, vasprun.xml or OUTCAR. Units are eV and Å."""

import gzip
import io
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.stress import full_3x3_to_voigt_6_stress

from pkgrd.errors import InputError
from pkgrd.fitting.references import Reference
from pkgrd.tables import located
from pkgrd.text import read_text

#: The names that the training sets of ASE, MACE, GAP and NEP use, in lower case. The first one found counts.
_PREFIXES = ("ref_", "dft_", "")
_NAMES = {
    "forces": ("forces", "force"),
    "energy": ("free_energy", "energy"),
    "stress": ("stress",),
    "virial": ("virial", "virials"),
}


def read_frames(paths: Sequence[Path]) -> list[Reference]:
    """Each file has its own zeros of energy."""
    frames = []
    for path in paths:
        with located(path):
            for number, atoms in enumerate(_read(path), 1):
                with located(f"frame {number}"):
                    frames.append(Reference.of(_with_results(atoms), f"{path}: frame {number}", str(path)))
    return frames


def _read(path: Path) -> list[Atoms]:
    if not path.is_file():
        raise InputError("no such file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            text = gzip.decompress(path.read_bytes()).decode() if path.suffix == ".gz" else read_text(path)
            head = text[:2000].lstrip()
            kind = "vasp-xml" if head.startswith("<") else "extxyz" if head[:1].isdigit() else "vasp-out"
            if kind == "extxyz" and int(head.split()[0]) > text.count("\n"):
                raise InputError(f"it claims {head.split()[0]} atoms, and has fewer lines")
            stream = io.StringIO(text.strip() + "\n" if kind != "vasp-out" else text)
            # ASE looks beside an OUTCAR's name for constraints, which do not matter here. This name has none.
            stream.name = str(path / "OUTCAR")
            frames = ase.io.read(stream, ":", format=kind)
    except InputError:
        raise
    except Exception as error:  # ASE's readers raise whatever a damaged file leads them to
        raise InputError(f"cannot read it as extended XYZ, vasprun.xml or OUTCAR ({error})") from None
    if not frames:
        raise InputError("it has no finished frame of extended XYZ, vasprun.xml or OUTCAR")
    return list(frames)


def _find(values: Mapping[str, Any], quantity: str, *sizes: int) -> Any:
    for key in (prefix + name for prefix in _PREFIXES for name in _NAMES[quantity]):
        if values.get(key) is not None:
            found = np.asarray(values[key])
            if found.dtype.kind not in "iuf" or found.size not in sizes or not np.isfinite(found).all():
                raise InputError(f"{key} must be {' or '.join(map(str, sizes))} finite numbers")
            return found.astype(float)
    return None


def _with_results(atoms: Atoms) -> Atoms:
    """Forces on fixed ions count too."""
    if atoms.pbc.any() != atoms.pbc.all():
        raise InputError("pbc is mixed: it must be all true (a cell) or all false (a cluster)")
    given = {**atoms.info, **atoms.arrays, **(atoms.calc.results if atoms.calc else {})}
    values = {key.lower(): value for key, value in given.items()}
    forces, energy = _find(values, "forces", 3 * len(atoms)), _find(values, "energy", 1)
    if forces is None:
        raise InputError("it has no forces. In extended XYZ they are the column forces, force or REF_forces")
    results = {"forces": forces.reshape(-1, 3), "energy": None if energy is None else energy.item()}
    if atoms.pbc.all() and atoms.cell.rank == 3:
        stress, virial = _find(values, "stress", 6, 9), _find(values, "virial", 6, 9)
        stress = stress if stress is not None or virial is None else -virial / atoms.get_volume()
        if stress is not None and stress.any():  # some programs write zeros for none
            results["stress"] = (
                stress if stress.size == 6 else full_3x3_to_voigt_6_stress(stress.reshape(3, 3))
            )
    bare = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    bare.calc = SinglePointCalculator(bare, **results)
    return bare
