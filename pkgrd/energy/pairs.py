"""Electrostatics and pseudopotentials, less their smooth long-range part, as sums over pairs of sources.

Between spherical sources a and b the interaction has the Fourier transform

    T(k) = 4π/k² [ρ_a ρ_b - q_a q_b exp(-k²/4β²)] + v_a n_b + n_a v_b

where n is the electron density, ρ = n + nc, q = ρ(0) and v the short-range pseudopotential. A p shell is
the gradient of a spherical function, so it takes derivatives of T(r). Ewald's part, q_a q_b erf(βr)/r, is
left to multipoles.py. The fitted corrections of a parameter set are added to the same tables.
"""

from functools import cache

import numpy as np
from scipy.special import erfc, eval_genlaguerre, factorial

from pkgrd.arrays import Floats
from pkgrd.energy.pair_kernels import CLOSEST_APPROACH, SPACING, PairTables
from pkgrd.energy.radial import bessel_ratios, hermite_cubics, tapered
from pkgrd.energy.resolution import Resolution
from pkgrd.energy.sources import FROZEN, P_SHELL, Kind
from pkgrd.ions.species import Gaussians, Species

_TAPER_WIDTH = 1.0


def _pseudopotential_transform(species: Species, k: Floats) -> Floats:
    transform = np.zeros_like(k)
    for term in species.pseudopotential:
        x = k**2 / (4 * term.exponent)
        series = sum(
            c * 2**n * factorial(n) * eval_genlaguerre(n, 0.5, x) for n, c in enumerate(term.coefficients)
        )
        transform += (np.pi / term.exponent) ** 1.5 * np.exp(-x) * series
    return transform


def _interaction_transform(a: Kind, b: Kind, beta: float, k: Floats) -> Floats:
    """k² T(k)."""
    charges, electrons, potentials = [], [], []
    for kind in (a, b):
        is_frozen, species = kind.form == FROZEN, kind.species
        electrons.append(kind.generator.transform(k))
        charges.append(
            electrons[-1] - is_frozen * species.core_charge * np.exp(-(k**2) / (4 * species.core_exponent))
        )
        potentials.append(is_frozen * _pseudopotential_transform(species, k))
    coulomb = charges[0] * charges[1] - a.moment * b.moment * np.exp(-(k**2) / (4 * beta**2))
    return 4 * np.pi * coulomb + k**2 * (potentials[0] * electrons[1] + electrons[0] * potentials[1])


def _core_overlap(a: Species, b: Species, r: Floats) -> tuple[Floats, Floats]:
    """What makes two Gaussian cores repel as points, and its slope."""
    r = np.maximum(r, 0.5 * CLOSEST_APPROACH)
    width = np.sqrt(1 / a.core_exponent + 1 / b.core_exponent)
    value = a.core_charge * b.core_charge * erfc(r / width) / r
    gaussian = a.core_charge * b.core_charge * 2 / (np.sqrt(np.pi) * width) * np.exp(-((r / width) ** 2))
    return value, -(value + gaussian) / r


def _corrections(a: Kind, b: Kind) -> list[Gaussians]:
    """What the fitted corrections add to T_0, or to T_1 if one source is a p shell."""
    found = []
    for owner, other in ((a, b), (b, a)):
        if other.form == FROZEN and owner.species.family == other.species.family:
            # A correction's d points away from its owner, and that of the tables towards a p shell.
            sign = -1 if owner.form == P_SHELL else 1
            found += [
                Gaussians(entry.radial.exponents, tuple(sign * x for x in entry.radial.amplitudes))
                for entry in (owner.shell or owner.species).corrections
                if entry.partner == other.species.symbol
            ]
    return found


@cache
def _tables(kinds: tuple[Kind, ...], beta: float, tolerance: float) -> PairTables:
    exponents = [e for kind in kinds for e in kind.radial.exponents]
    exponents += [term.exponent for kind in kinds for term in kind.species.pseudopotential]
    exponents += [e for a in kinds for b in kinds for part in _corrections(a, b) for e in part.exponents]
    r = np.arange(0, 5.0 / min(beta, np.sqrt(min(exponents) / 2)), SPACING)
    # The midpoint rule converges exponentially here: the integrand is even and T(r) is short-ranged.
    step = np.pi / r[-1]
    k = np.arange(step / 2, np.sqrt(100 * max(exponents)), step)
    weights = bessel_ratios(k, r) * ((-(k**2)) ** np.arange(4)[:, None] * step / (2 * np.pi**2))[..., None]

    values, slopes = np.zeros((2, len(kinds), len(kinds), 2, len(r)))
    on_site = np.zeros((len(kinds), len(kinds)))
    size = np.zeros(len(r))
    for i, a in enumerate(kinds):
        for j, b in enumerate(kinds):
            derivatives = _interaction_transform(a, b, beta, k) @ weights  # (1/r d/dr)^m T
            n_p_shells = (a.form == P_SHELL) + (b.form == P_SHELL)
            on_site[i, j] = (derivatives[0, 0], 0.0, -derivatives[1, 0])[n_p_shells]
            for slot, order in enumerate(([0], [1], [1, 2])[n_p_shells]):
                values[i, j, slot], slopes[i, j, slot] = derivatives[order], r * derivatives[order + 1]
            if a.form == b.form == FROZEN:
                overlap, overlap_slope = _core_overlap(a.species, b.species, r)
                values[i, j, 0] += overlap
                slopes[i, j, 0] += overlap_slope
            for correction in _corrections(a, b):
                values[i, j, 0] += correction(r)
                slopes[i, j, 0] += correction.slope(r)
            if a.species == b.species and FROZEN in (a.form, b.form) and (shell := a.shell or b.shell):
                on_site[i, j] += shell.bias
            energy = np.abs(values[i, j, n_p_shells // 2]) * r**n_p_shells
            size = np.maximum(size, energy * a.typical_weight * b.typical_weight)
        if a.form == FROZEN:
            on_site[i, i] -= 2 * a.species.core_charge**2 * np.sqrt(a.species.core_exponent / (2 * np.pi))
        elif a.shell is not None:
            on_site[i, i] += a.shell.hardness

    cutoff = min(r[np.flatnonzero(size > tolerance).max(initial=0)] + _TAPER_WIDTH, r[-3])
    cubics = hermite_cubics(*tapered(values, slopes, r, cutoff, _TAPER_WIDTH), SPACING)
    cubics = cubics[..., : int(cutoff / SPACING) + 2, :]
    return PairTables(np.ascontiguousarray(cubics.reshape(-1, 4)), cubics.shape[3], on_site, cutoff)


def pair_tables(kinds: tuple[Kind, ...], resolution: Resolution) -> PairTables:
    return _tables(kinds, resolution.ewald_beta, resolution.pair_tolerance)
