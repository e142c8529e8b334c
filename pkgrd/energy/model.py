"""The PKGRD energy of one list of ions."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from ase.units import Bohr

from pkgrd.arrays import Floats, Ints
from pkgrd.energy.evaluation import CompiledForces, Evaluation
from pkgrd.energy.machinery.lots import Ranks, count_lots
from pkgrd.energy.machinery.neighbours import Images, closest_pair
from pkgrd.energy.machinery.part import WHOLE
from pkgrd.energy.machinery.threads import serial_blas, thread_count
from pkgrd.energy.machinery.triples import is_stretched_within, volume_of
from pkgrd.energy.pairs.pair_kernels import CLOSEST_APPROACH
from pkgrd.energy.refinement import refine
from pkgrd.energy.resolution import (
    FAST,
    LEVELS,
    Level,
    check_accuracy,
    choose_resolution,
    least_wave_number,
    sharpness,
)
from pkgrd.energy.response.solver import ResponseSolver, block_diagonal
from pkgrd.energy.sources import (
    CONTACT_ROW,
    ENERGY_ROW,
    ION_ROW,
    STRAIN_ROW,
    Kind,
    Sources,
    list_sources,
    number_species,
)
from pkgrd.energy.terms import Terms
from pkgrd.errors import InputError
from pkgrd.ions.species import Species

#: A grid is kept while the cell is stretched by a factor in this range along every direction.
STRETCH_RANGE = (0.92, 1.04)
_SMALLEST_VOLUME_PER_ION = 5.0
#: Vacuum in a periodic cell costs mesh: about 1 GB at this volume, a box of 200 Å.
_LARGEST_VACUUM, _LARGEST_VOLUME_PER_ION = 5.5e7, 1e4
_FURTHEST_POSITION = 1e9
_REBUILT = {"_terms", "_engine", "_listing", "_solver", "_to_dipoles"}
#: The solver's tolerance can be tightened to this, in single precision too.
_TIGHTEST_TOLERANCE = 1e-6


def estimate_memory(n_ions: int, accuracy: str = "default", ranks: int = 1) -> int:
    """Bytes that the first of `ranks` needs for a condensed phase, with the interpreter and its libraries."""
    threads = thread_count()
    each = 600 + (1_400 + 100 * threads) // ranks if accuracy == FAST else 8_000 + 300 * count_lots(threads)
    return 400_000_000 + n_ions * each


class Model:
    """Energy and derivatives in atomic units. Cell vectors are rows, and a cluster's cell is ignored.

    Coefficients are ordered by ion, then by shell, then as x, y, z. The first evaluation chooses the grids.
    After it, results depend on nothing but the arguments, `grid_state` and the number of workers.
    """

    _kept_directions: int | None = None  # by the solver
    #: The ions whose positions and coefficients `evaluate` and `relax` take on this rank.
    part = WHOLE

    def __init__(
        self,
        ions: Sequence[Species],
        periodic: bool = True,
        response: bool = True,
        accuracy: str | Level = "default",
        ranks: Ranks | None = None,
    ) -> None:
        if not ions:
            raise InputError("the structure has no ions")
        species, numbers = number_species(ions)
        charge = int(np.array([round(ion.charge) for ion in species])[numbers].sum())
        if periodic and charge:
            raise InputError(
                f"the periodic cell has a net charge of {charge:+d}: it must be neutral. "
                "Only a cluster (pbc=False) may be charged"
            )
        self.ions, self.periodic = tuple(ions), periodic
        #: While true, a changed cell keeps the present grids.
        self.grid_locked = False
        #: True if the first structure is only a start.
        self.is_in_dynamics = False
        self._level = accuracy if isinstance(accuracy, Level) else LEVELS[check_accuracy(accuracy)]
        self.ranks = ranks or Ranks()
        self._active = self.ions
        if not response:
            frozen = [replace(ion, response=()) for ion in species]
            self._active = tuple(frozen[number] for number in numbers)
            species, numbers = number_species(self._active)
        self._species, self._species_numbers = species, numbers
        sizes = np.array([ion.n_coefficients for ion in species])[numbers]
        self.coefficient_ions = np.repeat(np.arange(len(ions)), sizes)
        self.n_coefficients = len(self.coefficient_ions)
        self._terms: Terms | None = None
        self._grid_cell: Floats = np.zeros((3, 3))
        self._checked_cell = self._fitted_cell = b""

    def __getstate__(self) -> tuple[dict[str, Any], Floats]:
        """A copy builds its arrays as a resumed run does: kernels count on their aliases and alignment."""
        return {name: value for name, value in vars(self).items() if name not in _REBUILT}, self.grid_state

    def __setstate__(self, state: tuple[dict[str, Any], Floats]) -> None:
        vars(self).update(state[0], _terms=None)
        self.grid_state = state[1]

    @property
    def grid_state(self) -> Floats:
        """The cell that the grids were chosen for, then their wave number. Empty before they are chosen."""
        return np.zeros(0) if self._terms is None else np.append(self._grid_cell, self._terms.wave_number)

    @grid_state.setter
    def grid_state(self, state: Floats) -> None:
        self._terms, self._fitted_cell = None, b""
        if len(state):
            self._grid_cell = np.array(state[:9], dtype=float).reshape(3, 3)
            self._terms = self._build_terms(float(state[9]))

    def gathered_grid_state(self) -> Floats:
        """That of all ranks, on the first."""
        return self.grid_state

    @contextmanager
    def compiled(self) -> Iterator[CompiledForces | None]:
        """For kernels to evaluate with inside this context, if they can."""
        yield None

    def fit_grid(self, cell: Floats) -> bool:
        """Drop the grids unless they suit `cell`. True if the next evaluation will choose new ones."""
        if not self._suits(cell):
            self.grid_state = np.zeros(0)
        return not self._has_grids()

    def _suits(self, cell: Floats) -> bool:
        """Whether the present grids, if there are any, may stay."""
        cell = np.ascontiguousarray(cell, dtype=float)
        if self.periodic and cell.tobytes() != self._fitted_cell:
            self._check_cell(cell)
            if self._has_grids() and not is_stretched_within(self._grid_cell, cell, *STRETCH_RANGE):
                return False
            self._fitted_cell = cell.tobytes()
        return True

    def _has_grids(self) -> bool:
        return self._terms is not None

    def evaluate(
        self, positions: Floats, cell: Floats, coefficients: Floats, virial: bool = False
    ) -> Evaluation:
        """At the given coefficients. The virial holds them fixed."""
        return self._evaluate(*self._prepare(positions, cell), coefficients, virial)

    def relax(
        self,
        positions: Floats,
        cell: Floats,
        guess: Floats | None = None,
        virial: bool = False,
        slack: float = 1.0,
    ) -> tuple[Floats, Evaluation]:
        """The coefficients that minimise the energy, and the evaluation at them.

        They are found within the part `slack` of the level's tolerance.
        """
        terms, images = self._prepare(positions, cell)
        tolerance = terms.resolution.solver_tolerance
        return self._solve(
            lambda trial: self._evaluate(terms, images, trial, virial), guess, tolerance, slack
        )

    def _solve(
        self, evaluate: Callable[[Floats], Evaluation], guess: Floats | None, tolerance: float, slack: float
    ) -> tuple[Floats, Evaluation]:
        if not self.n_coefficients:
            return np.zeros(0), evaluate(np.zeros(0))
        tolerance = max(slack * tolerance, min(tolerance, _TIGHTEST_TOLERANCE))
        with serial_blas():
            return self._solver.solve(evaluate, guess, tolerance, self._kept_directions)

    def stiffness(self) -> Floats:
        """An estimate of d²E/dc² for each coefficient in a condensed phase."""
        return self._solver.stiffness.copy() if self.n_coefficients else np.zeros(0)

    def dipoles(self, coefficients: Floats) -> Floats:
        """The induced electric dipole of each ion."""
        return (self._to_dipoles @ coefficients).reshape(-1, 3)

    @cached_property
    def _to_dipoles(self) -> Any:
        blocks = [
            np.hstack([np.zeros((3, 0)), *(shell.dipole * np.eye(3, shell.size) for shell in ion.response)])
            for ion in self._species
        ]
        return block_diagonal(blocks, self._species_numbers)

    @cached_property
    def _listing(self) -> tuple[tuple[Kind, ...], Sources, Ints]:
        return list_sources(self._species, self._species_numbers)

    @cached_property
    def _solver(self) -> ResponseSolver:
        with serial_blas():
            return ResponseSolver(self._species, self._species_numbers, self.part)

    def _check_cell(self, cell: Floats) -> None:
        if cell.tobytes() == self._checked_cell:
            return
        volume = volume_of(cell) / len(self.ions)
        if not math.isfinite(volume) and not np.isfinite(cell).all():
            raise InputError("the cell is not finite")
        if volume < _SMALLEST_VOLUME_PER_ION:
            raise InputError(
                f"the periodic cell is missing, flat or far too small ({volume * Bohr**3:.3g} Å³ an ion). "
                "Give a cell in Å, or pbc=False for a cluster"
            )
        if not volume <= _LARGEST_VOLUME_PER_ION + _LARGEST_VACUUM / len(self.ions):
            raise InputError(
                f"the periodic cell is almost all vacuum ({volume * Bohr**3:.3g} Å³ an ion), and its mesh "
                "would take too much memory. Check that it is in Å, or use pbc=False for a cluster"
            )
        self._checked_cell = cell.tobytes()

    def _build_terms(self, wave_number: float) -> Terms:
        cell = self._grid_cell if self.periodic else None
        resolution = choose_resolution(
            self._level, self.ions, np.inf if cell is None else abs(np.linalg.det(cell))
        )
        with serial_blas():
            return Terms(self._listing[0], resolution, wave_number, cell, self.ranks)

    def _as_structure(self, positions: Floats, cell: Floats) -> tuple[Floats, Floats]:
        positions = np.ascontiguousarray(positions, dtype=float)
        if positions.shape != (count := len(self._species_numbers[self.part.ions]), 3):
            raise InputError(f"positions must have shape ({count}, 3), not {positions.shape}")
        return positions, np.ascontiguousarray(cell, dtype=float)

    def _check_positions(self, positions: Floats) -> None:
        if not self.part.largest(np.abs(positions).max(initial=0.0)) < _FURTHEST_POSITION:
            are_usable = np.all(np.abs(self.part.joined(positions)) < _FURTHEST_POSITION, axis=1)
            ion = int(np.flatnonzero(~are_usable)[0])
            raise InputError(f"the position of {self._name(ion)} is not finite, or absurdly far out")

    def _follow_cell(self, cell: Floats) -> None:
        if not self.grid_locked:
            self.fit_grid(cell)
        elif self.periodic:
            self._check_cell(cell)

    def _prepare(self, positions: Floats, cell: Floats) -> tuple[Terms, Images]:
        positions, cell = self._as_structure(positions, cell)
        self._check_positions(positions)
        self._follow_cell(cell)
        if self._terms is None:
            self._terms = self._choose_terms(positions, cell)
        return self._terms, self._terms.images(positions, cell)

    def _choose_terms(self, positions: Floats, cell: Floats) -> Terms:
        self._grid_cell = cell.copy() if self.periodic else np.zeros((3, 3))
        coarsest = self._build_terms(least_wave_number(self._level, len(self.ions), self.periodic))
        coefficients: Floats = np.zeros(self.n_coefficients)

        def after(terms: Terms, move: Floats) -> Evaluation:
            return self._evaluate(terms, terms.images(positions + move, cell), coefficients, False)

        if self.n_coefficients:
            coefficients = self._solver.rough_step(after(coarsest, np.zeros(3)).coefficient_forces)
        return refine(
            coarsest,
            self._build_terms,
            sharpness(self._listing[0]),
            self._level,
            lambda terms, move: after(terms, move).forces,
        )

    def _evaluate(self, terms: Terms, images: Images, coefficients: Floats, virial: bool) -> Evaluation:
        _, sources, slots = self._listing
        sources.weights.ravel()[slots] = coefficients
        sums = terms.sums(sources, images, bool(virial))
        if sums[CONTACT_ROW, 0]:
            raise self._overlap(*closest_pair(images, CLOSEST_APPROACH))
        if not np.isfinite(sums).all():
            raise self._not_finite(coefficients)
        strain = sums[STRAIN_ROW:ION_ROW]
        return Evaluation(
            float(sums[ENERGY_ROW, 0]),
            -sums[ION_ROW : ION_ROW + len(self.ions)],
            -sums[ION_ROW + len(self.ions) :].ravel()[slots],
            -0.5 * (strain + strain.T) if virial else None,
        )

    def _overlap(self, first: int, second: int, distance: float) -> InputError:
        names = f"{self._name(first)} and {self._name(second)}"
        return InputError(f"{names} overlap: {distance * Bohr:.3f} Å apart")

    def _not_finite(self, coefficients: Floats) -> InputError:
        ion = self.coefficient_ions[np.argmax(np.abs(coefficients))] if self.n_coefficients else 0
        return InputError(f"the energy is not finite: see the response coefficients of {self._name(ion)}")

    def _name(self, ion: int) -> str:
        return f"ion {ion} ({self.ions[ion].symbol})"
