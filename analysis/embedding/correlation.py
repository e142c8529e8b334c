"""Table I of Govind, Wang and Carter, J. Chem. Phys. 110, 7677 (Li2Mg2), and H2 on a small lithium slab."""

from functools import cache
from typing import Any

import numpy as np
from ase.build import bcc100
from ase.units import Hartree
from pyscf import gto, scf
from pyscf.pbc import gto as pbc_gto

from analysis.embedding.comparison import cached, kohn_sham, report
from pkgrd.embedding import correlated_energy
from pkgrd.embedding.mean_field import solve
from pkgrd.errors import ConvergenceError, LeakError

#: Å. The paper gives the two bonds, but the distance between Li and Mg only in a figure.
LI_LI, MG_MG, NEAR, FAR = 3.465, 2.543, 3.0, 30.0
PUBLISHED_WHOLE = {"LDA": -0.5501, "HF": -0.1121, "MP2": -0.1815, "CCSD(T)": -0.1565}
PUBLISHED = {
    ("hf", "tf+vw/9"): -0.3052,
    ("mp2", "tf+vw/9"): -0.2027,
    ("hf", "zlp"): -0.4016,
    ("mp2", "zlp"): -0.2881,
}
HEIGHTS = (2.0, 5.0)


@cache
def chain(gap: float) -> Any:
    heights = {"Li": (-gap - LI_LI, -gap), "Mg": (0, MG_MG)}
    atoms = [(symbol, (0, 0, z)) for symbol in heights for z in heights[symbol]]
    return solve(kohn_sham(gto.M(atom=atoms, basis="sbkjc", ecp="sbkjc"), "lda,pz", 2), "chain")


@cached
def whole_chain(gap: float) -> dict[str, float]:
    hf = solve(scf.RHF(chain(gap).mol), "chain")
    ccsd = hf.CCSD().run(max_cycle=200)
    assert ccsd.converged
    triples = ccsd.e_tot + ccsd.ccsd_t()
    return {"LDA": chain(gap).e_tot, "HF": hf.e_tot, "MP2": hf.MP2().run().e_tot, "CCSD(T)": triples}


def attempt(total: Any, *arguments: Any, **options: Any) -> float | str:
    try:
        return correlated_energy(total, *arguments, **options).energy
    except (ConvergenceError, LeakError) as error:
        return "leaks" if isinstance(error, LeakError) else "no convergence"


@cached
def embedded_chain(gap: float, method: str, kinetic: str, linearize: bool) -> float | str:
    return attempt(chain(gap), [0, 1, 2], method, kinetic, linearize)


@cache
def slab(height: float) -> Any:
    """H2 lying above an atom of two layers of Li(100), with four atoms in each."""
    metal = bcc100("Li", (2, 2, 2), a=3.44, vacuum=5.5)
    atoms = [("H", metal.positions[-1] + (x, 0, height)) for x in (-0.375, 0.375)]
    atoms += [("Li", position) for position in metal.positions[::-1]]
    basis = {"H": "gth-dzv", "Li": [[0, [0.28, -0.3], [0.07, 1.0]], [1, [0.11, 1.0]]]}
    pseudo = {"H": "gth-pade", "Li": "gth-pade-q1"}
    cell = pbc_gto.M(atom=atoms, a=metal.cell.array, basis=basis, pseudo=pseudo, ke_cutoff=40, precision=1e-6)
    cell.verbose = 0
    mf = cell.KRKS(xc="lda,pz", kpts=cell.make_kpts([2, 2, 1])).smearing(sigma=0.01)
    return solve(mf.set(conv_tol=1e-6, chkfile=None), "slab")


@cached
def embedded_slab(height: float, method: str, kinetic: str, background: str | None) -> float | str:
    if method == "lda":
        return slab(height).e_tot
    return attempt(slab(height), [0, 1], method, kinetic, background=background)


def difference(near: float | str, far: float | str, digits: int = 3) -> str:
    failure = next((value for value in (near, far) if isinstance(value, str)), None)
    return failure or f"{(near - far) * Hartree:.{digits}f}"


def main() -> None:
    near, far = whole_chain(NEAR), whole_chain(FAR)
    rows = [[name, difference(near[name], far[name]), "", f"{x:.3f}"] for name, x in PUBLISHED_WHOLE.items()]
    for kinetic in ("tf+vw/9", "zlp"):
        for method in ("hf", "mp2", "ccsd"):
            ours = [
                difference(*(embedded_chain(gap, method, kinetic, linearize) for gap in (NEAR, FAR)))
                for linearize in (True, False)
            ]
            theirs = PUBLISHED.get((method, kinetic), np.nan)
            rows.append([f"{method.upper()} in LDA, {kinetic}", *ours, f"{theirs:.3f}".replace("nan", "")])
    header = ["method", "ours", "ours, linearize=False", "paper"]
    report(
        "li2mg2", header, rows, "Binding of linear Li2Mg2 in eV. The paper's CCSD(T) entry is near-full CI."
    )

    choices = [("lda", "", None), *((method, "tf+vw/9", None) for method in ("hf", "mp2", "ccsd"))]
    choices += [("ccsd", kinetic, "wang-teter") for kinetic in ("tf+vw/9", "zlp")]
    rows = [
        [
            method,
            kinetic,
            background or kinetic,
            difference(*(embedded_slab(h, method, kinetic, background) for h in HEIGHTS)),
        ]
        for method, kinetic, background in choices
    ]
    caption = f"H2 at {HEIGHTS[0]} Å above Li(100), from {HEIGHTS[1]} Å."
    report("slab", ["H2", "its kinetic functional", "the slab's", "energy / eV"], rows, caption)


if __name__ == "__main__":
    main()
