"""The two ways to correct a set of ions: that of `lda`, and that of `2026`. docs/fitting.md explains both."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path

import numpy as np

from pkgrd.errors import InputError
from pkgrd.fitting.cluster_scf import BASIS, orbital_basis
from pkgrd.fitting.clusters import compute_clusters, read_clusters
from pkgrd.fitting.correction_basis import (
    LONG,
    SHORT,
    CorrectionBasis,
    shell_susceptibilities,
    with_added,
)
from pkgrd.fitting.correction_fit import PERIODIC_ERRORS, Errors, Residual, fit_corrections, make_samples
from pkgrd.fitting.crystal_shapes import Cubic, Polymorph, cubic_crystals, polymorphs
from pkgrd.fitting.crystals import compute_crystals, read_crystals
from pkgrd.fitting.gaussian_fit import rounded
from pkgrd.fitting.gth import Ion
from pkgrd.fitting.ion_fit import IonFit
from pkgrd.fitting.references import Reference
from pkgrd.fitting.sampling import Salt, contact_radius, draws
from pkgrd.ions.species import Dispersion, Gaussians, ResponseShell, Species, density_radius

CLUSTER_ERRORS = Errors(force=1e-3, relative=0.08, energy=2.0, grows=False)
_CRYSTAL_ERRORS = replace(PERIODIC_ERRORS, energy=3.0, pressure=2.5, shear=8.0)
#: The factor on the expected size of the corrections, once all the crystals are there.
_CRYSTAL_FREEDOM = 2.0
#: So many rounds of crystals are shaped by frozen ions, and the rest by the ions as fitted to those.
_FIRST_ROUNDS = 2
#: Dispersion sets in at this many times the contact distance.
_DAMPING = 1.3
#: Where the fit of a breathing shell's coupling starts: an exponent as in `Form`, and an amplitude in √Ha.
_SQUEEZE = (3.0, 0.25)


@dataclass(frozen=True)
class Job:
    species: Mapping[str, Species]
    new: Sequence[IonFit]
    salts: Sequence[Salt]
    known_salts: Sequence[Salt]  # which `species` are fitted for already
    pairs: set[frozenset[str]]  # to correct
    rounds: int
    store: Path


Fitted = tuple[dict[str, Species], list[Residual], int]


@dataclass(frozen=True)
class Recipe:
    name: str
    structures: str
    level: str
    least_rounds: int
    least_structures: int
    check: Callable[[Sequence[Ion], Path], object]
    dispersion: Callable[[IonFit], Dispersion | None]
    fit: Callable[[Job], Fitted]


def _fit(
    references: Sequence[Reference],
    wanted: int,
    basis: CorrectionBasis,
    expected: Errors,
    freedom: float = 1.0,
) -> Fitted:
    samples = make_samples(references, basis)
    if len(samples) < wanted / 2:
        raise InputError(
            f"only {len(samples)} of {wanted} structures have a Kohn-Sham solution and a stable response, "
            "so these ions are not closed shells in their salts. With no rounds they are fitted one by one"
        )
    unknowns, residuals = fit_corrections(samples, basis, expected, freedom)
    return basis.corrected(unknowns), residuals, wanted - len(samples)


def _check_clusters(ions: Sequence[Ion], store: Path) -> None:
    for ion in ions:
        orbital_basis(ion)
    read_clusters(store)


def _fit_to_clusters(job: Job) -> Fitted:
    wanted = list(draws(job.salts, job.rounds, [*job.salts, *job.known_salts]))
    radii = {symbol: density_radius(ion) for symbol, ion in job.species.items()}
    radii |= {fit.species.symbol: contact_radius(fit.atom.ion) for fit in job.new if fit.atom.ion.charge}
    susceptibilities = {symbol: shell_susceptibilities(ion) for symbol, ion in job.species.items()}
    susceptibilities |= {fit.species.symbol: fit.susceptibilities for fit in job.new}
    basis = CorrectionBasis(job.species, SHORT, job.pairs, (), radii, susceptibilities)
    return _fit(compute_clusters(wanted, job.store), len(wanted), basis, CLUSTER_ERRORS)


def _dispersion(fit: IonFit) -> Dispersion:
    return Dispersion(float(f"{fit.atom.c6:.4g}"), round(_DAMPING * density_radius(fit.species), 2))


def with_breathing(
    species: Mapping[str, Species], new: Sequence[str], salts: Sequence[Salt]
) -> dict[str, Species]:
    """Each `new` ion that has p shells alone gets an s shell with no density, which its counter-ions squeeze.

    The energy is even in that coupling, so a fit could not find it from zero.
    """
    species = dict(species)
    for symbol in new:
        if {shell.angular_momentum for shell in species[symbol].response} == {1}:
            breathing = ResponseShell(0, Gaussians((), ()), hardness=1.0)
            species[symbol] = replace(species[symbol], response=(*species[symbol].response, breathing))
    for owner, partner in ((a.symbol, b.symbol) for salt in salts for a, b in permutations(salt)):
        contact = density_radius(species[owner]) + density_radius(species[partner])
        start = Gaussians(rounded(np.array([_SQUEEZE[0] / contact**2]), 4), (_SQUEEZE[1],))
        shells = [
            shell
            if shell.has_density
            else replace(shell, corrections=with_added(shell.corrections, partner, start))
            for shell in species[owner].response
        ]
        species[owner] = replace(species[owner], response=tuple(shells))
    return species


def _fit_to_crystals(job: Job) -> Fitted:
    anions = [fit.species.symbol for fit in job.new if fit.species.charge < 0]
    ions = [fit.species.symbol for fit in job.new if round(fit.species.charge)]
    basis = CorrectionBasis(with_breathing(job.species, ions, job.salts), LONG, job.pairs, anions)
    partners = [*job.salts, *job.known_salts]
    first = list(polymorphs(job.salts, range(min(job.rounds, _FIRST_ROUNDS)), partners))
    wanted: list[Cubic | Polymorph] = [
        *first,
        *cubic_crystals(job.salts),
        *polymorphs(job.salts, range(_FIRST_ROUNDS, job.rounds), partners),
    ]
    shaper, known = job.species, read_crystals(job.store)
    if any(draw.label not in known for draw in wanted):
        references = compute_crystals(first, shaper, job.store, response=False)
        shaper = _fit(references, len(first), basis, _CRYSTAL_ERRORS)[0]
    return _fit(
        compute_crystals(wanted, shaper, job.store, response=True),
        len(wanted),
        basis,
        _CRYSTAL_ERRORS,
        _CRYSTAL_FREEDOM,
    )


RECIPES = {
    recipe.name: recipe
    for recipe in (
        Recipe("lda", "clusters", f"LDA, {BASIS}", 6, 36, _check_clusters, lambda _: None, _fit_to_clusters),
        Recipe(
            "pbesol",
            "crystals",
            "PBEsol, PAW",
            8,
            20,
            lambda _, store: read_crystals(store),
            _dispersion,
            _fit_to_crystals,
        ),
    )
}
