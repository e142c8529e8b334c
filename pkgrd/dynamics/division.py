"""Steps in which each rank holds a part of the state, so that no work is repeated.

Between them every rank has the whole. Whatever is rare, such as a new mesh or an error, is left to a step of
the whole. Which steps those are depends on the state alone, so a resumed run still repeats exactly.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pkgrd.arrays import Floats
from pkgrd.dynamics.halves import after_forces, before_forces
from pkgrd.dynamics.integrator import Integrator
from pkgrd.dynamics.state import State
from pkgrd.dynamics.watchdog import Watchdog
from pkgrd.energy.evaluation import Evaluation
from pkgrd.energy.fast.model import FastModel
from pkgrd.errors import UnstableRunError

_OF_IONS = ("positions", "velocities")
_OF_COEFFICIENTS = ("coefficients", "coefficient_masses", "coefficient_velocities", "following_velocities")


class _NeedsTheWhole(Exception):
    """Raised on all ranks together."""


class _PartIntegrator(Integrator):
    _before_forces, _after_forces = staticmethod(before_forces.py_func), staticmethod(after_forces.py_func)

    def __init__(self, whole: Integrator, model: FastModel) -> None:
        vars(self).update(vars(whole))
        self._model, self._ranks, own = model, model.ranks, model.own_ions
        self.mechanics = whole.mechanics._replace(
            masses=whole.mechanics.masses[own], inverse_masses=whole.mechanics.inverse_masses[own]
        )

    def step(self, old: State, temperature: float | None = None, virial: bool = False) -> State:
        state = super().step(old, temperature, virial)
        motion = self.motion(state)
        fastest = self._model.ranks.joined(np.array([motion.fastest])).max()
        self._latest = state, motion._replace(fastest=fastest)
        return state

    def _respond(self, state: State, virial: bool) -> None:
        found = self._model.evaluate_own(state.positions, state.cell, state.coefficients, virial)
        if found is None:
            raise _NeedsTheWhole
        state.evaluation = found

    def _respond_in_new_cell(self, state: State) -> None:
        if not self._model.suits(state.cell):
            raise _NeedsTheWhole
        self._respond(state, virial=True)

    def _keep_stable(self, old: State, state: State) -> None:
        raise _NeedsTheWhole


class _PartWatchdog(Watchdog):
    def _explain(self, state: State, has_jumped: bool, is_hot: bool, leaked: float) -> str:
        raise _NeedsTheWhole


def can_divide(integrator: Integrator) -> bool:
    model = integrator.provider
    is_solved = integrator.n_coefficients and not integrator.moves_coefficients
    return (
        isinstance(model, FastModel)
        and model.ranks.size > 1
        and not (is_solved or integrator.scheme.heat_flow)
    )


def _mapped(
    state: State, of_ions: Callable[[Floats], Any], of_coefficients: Callable[[Floats], Any]
) -> State:
    found = state.evaluation
    return replace(
        state,
        evaluation=Evaluation(
            found.energy, of_ions(found.forces), of_coefficients(found.coefficient_forces), found.virial
        ),
        **{name: of_ions(getattr(state, name)) for name in _OF_IONS},
        **{name: of_coefficients(getattr(state, name)) for name in _OF_COEFFICIENTS},
    )


def step_in_parts(
    watchdog: Watchdog, state: State, steps: Sequence[tuple[float | None, bool]]
) -> tuple[State, int]:
    """The whole state after as many of `steps` as could be taken. Each is a temperature, and `virial`."""
    model = watchdog.integrator.provider
    assert isinstance(model, FastModel)
    first = part = _mapped(
        state, lambda rows: rows[model.own_ions], lambda rows: rows[model.own_coefficients]
    )
    guard, taken = _PartWatchdog(_PartIntegrator(watchdog.integrator, model), part, watchdog.recent_energy), 0
    for temperature, virial in steps:
        try:
            part, taken = guard.step(part, temperature, virial), taken + 1
        except (_NeedsTheWhole, UnstableRunError):
            break
    model.note_lists()
    state, watchdog.recent_energy = _mapped(part, model.ranks.joined, model.ranks.joined), guard.recent_energy
    if guard.last_good is not first:
        is_latest = guard.last_good is part
        watchdog.last_good = (
            state if is_latest else _mapped(guard.last_good, model.ranks.joined, model.ranks.joined)
        )
    return state, taken
