"""The CPU time of one evaluation with a parameter set, over that with lda. 64 ions, one thread."""

import argparse
import time

import ase.io
import numba
import numpy as np
from ase import Atoms
from ase.units import Bohr

from analysis.validation.lda_forces import FRAMES
from pkgrd import PKGRD


def ratio(atoms: Atoms, parameters: str) -> float:
    positions, cell = atoms.positions / Bohr, atoms.cell.array / Bohr
    models = [PKGRD(name).model_for(atoms) for name in ("lda", parameters)]
    coefficients = [model.relax(positions, cell)[0] for model in models]
    times = np.zeros((30, 2))
    for row, column in np.ndindex(times.shape):  # in turn, so that other load slows both alike
        start = time.process_time()
        for _ in range(10):
            models[column].evaluate(positions, cell, coefficients[column])
        times[row, column] = time.process_time() - start
    return float(np.median(times[:, 1] / times[:, 0]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parameters", default="2026")
    numba.set_num_threads(1)
    for name, frame in {frame.info["melt"]: frame for frame in ase.io.read(FRAMES, ":")}.items():
        print(f"{name}: {ratio(frame, parser.parse_args().parameters):.2f}")
