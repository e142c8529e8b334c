"""Table I of Stefanovich and Truong, J. Chem. Phys. 104, 2946: rare-gas dimers and ions with water."""

from typing import Any

from pyscf import gto
from scipy.optimize import minimize_scalar

from analysis.embedding.comparison import KCAL, cached, kohn_sham, report, water
from pkgrd.embedding import FrozenMolecule, embed, share_basis
from pkgrd.embedding.functionals import KINETIC, Functional
from pkgrd.embedding.mean_field import solve

#: Xα with α = 0.7 and VWN, as Gaussian 92 means them.
XC = "1.05*lda,vwn_rpa"
GRID_LEVEL = 2
DIFFUSE_FLUORINE = gto.basis.load("sbkjc", "F") + [[0, [0.1076, 1.0]], [1, [0.1076, 1.0]]]
# Charge, basis, core potential, range of distances and reference distance in Å.
PARTNERS = {
    "He": (0, "6-311g**", None, (1.6, 3.2), 3.6),
    "Ar": (0, "6-31g*", None, (2.7, 4.2), 5.6),
    "Li": (1, "6-31g", None, (1.5, 2.3), 5.2),
    "Na": (1, "6-31g", None, (1.8, 2.7), 5.2),
    "K": (1, "lanl2dz", "lanl2dz", (2.0, 3.0), 5.2),
    "F": (-1, "6-311+g*", None, (1.1, 1.9), 5.2),
    "Cl": (-1, "lanl2dz", "lanl2dz", (1.6, 2.5), 5.2),
}
WHOLE_ION = {"Li": "sbkjc", "Na": "lanl2dz", "K": "sbkjc"}
# The full binding energy, then the differences from it: whole-ion potential, Thomas-Fermi and Thakkar.
PUBLISHED = {
    "He": (0.3, None, -0.2, 0.6),
    "Ar": (1.0, None, -0.4, 1.5),
    "Li": (38, -10, 4, 5),
    "Na": (29, -6, -2, -7),
    "K": (21, -2, 1, 8),
    "F": (33, None, -7, -7),
    "Cl": (27, None, -11, -9),
}


def printed_thakkar(density: Any) -> Any:
    """Eq. 15 as printed, with the reduced gradient of the total density where Thakkar has one spin's."""
    scale = [[1.0], *[[2 ** (-1 / 3)]] * 3]
    energy, potential = KINETIC["thakkar"](density * scale)
    return energy, potential * scale


def fragments(symbol: str, method: str, distance: float) -> tuple[gto.Mole, gto.Mole]:
    charge, basis, ecp = PARTNERS[symbol][:3]
    if method == "whole ion":
        basis = ecp = WHOLE_ION[symbol]
    elif symbol == "F" and method != "full":
        basis, ecp = DIFFUSE_FLUORINE, "sbkjc"
    partner = gto.M(atom=[(symbol, (0, 0, distance))], basis=basis, ecp=ecp, charge=charge)
    if not charge:
        return gto.M(atom=symbol, basis=basis), partner
    oxygen = "6-311++g**" if charge > 0 else "6-311g"
    return gto.M(atom=water(charge < 0), basis={"O": oxygen, "H": "6-311++g**"}), partner


@cached
def complex_energy(symbol: str, method: str, distance: float) -> float:
    active, partner = fragments(symbol, method, distance)
    if method in ("full", "whole ion"):
        return solve(kohn_sham(active + partner, XC, GRID_LEVEL), "complex").e_tot
    mf, frozen = kohn_sham(share_basis(active, partner)[0], XC, GRID_LEVEL), kohn_sham(partner, XC)
    return solve(embed(mf, FrozenMolecule(frozen), kinetic=method), "embedded molecule").e_tot


@cached
def energy_apart(symbol: str) -> float:
    return sum(
        solve(kohn_sham(mol, XC, GRID_LEVEL), "fragment").e_tot for mol in fragments(symbol, "full", 9)
    )


def binding(symbol: str, method: str) -> float:
    """As in the paper, each curve is shifted to meet the full one at the reference distance."""
    bounds, reference = PARTNERS[symbol][3:]
    best = minimize_scalar(
        lambda r: complex_energy(symbol, method, round(r, 4)), bounds=bounds, options={"xatol": 0.02}
    )
    if min(abs(best.x - bound) for bound in bounds) < 0.03:
        raise SystemExit(f"{symbol} has no minimum within {bounds} Å by {method}")
    shift = complex_energy(symbol, "full", reference) - complex_energy(symbol, method, reference)
    return (energy_apart(symbol) - best.fun - shift) * KCAL


def main() -> None:
    KINETIC["printed"] = Functional(4, printed_thakkar)
    rows = []
    for symbol, (full, whole_ion, thomas_fermi, thakkar) in PUBLISHED.items():
        ours, digits = binding(symbol, "full"), 1 if PARTNERS[symbol][0] else 2
        row = [symbol, f"{ours:.{digits}f} ({full})"]
        others = {"whole ion": whole_ion, "tf": thomas_fermi, "thakkar": thakkar, "printed": thakkar}
        for method, value in others.items():
            row.append("" if value is None else f"{binding(symbol, method) - ours:+.{digits}f} ({value:+})")
        rows.append(row)
    header = ["frozen", "full DFT", "whole ion", "TF", "Thakkar", "Thakkar as printed"]
    caption = "Binding energies in kcal/mol, the paper's in brackets. After the first, differences from it."
    report("complexes", header, rows, caption)


if __name__ == "__main__":
    main()
