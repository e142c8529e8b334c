"""The steps of mesh.py. Each line of a mesh ends in RUN spare points, so that no spline wraps along it."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import prange

from pkgrd.arrays import Floats, Ints
from pkgrd.energy.long_range.multipoles import add_dipole_gradient, multipoles
from pkgrd.energy.machinery.compiler import helper, inlined, kernel, routine, threaded_kernel
from pkgrd.energy.machinery.lanes import RUN, filled_run, load_run, store_run, total
from pkgrd.energy.machinery.lots import share
from pkgrd.energy.machinery.triples import Vector, dot, row_times, times_column
from pkgrd.energy.sources import ENERGY_ROW, ION_ROW, Sources, add_row, add_strain, add_symmetric_strain


class Mesh(NamedTuple):
    """A cluster's has no points."""

    moments: Floats  # (kinds,)
    beta: float
    to_mesh: Floats  # (3, 3) from a position to its place in mesh points
    polynomials: Floats  # (RUN, RUN) the B-splines of order RUN, from the highest power of the fraction down
    points: Floats  # (nx, ny, nz + RUN) the charges, and later the potential
    reciprocal: Floats  # (3, 3)
    influence: Floats  # (nx, ny, nz // 2 + 1)
    window: (
        Ints  # nx, and the x and y at which `points` and `influence` begin: a rank may hold a part of each
    )


@inlined
def _splines(mesh: Mesh, position: Any, axis: int, out: Floats) -> int:
    """Fill out[axis] with the splines and their two derivatives, and return their first point."""
    place = dot(position, mesh.to_mesh[:, axis])
    below = math.floor(place)
    t = place - below
    value = slope = half_curvature = filled_run(out, 0.0)
    for power in range(RUN):
        half_curvature, slope = half_curvature * t + slope, slope * t + value
        value = value * t + load_run(mesh.polynomials, power * RUN)
    store_run(out, 3 * axis * RUN, value)
    store_run(out, (3 * axis + 1) * RUN, slope)
    store_run(out, (3 * axis + 2) * RUN, 2.0 * half_curvature)
    return below


@inlined
def _wrapped(point: int, count: int) -> int:
    return point if 0 <= point < count else point % count  # a division is slow, and seldom needed


@inlined
def _stencil(mesh: Mesh, position: Any, splines: Floats) -> tuple[int, int, int]:
    _, ny, line = mesh.points.shape
    return (
        _wrapped(_splines(mesh, position, 0, splines) - mesh.window[1], mesh.window[0]),
        _wrapped(_splines(mesh, position, 1, splines), ny),
        _wrapped(_splines(mesh, position, 2, splines), line - RUN),
    )


@inlined
def _next(point: int, count: int) -> int:
    return point + 1 if point + 1 < count else 0


@inlined
def _line_starts(y: int, z: int, shape: Any) -> Any:
    """Within a plane, of the RUN lines from y on."""
    y1 = _next(y, shape[1])
    y2 = _next(y1, shape[1])
    y3 = _next(y2, shape[1])
    y4 = _next(y3, shape[1])
    y5 = _next(y4, shape[1])
    y6 = _next(y5, shape[1])
    y7, n = _next(y6, shape[1]), shape[2]
    return y * n + z, y1 * n + z, y2 * n + z, y3 * n + z, y4 * n + z, y5 * n + z, y6 * n + z, y7 * n + z


@inlined
def spread_multipole(
    mesh: Mesh, charges: Floats, position: Any, q: Any, dipole: Any, splines: Floats, first: int, end: int
) -> None:
    """Onto the planes of `charges` from `first` to `end` alone. It has the shape of the mesh's points."""
    p = row_times(dipole, mesh.to_mesh)
    x, y, z = _stencil(mesh, position, splines)
    z0, z1 = load_run(splines, 6 * RUN), load_run(splines, 7 * RUN)
    starts = _line_starts(y, z, charges.shape)
    for i in range(RUN):
        if first <= x < end:
            x0, x1, plane = splines[0, 0, i], splines[0, 1, i], x * charges.shape[1] * charges.shape[2]
            flat, sloped = (q * x0 + p[0] * x1) * z0 + p[2] * x0 * z1, p[1] * x0 * z0
            for j in range(RUN):
                at = plane + starts[j]
                store_run(
                    charges, at, load_run(charges, at) + flat * splines[1, 0, j] + sloped * splines[1, 1, j]
                )
        x = _next(x, charges.shape[0])


@routine
def _spread_ion(
    mesh: Mesh, sources: Sources, positions: Floats, ion: int, splines: Floats, first: int, end: int
) -> None:
    q, dipole = multipoles(mesh.moments, sources, ion)
    spread_multipole(mesh, mesh.points, positions[ion], q, dipole, splines, first, end)


@helper
def spread_slab(mesh: Mesh, sources: Sources, positions: Floats, first: int, end: int) -> None:
    """Each plane has one owner, who adds its ions in order: the charges do not depend on the workers."""
    splines, nx = np.empty((3, 3, RUN), mesh.points.dtype), len(mesh.points)
    mesh.points[first:end].fill(0.0)
    for ion in range(len(positions)):
        lowest = math.floor(dot(positions[ion], mesh.to_mesh[:, 0]))
        if (lowest - first) % nx < end - first or (first - lowest) % nx < RUN:
            _spread_ion(mesh, sources, positions, ion, splines, first, end)


@routine
def _wrap_spare_points(planes: Floats) -> None:
    count = planes.shape[2] - RUN
    for x in range(len(planes)):
        for y in range(planes.shape[1]):
            line = planes[x, y]
            for spare in range(RUN - 1, -1, -1):
                line[spare] += line[count + spare]


@kernel
def fold_lines(planes: Floats) -> None:
    _wrap_spare_points(planes)


@threaded_kernel
def spread_charges(
    mesh: Mesh, sources: Sources, positions: Floats, first_plane: int, end_plane: int, threads: int
) -> None:
    """Fill a range of planes, whose spare points are left with no meaning."""
    for thread in prange(threads):
        low, high = share(end_plane - first_plane, np.int64(thread), threads)
        first, end = first_plane + low, first_plane + high
        if first < end:
            spread_slab(mesh, sources, positions, first, end)
            _wrap_spare_points(mesh.points[first:end])


@kernel
def store_potential(potential: Floats, points: Floats) -> None:
    count = potential.shape[2]
    for x in range(len(points)):
        for y in range(points.shape[1]):
            line, source = points[x, y], potential[x, y]
            for z in range(count):
                line[z] = source[z]
            for spare in range(RUN):
                line[count + spare] = line[spare]


@inlined
def gather_multipole(mesh: Mesh, position: Any, p: Any, splines: Floats) -> tuple[float, Vector, Vector]:
    """The potential, its gradient, and the gradient of the energy of the dipole p."""
    points = mesh.points
    x, y, z = _stencil(mesh, position, splines)
    starts = _line_starts(y, z, points.shape)
    # Lines along z, summed with the splines of x and y and their derivatives.
    plain = by_x = by_y = by_xx = by_xy = by_yy = zero = filled_run(splines, 0.0)
    for i in range(RUN):
        plane, y0, y1, y2 = x * points.shape[1] * points.shape[2], zero, zero, zero
        for j in range(RUN):
            line = load_run(points, plane + starts[j])
            y0, y1, y2 = (
                y0 + line * splines[1, 0, j],
                y1 + line * splines[1, 1, j],
                y2 + line * splines[1, 2, j],
            )
        x0, x1, x2 = splines[0, 0, i], splines[0, 1, i], splines[0, 2, i]
        plain, by_x, by_y = plain + x0 * y0, by_x + x1 * y0, by_y + x0 * y1
        by_xx, by_xy, by_yy = by_xx + x2 * y0, by_xy + x1 * y1, by_yy + x0 * y2
        x = _next(x, points.shape[0])

    z0, z1, z2 = load_run(splines, 6 * RUN), load_run(splines, 7 * RUN), load_run(splines, 8 * RUN)
    a, b, c = row_times(p, mesh.to_mesh)
    field = times_column(mesh.to_mesh, (total(by_x * z0), total(by_y * z0), total(plain * z1)))
    field_gradient = (
        total((a * by_xx + b * by_xy) * z0 + c * by_x * z1),
        total((a * by_xy + b * by_yy) * z0 + c * by_y * z1),
        total((a * by_x + b * by_y) * z1 + c * plain * z2),
    )
    return total(plain * z0), field, times_column(mesh.to_mesh, field_gradient)


@routine
def gather_potential(
    mesh: Mesh,
    sources: Sources,
    positions: Floats,
    ion: int,
    splines: Floats,
    with_strain: bool,
    sums: Floats,
) -> None:
    q, p = multipoles(mesh.moments, sources, ion)
    potential, field, pull = gather_multipole(mesh, positions[ion], p, splines)
    sums[ENERGY_ROW, 0] += 0.5 * (q * potential + dot(p, field))
    add_row(sums, ION_ROW + ion, q * field[0] + pull[0], q * field[1] + pull[1], q * field[2] + pull[2])
    add_dipole_gradient(mesh.moments, sources, ion, field, sums)
    if with_strain:  # dipoles keep their length while the mesh stretches
        add_strain(sums, -field[0], -field[1], -field[2], p[0], p[1], p[2])


@inlined
def _wave_vector(reciprocal: Floats, shape: Any, i: int, j: int, k: int) -> Vector:
    return row_times((i - shape[0] * (2 * i > shape[0]), j - shape[1] * (2 * j > shape[1]), k), reciprocal)


@kernel
def fill_influence(mesh: Mesh, volume: float, a: Floats, b: Floats, c: Floats) -> None:
    """4π exp(-k²/4β²) / (V k²) on the half spectrum, over the splines' damping along each axis."""
    influence, reciprocal, beta = mesh.influence, mesh.reciprocal, mesh.beta
    influence.fill(0.0)
    spread, step = 0.25 / beta**2, reciprocal[2]
    bend = math.exp(-2 * spread * dot(step, step))
    for i in range(len(a)):
        for j in range(len(b)):
            if 2 * i == len(a) or 2 * j == len(b):  # the direction of a Nyquist wave is ambiguous
                continue
            start = _wave_vector(reciprocal, influence.shape, i, j, 0)
            # Along a line, the ratio of one Gaussian to the last changes by a constant factor.
            gaussian = math.exp(-spread * dot(start, start)) * 4 * math.pi / (volume * a[i] * b[j])
            ratio = math.exp(-spread * (2 * dot(start, step) + dot(step, step)))
            for k in range((len(c) + 1) // 2):
                wave = start[0] + k * step[0], start[1] + k * step[1], start[2] + k * step[2]
                k2 = dot(wave, wave)
                if 0 < k2 < 100 * beta**2:
                    influence[i, j, k] = gaussian / (k2 * c[k])
                gaussian, ratio = gaussian * ratio, ratio * bend


@kernel
def add_mesh_strain(mesh: Mesh, real: Floats, imaginary: Floats, sums: Floats) -> None:
    """The part of dE/d(strain) that comes from the influence function, given the charges' spectrum."""
    influence, reciprocal = mesh.influence, mesh.reciprocal
    whole = xx = yy = zz = xy = xz = yz = 0.0
    step, spread = reciprocal[2], 0.5 / mesh.beta**2
    for i in range(influence.shape[0]):
        for j in range(influence.shape[1]):
            start = _wave_vector(reciprocal, influence.shape, i, j, 0)
            weights, cosines, sines = influence[i, j], real[i, j], imaginary[i, j]
            for k in range(len(weights)):
                if weights[k] > 0:
                    x, y, z = start[0] + k * step[0], start[1] + k * step[1], start[2] + k * step[2]
                    power = cosines[k] ** 2 + sines[k] ** 2
                    energy = weights[k] * power * (0.5 if k == 0 else 1.0)
                    factor = energy * (2 / (x * x + y * y + z * z) + spread)
                    whole += energy
                    xx, yy, zz = xx + factor * x * x, yy + factor * y * y, zz + factor * z * z
                    xy, xz, yz = xy + factor * x * y, xz + factor * x * z, yz + factor * y * z
    add_symmetric_strain(sums, xx - whole, yy - whole, zz - whole, xy, xz, yz)
