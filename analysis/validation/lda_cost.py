"""The CPU time of one evaluation of the 64-ion LiI melt with lda, over that with 2005-B. One thread."""

import time

import ase.io
import numba
import numpy as np
from ase.units import Bohr

from analysis.validation.lda_forces import FRAMES
from pkgrd import PKGRD

if __name__ == "__main__":
    numba.set_num_threads(1)
    atoms = next(frame for frame in ase.io.read(FRAMES, ":") if frame.info["melt"] == "LiI")
    positions, cell = atoms.positions / Bohr, atoms.cell.array / Bohr
    models = [PKGRD(name).model_for(atoms) for name in ("2005-B", "lda")]
    coefficients = [model.relax(positions, cell)[0] for model in models]
    times = np.zeros((30, 2))
    for row, column in np.ndindex(times.shape):  # in turn, so that other load slows both alike
        start = time.process_time()
        for _ in range(20):
            models[column].evaluate(positions, cell, coefficients[column])
        times[row, column] = (time.process_time() - start) / 20 * 1000
    first, second = np.median(times, axis=0)
    print(f"2005-B {first:.2f} ms, lda {second:.2f} ms, ratio {np.median(times[:, 1] / times[:, 0]):.2f}")
