"""Kohn-Sham results for clusters, computed where their file lacks them."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from ase.units import Bohr
from tqdm import tqdm

from pkgrd.fitting.cluster_scf import kohn_sham
from pkgrd.fitting.references import Reference, append_reference, read_references
from pkgrd.fitting.sampling import Draw


def read_clusters(path: Path) -> dict[str, Reference]:
    return read_references(path, "clusters")


def compute_clusters(wanted: Iterable[Draw], path: Path) -> list[Reference]:
    """The converged clusters among `wanted`."""
    wanted, known = list(wanted), read_clusters(path)
    missing = [draw for draw in wanted if draw.label not in known]
    for draw in tqdm(missing, "Kohn-Sham clusters", disable=None if missing else True):
        positions = np.round(draw.positions() * Bohr, 3) / Bohr  # as it will be written
        energy, forces = kohn_sham(draw.ions, positions) or (np.nan, np.zeros_like(positions))
        symbols = tuple(ion.symbol for ion in draw.ions)
        append_reference(path, "clusters", Reference(draw.label, symbols, positions, energy, forces))
    known = read_clusters(path)
    return [known[draw.label] for draw in wanted if np.isfinite(known[draw.label].energy)]
