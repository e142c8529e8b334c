"""How the fast level splits 1/r between its pair tables and its mesh, which gets 4π S(k) / k².

    S ∝ cosh z - 1 - z²/2,    z² = c² - (k r_c)²,    and S = 0 for k r_c > c

Like Kaiser's window, S ends at a finite k and its transform almost ends at the cutoff r_c. For one error,
Ewald's Gaussian needs over twice the mesh points.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pkgrd.arrays import Floats
from pkgrd.energy.long_range.mesh_kernels import Mesh
from pkgrd.energy.machinery.compiler import inlined, kernel
from pkgrd.energy.machinery.lanes import RUN
from pkgrd.energy.machinery.triples import Vector, dot, row_times
from pkgrd.energy.sources import add_symmetric_strain

_TERMS = tuple(1 / math.factorial(2 * n) for n in range(16, 1, -1))


@inlined
def _window(z2: Any) -> tuple[Any, Any]:
    """By its series, and its derivative by z²."""
    series = slope = 0.0 * z2
    for term in _TERMS:
        series, slope = series * z2 + term, slope * z2 + series
    return series * z2 * z2, (2 * series + slope * z2) * z2


@dataclass(frozen=True)
class Splitting:
    cutoff: float
    c: float

    def __call__(self, k: Floats) -> Floats:
        return (
            _window.py_func(np.maximum(self.c**2 - (k * self.cutoff) ** 2, 0))[0]
            / _window.py_func(self.c**2)[0]
        )


@inlined
def _line_of_waves(mesh: Mesh, i: int, row: int) -> Vector:
    """The first wave vector of a line of the influence function."""
    nx, ny, j = mesh.window[0], mesh.points.shape[1], mesh.window[2] + row
    return row_times((i - nx * (2 * i > nx), j - ny * (2 * j > ny), 0), mesh.reciprocal)


@inlined
def _within_band(start: Vector, step: Vector, band: float, count: int) -> tuple[int, int]:
    """The range of k for which start + k step is shorter than `band`."""
    middle = -dot(start, step) / dot(step, step)
    half = math.sqrt(max(middle**2 + (band**2 - dot(start, start)) / dot(step, step), 0.0))
    return max(math.floor(middle - half) + 1, 0), min(math.ceil(middle + half), count)


@kernel
def fill_influence(mesh: Mesh, split: Floats, volume: float, damping: Floats, decay: Floats) -> None:
    """Over the splines' `damping` along each axis. `split` is r_c and c, and `decay` gets -2 d ln / dk²."""
    influence, step, (cutoff, c) = (
        mesh.influence,
        row_times((0.0, 0.0, 1.0), mesh.reciprocal),
        (split[0], split[1]),
    )
    scale, count = 4 * math.pi / (volume * _window(c * c)[0]), (mesh.points.shape[2] - RUN + 1) // 2
    influence.fill(0.0)
    for i in range(influence.shape[0]):
        for row in range(influence.shape[1]):
            start, factor = (
                _line_of_waves(mesh, i, row),
                scale / (damping[0, i] * damping[1, mesh.window[2] + row]),
            )
            first, end = _within_band(start, step, c / cutoff, count)
            for k in range(first, end):
                wave = start[0] + k * step[0], start[1] + k * step[1], start[2] + k * step[2]
                k2 = dot(wave, wave)
                value, slope = _window(c * c - k2 * cutoff**2)
                if k2 > 0 and value > 0:
                    influence[i, row, k] = factor * value / (k2 * damping[2, k])
                    decay[i, row, k] = 2 * (value + k2 * slope * cutoff**2) / (k2 * value)


@kernel
def mesh_strain(
    mesh: Mesh, split: Floats, decay: Floats, real: Floats, imaginary: Floats, sums: Floats
) -> None:
    """The part of dE/d(strain) that comes from the influence function, given the charges' spectrum."""
    influence, step = mesh.influence, row_times((0.0, 0.0, 1.0), mesh.reciprocal)
    whole = xx = yy = zz = xy = xz = yz = 0.0
    for i in range(influence.shape[0]):
        for row in range(influence.shape[1]):
            start = _line_of_waves(mesh, i, row)
            first, end = _within_band(start, step, split[1] / split[0], (mesh.points.shape[2] - RUN + 1) // 2)
            for k in range(first, end):
                x, y, z = start[0] + k * step[0], start[1] + k * step[1], start[2] + k * step[2]
                power = real[i, row, k] ** 2 + imaginary[i, row, k] ** 2
                energy = influence[i, row, k] * power * (0.5 if k == 0 else 1.0)
                factor = energy * decay[i, row, k]
                whole += energy
                xx, yy, zz = xx + factor * x * x, yy + factor * y * y, zz + factor * z * z
                xy, xz, yz = xy + factor * x * y, xz + factor * x * z, yz + factor * y * z
    sums.fill(0.0)
    add_symmetric_strain(sums, xx - whole, yy - whole, zz - whole, xy, xz, yz)
