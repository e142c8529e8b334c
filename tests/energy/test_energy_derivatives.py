"""Forces, coefficient forces and the virial against finite differences of the energy."""

import numpy as np
import pytest
from systems import FORCE_UNIT, model_of, rocksalt, triclinic_mixture


def cluster():
    atoms = rocksalt(rattle=0.2, a=5.4)[:7]
    atoms.symbols[1] = "Cl"
    atoms.pbc = False
    return atoms


CASES = {
    "mixture": (triclinic_mixture(1), "2005-B"),
    "s and p shells": (triclinic_mixture(2, ["Li"], ["I"]), "2005-A"),
    "bare caesium": (triclinic_mixture(3, ["Cs"], ["Cl"], (1, 1, 1)), "2005-Cs1"),
    "charged cluster": (cluster(), "2005-B"),
    "ten formula units": (triclinic_mixture(4, repeat=(5, 2, 1)), "2005-B"),
}


def slope(energy_at, step=1e-3):
    return (8 * (energy_at(step) - energy_at(-step)) - energy_at(2 * step) + energy_at(-2 * step)) / (
        12 * step
    )


@pytest.fixture(params=CASES, scope="module")
def case(request):
    atoms, parameters = CASES[request.param]
    model, positions, cell = model_of(atoms, parameters, accuracy="high" if len(atoms) > 16 else "default")
    rng = np.random.default_rng(0)
    coefficients = rng.uniform(-0.2, 0.2, model.n_coefficients)
    return (
        model,
        positions,
        cell,
        coefficients,
        model.evaluate(positions, cell, coefficients, model.periodic),
        rng,
    )


def test_forces(case):
    model, positions, cell, coefficients, evaluation, rng = case
    for direction in rng.standard_normal((2, *positions.shape)):
        found = slope(lambda h, d=direction: model.evaluate(positions + h * d, cell, coefficients).energy)
        assert found == pytest.approx(-np.sum(evaluation.forces * direction), abs=1e-6)


def test_coefficient_forces(case):
    model, positions, cell, coefficients, evaluation, rng = case
    for direction in rng.standard_normal((2, len(coefficients))):
        found = slope(lambda h, d=direction: model.evaluate(positions, cell, coefficients + h * d).energy)
        assert found == pytest.approx(-evaluation.coefficient_forces @ direction, abs=1e-8)


def test_virial(case):
    model, positions, cell, coefficients, evaluation, rng = case
    if not model.periodic:
        assert evaluation.virial is None
        return
    for strain in rng.standard_normal((3, 3, 3)):

        def energy_at(h, symmetric=strain + strain.T):
            deformation = np.eye(3) + h * symmetric
            return model.evaluate(positions @ deformation, cell @ deformation, coefficients).energy

        assert slope(energy_at, 1e-4) == pytest.approx(
            -np.sum(evaluation.virial * (strain + strain.T)), abs=2e-5
        )


def test_single_precision_forces_are_the_slope_of_the_energy():
    model, positions, cell = model_of(rocksalt(a=6.4, repeat=2, rattle=0.2))
    coefficients, evaluation = model.relax(positions, cell)
    for ion, axis in ((0, 0), (1, 1), (20, 2), (33, 0)):
        direction = np.zeros_like(positions)
        direction[ion, axis] = 1
        found = slope(
            lambda h, d=direction: model.evaluate(positions + h * d, cell, coefficients).energy, 0.06
        )
        assert found == pytest.approx(-evaluation.forces[ion, axis], abs=2e-3 / FORCE_UNIT)
