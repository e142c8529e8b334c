"""The model at the fast level, and the choice between it and the grid."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ase.units import Bohr

from pkgrd.arrays import Floats
from pkgrd.energy.evaluation import Evaluation
from pkgrd.energy.fast.derivation import add_uniform_terms, derive
from pkgrd.energy.fast.engine import Engine
from pkgrd.energy.fast.layout import CONTACT_INTERVALS, SPACING, layout_of
from pkgrd.energy.fast.spot_check import find_fault
from pkgrd.energy.machinery.lots import Ranks, share
from pkgrd.energy.machinery.neighbours import closest_pair, periodic_images
from pkgrd.energy.model import Model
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
    """Its `grid_state` is the cell of the mesh, then the cell and the positions of the neighbour lists."""

    _kept_directions = 2

    def __init__(
        self, ions: Sequence[Species], response: bool = True, ranks: Ranks | None = None, checked: bool = True
    ) -> None:
        super().__init__(ions, True, response, FAST, ranks)
        self._layout = layout_of(tuple(_among_themselves(self._species)))
        self._counts = np.bincount(self._species_numbers)
        self._needs_check, self._evaluations_to_check = checked, 0
        self._engine: Engine | None = None
        self._listed: object = None
        self._state: Floats = np.zeros(0)
        first, end = share.py_func(len(self.ions), self.ranks.rank, self.ranks.size)
        #: This rank's ions and their coefficients.
        self.own_ions = slice(first, end)
        self.own_coefficients = slice(*np.searchsorted(self.coefficient_ions, (first, end)).tolist())

    @property
    def grid_state(self) -> Floats:
        return self._state if self._engine else np.zeros(0)

    @grid_state.setter
    def grid_state(self, state: Floats) -> None:
        self._engine, self._fitted_cell = None, b""
        if len(state):
            self._start(state[:9].reshape(3, 3)).make_lists(
                state[18:].reshape(-1, 3)[self.own_ions], state[9:18].reshape(3, 3)
            )
            self.note_lists()

    def _has_grids(self) -> bool:
        return self._engine is not None

    def _start(self, cell: Floats) -> Engine:
        derived, dtype = (
            derive(self._layout),
            np.float32 if len(self.ions) >= _SINGLE_PRECISION_FROM else np.float64,
        )
        self._tables, self._uniform = (
            self._layout.tables(derived.functions, dtype),
            derived.uniform_terms(self._counts),
        )
        self._grid_cell = cell.copy()
        self._engine = Engine(self._layout, self._species_numbers[self.own_ions], cell, dtype, self.ranks)
        return self._engine

    def note_lists(self) -> None:
        """Bring `grid_state` up to date. All ranks call this together."""
        if self._engine and (listed := self._engine.listed) and listed is not self._listed:
            positions = self.ranks.joined(listed[0])
            self._listed, self._state = (
                listed,
                np.concatenate([self._grid_cell, listed[1], positions]).ravel(),
            )

    def evaluate(
        self, positions: Floats, cell: Floats, coefficients: Floats, virial: bool = False
    ) -> Evaluation:
        positions, cell = self._as_structure(positions, cell)
        coefficients = np.ascontiguousarray(coefficients, dtype=float)
        if coefficients.shape != (self.n_coefficients,):
            raise ValueError(f"there must be {self.n_coefficients} coefficients, not {coefficients.shape}")
        self._follow_cell(cell)
        if self._engine is None:
            self._check_positions(positions)
            self._start(cell)
            self._check_level(positions, cell, may_wait=self.is_in_dynamics and self.ranks.size == 1)
        elif self._evaluations_to_check:
            self._evaluations_to_check -= 1
            if not self._evaluations_to_check and self._are_usable(positions):
                self._check_level(positions, cell, may_wait=False)
        if self.ranks.size == 1:
            found = self.evaluate_own(positions, cell, coefficients, virial)
        elif found := self.evaluate_own(
            positions[self.own_ions], cell, coefficients[self.own_coefficients], virial
        ):
            forces, coefficient_forces = map(self.ranks.joined, (found.forces, found.coefficient_forces))
            found = replace(found, forces=forces, coefficient_forces=coefficient_forces)
        self.note_lists()
        if found is None:
            raise self._fault(positions, cell, coefficients)
        return found

    def evaluate_own(
        self, positions: Floats, cell: Floats, coefficients: Floats, virial: bool
    ) -> Evaluation | None:
        """From this rank's ions, with their forces alone. None if `evaluate` would raise an error."""
        engine = self._engine
        assert engine
        found = engine.evaluate(self._tables, positions, cell, coefficients, bool(virial))
        if found is None and self.ranks.joined(np.array([self._are_usable(positions)])).all():
            engine.make_lists(positions, cell)
            found = engine.evaluate(self._tables, positions, cell, coefficients, bool(virial))
        if found is None or engine.contacts or not np.isfinite(found.energy):
            return None
        add_uniform_terms(found, self._uniform[0], self._uniform[1] / engine.volume)
        return found

    def relax(
        self, positions: Floats, cell: Floats, guess: Floats | None = None, virial: bool = False
    ) -> tuple[Floats, Evaluation]:
        return self._solve(
            lambda c: self.evaluate(positions, cell, c, virial), guess, self._level.bulk.solver_tolerance
        )

    def _fault(self, positions: Floats, cell: Floats, coefficients: Floats) -> InputError:
        self._check_positions(positions)
        contact = CONTACT_INTERVALS * SPACING * 1.001
        first, second, distance = closest_pair(
            periodic_images(positions, cell, np.linalg.inv(cell), contact), contact
        )
        if distance < contact:
            return InputError(
                f"{self._name(first)} and {self._name(second)} overlap: {distance * Bohr:.3f} Å apart"
            )
        return self._not_finite(coefficients)

    def _check_level(self, positions: Floats, cell: Floats, may_wait: bool) -> None:
        if not (self._needs_check and (fault := find_fault(self._active, positions, cell, _unchecked))):
            return
        if fault[1] and may_wait:
            self._evaluations_to_check = _SETTLING_EVALUATIONS
            return
        self._needs_check = False
        if self.ranks.rank == 0:
            notify(f'accuracy "fast" does not hold for this structure: {fault[0]}. Use "default"')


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
