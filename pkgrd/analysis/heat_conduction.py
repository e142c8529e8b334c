"""The thermal conductivity, from a stage with a heat flow.

A power P cos(kz) for each ion, at a number density n, keeps up a temperature wave A cos(kz):
κ = n P / (k² A).
"""

from dataclasses import dataclass

import numpy as np
from ase import units

from pkgrd.analysis.statistics import Estimate, settling_point, time_average
from pkgrd.arrays import Floats, Ints
from pkgrd.errors import InputError
from pkgrd.outputs.trajectory import Trajectory
from pkgrd.structures.frames import cell_widths

_LAYERS = 16


@dataclass(frozen=True)
class Conduction:
    conductivity: Estimate  # W/(m K)
    fractions: Floats  # of the third cell vector
    temperatures: Floats  # K
    amplitude: float  # K


def thermal_conductivity(run: Trajectory, indices: Ints, heat_flow: float) -> Conduction:
    """From the frames at `indices`, and the stage's `heat_flow` in meV/ps."""
    amplitudes, layers = [], np.zeros((2, _LAYERS))
    for frame in run.frames(indices):
        fractions = frame.positions @ np.linalg.inv(frame.cell)[:, 2] % 1
        own = run.masses * np.sum((frame.velocities / units.fs) ** 2, axis=1) / (3 * units.kB)
        wave = np.cos(2 * np.pi * fractions)
        amplitudes.append((wave - wave.mean()) @ own / (len(own) * wave.var()))
        layer = np.minimum(fractions * _LAYERS, _LAYERS - 1).astype(int)
        layers += np.bincount(layer, own, _LAYERS), np.bincount(layer, minlength=_LAYERS)
    series = np.array(amplitudes)
    amplitude = time_average(series[settling_point(series) :])
    if amplitude.value < 3 * amplitude.error:
        raise InputError("no temperature wave stands out from the noise: run longer, or raise heat_flow")
    density, k = len(run.masses) / abs(np.linalg.det(frame.cell)), 2 * np.pi / cell_widths(frame.cell)[2]
    value = float(density * heat_flow * 1e-3 * units._e * 1e12 * 1e10 / (k**2 * amplitude.value))
    found = Estimate(value, value * amplitude.error / amplitude.value, amplitude.warning)
    return Conduction(
        found, (np.arange(_LAYERS) + 0.5) / _LAYERS, layers[0] / layers[1].clip(1), amplitude.value
    )
