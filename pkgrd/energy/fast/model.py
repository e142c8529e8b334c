"""The model at the fast level, and the choice between it and the grid."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pkgrd.arrays import Floats
from pkgrd.energy.evaluation import CompiledForces, Evaluation
from pkgrd.energy.fast.derivation import derive
from pkgrd.energy.fast.engine import Engine
from pkgrd.energy.fast.layout import CONTACT_INTERVALS, SPACING, layout_of
from pkgrd.energy.fast.spot_check import find_fault
from pkgrd.energy.machinery.lots import Ranks, share
from pkgrd.energy.machinery.neighbours import closest_pair, periodic_images
from pkgrd.energy.machinery.part import Part
from pkgrd.energy.machinery.team import team
from pkgrd.energy.machinery.threads import leave_shared_core, thread_count
from pkgrd.energy.model import STRETCH_RANGE, Model
from pkgrd.energy.resolution import FAST, check_accuracy
from pkgrd.errors import InputError, notify
from pkgrd.ions.species import Species

#: Smaller systems are quick anyway, and double precision keeps their energy smooth to the last digits.
_SINGLE_PRECISION_FROM = 100
#: Dynamics from a rough start is judged after so many, when the ions have found their places.
_SETTLING_EVALUATIONS = 300


def build_model(
    ions: Sequence[Species], periodic: bool, response: bool, accuracy: str, ranks: Ranks | None = None
) -> Model:
    """The fast level is fitted to condensed matter, so a cluster takes the grid in its place."""
    if periodic and check_accuracy(accuracy) == FAST:
        return FastModel(ions, response, ranks)
    return Model(ions, periodic, response, accuracy, ranks)


class FastModel(Model):
    """Its `grid_state` is the cell of the mesh, then the cell and the positions of the neighbour lists.

    Each rank holds a fixed range of the ions: its `part`.
    """

    _kept_directions = 2

    def __init__(
        self, ions: Sequence[Species], response: bool = True, ranks: Ranks | None = None, checked: bool = True
    ) -> None:
        super().__init__(ions, True, response, FAST, ranks)
        self._layout = layout_of(tuple(_among_themselves(self._species)))
        self._counts = np.bincount(self._species_numbers)
        self._needs_check, self._evaluations_to_check = checked, 0
        self._engine: Engine | None = None
        if self.ranks.size > 1 and len(self.ions) > 1:
            first, end = share.py_func(len(self.ions), self.ranks.rank, self.ranks.size)
            coefficients = slice(*np.searchsorted(self.coefficient_ions, (first, end)).tolist())
            self.part = Part(self.ranks, slice(first, end), coefficients)

    @property
    def grid_state(self) -> Floats:
        return np.append(self._grid_cell, self._engine.memory.listed) if self._engine else np.zeros(0)

    @grid_state.setter
    def grid_state(self, state: Floats) -> None:
        """This rank's, or the gathered one."""
        self._engine, self._fitted_cell = None, b""
        if len(state):
            mesh_cell, cell, positions = np.split(state.reshape(-1, 3), [3, 6])
            own = positions[self.part.ions] if len(positions) == len(self.ions) else positions
            self._start(mesh_cell).make_lists(own, cell)

    def gathered_grid_state(self) -> Floats:
        state = self.grid_state
        return np.append(state[:18], self.part.gathered(state[18:]))

    def _has_grids(self) -> bool:
        return self._engine is not None

    def _start(self, cell: Floats) -> Engine:
        derived = derive(self._layout)
        dtype = np.float32 if len(self.ions) >= _SINGLE_PRECISION_FROM else np.float64
        engine = Engine(self._layout, self._species_numbers[self.part.ions], cell, dtype, self.part.ranks)
        engine.tables = self._layout.tables(derived.functions, dtype)
        engine.uniform = derived.uniform_terms(self._counts)
        self._engine, self._grid_cell = engine, cell.copy()
        return engine

    @contextmanager
    def compiled(self) -> Iterator[CompiledForces | None]:
        engine = self._engine
        if engine is None or not engine.is_compiled or self._evaluations_to_check:
            yield None
            return
        leave_shared_core(thread_count())
        with team.claim() as has_threads:
            setup = engine.setup(has_threads)
            yield CompiledForces(engine.address(setup), setup, self._grid_cell, STRETCH_RANGE)

    def evaluate(
        self, positions: Floats, cell: Floats, coefficients: Floats, virial: bool = False
    ) -> Evaluation:
        positions, cell = self._as_structure(positions, cell)
        coefficients = np.ascontiguousarray(coefficients, dtype=float)
        if coefficients.shape != (shape := self.coefficient_ions[self.part.coefficients].shape):
            raise ValueError(f"there must be {shape[0]} coefficients, not {coefficients.shape}")
        self._follow_cell(cell)
        if (engine := self._engine) is None:
            self._check_positions(positions)
            engine = self._start(cell)
            self._check_level(positions, cell, may_wait=self.is_in_dynamics)
        elif self._evaluations_to_check:
            self._evaluations_to_check -= 1
            if not self._evaluations_to_check:
                self._check_positions(positions)
                self._check_level(positions, cell, may_wait=False)
        if (found := engine.evaluate(positions, cell, coefficients, bool(virial))) is None:
            self._check_positions(positions)
            engine.make_lists(positions, cell)
            found = engine.evaluate(positions, cell, coefficients, bool(virial))
        if found is None or engine.contacts or not math.isfinite(found.energy):
            raise self._fault(self.part.joined(positions), cell, self.part.joined(coefficients))
        return found

    def relax(
        self,
        positions: Floats,
        cell: Floats,
        guess: Floats | None = None,
        virial: bool = False,
        slack: float = 1.0,
    ) -> tuple[Floats, Evaluation]:
        tolerance = self._level.bulk.solver_tolerance
        return self._solve(lambda c: self.evaluate(positions, cell, c, virial), guess, tolerance, slack)

    def _fault(self, positions: Floats, cell: Floats, coefficients: Floats) -> InputError:
        contact = CONTACT_INTERVALS * SPACING * 1.001
        pair = closest_pair(periodic_images(positions, cell, np.linalg.inv(cell), contact), contact)
        return self._overlap(*pair) if pair[2] < contact else self._not_finite(coefficients)

    def _check_level(self, positions: Floats, cell: Floats, may_wait: bool) -> None:
        """The first rank does it for all."""
        if not self._needs_check:
            return
        positions = self.part.gathered(positions)
        fault = find_fault(self._active, positions, cell, _unchecked) if self.ranks.rank == 0 else None
        message, is_rough = fault or ("", False)
        if self.part.largest(is_rough and may_wait):
            self._evaluations_to_check = _SETTLING_EVALUATIONS
        elif self.part.largest(bool(message)):
            self._needs_check = False
            if message:
                notify(f'accuracy "fast" does not hold for this structure: {message}. Use "default"')


def _unchecked(ions: Sequence[Species]) -> Model:
    return FastModel(ions, checked=False)


def _among_themselves(species: Sequence[Species]) -> list[Species]:
    """Without corrections for ions that are absent, so that sets which agree on these share their tables."""
    symbols = {ion.symbol for ion in species}

    def pruned(owner: Any) -> Any:
        return replace(
            owner, corrections=tuple(entry for entry in owner.corrections if entry.partner in symbols)
        )

    return [replace(pruned(ion), response=tuple(map(pruned, ion.response))) for ion in species]
