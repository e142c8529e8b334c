"""One cubic table of T(r) for each pair of kinds: the sum of all the pair terms.

A p shell is the gradient of a spherical function, so it takes the derivatives T_m = (1/r d/dr)^m T.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from pkgrd.arrays import Floats
from pkgrd.energy.dispersion import short_range as dispersion
from pkgrd.energy.machinery.radial import bessel_ratios, hermite_cubics, tapered
from pkgrd.energy.pairs import cores, corrections, hartree, pseudopotential
from pkgrd.energy.pairs.pair_kernels import SPACING, PairTables
from pkgrd.energy.resolution import Resolution
from pkgrd.energy.sources import FROZEN, P_SHELL, Kind

_TAPER_WIDTH = 1.0


def _parts_in_fourier_space(a: Kind, b: Kind, smoothing: Floats, k: Floats) -> Floats:
    """k² T(k), of the terms that are known by their transforms."""
    return hartree.transform(a, b, smoothing, k) + pseudopotential.transform(a, b, k)


def _parts_in_real_space(a: Kind, b: Kind, length: float, r: Floats) -> Iterator[tuple[Floats, Floats]]:
    """The value and slope of each other term: its T_0, or its T_1 if one source is a p shell."""
    if a.form == b.form == FROZEN:
        yield cores.overlap(a.species, b.species, r)
        if a.species.dispersion and b.species.dispersion:
            yield dispersion.between(a.species, b.species, length, r)
    for correction in corrections.between(a, b):
        yield correction(r), correction.slope(r)


@cache
def tabulate(
    kinds: tuple[Kind, ...],
    beta: float,
    length: float,
    tolerance: float,
    splitting: Callable[[Floats], Floats] | None = None,
) -> PairTables:
    """`splitting` replaces the Gaussian of Ewald's sum, and has no longer a range."""
    exponents = [e for kind in kinds for e in kind.radial.exponents]
    exponents += [term.exponent for kind in kinds for term in kind.species.pseudopotential]
    exponents += [
        e for a in kinds for b in kinds for part in corrections.between(a, b) for e in part.exponents
    ]
    r = np.arange(0, max(5.0 / min(beta, np.sqrt(min(exponents) / 2)), dispersion.REACH * length), SPACING)
    # The midpoint rule converges exponentially here: the integrand is even and T(r) is short-ranged.
    step = np.pi / r[-1]
    k = np.arange(step / 2, np.sqrt(100 * max(exponents)), step)
    smoothing = splitting(k) if splitting else np.exp(-(k**2) / (4 * beta**2))
    weights = bessel_ratios(k, r) * ((-(k**2)) ** np.arange(4)[:, None] * step / (2 * np.pi**2))[..., None]

    values, slopes = np.zeros((2, len(kinds), len(kinds), 2, len(r)))
    on_site = np.zeros((len(kinds), len(kinds)))
    size = np.zeros(len(r))
    for i, a in enumerate(kinds):
        for j, b in enumerate(kinds):
            derivatives = _parts_in_fourier_space(a, b, smoothing, k) @ weights  # (1/r d/dr)^m T
            n_p_shells = (a.form == P_SHELL) + (b.form == P_SHELL)
            on_site[i, j] = (derivatives[0, 0], 0.0, -derivatives[1, 0])[n_p_shells]
            for slot, order in enumerate(([0], [1], [1, 2])[n_p_shells]):
                values[i, j, slot], slopes[i, j, slot] = derivatives[order], r * derivatives[order + 1]
            for value, slope in _parts_in_real_space(a, b, length, r):
                values[i, j, 0] += value
                slopes[i, j, 0] += slope
            on_site[i, j] += corrections.bias(a, b)
            energy = np.abs(values[i, j, n_p_shells // 2]) * r**n_p_shells
            size = np.maximum(size, energy * a.typical_weight * b.typical_weight)
        on_site[i, i] += -2 * cores.self_energy(a.species) if a.shell is None else a.shell.hardness

    cutoff = min(r[np.flatnonzero(size > tolerance).max(initial=0)] + _TAPER_WIDTH, r[-3])
    cubics = hermite_cubics(*tapered(values, slopes, r, cutoff, _TAPER_WIDTH), SPACING)
    cubics = cubics[..., : int(cutoff / SPACING) + 2, :]
    rows = np.ascontiguousarray(cubics.reshape(-1, 4))
    return PairTables(rows, cubics.shape[3], on_site, cutoff, np.abs(cubics).max(axis=(2, 3, 4)) > 0)


def pair_tables(kinds: tuple[Kind, ...], resolution: Resolution, dispersion_length: float) -> PairTables:
    return tabulate(kinds, resolution.ewald_beta, dispersion_length, resolution.pair_tolerance)
