"""Table 3 of Dułak and Wesołowski, doi:10.1021/ct600241q: interaction energies and linearisation errors."""

from functools import lru_cache
from typing import Any

from pyscf import gto

from analysis.embedding.comparison import cached, report
from pkgrd.embedding import FrozenMolecule, embed
from pkgrd.embedding.fragments import isolated_pair
from pkgrd.embedding.mean_field import solve

# The last three are those of Zhao and Truhlar, J. Chem. Theory Comput. 1, 415, as in the paper. In Å.
COMPLEXES = {
    "Li-H2O": {"H2O": "O 0 0 0; H 0 0.757 -0.586; H 0 -0.757 -0.586", "Li+": "Li 0 0 1.8"},
    "Ne2": {"Ne": "Ne 0 0 0", "Ne'": "Ne 0 0 3.091"},
    "(H2O)2": {
        "H2O donor": "O 1.53175 0.005922 -0.12088; H 0.575968 -0.005249 0.024966;"
        "H 1.906249 -0.037561 0.763218",
        "H2O acceptor": "O -1.396226 -0.00499 0.106766; H -1.789372 -0.742283 -0.371009;"
        "H -1.777037 0.777638 -0.304264",
    },
    "NH3-ClF": {
        "NH3": "N 0 0 -2.057899; H 0 0.949605 -2.414488; H 0.822382 -0.474803 -2.414488;"
        "H -0.822382 -0.474803 -2.414488",
        "ClF": "Cl 0 0 0.243855; F 0 0 1.944803",
    },
}
# For each active molecule: the energy in µHa and its linearisation error in ‰, with GGA97 and then with TF.
PUBLISHED = {
    "H2O": (-72880, -0.41, -65132, -0.31),
    "Li+": (-46752, 0, -41423, 0),
    "Ne": (-518, 0, -130, 0),
    "H2O donor": (-11487, -0.04, -6492, -0.11),
    "H2O acceptor": (-11620, -0.09, -6012, -0.10),
    "NH3": (-23024, -28.18, -1423, -122.35),
    "ClF": (-19437, -0.25, -1003, -6.42),
}


@lru_cache(maxsize=1)
def isolated(name: str) -> dict[str, Any]:
    """What interaction_energy solves first, shared here by the eight energies of a complex."""
    basis = {"default": "aug-cc-pvtz", "Li": "cc-pvtz"}
    molecules = [
        gto.M(atom=atoms, basis=basis, charge=part.count("+"), max_memory=8000)
        for part, atoms in COMPLEXES[name].items()
    ]
    return dict(zip(COMPLEXES[name], isolated_pair(*molecules, "lda,vwn"), strict=True))


@cached
def linearised_and_full(name: str, active: str, kinetic: str) -> list[float]:
    own = isolated(name)[active]
    (frozen,) = (FrozenMolecule(mf) for part, mf in isolated(name).items() if part != active)
    linear = solve(embed(own, frozen, kinetic=kinetic, linearize=True), active)
    full = solve(embed(own, frozen, kinetic=kinetic), active, linear.make_rdm1())
    return [linear.e_tot - own.e_tot, full.e_tot - own.e_tot]


def main() -> None:
    rows = []
    for name, parts in COMPLEXES.items():
        for active in filter(PUBLISHED.get, parts):
            row = [name, active]
            for kinetic, (energy, error) in (("gga97", PUBLISHED[active][:2]), ("tf", PUBLISHED[active][2:])):
                linear, full = linearised_and_full(name, active, kinetic)
                row += [f"{1e6 * full:.0f} ({energy})", f"{1e3 * (linear / full - 1):z.2f} ({error})"]
            rows.append(row)
    header = ["complex", "active", "GGA97 / µHa", "error / ‰", "TF / µHa", "error / ‰"]
    report("linearisation", header, rows, "Interaction energies and linearisation errors (the paper's).")


if __name__ == "__main__":
    main()
