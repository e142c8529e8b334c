"""How well each of the paper's runs held its temperature and its conserved quantity."""

from pathlib import Path

from analysis.common import write_table
from analysis.paper.models import MODELS, RESULTS, run_directory
from analysis.paper.rdfs import FIGURES
from pkgrd.analysis import open_trajectory, time_average
from pkgrd.analysis.selection import select_energies
from pkgrd.dynamics.drift import drift
from pkgrd.text import with_error


def main(results: Path) -> None:
    rows = []
    for salt, phase in FIGURES.values():
        for model in MODELS[salt]:
            directory = run_directory(results, salt, phase, model)
            energies = select_energies(directory)
            times = energies["time_fs"] / 1000
            temperature = time_average(energies["temperature_K"])
            conserved = 1000 * energies["conserved_eV"] / len(open_trajectory(directory).symbols)
            values = [
                f"{times[-1] - times[0]:.3g}",
                with_error(temperature.value, temperature.error),
                f"{energies['coefficient_temperature_K'].mean():.2f}" if MODELS[salt][model][1] else "",
                f"{drift(times, conserved):.4f}",
            ]
            rows.append([f"{salt} {phase}", model, *values])
    header = ["system", "model", "length / ps", "T / K", "coefficients / K", "drift / meV per ion per ps"]
    write_table(results / "runs", header, rows, "After equilibration. The drift is the least-squares slope.")


if __name__ == "__main__":
    main(RESULTS)
