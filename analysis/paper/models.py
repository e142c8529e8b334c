"""The models of Tabacchi, Hutter and Mundy, doi:10.1063/1.2001637, and where their results go."""

from pathlib import Path

from analysis.common import ROOT
from pkgrd import PKGRD

RESULTS = ROOT / "results" / "paper"

# The paper's name for each model: its parameter set, and whether it has a response.
MODELS = {
    "LiI": {
        "KG(A)": ("2005-A", False),
        "PKGRD(A)": ("2005-A", True),
        "KG(B)": ("2005-B", False),
        "PKGRD(B)": ("2005-B", True),
    },
    "LiCl": {"KG": ("2005-B", False), "PKGRD": ("2005-B", True)},
    "CsCl": {"Cs(1)": ("2005-Cs1", True), "Cs(9)": ("2005-B", True)},
}


def calculator(salt: str, model: str) -> PKGRD:
    return PKGRD(*MODELS[salt][model], accuracy="high")


def run_directory(results: Path, salt: str, phase: str, model: str) -> Path:
    parameters, response = MODELS[salt][model]
    return results / "runs" / f"{salt}-{phase}-{'pkgrd' if response else 'kg'}-{parameters[-1]}".lower()
