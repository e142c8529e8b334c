"""Adapts a set's corrections to a user's own Kohn-Sham frames, and tests that on frames left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from ase.units import Bohr, GPa, Hartree
from tqdm import tqdm

from pkgrd.arrays import Floats
from pkgrd.errors import InputError, ResponseError
from pkgrd.fitting.correction_basis import LONG, CorrectionBasis
from pkgrd.fitting.correction_fit import PERIODIC_ERRORS, Sample, fit_corrections
from pkgrd.fitting.references import Reference
from pkgrd.ions.species import Species
from pkgrd.tables import located

#: Frames are taken evenly up to this many ions in all. More would not improve so few unknowns.
_MOST_IONS, _LEAST_FRAMES, _MOST_FRAMES = 2500, 6, 120
_FOLDS = 3
#: Corrections may change as much as a new fit's if forces are this far out, in Ha/bohr, and in proportion.
_UNFITTED_ERROR, _LEAST_PRIOR = 6e-3, 0.1
#: Errors beyond these, in GPa and eV an ion, are those of a unit or a sign.
_ABSURD_PRESSURE, _ABSURD_ENERGY = 15.0, 0.5


@dataclass(frozen=True)
class Scores:
    """RMS errors. NaN where the frames do not give the quantity."""

    force_eV_A: float
    pressure_GPa: float
    energy_meV_per_ion: float  # about the mean of each composition and file


def refine_to_frames(
    species: Mapping[str, Species], frames: Sequence[Reference]
) -> tuple[dict[str, Species], int, Scores, Scores | None]:
    """The species, the number of frames used, and the errors before and after. One frame leaves none out."""
    count = int(np.clip(_MOST_IONS / np.mean([len(f.symbols) for f in frames]), _LEAST_FRAMES, _MOST_FRAMES))
    frames = [
        frames[index] for index in np.unique(np.linspace(0, len(frames) - 1, count).round().astype(int))
    ]
    groups = {tuple(sorted(set(frame.symbols))) for frame in frames}
    pairs = {frozenset(pair) for group in groups for pair in combinations_with_replacement(group, 2)}
    basis = CorrectionBasis(species, LONG, pairs)
    samples = [
        _sample(frame, basis) for frame in tqdm(frames, "Model of each frame", disable=None, leave=False)
    ]
    errors = [sample.errors(np.zeros(basis.size))[0] for sample in samples]
    before = _scores(frames, errors)
    _check_units(samples, before)
    for sample in samples:
        sample.hold_pressure()
    prior = float(np.clip(before.force_eV_A * Bohr / Hartree / _UNFITTED_ERROR, _LEAST_PRIOR, 1.0))

    after = None
    if len(samples) > 1:
        # Neighbours in a file are alike, so they are left out together.
        for fold in np.array_split(np.arange(len(samples)), min(_FOLDS, len(samples))):
            kept = [sample for index, sample in enumerate(samples) if index not in fold]
            unknowns = fit_corrections(kept, basis, PERIODIC_ERRORS, prior)[0]
            for index in fold:
                errors[index] = samples[index].errors(unknowns)[0]
        after = _scores(frames, errors)
    return (
        basis.corrected(fit_corrections(samples, basis, PERIODIC_ERRORS, prior)[0]),
        len(frames),
        before,
        after,
    )


def _sample(frame: Reference, basis: CorrectionBasis) -> Sample:
    with located(frame.label):
        try:
            return Sample(frame, basis)
        except ResponseError as error:
            raise InputError(str(error)) from None


def _scores(frames: Sequence[Reference], errors: Sequence[Floats]) -> Scores:
    def rms(values: Sequence[float] | Floats) -> float:
        return float(np.sqrt(np.mean(np.square(values)))) if len(values) else np.nan

    pressures, energies = [], dict[object, list[float]]()
    for frame, error in zip(frames, errors, strict=True):
        if frame.cell is not None and frame.virial is not None:
            pressures.append(error[-10:-1:4].mean() / abs(np.linalg.det(frame.cell)))
        if np.isfinite(frame.energy):
            energies.setdefault((frame.level, *sorted(frame.symbols)), []).append(
                error[-1] / len(frame.symbols)
            )
    scatter = [x - np.mean(group) for group in energies.values() if len(group) > 1 for x in group]
    forces = np.concatenate([error[:-10] for error in errors])
    return Scores(
        rms(forces) * Hartree / Bohr, rms(pressures) * Hartree / Bohr**3 / GPa, rms(scatter) * Hartree * 1e3
    )


def _check_units(samples: Sequence[Sample], before: Scores) -> None:
    given = np.concatenate([sample.reference.forces.ravel() for sample in samples])
    own = given + np.concatenate([sample.uncorrected.ravel() for sample in samples])
    if own.std() * Hartree / Bohr > 0.2 and not 0.3 < (ratio := given @ own / (own @ own)) < 3:
        raise InputError(
            f"the frames' forces are {ratio:.3g} times the set's. They must be in eV/Å, and not gradients"
        )
    if before.pressure_GPa > _ABSURD_PRESSURE:
        raise InputError(
            f"the frames' pressures are {before.pressure_GPa:.3g} GPa from the set's. "
            "A stress must be in eV/Å³, negative under compression, and a virial in eV"
        )
    if before.energy_meV_per_ion > 1e3 * _ABSURD_ENERGY:
        raise InputError(
            f"the frames' energies scatter by {before.energy_meV_per_ion / 1e3:.3g} eV an ion about the "
            "set's. They must be in eV, and those of one file from one level of theory"
        )
