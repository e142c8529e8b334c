"""One evaluation at the fast level, of ions that ranks may share.

A rank is given the coordinates of a fixed range of the ions, and sums the energy of one slab of the cell. It
sends each of its ions to the ranks whose slabs are within reach, and adds up the gradients that come back.
"""

import math
import time

import numpy as np
from ase.geometry import minkowski_reduce

from pkgrd.arrays import Floats, Ints
from pkgrd.energy.evaluation import Evaluation
from pkgrd.energy.fast import kernel
from pkgrd.energy.fast.domain import Domain
from pkgrd.energy.fast.fourier import SlabMesh
from pkgrd.energy.fast.kernel import CONVOLVE, GATHER, INFLUENCE, PACK, PAIRS, SPREAD, UNPACK, Work
from pkgrd.energy.fast.layout import Layout, Tables
from pkgrd.energy.fast.neighbour_lists import SKIN
from pkgrd.energy.fast.pair_loop import SCRATCH
from pkgrd.energy.machinery.lanes import RUN, aligned_zeros
from pkgrd.energy.machinery.lots import Ranks
from pkgrd.energy.machinery.threads import leave_shared_core, thread_count
from pkgrd.energy.sources import ION_ROW, STRAIN_ROW

#: Fewer sites than this are packed and unpacked by one thread: sharing their cache lines costs more.
_THREADED_COPY_FROM = 2000
#: The time of a neighbour in a list, over that of one multiplication of runs in the mesh's transforms.
_ENTRY_WORK = 17.0
_CORE_CHECK_SECONDS = 0.01
_FROM_VOIGT, _SHEAR_HALVES = np.array([[1, 6, 5], [6, 2, 4], [5, 4, 3]]), -0.5 * (1 + np.eye(3))


class Engine:
    """The mesh is chosen for `cell`. `ions` are this rank's, by their species' numbers in the layout.

    The energy lacks the constants of the ions and the tail of dispersion.
    """

    def __init__(self, layout: Layout, ions: Ints, cell: Floats, dtype: type, ranks: Ranks) -> None:
        self._layout, self._dtype, self._ranks, self._first_cell = layout, dtype, ranks, cell.copy()
        self._reduction = minkowski_reduce(cell)[1].astype(float)
        self._domain = Domain(layout, ions, dtype, ranks)
        self._cells = np.zeros((2, 3, 3))
        #: The positions and the cell that the lists were made for. With them, they decide the rounding.
        self.listed: tuple[Floats, Floats] | None = None
        self._sizes = 0, 0, 0
        self._threads, self._next_core_check = 0, 0.0
        self._fitted_cell, self._allowed_move, self._pending = b"", -1.0, 0
        self.volume, self.contacts = 0.0, 0

    def make_lists(self, positions: Floats, cell: Floats) -> None:
        threads, domain = thread_count(), self._domain
        if threads != self._threads:
            self._threads, self._fitted_cell = threads, b""
            first_cell = self._reduction @ self._first_cell
            self._mesh = SlabMesh(self._layout.splitting, self._dtype, first_cell, self._ranks, threads)
        self.listed, self._allowed_move = (positions.copy(), cell.copy()), SKIN / 2
        if cell.tobytes() != self._fitted_cell:
            self._fit(cell)
        self._listed_inverse = self._cells[1].copy()
        domain.fill(positions, self._cells[0], self._cells[1], threads)

        lists, n_sites = domain.lists, len(domain.lists.types)
        if (sizes := (n_sites, lists.entries.shape[1], threads)) != self._sizes:
            self._sizes, self._work = sizes, self._allocate(*sizes)
        kernel.share_centres(lists.counts, self._mesh.work / _ENTRY_WORK, self._work.edges)
        self._exports = domain.exports(self._work)
        self._options = kernel.THREADED_COPY * (self._ranks.size == 1 and n_sites >= _THREADED_COPY_FROM)

    def _allocate(self, n_sites: int, room: int, threads: int) -> Work:
        """The spare rows keep two threads off one cache line."""
        return Work(
            aligned_zeros((n_sites, RUN), self._dtype),
            aligned_zeros((threads, n_sites + 2, RUN), self._dtype),
            self._mesh.charges,
            aligned_zeros((threads, 4, 3, RUN), self._dtype),
            aligned_zeros((threads, 2 * RUN * math.ceil(SCRATCH * room / RUN / 2)), self._dtype),
            np.zeros(threads + 1, np.int64),
            aligned_zeros((threads, 2 * RUN), float),
            np.zeros((ION_ROW, 3)),
            self._cells,
            self._mesh.damping,
            self._mesh.split,
            self._mesh.decay,
        )

    def _fit(self, cell: Floats) -> None:
        self._fitted_cell, self._pending = cell.tobytes(), INFLUENCE
        self.volume = kernel.set_cell(self._reduction, cell, self._cells, self._mesh.mesh)

    def _follow(self, cell: Floats) -> None:
        """A strain uses up some of the skin."""
        self._fit(cell)
        strain = kernel.move_shifts(
            self._listed_inverse, self._cells[0], self._domain.lattice, self._domain.lists.shifts
        )
        self._allowed_move = 0.5 * (SKIN - strain * (self._layout.cutoff + SKIN))

    def evaluate(
        self,
        tables: Tables,
        positions: Floats,
        cell: Floats,
        coefficients: Floats,
        virial: bool,
        mesh: bool = True,
    ) -> Evaluation | None:
        """None if new lists are needed. Without `mesh`, only the short-range terms."""
        if self.listed is None or thread_count() != self._threads:
            return None
        if cell.tobytes() != self._fitted_cell:
            self._follow(cell)
        if self._threads > 1 and (now := time.monotonic()) >= self._next_core_check:
            self._next_core_check = now + _CORE_CHECK_SECONDS
            leave_shared_core(self._threads)
        found = Evaluation(0.0, np.zeros(positions.shape), np.zeros(len(coefficients)))
        work, slabs, ranks, domain = self._work, self._mesh, self._ranks, self._domain
        options = self._options | kernel.STRAIN * virial | self._pending
        arguments = tables, domain.lists, slabs.mesh, slabs.transforms, self._exports, work

        def run(stages: int) -> bool:
            return kernel.run_stages(
                stages | options,
                self._allowed_move,
                *arguments,
                positions,
                coefficients,
                found.forces,
                found.coefficient_forces,
            )

        if not mesh or slabs.is_small:
            if not run(PACK | PAIRS | UNPACK | (SPREAD | CONVOLVE | GATHER) * mesh):
                return None
        else:
            if not ranks.joined(np.array([run(PACK)])).all():
                return None
            domain.send(self._exports.records, work.records)
            run(SPREAD)
            slabs.convolve(self.volume if self._pending else None, work.mesh_sums if virial else None)
            run(PAIRS | GATHER)
            domain.send_back(work.gradients[0], self._exports.gradient)
            run(UNPACK)
        sums = kernel.total_sums(work.sums, work.mesh_sums[STRAIN_ROW:], virial and mesh)
        ranks.sum_in_place(sums)
        self._pending *= not mesh
        found.energy, self.contacts = float(sums[0]), round(sums[-1]) - domain.own_contacts if sums[-1] else 0
        if virial:
            found.virial = sums[_FROM_VOIGT] * _SHEAR_HALVES
        return found
