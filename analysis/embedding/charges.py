"""Table 1 of Xu et al., Chem. Phys. Lett. 292, 282: a triplet NiO pair in self-consistent charges."""

from functools import cache
from typing import Any

import numpy as np
from pyscf import gto, scf
from scipy.optimize import minimize_scalar

from analysis.embedding.comparison import cached, report
from pkgrd.embedding import Charges, consistent_charges, embed
from pkgrd.embedding.mean_field import solve
from pkgrd.extras import require

DISTANCE, NOMINAL, RADII = 2.084, 2.0, (0.824, 1.26)
#: Factors on the radii. Eqs. 10 and 11 as printed square the Gaussian, which shrinks it by √2.
SPREADS = {"density": 1.0, "density, as printed": 0.5**0.5}
# The row's name and criterion; the charge, Mulliken charge, HOMO, LUMO, dipole and relaxed distance.
PUBLISHED = {
    "nominal": (2.00, 1.823, -0.4870, 0.0487, 19.95, 2.747),
    "dipole": (1.99, 1.821, -0.4864, 0.0496, 19.93, 2.740),
    "charge": (1.77, 1.768, -0.4596, 0.0664, 19.54, 2.408),
    "potential": (1.36, 1.641, -0.3978, 0.0610, 18.61, 2.086),
    "density": (1.67, 1.669, -0.4395, -0.0382, 18.63, 2.051),
    "density, as printed": (1.67, 1.669, -0.4395, -0.0382, 18.63, 2.051),
    "free": (0.00, 0.527, -0.3113, -0.0314, 5.64, 1.784),
}


@cache
def basis() -> dict[str, Any]:
    """Wachters' [8s6p4d], and Dunning's (9s5p) with its outer contracted p set free to make [4s3p]."""
    text = require("basis_set_exchange", "dev").get_basis("Wachters+f", ["Ni"], fmt="nwchem", header=False)
    *s_shells, inner, outer = gto.basis.load("dz", "O")
    oxygen = [*s_shells, inner[:-1], [1, [inner[-1][0], 1.0]], outer]
    return {"Ni": [shell for shell in gto.basis.parse(text) if shell[0] < 3], "O": oxygen}


def lattice(charge: float, spread: float) -> Charges:
    sites = np.array([site for site in np.ndindex(11, 11, 12) if site not in ((5, 5, 5), (5, 5, 6))]) - 5
    anion = sites.sum(axis=1) % 2
    touching = (np.abs(sites).sum(axis=1) == 1) | (np.abs(sites - (0, 0, 1)).sum(axis=1) == 1)
    return Charges(DISTANCE * sites, charge * (1 - 2 * anion), np.take(RADII, anion) * touching * spread)


def pair(length: float = DISTANCE) -> Any:
    atoms = [("Ni", (0, 0, 0)), ("O", (0, 0, length))]
    return scf.UHF(gto.M(atom=atoms, basis=basis(), spin=2, verbose=0)).set(max_cycle=200, chkfile=None)


@cache
def ionic_state() -> Any:
    """The crystal's Ni2+ O2-, with its two holes in the d orbitals that point at the neighbours."""
    mf = pair()
    dm = scf.hf.init_guess_by_atom(mf.mol)
    up, down = dm / 2, dm / 2
    for shell, filled in (("Ni.*d", 8 / 5), ("O.*p", 4 / 3)):
        block = np.ix_(*[mf.mol.search_ao_label(shell)] * 2)
        up[block] = down[block] = dm[block] / filled
    holes = mf.mol.search_ao_label(["Ni.*dz", "Ni.*dx2"])
    down[holes], down[:, holes] = 0, 0
    return solve(embed(mf, lattice(NOMINAL, 0)), "cluster", np.array([up, down]))


@cached
def nickel_oxide(row: str) -> list[float]:
    start = pair().set(mo_coeff=ionic_state().mo_coeff, mo_occ=ionic_state().mo_occ)
    spread, charge = SPREADS.get(row, 0), {"nominal": NOMINAL, "free": 0.0}.get(row)
    if charge is None:
        criterion = row.partition(",")[0]
        charge = (
            NOMINAL
            * consistent_charges(start, lattice(NOMINAL, spread), [NOMINAL, -NOMINAL], criterion).scale
        )
    charges = lattice(charge, spread)
    mf = solve(embed(start, charges), "cluster")
    relaxed = minimize_scalar(
        lambda r: solve(embed(pair(r), charges), "stretched cluster", mf.make_rdm1()).e_tot,
        bounds=(1.6, 3.0),
        options={"xatol": 0.004},
    )
    levels, filled = np.ravel(mf.mo_energy), np.ravel(mf.mo_occ) > 0
    mulliken, dipole = mf.mulliken_pop(verbose=0)[1][0], np.linalg.norm(mf.dip_moment(verbose=0))
    return [charge, mulliken, levels[filled].max(), levels[~filled].min(), dipole, relaxed.x]


def main() -> None:
    rows = []
    for row, published in PUBLISHED.items():
        values = zip(nickel_oxide(row), published, (2, 3, 3, 3, 2, 2), strict=True)
        rows.append([row, *(f"{ours:.{n}f} ({theirs:.{n}f})" for ours, theirs, n in values)])
    header = ["charges", "Q", "Mulliken Q", "HOMO / Ha", "LUMO / Ha", "dipole / D", "relaxed Ni-O / Å"]
    report(
        "nickel-oxide",
        header,
        rows,
        f"UHF at {DISTANCE} Å, but for the last column, where O moves (the paper's).",
    )


if __name__ == "__main__":
    main()
