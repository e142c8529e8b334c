"""Kohn-Sham results for crystals, computed where their file lacks them.

A finite cutoff takes a fixed amount from pressure times volume for each ion (Pulay's stress). It is measured
on a lattice of that ion alone in a neutralising background, at the cutoff and far above it, and added back.
The file keeps those lattices, and every stress as it was computed.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr
from tqdm import tqdm

from pkgrd.errors import InputError, ResponseError
from pkgrd.fitting.crystal_scf import FUNCTIONAL, cutoff_for, kohn_sham
from pkgrd.fitting.crystal_shapes import Cubic, Polymorph
from pkgrd.fitting.references import Reference, append_reference, read_references
from pkgrd.ions.species import Species

_CONVERGED_CUTOFF = 1800  # eV
_LONE_ION_EDGE = 5.5  # Å, of a face-centred cube


@dataclass(frozen=True)
class _LoneIon:
    symbol: str
    cutoff: int

    @property
    def label(self) -> str:
        return f"{self.symbol}/{self.cutoff}eV"

    def shape(self, species: Mapping[str, Species], response: bool) -> Atoms:
        atoms = bulk(self.symbol, "fcc", a=_LONE_ION_EDGE)
        atoms.set_initial_charges([round(species[self.symbol].charge)])
        return atoms


def read_crystals(path: Path) -> dict[str, Reference]:
    return read_references(path, "crystals")


def compute_crystals(
    wanted: Iterable[Cubic | Polymorph], species: Mapping[str, Species], path: Path, response: bool
) -> list[Reference]:
    """The converged crystals among `wanted`, with their stress at an infinite cutoff.

    `species` shape the new ones, frozen or with their `response`.
    """
    wanted, known = list(wanted), read_crystals(path)
    cutoffs = {draw: cutoff_for(draw.symbols) for draw in wanted}
    lone = {
        _LoneIon(s, c): c for draw in wanted for s in draw.symbols for c in (cutoffs[draw], _CONVERGED_CUTOFF)
    }
    missing = [
        (draw, cutoff) for draw, cutoff in [*lone.items(), *cutoffs.items()] if draw.label not in known
    ]
    for draw, cutoff in tqdm(missing, "Kohn-Sham crystals", disable=None if missing else True):
        append_reference(path, "crystals", _compute(draw, cutoff, species, response))
    known = read_crystals(path)
    return [
        with_converged_stress(known[draw.label], known)
        for draw in wanted
        if np.isfinite(known[draw.label].energy)
    ]


def _compute(
    draw: Cubic | Polymorph | _LoneIon, cutoff: int, species: Mapping[str, Species], response: bool
) -> Reference:
    try:
        atoms = draw.shape(species, response)
    except (ResponseError, InputError):  # the fit so far let these ions collapse
        atoms = draw.shape(species, False)
    level = f"{FUNCTIONAL} {cutoff} eV"
    if found := kohn_sham(atoms, cutoff):
        return Reference.of(found, draw.label, level)
    positions, cell = atoms.positions / Bohr, atoms.cell.array / Bohr
    return Reference(
        draw.label, tuple(atoms.symbols), positions, np.nan, 0 * positions, cell, 0 * cell, level
    )


def with_converged_stress(crystal: Reference, known: Mapping[str, Reference]) -> Reference:
    """`known` has the lattices of its ions alone."""
    assert crystal.virial is not None
    virial, cutoff = crystal.virial.copy(), cutoff_for(crystal.symbols)
    for symbol in crystal.symbols:
        coarse, fine = (known[_LoneIon(symbol, c).label] for c in (cutoff, _CONVERGED_CUTOFF))
        if coarse.virial is None or fine.virial is None or np.isnan(coarse.energy + fine.energy):
            raise InputError(
                f"GPAW finds no closed shell for {symbol} alone, so it cannot be fitted to crystals"
            )
        virial += fine.virial - coarse.virial
    return replace(crystal, virial=virial)
