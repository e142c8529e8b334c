"""What the scripts that compare pkgrd.embedding with its four papers share."""

import json
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np
from ase.units import Hartree, kcal, mol
from pyscf import dft, gto

from analysis.common import ROOT, write_table
from pkgrd.cli.printing import print_table

RESULTS = ROOT / "results" / "embedding"
KCAL = Hartree / (kcal / mol)


def cached(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keeps each result in results/embedding/cache. Delete that folder after changing a setting."""
    path = RESULTS / "cache" / f"{function.__name__}.json"

    @wraps(function)
    def lookup(*arguments: Any) -> Any:
        known, key = json.loads(path.read_text()) if path.exists() else {}, json.dumps(arguments)
        if key not in known:
            known[key] = function(*arguments)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".part").write_text(json.dumps(known, indent=1))
            path.with_suffix(".part").replace(path)
        return known[key]

    return lookup


def kohn_sham(molecule: gto.Mole, xc: str, level: int = 3) -> Any:
    molecule.verbose = 0
    mf = dft.RKS(molecule, xc=xc).set(chkfile=None, max_cycle=100)
    mf.grids.level = level
    return mf


def water(hydrogen_first: bool) -> list[tuple[str, Any]]:
    """Stefanovich and Truong's water below the origin. Its oxygen, or an O-H bond, points up to it."""
    bond, angle = 0.956, np.radians(105.5)
    if hydrogen_first:
        other = (bond * np.sin(angle), 0, bond * np.cos(angle) - bond)
        return [("O", (0, 0, -bond)), ("H", (0, 0, 0)), ("H", other)]
    x, z = bond * np.sin(angle / 2), -bond * np.cos(angle / 2)
    return [("O", (0, 0, 0)), ("H", (x, 0, z)), ("H", (-x, 0, z))]


def report(name: str, header: Sequence[str], rows: Sequence[Sequence[str]], caption: str) -> None:
    print_table(header, rows)
    print(caption, end="\n\n")
    write_table(RESULTS / name, header, rows, caption)
