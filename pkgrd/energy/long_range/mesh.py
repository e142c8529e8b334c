"""The smooth electrostatics in a periodic cell, without G = 0.

By smooth particle-mesh Ewald: Essmann et al., J. Chem. Phys. 103, 8577 (1995).
"""

from math import comb, factorial

import numpy as np
import scipy.fft

from pkgrd.arrays import Floats
from pkgrd.energy.long_range.mesh_kernels import (
    Mesh,
    add_mesh_strain,
    fill_influence,
    spread_charges,
    store_potential,
)
from pkgrd.energy.machinery.lanes import RUN
from pkgrd.energy.machinery.lots import Ranks, share
from pkgrd.energy.resolution import Resolution
from pkgrd.energy.sources import ION_ROW, STRAIN_ROW, Kind, Sources

#: SciPy's threads compete with numba's, which spin for a while when idle. Only a long FFT outlasts that.
_THREADED_FFT_SIZE = 1_000_000


def _spline_coefficient(point: int, power: int) -> float:
    """Of the B-spline that reaches `point` from a place t: a sum of truncated powers of t + shift."""
    degree = RUN - 1
    terms = ((-1) ** k * comb(RUN, k) * (degree - point - k) ** (degree - power) for k in range(RUN - point))
    return sum(terms) * comb(degree, power) / factorial(degree)


_SPLINES = np.array(
    [[_spline_coefficient(point, power) for point in range(RUN)] for power in reversed(range(RUN))]
)


def spline_damping(count: int) -> Floats:
    """How much spreading and gathering weaken each wave along one axis."""
    return np.abs(np.exp(2j * np.pi * np.outer(np.fft.fftfreq(count), np.arange(RUN))) @ _SPLINES[-1]) ** 2


def empty_mesh(kinds: tuple[Kind, ...], beta: float, dtype: type, shape: tuple[int, ...] = (0, 0, 0)) -> Mesh:
    return Mesh(
        np.array([kind.moment for kind in kinds]),
        beta,
        np.eye(3),
        _SPLINES.astype(dtype),
        np.zeros((*shape[:2], shape[2] + RUN), dtype),
        np.eye(3),
        np.zeros((*shape[:2], shape[2] // 2 + 1), dtype),
        np.array([shape[0], 0, 0]),
    )


class ParticleMesh:
    """Call `set_cell` before use."""

    def __init__(self, kinds: tuple[Kind, ...], resolution: Resolution, cell: Floats, ranks: Ranks) -> None:
        self._ranks = ranks
        counts = np.ceil(np.linalg.norm(cell, axis=1) / resolution.mesh_spacing).astype(int)
        self.shape = tuple(scipy.fft.next_fast_len(int(count), real=True) for count in counts)
        self._damping = [spline_damping(count) for count in self.shape]
        self.mesh = empty_mesh(kinds, resolution.ewald_beta, resolution.dtype, self.shape)

    def set_cell(self, inverse: Floats, volume: float) -> None:
        self.mesh.to_mesh[:] = inverse * self.shape
        self.mesh.reciprocal[:] = 2 * np.pi * inverse.T
        fill_influence(self.mesh, volume, *self._damping)

    def solve(self, sources: Sources, positions: Floats, threads: int, with_strain: bool) -> Floats:
        """Put the potential on the mesh. Returns the part of dE/d(strain) that gathering it leaves out."""
        points, ranks = self.mesh.points, self._ranks
        first, end = share.py_func(len(points), ranks.rank, ranks.size)
        spread_charges(self.mesh, sources, positions, first, end, threads)
        if ranks.size > 1:
            points[:first] = points[end:] = 0.0
            ranks.sum_in_place(points)
        workers = threads if points.size > _THREADED_FFT_SIZE else 1
        spectrum = scipy.fft.rfftn(points[:, :, :-RUN], workers=workers)
        sums = np.zeros((ION_ROW, 3))
        if with_strain:
            add_mesh_strain(self.mesh, spectrum.real, spectrum.imag, sums)
        spectrum *= self.mesh.influence
        potential = scipy.fft.irfftn(spectrum, self.shape, norm="forward", overwrite_x=True, workers=workers)
        store_potential(potential, points)
        return sums[STRAIN_ROW:]
