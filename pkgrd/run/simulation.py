"""A run as a pure computation: it passes through its stages and knows no file, clock or signal."""

from dataclasses import replace
from typing import Any

import numpy as np
from ase import Atoms

from pkgrd.arrays import Floats
from pkgrd.dynamics.barostat import flux, with_pressure
from pkgrd.dynamics.division import can_divide, step_in_parts
from pkgrd.dynamics.integrator import Integrator
from pkgrd.dynamics.moving_ions import Ions
from pkgrd.dynamics.relaxation import Descent, Relaxation
from pkgrd.dynamics.state import State
from pkgrd.dynamics.units import ANGSTROM, ASE_TIME, BAR, EV, FEMTOSECOND, KELVIN
from pkgrd.dynamics.watchdog import Watchdog
from pkgrd.energy.model import Model
from pkgrd.errors import InputError, ResponseError, UnstableRunError, notify
from pkgrd.outputs.checkpoint import Checkpoint, Clock
from pkgrd.outputs.energies import Row
from pkgrd.outputs.trajectory import Frame
from pkgrd.run.methods import build_methods, ramp_temperature
from pkgrd.settings.records import RunSettings, Stage

#: Signals and the wall clock wait this long at most.
_MOST_STEPS_IN_PARTS = 25


class Simulation:
    """Call `start` or `restore`, then `advance` until `finished`."""

    state: State

    def __init__(self, settings: RunSettings, model: Model, ions: Ions) -> None:
        self.settings = settings
        self.model, model.is_in_dynamics = model, True
        self.ions = ions
        self.methods = build_methods(settings, model, ions)
        self.clock = Clock()
        self.frame_due = False
        self.velocities_given = False
        self._descent: Descent | None = None
        self._watchdog: Watchdog | None = None

    def start(self, atoms: Atoms) -> None:
        cell = atoms.cell.array * ANGSTROM if self.ions.periodic else np.zeros((3, 3))
        velocities = atoms.get_velocities() * (ANGSTROM / ASE_TIME)
        drawn_on_request = self.stage.ensemble == "nve" and self.stage.temperature is not None
        self.velocities_given = self.stage.kind == "md" and velocities.any() and not drawn_on_request
        self._enter_stage(atoms.positions * ANGSTROM, cell, velocities * self.velocities_given, None)

    def restore(self, checkpoint: Checkpoint) -> None:
        self.clock, self.state, self._descent = (
            replace(checkpoint.clock),
            checkpoint.state,
            checkpoint.descent,
        )
        self.model.grid_state = checkpoint.grid_state
        if isinstance(self.method, Integrator):
            self._watchdog = Watchdog(self.method, self.state, checkpoint.recent_energy)

    def checkpoint(self, physics: dict[str, Any], threads: int, ranks: int = 1) -> Checkpoint:
        recent_energy = self._watchdog.recent_energy if self._watchdog else None
        grid_state = np.array(self.model.grid_state)
        return Checkpoint(
            physics,
            threads,
            self.ions,
            replace(self.clock),
            self.state,
            grid_state,
            self._descent,
            recent_energy,
            ranks,
        )

    @property
    def stage(self) -> Stage:
        return self.settings.stages[self.clock.stage]

    @property
    def method(self) -> Integrator | Relaxation:
        return self.methods[self.clock.stage]

    @property
    def time_fs(self) -> float:
        return (
            self.clock.stage_start_fs
            + (self.stage.kind == "md") * self.clock.stage_step * self.stage.timestep
        )

    @property
    def largest_force(self) -> float:
        """In eV/Å, during a relaxation."""
        assert isinstance(self.method, Relaxation)
        return self.method.largest_force(self.state) * ANGSTROM / EV

    @property
    def stage_finished(self) -> bool:
        stage = self.stage
        return self.clock.stage_step >= stage.steps or (
            stage.kind == "relax" and self.largest_force < stage.fmax
        )

    @property
    def finished(self) -> bool:
        return self.clock.stage == len(self.methods) - 1 and self.stage_finished

    @property
    def last_good(self) -> State:
        return self._watchdog.last_good if self._watchdog else self.state

    def advance(self) -> None:
        """Take a step or a few, or enter the next stage. A step that raises an error changes nothing."""
        clock, method, old = self.clock, self.method, self.state
        self.frame_due = False
        if len(old.pressure_sum) and clock.step % self.settings.output.every == 0:
            self.state = replace(old, pressure_sum=np.zeros(0))
        if self.stage_finished:
            self.clock = Clock(clock.stage + 1, 0, clock.step, self.time_fs)
            self._enter_stage(old.positions, old.cell, old.velocities, old.coefficients)
        elif isinstance(method, Relaxation):
            assert self._descent is not None
            try:
                self.state, self._descent = method.step(old, self._descent)
            except (InputError, ResponseError) as error:
                raise UnstableRunError(
                    f"{error}. Start from a structure with no such close contact"
                ) from error
            clock.stage_step += 1
        elif not self._step_in_parts():
            self._step_dynamics()

    def _step_in_parts(self) -> bool:
        """Where ranks can share the state, go on so to the next frame. False if a whole step is due."""
        if self._watchdog is None or not can_divide(self._watchdog.integrator):
            return False
        clock, stage, every = self.clock, self.stage, self.settings.output.every
        count = min(every - clock.step % every, stage.steps - clock.stage_step, _MOST_STEPS_IN_PARTS)
        steps = [
            (ramp_temperature(stage, clock.stage_step + n), (clock.step + n + 1) % every == 0)
            for n in range(count)
        ]
        self.state, taken = step_in_parts(self._watchdog, self.state, steps)
        clock.step += taken
        clock.stage_step += taken
        self.frame_due = taken == count and steps[-1][1]
        return taken == count

    def _step_dynamics(self) -> None:
        assert self._watchdog is not None
        clock, grid_state = self.clock, self.model.grid_state
        due = (clock.step + 1) % self.settings.output.every == 0
        temperature = ramp_temperature(self.stage, clock.stage_step)
        try:
            self.state = self._watchdog.step(self.state, temperature, virial=due and self.ions.periodic)
        except UnstableRunError:
            self.model.grid_state = grid_state
            raise
        self.frame_due = due
        clock.step += 1
        clock.stage_step += 1

    def _enter_stage(self, positions: Floats, cell: Floats, velocities: Floats, guess: Floats | None) -> None:
        method, index = self.method, self.clock.stage
        # A rough start or a perfect lattice needs a finer grid than the stages after it.
        self.model.grid_state = np.zeros(0)
        if isinstance(method, Relaxation):
            self.state, self._descent = method.start(positions, cell, guess)
            self._watchdog = None
            return
        if not velocities.any() and self.stage.temperature:
            seed = [self.settings.md.seed, index]
            velocities = self.ions.thermal_velocities(positions, self.stage.temperature * KELVIN, seed)
            self.state = method.start(positions, cell, velocities, guess)
        elif self._watchdog:
            self.state = method.take_over(self._watchdog.integrator, self.state)
        else:
            self.state = method.start(positions, cell, velocities, guess)
            self._doubt_drift()
        self._descent, self._watchdog = None, Watchdog(method, self.state)
        self.frame_due = all(stage.kind == "relax" for stage in self.settings.stages[:index])

    def _doubt_drift(self) -> None:
        """NVE keeps the motion of the whole, which is no heat and has no degrees of freedom counted."""
        whole = self.ions.kinetic_energy(self.state.velocities)
        heat = self.ions.kinetic_energy(
            self.ions.internal_motion(self.state.positions, self.state.velocities)
        )
        if heat < 0.99 * whole:
            notify(
                f"{1 - heat / whole:.0%} of the starting kinetic energy is drift or rotation of the whole, "
                "which nve keeps and counts in the temperature. An nvt stage before it removes that"
            )

    def frame(self) -> Frame:
        state = self.state
        return Frame(
            step=self.clock.step,
            time=self.time_fs,
            stage=self.clock.stage,
            equilibration=self.stage.equilibration,
            cell=state.cell / ANGSTROM,
            velocities=state.velocities * (FEMTOSECOND / ANGSTROM),
            coefficients=state.coefficients,
            induced_dipoles=self.model.dipoles(state.coefficients) / ANGSTROM,
            positions=state.positions / ANGSTROM,
        )

    def row(self) -> Row:
        state, integrator = self.state, self.method
        assert isinstance(integrator, Integrator)
        return Row(
            step=self.clock.step,
            time_fs=self.time_fs,
            temperature_K=integrator.temperature(state) / KELVIN,
            potential_eV=state.evaluation.energy / EV,
            conserved_eV=integrator.conserved_energy(state) / EV,
            kinetic_eV=self.ions.kinetic_energy(state.velocities) / EV,
            coefficient_temperature_K=integrator.coefficient_temperature(state) / KELVIN,
            volume_A3=state.volume / ANGSTROM**3,
            pressure_bar=integrator.pressure(state) / BAR if self.ions.periodic else 0.0,
            stage=self.clock.stage,
            equilibration=int(self.stage.equilibration),
        )

    def pressure_tensor(self) -> list[float]:
        """The rest of a row, if the run stores it: in bar, and the mean since the row before."""
        state = self.state
        if not self.settings.output.pressure_tensor:
            return []
        sums = state.pressure_sum
        if not len(sums):
            sums = with_pressure(
                sums, flux(self.ions.axis_masses, state.velocities), state.evaluation.virial, state.cell
            )
        return list(sums[[0, 4, 8, 5, 2, 1]] / (sums[-1] * BAR))
