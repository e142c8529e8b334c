"""The Fourier transforms of a small mesh, as products of matrices.

SciPy's FFT cannot be called from a compiled thread, so the other threads would wait for it. Up to forty
points a side these products are as quick, and one thread does them while the others go on.
"""

from typing import NamedTuple

import numpy as np

from pkgrd.arrays import Floats
from pkgrd.energy.long_range.mesh_kernels import Mesh, add_mesh_strain
from pkgrd.energy.machinery.compiler import helper, routine
from pkgrd.energy.machinery.lanes import RUN, filled_run, load_run, store_run

#: The cost of a point is in proportion to nx + ny + nz / 2.
_LARGEST_COST = 100
_PATCH_ROWS = 8


class Transforms(NamedTuple):
    """Real matrices, in which a complex number takes two rows or columns. Transposed, they transform back."""

    x: Floats  # from (x, part) to (wave, part)
    y: Floats  # from (y, part) to (part, wave)
    z: Floats  # on the right, from a line with its spare points to (part, wave)
    z_transposed: Floats
    scratch: Floats  # (2, nx, 2, ny, waves along z)


def is_small(shape: tuple[int, ...]) -> bool:
    """Not so for a mesh too thin to fill a patch of `_multiply`."""
    nx, ny, nz = shape
    return nx + ny + nz / 2 <= _LARGEST_COST and 2 * min(nx, ny) >= _PATCH_ROWS


def _complex_transform(count: int) -> Floats:
    """With the axes (wave, its part, point, its part)."""
    angles = 2 * np.pi * np.outer(np.arange(count), np.arange(count)) / count
    cosine, sine = np.cos(angles), np.sin(angles)
    return np.array([[cosine, sine], [-sine, cosine]]).transpose(2, 0, 3, 1)


def build_transforms(shape: tuple[int, ...], dtype: type, band: float = 1.0) -> Transforms:
    """`band` is the part of the waves along z that are felt."""
    nx, ny, nz = shape
    n_waves = max(min(int(band * nz / 2) + 1, (nz + 1) // 2), RUN)
    angles = 2 * np.pi * np.outer(np.arange(nz + RUN), np.arange(n_waves)) / max(nz, 1)
    z = np.hstack([np.cos(angles), -np.sin(angles)])
    x = _complex_transform(nx).reshape(2 * nx, 2 * nx)
    y = _complex_transform(ny).swapaxes(0, 1).reshape(2 * ny, 2 * ny)
    x, y, z = (np.array(matrix, dtype, order="C") for matrix in (x, y, z))
    return Transforms(x, y, z, z.T.copy(), np.zeros((2, nx, 2, ny, n_waves), dtype))


@routine
def _multiply(a: Floats, b: Floats, product: Floats) -> None:
    """In patches of eight rows and RUN columns, which stay in registers. The last ones overlap."""
    width = b.shape[1]
    for left in range(0, width, RUN):
        column = min(left, width - RUN)
        for top in range(0, len(a), _PATCH_ROWS):
            row = min(top, len(a) - _PATCH_ROWS)
            rows = a[np.uint64(row) :]
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = filled_run(b, 0.0)
            for k in range(len(b)):
                run, f = load_run(b, k * width + column), rows[:, np.uint64(k)]
                s0, s1, s2, s3 = s0 + f[0] * run, s1 + f[1] * run, s2 + f[2] * run, s3 + f[3] * run
                s4, s5, s6, s7 = s4 + f[4] * run, s5 + f[5] * run, s6 + f[6] * run, s7 + f[7] * run
            for result in (s0, s1, s2, s3, s4, s5, s6, s7):
                store_run(product, row * width + column, result)
                row += 1


@helper
def convolve(mesh: Mesh, transforms: Transforms, with_strain: bool, sums: Floats) -> None:
    """Turn the charges on the mesh into their potential."""
    spectrum = to_waves(mesh, transforms)
    if with_strain:
        add_mesh_strain(mesh, spectrum[:, 0], spectrum[:, 1], sums)
    to_potential(mesh, transforms)


@helper
def to_waves(mesh: Mesh, transforms: Transforms) -> Floats:
    spectrum, half_done = transforms.scratch[0], transforms.scratch[1]
    nx, _, ny, n_waves = spectrum.shape
    _multiply(mesh.points.reshape(nx * ny, -1), transforms.z, spectrum)
    for x in range(nx):
        _multiply(transforms.y, spectrum[x].reshape(2 * ny, n_waves), half_done[x])
    _multiply(transforms.x, half_done.reshape(2 * nx, -1), spectrum)
    return spectrum


@helper
def to_potential(mesh: Mesh, transforms: Transforms) -> None:
    spectrum, half_done = transforms.scratch[0], transforms.scratch[1]
    nx, _, ny, n_waves = spectrum.shape
    n_felt = min(n_waves, mesh.influence.shape[2])
    for x in range(nx):
        for part in range(2):
            for y in range(ny):
                line, influence = spectrum[x, part, y], mesh.influence[x, y]
                for z in range(n_felt):
                    line[z] *= influence[z] + influence[z]  # for the opposite wave too
                line[0] *= 0.5
                for z in range(n_felt, n_waves):
                    line[z] = 0.0

    _multiply(transforms.x.T, spectrum.reshape(2 * nx, -1), half_done)
    for x in range(nx):
        _multiply(transforms.y.T, half_done[x].reshape(2 * ny, n_waves), spectrum[x])
    _multiply(spectrum.reshape(nx * ny, -1), transforms.z_transposed, mesh.points)
