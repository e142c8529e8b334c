"""The sums over one site's neighbours, eight at a time.

Each adds to `gradient`, which has a row for each record, and returns a run of the energy, the six parts of
dE/d(strain) (xx, yy, zz, and twice yz, xz, xy) and the number of contacts.
"""

from typing import Any

import numpy as np

from pkgrd.arrays import Floats, Ints
from pkgrd.energy.fast.layout import CHANNELS, SPACING, Tables
from pkgrd.energy.fast.neighbour_lists import Lists, whole_runs
from pkgrd.energy.machinery.compiler import inlined, routine
from pkgrd.energy.machinery.lanes import RUN, at_least, at_most, filled_run, load_run, store_run
from pkgrd.energy.machinery.octets import add_run, floor, lane, root, run_of, totals, transposed, widened

#: Numbers of scratch for each neighbour.
SCRATCH = 11


@inlined
def _site(lists: Lists, entries: Ints, k: int) -> Any:
    return np.uint64(entries[np.uint64(k)]) >> np.uint64(lists.shift_bits)


@inlined
def _seen(lists: Lists, records: Floats, entries: Ints, k: int, origin: Any) -> Any:
    """A neighbour's record, with its place taken from `origin`."""
    shift = np.int64(entries[np.uint64(k)]) & ((1 << lists.shift_bits) - 1)
    return load_run(records, RUN * _site(lists, entries, k)) + (load_run(lists.shifts, RUN * shift) - origin)


@inlined
def _scatter(lists: Lists, entries: Ints, k: int, fields: Any, gradient: Floats) -> None:
    rows = transposed(fields)
    add_run(gradient, RUN * _site(lists, entries, k), rows[0])
    add_run(gradient, RUN * _site(lists, entries, k + 1), rows[1])
    add_run(gradient, RUN * _site(lists, entries, k + 2), rows[2])
    add_run(gradient, RUN * _site(lists, entries, k + 3), rows[3])
    add_run(gradient, RUN * _site(lists, entries, k + 4), rows[4])
    add_run(gradient, RUN * _site(lists, entries, k + 5), rows[5])
    add_run(gradient, RUN * _site(lists, entries, k + 6), rows[6])
    add_run(gradient, RUN * _site(lists, entries, k + 7), rows[7])


@inlined
def _functions(lists: Lists, cubics: Floats, entries: Ints, k: int, n: int, scratch: Floats) -> Any:
    """All the functions of neighbour k + n, and their slopes by the fraction of an interval."""
    at = np.uint64(SCRATCH * k + 8 * RUN + n)
    row = lists.types[_site(lists, entries, k + n)] * cubics.shape[1] + np.int32(scratch[at])
    t, cubic = scratch[at + np.uint64(RUN)], load_run(cubics, RUN * (4 * row + 3))
    quadratic = load_run(cubics, RUN * (4 * row + 2)) + t * cubic
    linear = load_run(cubics, RUN * (4 * row + 1)) + t * quadratic
    return load_run(cubics, RUN * 4 * row) + t * linear, linear + t * (quadratic + t * cubic)


@inlined
def _with_strain(strain: Any, gx: Any, gy: Any, gz: Any, dx: Any, dy: Any, dz: Any) -> Any:
    xx, yy, zz, yz, xz, xy = strain
    return (
        xx + gx * dx,
        yy + gy * dy,
        zz + gz * dz,
        yz + gy * dz + gz * dy,
        xz + gx * dz + gz * dx,
        xy + gx * dy + gy * dx,
    )


@inlined
def _origin(records: Floats, site: int) -> Any:
    return load_run(records, RUN * site) * run_of(records, (1, 1, 1, 0, 0, 0, 0, 0))


@inlined
def _add_pairs(
    tables: Tables,
    lists: Lists,
    records: Floats,
    centre: int,
    with_strain: bool,
    scratch: Floats,
    gradient: Floats,
) -> Any:
    site, entries, count = lists.centres[centre], lists.entries[centre], lists.counts[centre, 0]
    cubics, origin = tables.cubics[lists.types[site]], _origin(records, site)
    # Two loops, since each alone is short enough for the processor to overlap its turns.
    for k in range(0, count, RUN):
        fields = transposed(
            (
                _seen(lists, records, entries, k, origin),
                _seen(lists, records, entries, k + 1, origin),
                _seen(lists, records, entries, k + 2, origin),
                _seen(lists, records, entries, k + 3, origin),
                _seen(lists, records, entries, k + 4, origin),
                _seen(lists, records, entries, k + 5, origin),
                _seen(lists, records, entries, k + 6, origin),
                _seen(lists, records, entries, k + 7, origin),
            )
        )
        at, (dx, dy, dz) = SCRATCH * k, fields[:3]
        r = root(dx * dx + (dy * dy + (dz * dz + 1e-12)))
        place = at_most(r * (1 / SPACING), cubics.shape[1] - 1)
        for field in range(RUN):
            store_run(scratch, at + RUN * field, fields[field])
        store_run(scratch, at + 8 * RUN, place)
        store_run(scratch, at + 9 * RUN, place - floor(place))
        store_run(scratch, at + 10 * RUN, (1 / SPACING) / r)

    own = records[site]
    wa, ax, ay, az, ba = own[3], own[4], own[5], own[6], own[7]
    energy = contacts = fx = fy = fz = by_w = by_x = by_y = by_z = by_b = zero = filled_run(records, 0.0)
    strain = zero, zero, zero, zero, zero, zero
    for k in range(0, count, RUN):
        v0, s0 = _functions(lists, cubics, entries, k, 0, scratch)
        v1, s1 = _functions(lists, cubics, entries, k, 1, scratch)
        v2, s2 = _functions(lists, cubics, entries, k, 2, scratch)
        v3, s3 = _functions(lists, cubics, entries, k, 3, scratch)
        v4, s4 = _functions(lists, cubics, entries, k, 4, scratch)
        v5, s5 = _functions(lists, cubics, entries, k, 5, scratch)
        v6, s6 = _functions(lists, cubics, entries, k, 6, scratch)
        v7, s7 = _functions(lists, cubics, entries, k, 7, scratch)
        at = SCRATCH * k
        dx, dy, dz = load_run(scratch, at), load_run(scratch, at + RUN), load_run(scratch, at + 2 * RUN)
        wb, bb = load_run(scratch, at + 3 * RUN), load_run(scratch, at + 7 * RUN)
        bx, by, bz = (
            load_run(scratch, at + 4 * RUN),
            load_run(scratch, at + 5 * RUN),
            load_run(scratch, at + 6 * RUN),
        )
        a_along, b_along = ax * dx + ay * dy + az * dz, bx * dx + by * dy + bz * dz
        a_dot_b = ax * bx + ay * by + az * bz

        ww, wp, pw, inner, outer, bw, wb_, _ = transposed((s0, s1, s2, s3, s4, s5, s6, s7))
        radial = wa * (wb * ww + b_along * wp + bb * wb_) + a_along * (wb * pw + b_along * outer)
        radial = (radial + a_dot_b * inner + ba * wb * bw) * load_run(scratch, at + 10 * RUN)

        ww, wp, pw, inner, outer, bw, wb_, contact = transposed((v0, v1, v2, v3, v4, v5, v6, v7))
        of_w, of_b = wb * ww + b_along * wp + bb * wb_, wb * bw
        of_a_along, of_b_along = wb * pw + b_along * outer, wa * wp + a_along * outer
        energy += wa * of_w + a_along * of_a_along + a_dot_b * inner + ba * of_b
        gx = radial * dx + of_a_along * ax + of_b_along * bx
        gy = radial * dy + of_a_along * ay + of_b_along * by
        gz = radial * dz + of_a_along * az + of_b_along * bz
        fx, fy, fz, by_w, by_b, contacts = (
            fx - gx,
            fy - gy,
            fz - gz,
            by_w + of_w,
            by_b + of_b,
            contacts + contact,
        )
        by_x = by_x + of_a_along * dx + inner * bx
        by_y = by_y + of_a_along * dy + inner * by
        by_z = by_z + of_a_along * dz + inner * bz
        if with_strain:
            strain = _with_strain(strain, gx, gy, gz, dx, dy, dz)
        px, py, pz = of_b_along * dx + inner * ax, of_b_along * dy + inner * ay, of_b_along * dz + inner * az
        _scatter(
            lists, entries, k, (gx, gy, gz, wa * ww + a_along * pw + ba * bw, px, py, pz, wa * wb_), gradient
        )

    record, at = load_run(records, RUN * site), 2 * RUN * lists.types[site]
    curved, slope = load_run(tables.on_site, at) * record, load_run(tables.on_site, at + RUN)
    add_run(gradient, RUN * site, totals((fx, fy, fz, by_w, by_x, by_y, by_z, by_b)) + curved + slope)
    return totals((energy + record * (slope + 0.5 * curved), *strain, contacts))


@inlined
def _crowder(lists: Lists, records: Floats, entries: Ints, k: int, origin: Any, neighbours: Floats) -> Any:
    """A neighbour's place, and then its row of `Tables.neighbours`."""
    known = load_run(neighbours, RUN * lists.types[_site(lists, entries, k)])
    return known + _seen(lists, records, entries, k, origin) * run_of(records, (1, 1, 1, 0, 0, 0, 0, 0))


@inlined
def _add_crowding(
    tables: Tables,
    lists: Lists,
    records: Floats,
    centre: int,
    with_strain: bool,
    scratch: Floats,
    gradient: Floats,
) -> Any:
    site, count = lists.centres[centre], lists.counts[centre, 1]
    entries = lists.entries[centre][whole_runs(lists.counts[centre, 0]) :]
    neighbours, origin = tables.neighbours[lists.types[site]], _origin(records, site)
    m0 = m1 = m2 = m3 = fx = fy = fz = zero = filled_run(records, 0.0)
    for k in range(0, count, RUN):
        dx, dy, dz, scale, c0, c1, c2, c3 = transposed(
            (
                _crowder(lists, records, entries, k, origin, neighbours),
                _crowder(lists, records, entries, k + 1, origin, neighbours),
                _crowder(lists, records, entries, k + 2, origin, neighbours),
                _crowder(lists, records, entries, k + 3, origin, neighbours),
                _crowder(lists, records, entries, k + 4, origin, neighbours),
                _crowder(lists, records, entries, k + 5, origin, neighbours),
                _crowder(lists, records, entries, k + 6, origin, neighbours),
                _crowder(lists, records, entries, k + 7, origin, neighbours),
            )
        )
        t = at_least(1.0 - scale * (dx * dx + dy * dy + dz * dz), 0.0)
        value, slope = (t * t) * (t * t), (t * t) * (t * scale)
        m0, m1, m2, m3 = m0 + c0 * value, m1 + c1 * value, m2 + c2 * value, m3 + c3 * value
        kept = dx, dy, dz, c0 * slope, c1 * slope, c2 * slope, c3 * slope
        for field in range(len(kept)):
            store_run(scratch, SCRATCH * k + RUN * field, kept[field])

    sums, at = totals((zero, zero, zero, zero, m0, m1, m2, m3)), (CHANNELS + 1) * RUN * lists.types[site]
    linear, curved = load_run(tables.crowding, at + CHANNELS * RUN), zero
    for channel in range(CHANNELS):
        curved += lane(sums, RUN - CHANNELS + channel) * load_run(tables.crowding, at + channel * RUN)
    pull, strain = -8.0 * (linear + curved), (zero, zero, zero, zero, zero, zero)
    for k in range(0, count, RUN):
        at, radial = SCRATCH * k, zero
        for channel in range(CHANNELS):
            radial += lane(pull, RUN - CHANNELS + channel) * load_run(scratch, at + (3 + channel) * RUN)
        dx, dy, dz = load_run(scratch, at), load_run(scratch, at + RUN), load_run(scratch, at + 2 * RUN)
        gx, gy, gz = radial * dx, radial * dy, radial * dz
        fx, fy, fz = fx - gx, fy - gy, fz - gz
        if with_strain:
            strain = _with_strain(strain, gx, gy, gz, dx, dy, dz)
        _scatter(lists, entries, k, (gx, gy, gz, zero, zero, zero, zero, zero), gradient)
    add_run(gradient, RUN * site, totals((fx, fy, fz, zero, zero, zero, zero, zero)))
    return totals((sums * (linear + 0.5 * curved), *strain, zero))


@routine
def add_short_range(
    tables: Tables,
    lists: Lists,
    records: Floats,
    first: int,
    end: int,
    with_strain: bool,
    scratch: Floats,
    gradient: Floats,
) -> Any:
    """Of a range of centres, in double precision."""
    sums = widened(filled_run(records, 0.0))
    for centre in range(first, end):
        sums += widened(_add_pairs(tables, lists, records, centre, with_strain, scratch, gradient))
        if lists.counts[centre, 1]:
            sums += widened(_add_crowding(tables, lists, records, centre, with_strain, scratch, gradient))
    return sums
