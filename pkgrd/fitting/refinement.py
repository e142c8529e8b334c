"""A fitted set, adapted to a user's Kohn-Sham frames or to measured densities."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np
from ase.units import Hartree

from pkgrd import __version__
from pkgrd.errors import InputError, notify
from pkgrd.fitting.density_tuning import Target, tune_depth, with_well
from pkgrd.fitting.frame_refinement import Scores, refine_to_frames
from pkgrd.fitting.user_frames import LeftOut, read_frames
from pkgrd.ions.pairing import new_family
from pkgrd.ions.parameter_files import Source, format_species, load_species, read_notes, read_set
from pkgrd.ions.species import Species
from pkgrd.outputs.result_files import check_outputs, writing
from pkgrd.settings import quantities
from pkgrd.structures.formulas import normal_formula, parse_formula
from pkgrd.tables import located
from pkgrd.text import NUMBER, counted, plain_signs

#: Each with its unit, its decimals, and a rise of its error that is too small to matter.
_SCORE_NAMES = (
    ("forces", "eV/Å", 3, 5e-4),
    ("pressures", "GPa", 3, 0.02),
    ("energies", "meV an ion", 2, 0.3),
)
_TEMPERATURES = (250.0, 5000.0)  # K


@dataclass(frozen=True)
class Refinement:
    species: dict[str, Species]  # a mapping that PKGRD(parameters=...) takes
    record: list[str]  # what was done, as the file's first lines say it
    before: Scores | None = None  # on the frames
    after: Scores | None = None  # on each frame while it was left out


def refine(
    parameters: Source,
    *,
    frames: Source | Sequence[Source] = (),
    density: str | Sequence[str] = (),
    salt: str | None = None,
    output: Source | None = None,
) -> Refinement:
    """What `pkgrd refine` does: first to the frames, and then to each density.

    parameters
        The name of a shipped set or the path of a parameter file.
    frames
        Files of extended XYZ or from VASP, CP2K or pw.x, with forces, and energies and stress where given.
    density
        Measured at 1 bar, as in "NaCl 1.515 g/cm3 1150 K".
    salt
        The one to tune, where a density is that of a mixture.
    output
        A parameter file to write. An earlier one is kept as a backup.
    """
    paths = [
        Path(os.path.expanduser(p)) for p in ([frames] if isinstance(frames, str | os.PathLike) else frames)
    ]
    densities = [density] if isinstance(density, str) else list(density)
    if not paths and not densities:
        raise InputError("there is nothing to refine to: give frames or a density")
    if salt and not densities:
        raise InputError("a salt to tune needs the density of a mixture that has it")
    species = read_set(parameters)
    if output is not None:
        check_outputs([Path(output)], [Path(parameters), *paths])
    targets = [parse_target(text, salt, parameters) for text in densities]
    references = read_frames(paths, parameters, left_out := LeftOut())
    elements = [symbol for frame in references for symbol in frame.symbols]
    elements += [symbol for target in targets for symbol in (target.cation, target.anion)]
    if len({ion.family for ion in load_species(parameters, elements, warn=False).values()}) > 1:
        raise InputError(
            f"the ions of {parameters} are of several families, between which nothing is corrected"
        )
    if not species[elements[0]].family:
        family = new_family(species)
        species = {symbol: replace(ion, family=ion.family or family) for symbol, ion in species.items()}

    record, before, after = [f"Refined from {Path(parameters).name} by pkgrd {__version__}."], None, None
    if references:
        species, used, before, after = refine_to_frames(species, references, left_out)
        names = ", ".join(path.name for path in paths)
        record.append(f"Corrections fitted to {used} of the {len(references)} frames of {names}.")
        record += [f"Left out as unfit: {counted(count, 'frame')}."] if (count := left_out.report()) else []
        record += _score_lines(before, after)
    for target in targets:
        depth = tune_depth(species, target)
        species = with_well(species, target.cation, target.anion, depth.value)
        record.append(tuning_line(target, depth.value, depth.error))
    if output is not None:
        write_refined(Path(output), species, record, parameters)
    return Refinement(species, record, before, after)


def write_refined(path: Path, species: Mapping[str, Species], record: Sequence[str], source: Source) -> None:
    with writing(path) as scratch:
        scratch.write_text(format_species(species, [*record, "", *read_notes(source)]), encoding="utf-8")


def tuning_line(target: Target, depth: float, error: float) -> str:
    depth, error = 1e3 * Hartree * depth, 1e3 * Hartree * error
    return (
        f"{target.cation}-{target.anion}: a well of {depth:.2f} ± {error:.2f} meV, "
        f"for {target.formula} at {target.density:g} g/cm³ and {target.temperature:g} K."
    )


def _score_lines(before: Scores, after: Scores | None) -> list[str]:
    if after is None:
        return [
            f"Forces erred by {before.force_eV_A:.3f} eV/Å RMS before. One frame leaves none out to test on."
        ]
    lines = ["RMS errors on frames that were left out, before and after:"]
    worse = []
    for (name, unit, digits, slight), old, new in zip(
        _SCORE_NAMES, astuple(before), astuple(after), strict=True
    ):
        if np.isfinite(old):
            lines.append(f"    {name}: {old:.{digits}f} -> {new:.{digits}f} {unit}")
        if new > old + slight:
            worse.append(name)
    if worse:
        lines.append(
            f"The fit made the {' and '.join(worse)} worse on frames that it had not seen, so the set "
            "that it started from may serve better. Check the frames for noise, or give more."
        )
        notify(lines[-1])
    if np.isnan(before.pressure_GPa):
        lines.append("No frame has a stress, so the pressure of each periodic one was held as it was.")
    return lines


def parse_target(text: str, salt: str | None, parameters: Source) -> Target:
    """From "FORMULA DENSITY TEMPERATURE". The two quantities may come in either order if they have units."""
    with located(f'the density "{text[:60]}"'):
        quantity = rf"({NUMBER}(?: ?[^\d\s.]\S*)?)"
        words = " ".join(re.sub(r"[,;@] | at ", " ", plain_signs(text)).split())
        match = (
            re.fullmatch(rf"(.*?[A-Za-z][\d₀-₉]*) {quantity} {quantity}", words) if len(words) < 200 else None
        )
        if not match:
            raise InputError(
                'expected a formula, a density and a temperature, as in "NaCl 1.515 g/cm3 1150 K"'
            )
        formula, *given = match.groups()
        if re.search(r"[\d\s.°](K|C|kelvin)$", given[0], re.IGNORECASE):
            given.reverse()
        density = quantities.as_positive(given[0], quantities.DENSITY)
        temperature = quantities.as_positive(given[1], quantities.TEMPERATURE)
        if not _TEMPERATURES[0] <= temperature <= _TEMPERATURES[1]:
            raise InputError(
                f"a melt's temperature must be from {_TEMPERATURES[0]:g} to {_TEMPERATURES[1]:g} K"
            )
        composition = parse_formula(formula)
        species = load_species(parameters, composition.elements)
        for part in composition.salts:
            if sum(round(species[symbol].charge) * count for symbol, count in part.items()):
                raise InputError(f"{formula} is not made of neutral salts")
        tuned = sorted(
            parse_formula(salt or formula).elements, key=lambda s: -species[s].charge if s in species else 0
        )
        if (
            len(tuned) != 2
            or not set(tuned) <= set(species)
            or not species[tuned[0]].charge > 0 > species[tuned[1]].charge
        ):
            raise InputError(
                "one number tunes one salt. For a mixture, name one of its salts, as in --salt BeF2"
            )
        return Target(normal_formula(formula), density, temperature, *tuned)
