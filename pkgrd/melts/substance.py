"""What is simulated: the salts, how many of each, and the parameter set."""

import csv
import math
import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path

from pkgrd.errors import InputError
from pkgrd.inputs.run_directory import read_run_settings
from pkgrd.ions.parameter_files import load_species, read_set, shipped_name
from pkgrd.ions.species import Species
from pkgrd.outputs.file_names import SETTINGS_NAME
from pkgrd.structures.formulas import Composition, apportion, parse_formula

NAMES = {"flibe": "0.66 LiF + 0.34 BeF2", "flinak": "0.465 LiF + 0.115 NaF + 0.42 KF"}
#: Mole fractions this near to those of a measurement count as the same.
_SAME_FRACTION = 0.012


def mole_fractions(composition: Composition) -> dict[str, float]:
    """By the simplest formula of each salt, with its elements as they were written."""
    amounts = Counter[str]()
    for salt, amount in zip(composition.salts, composition.amounts, strict=True):
        units = math.gcd(*salt.values())
        name = "".join(f"{symbol}{n // units if n > units else ''}" for symbol, n in salt.items())
        amounts[name] += amount * units  # type: ignore[assignment]
    return {name: amount / amounts.total() for name, amount in amounts.items()}


@dataclass(frozen=True)
class Substance:
    fractions: dict[str, float]
    parameters: str
    species: dict[str, Species]

    @classmethod
    def of(cls, formula: str, parameters: str | os.PathLike[str] | None) -> "Substance":
        composition = parse_formula(NAMES.get(formula.strip().lower(), formula))
        chosen = (
            _best_set(composition.elements)
            if parameters is None
            else shipped_name(parameters) or str(Path(parameters).resolve())
        )
        species, fractions = load_species(chosen, composition.elements), mole_fractions(composition)
        for name in fractions:
            ions = parse_formula(name).salts[0]
            if net := sum(round(species[symbol].charge) * n for symbol, n in ions.items()):
                raise InputError(f"{name} is not a neutral salt: its ions have a charge of {net:+d}")
        return cls(fractions, chosen, species)

    @property
    def name(self) -> str:
        return " + ".join(f"{x:.3g} {salt}" if x < 1 else salt for salt, x in self.fractions.items())

    @property
    def model(self) -> str:
        return f"with the set {Path(self.parameters).name} at the fast level"

    def amounts(self, ions: int) -> dict[str, int]:
        """Whole formula units that make about so many ions."""
        size = sum(x * parse_formula(salt).salts[0].total() for salt, x in self.fractions.items())
        try:
            return dict(
                zip(
                    self.fractions, apportion(round(ions / size), tuple(self.fractions.values())), strict=True
                )
            )
        except InputError:
            raise InputError(
                f"{ions} ions leave none for the rarest salt of {self.name}: raise ions"
            ) from None

    def shares_of_cations(self, amounts: dict[str, int]) -> dict[str, float]:
        """What weighs the molar values of the salts, which are for a mole of cations."""
        cations = {
            salt: amount
            * sum(n for e, n in parse_formula(salt).salts[0].items() if self.species[e].charge > 0)
            for salt, amount in amounts.items()
        }
        return {salt: count / sum(cations.values()) for salt, count in cations.items()}

    def measured(self, quantity: str, temperature: float | None) -> tuple[float, str] | None:
        """The value and its source, if there is one near this temperature."""
        for row in (row for row in _measurements() if row["quantity"] == quantity):
            theirs = mole_fractions(parse_formula(row["formula"]))
            is_same = all(
                abs(theirs.get(s, 0) - self.fractions.get(s, 0)) < _SAME_FRACTION
                for s in theirs | self.fractions
            )
            if not is_same:
                continue
            a, b = float(row["a"]), float(row["b"])
            if not row["from_K"]:
                return a, row["source"]
            if temperature and float(row["from_K"]) - 1 <= temperature <= float(row["to_K"]) + 1:
                value = a + b * temperature if row["form"] == "linear" else a * math.exp(b / temperature)
                return value, row["source"]
        return None


def set_begun_with(directory: str | os.PathLike[str]) -> str | None:
    """The shipped set of the runs in a study's folder, which may no longer be the best one."""
    for settings in sorted(Path(directory).glob(f"*/{SETTINGS_NAME}"))[:1]:
        with suppress(InputError):  # told when the run is resumed
            source = read_run_settings(settings.parent).model.parameters
            return shipped_name(source) if isinstance(source, str) else None
    return None


def _best_set(elements: list[str]) -> str:
    """The tuned set, unless it has tuned none of these salts."""
    plain, tuned = (read_set(name) for name in ("2026", "2026-tuned"))
    changed = (set(tuned[e].corrections) - set(plain[e].corrections) for e in elements if e in plain)
    return (
        "2026-tuned" if any(entry.partner in elements for entries in changed for entry in entries) else "2026"
    )


@cache
def _measurements() -> list[dict[str, str]]:
    lines = (files("pkgrd.melts") / "measured.csv").read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))
