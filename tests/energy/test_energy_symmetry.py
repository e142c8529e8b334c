"""What must not change the energy: moves, turns, relabelling, the choice of cell, and the machine."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ase.build import make_supercell
from ase.geometry import minkowski_reduce
from scipy.spatial.transform import Rotation
from systems import PROMISED, model_of, rms, rocksalt, triclinic_mixture

from pkgrd import PKGRD
from pkgrd.energy.functional.lattice import coarsest_lattice


def results(atoms, accuracy):
    atoms.calc = PKGRD("2005-B", accuracy=accuracy)
    return atoms.get_potential_energy() / len(atoms), atoms.get_forces()


@pytest.fixture(params=[("default", True, 0), ("default", False, 1), ("high", True, 2)], scope="module")
def case(request):
    accuracy, periodic, seed = request.param
    atoms = triclinic_mixture(seed, repeat=(2, 2, 1))
    atoms.wrap()
    atoms.pbc = periodic
    energy, forces = results(atoms, accuracy)

    def assert_same(changed, expected_forces):
        found_energy, found_forces = results(changed, accuracy)
        assert abs(found_energy - energy) < PROMISED[accuracy][1]
        assert rms(found_forces - expected_forces) < PROMISED[accuracy][0]

    return atoms, forces, assert_same, np.random.default_rng(seed)


def test_translation(case):
    atoms, forces, assert_same, rng = case
    moved = atoms.copy()
    moved.positions += rng.uniform(-300, 300, 3)
    assert_same(moved, forces)


@pytest.mark.parametrize("handedness", [1, -1])
def test_rotation_and_inversion(case, handedness):
    atoms, forces, assert_same, rng = case
    matrix = handedness * Rotation.from_rotvec(rng.standard_normal(3)).as_matrix()
    turned = atoms.copy()
    turned.positions, turned.cell = atoms.positions @ matrix, atoms.cell @ matrix
    assert_same(turned, forces @ matrix)


def test_permutation(case):
    atoms, forces, assert_same, rng = case
    order = rng.permutation(len(atoms))
    assert_same(atoms[order], forces[order])


@pytest.mark.parametrize("matrix", [[[1, 7, 0], [0, 1, 0], [-4, 3, 1]], [[2, 1, 0], [0, 2, 0], [1, 0, 2]]])
def test_skewed_cells_and_supercells(case, matrix):
    atoms, forces, assert_same, _ = case
    if not atoms.pbc.all():
        pytest.skip("a cluster has no cell")
    larger = make_supercell(atoms, matrix)
    assert_same(larger, np.tile(forces, (len(larger) // len(atoms), 1)))


def test_distant_clusters_add_up():
    cube = rocksalt(rattle=0.1)
    cube.pbc = False
    pair = cube + cube
    pair.positions[len(cube) :] += [5000, -3000, 4000]
    (alone, forces), (together, all_forces) = results(cube, "default"), results(pair, "default")
    assert abs(together - alone) < PROMISED["default"][1]
    assert rms(all_forces - np.tile(forces, (2, 1))) < PROMISED["default"][0]


@pytest.mark.parametrize("seed", range(8))
def test_grid_has_no_short_reciprocal_vector(seed):
    rng = np.random.default_rng(seed)
    cell = minkowski_reduce(rng.standard_normal((3, 3)) * rng.uniform(3, 60, (3, 1)))[0]
    lattice = coarsest_lattice(cell, 12.0)
    assert len(lattice.reciprocal_vectors(cell, 12.0)) == 0
    assert len(lattice.reciprocal_vectors(cell, 24.0)) > 0


def test_grid_state_gives_the_same_bits():
    atoms = rocksalt(repeat=2, rattle=0.2)
    (first, positions, cell), (second, _, _) = model_of(atoms), model_of(atoms)
    coefficients = first.relax(positions, cell)[0]
    second.grid_state = first.grid_state
    a, b = (model.evaluate(1.01 * positions, 1.01 * cell, coefficients, True) for model in (first, second))
    assert a.energy == b.energy
    assert np.array_equal(a.forces, b.forces) and np.array_equal(a.virial, b.virial)


def melt_forces():
    model, positions, cell = model_of(rocksalt(a=6.6, repeat=2, rattle=0.2))
    return model.evaluate(positions, cell, np.full(model.n_coefficients, 0.1)).forces


def test_five_threads_agree(tmp_path):
    script = f"import numpy, {__name__} as t; numpy.save({str(tmp_path / 'forces.npy')!r}, t.melt_forces())"
    path = os.pathsep.join(
        filter(None, [*map(str, Path(__file__).parents[:2]), os.environ.get("PYTHONPATH")])
    )
    environment = os.environ | {"NUMBA_NUM_THREADS": "5", "PYTHONPATH": path}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert rms(np.load(tmp_path / "forces.npy") - melt_forces()) < 1e-9
