"""Tables IV and V and the CsCl comparison: static crystals, beside the paper and experiment."""

from pathlib import Path

from ase.units import Hartree

from analysis.common import write_table
from analysis.paper.models import MODELS, RESULTS, calculator
from pkgrd.analysis import lattice_energy, salt_phases

# The file of each table, the phase that it describes, and its published rows.
TABLES = {"LiI": ("table-4", "B1"), "LiCl": ("table-5", "B1"), "CsCl": ("cscl", "B2")}
PUBLISHED = {
    "LiI": [
        ["KG(A)", "paper", "5.72", "0.269", "0.0124", "31.9"],
        ["PKGRD(A)", "paper", "5.65", "0.281", "0.0143", "32.0"],
        ["KG(B)", "paper", "5.70", "0.277", "0.0144", "30.0"],
        ["PKGRD(B)", "paper", "5.70", "0.278", "0.0144", "29.3"],
        ["Kohn-Sham LDA", "paper", "5.84", "0.299", "", "25.7"],
        ["Kohn-Sham BLYP", "paper", "6.13", "0.270", "", "21.4"],
        ["experiment", "paper", "5.95", "0.286", "", "24.0"],
    ],
    "LiCl": [
        ["KG", "paper", "4.99", "0.300", "0.0178", "46.7"],
        ["PKGRD", "paper", "4.98", "0.307", "0.0225", "48.0"],
        ["Kohn-Sham LDA", "paper", "4.97", "0.338", "", "40.9"],
        ["experiment", "paper", "5.08", "0.322", "", "35.4"],
    ],
    "CsCl": [
        ["Cs(1)", "paper", "", "", "below 0", "twice experiment"],
        ["Cs(9)", "paper", "", "", "above 0", ""],
        ["experiment", "see below", "4.123", "0.241", "-0.0021", "18.3"],
    ],
}
CAPTION = "Static crystals at high accuracy. Energies are per formula unit, and ours are from free ions."
CSCL_SOURCES = (
    " The paper's rows are from its text, not its Table VI. Experiment: a from "
    "http://www.ilpi.com/inorganic/structures/cscl/index.html; the lattice energy (6.56 eV) and "
    "B = (C11 + 2 C12) / 3 at room temperature from "
    "https://www.ucl.ac.uk/~ucapahh/research/crystal/cscl.htm; "
    "the energy difference (1.3 kcal/mol) as the paper quotes it."
)


def main(results: Path) -> None:
    for salt, (name, lattice) in TABLES.items():
        rows = []
        for model in MODELS[salt]:
            calc = calculator(salt, model)
            found = salt_phases(salt, calc)
            state = found.phases[lattice]
            values = [
                f"{found.lattice_constant(lattice):.3f}",
                f"{lattice_energy(state, calc) / Hartree:.4f}",
                f"{(found.phases['B2'].energy - found.phases['B1'].energy) / Hartree:.4f}",
                f"{state.bulk_modulus:.1f}",
            ]
            rows += [[model, "pkgrd", *values], *(row for row in PUBLISHED[salt] if row[0] == model)]
        rows += [row for row in PUBLISHED[salt] if row[0] not in MODELS[salt]]
        header = [salt, "source", f"a({lattice}) / Å", "lattice energy / Ha", "E(B2) - E(B1) / Ha", "B / GPa"]
        write_table(results / name, header, rows, CAPTION + (CSCL_SOURCES if salt == "CsCl" else ""))


if __name__ == "__main__":
    main(RESULTS)
