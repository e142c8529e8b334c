"""Fits the short-range corrections to the Kohn-Sham forces and energies of clusters, by Gauss-Newton steps.

Corrections are linear in the response coefficients c, so they leave d²E/dc² as it was. The engine is asked
once for that matrix, and after each step only for the uncorrected energy at the new c.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from tqdm import tqdm

from pkgrd.arrays import Floats, Ints
from pkgrd.energy.model import Model
from pkgrd.errors import ResponseError
from pkgrd.fitting.clusters import Cluster
from pkgrd.fitting.correction_basis import CorrectionBasis
from pkgrd.ions.species import Species

_NO_CELL = np.zeros((3, 3))
_STEPS = 4
#: The error expected of a force: this in Ha/bohr, and this part of the cluster's RMS force.
_FORCE_ERROR, _RELATIVE_ERROR = 1e-3, 0.08
_ENERGY_LENGTH = 2.0  # bohr: an energy is expected to err by this times a force's error


@dataclass(frozen=True)
class Residual:
    """The model's forces less those of Kohn-Sham theory, in atomic units."""

    cluster: Cluster
    before: Floats
    after: Floats


class Sample:
    """The uncorrected model of one cluster, expanded about the response coefficients of the last step."""

    def __init__(self, cluster: Cluster, species: Mapping[str, Species]) -> None:
        self.cluster, positions = cluster, cluster.positions
        self._model = model = Model([species[symbol] for symbol in cluster.symbols], periodic=False)
        self._about, self._found = model.relax(positions, _NO_CELL)
        self.uncorrected = self._found.forces - cluster.forces
        steps = 1e-3 / np.sqrt(model.stiffness())
        curvature, self._mixed = np.zeros((len(steps), len(steps))), np.zeros((positions.size, len(steps)))
        for index, move in enumerate(np.diag(steps)):
            moved = model.evaluate(positions, _NO_CELL, self._about + move)
            curvature[index] = (self._found.coefficient_forces - moved.coefficient_forces) / steps[index]
            self._mixed[:, index] = (self._found.forces - moved.forces).ravel() / steps[index]
        self._compliance = np.linalg.inv(0.5 * (curvature + curvature.T))

    def errors(self, basis: CorrectionBasis, coefficients: Floats) -> tuple[Floats, Floats, Ints]:
        """The errors of the gradient and then the energy, their slopes, and the columns that those fill."""
        features = basis.features(self.cluster.symbols, self.cluster.positions)
        own = coefficients[features.columns]
        c = self._about + self._compliance @ (self._found.coefficient_forces - own @ features.coupling)
        if not np.array_equal(c, self._about):
            self._about, self._found = c, self._model.evaluate(self.cluster.positions, _NO_CELL, c)
        direct = np.column_stack(
            [features.gradient + features.mixed @ c, features.energy + features.coupling @ c]
        )
        errors = own @ direct + np.append(
            self.cluster.forces - self._found.forces, self._found.energy - self.cluster.energy
        )
        mixed = self._mixed + np.tensordot(own, features.mixed, 1)
        direct[:, :-1] -= features.coupling @ self._compliance @ mixed.T
        return errors, direct.T, features.columns


def make_samples(clusters: Sequence[Cluster], species: Mapping[str, Species]) -> list[Sample]:
    """Leaves out a cluster whose response has no minimum, which no correction could give it."""
    samples = []
    for cluster in tqdm(clusters, "Model of each cluster", disable=None):
        try:
            samples.append(Sample(cluster, species))
        except ResponseError:
            continue
    return samples


def fit_corrections(samples: Sequence[Sample], basis: CorrectionBasis) -> tuple[Floats, list[Residual]]:
    """The most probable coefficients. Each element's zero of energy is fitted with them, and not kept."""
    elements = sorted({symbol for sample in samples for symbol in sample.cluster.symbols})
    prior = scipy.linalg.block_diag(basis.inverse_covariance(), 1e-6 * np.eye(len(elements)))
    counts = np.array([[sample.cluster.symbols.count(symbol) for symbol in elements] for sample in samples])
    unknowns = np.zeros(len(prior))
    for step in range(_STEPS):
        rows = [sample.errors(basis, unknowns) for sample in samples]
        if step == 0:
            unknowns[basis.size :] = -np.linalg.lstsq(counts, [errors[-1] for errors, _, _ in rows])[0]
        normal, slope = prior.copy(), prior @ (unknowns * (np.arange(len(prior)) < basis.size))
        for sample, count, (errors, slopes, columns) in zip(samples, counts, rows, strict=True):
            energy_row = np.eye(len(errors))[-1]
            errors = errors + energy_row * (count @ unknowns[basis.size :])
            slopes = np.hstack([slopes, np.outer(energy_row, count)])
            columns = np.append(columns, np.arange(basis.size, len(prior)))
            expected = np.hypot(_FORCE_ERROR, _RELATIVE_ERROR * np.sqrt(np.mean(sample.cluster.forces**2)))
            weights = (expected * np.where(energy_row, _ENERGY_LENGTH, 1)) ** -2
            normal[np.ix_(columns, columns)] += (slopes.T * weights) @ slopes
            slope[columns] += (weights * errors) @ slopes
        unknowns -= scipy.linalg.solve(normal, slope, assume_a="pos")
    residuals = [
        Residual(sample.cluster, sample.uncorrected, -sample.errors(basis, unknowns)[0][:-1].reshape(-1, 3))
        for sample in samples
    ]
    return unknowns[: basis.size], residuals
