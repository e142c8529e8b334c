"""`pkgrd melt`: a melt's properties at some temperatures, each run for as long as its errors ask."""

import math
import os
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, TextIO

from pkgrd.analysis.liquid_plots import plot_convergence, plot_structure
from pkgrd.analysis.local_structure import describe_structure
from pkgrd.analysis.selection import open_trajectory
from pkgrd.analysis.statistics import total
from pkgrd.energy.machinery.threads import thread_count
from pkgrd.errors import InputError
from pkgrd.melts.batch import open_batch
from pkgrd.melts.correlations import add_correlations
from pkgrd.melts.report import write_findings
from pkgrd.melts.results import Findings, Row
from pkgrd.melts.state_point import TARGETS, StatePoint
from pkgrd.melts.substance import Substance, set_begun_with
from pkgrd.outputs.trajectory import Trajectory
from pkgrd.text import counted

if TYPE_CHECKING:
    from pkgrd.run.mpi import MpiRanks

SECONDS_A_TEMPERATURE = 540.0
FEWEST_IONS, HOTTEST = 64, 5000.0
_STRUCTURE_FRAMES, _MOST_REPLICAS = 200, 8
_METHODS = (
    "Each melt was packed at random, melted, cooled, and run at 1 bar. The end of equilibration is where the "
    "most independent samples remain (Chodera, J. Chem. Theory Comput. 12, 1799, 2016). Expansion, "
    "compressibility, sound and C_P come from the fluctuations of volume and enthalpy. A mole is one of "
    "cations, and enthalpies have the zero of the parameter set. Viscosity and conductivity are Green-Kubo "
    "integrals, fitted as spectra by STACIE (Toraman, Fauconnier and Verstraelen, J. Chem. Inf. Model. 65, "
    "10445, 2025), and the current includes the induced dipoles. Self-diffusion is corrected for the box as "
    "by Yeh and Hummer, J. Phys. Chem. B 108, 15873 (2004). "
    "The Haven ratio is the Nernst-Einstein conductivity, from the uncorrected D, over the true one. "
    "The thermal conductivity comes from the wave of temperature that a steady, sinusoidal supply of heat "
    "keeps up in a box three times as long. Structure factors are those of Faber and Ziman, with scattering "
    "data from periodictable."
)


def melt_properties(
    formula: str,
    temperatures_K: float | Sequence[float],
    directory: str | os.PathLike[str],
    *,
    parameters: str | os.PathLike[str] | None = None,
    seconds: float | None = None,
    ions: int = 256,
    replicas: int | None = None,
    mixing: bool = False,
    seed: int = 1,
    log: TextIO | None = None,
    ranks: "MpiRanks | None" = None,
) -> Findings:
    """What `pkgrd melt` does. It goes on from whatever `directory` holds. All of `ranks` call it together.

    `found["density", 1150]` is a row of properties.csv, with `value`, `error`, `unit` and `warning`.
    """
    temperatures = sorted(
        {
            float(f"{t:g}")
            for t in ([temperatures_K] if isinstance(temperatures_K, int | float) else temperatures_K)
        }
    )
    if not temperatures or not all(0 < temperature <= HOTTEST for temperature in temperatures):
        raise InputError(f"give temperatures above 0 and up to {HOTTEST:g} K")
    if ions < FEWEST_IONS or seed < 0 or (replicas is not None and replicas < 1):
        raise InputError(f"a melt needs {FEWEST_IONS} ions or more, one replica or more, and a seed from 0")
    substance = Substance.of(formula, parameters or set_begun_with(directory))
    substance.amounts(ions)
    if mixing and len(substance.fractions) == 1:
        raise InputError(f"{substance.name} is one salt, so it has no enthalpy of mixing")
    pure = {salt: Substance.of(salt, substance.parameters) for salt in substance.fractions} if mixing else {}
    replicas = replicas or min(
        math.ceil((ranks.size if ranks else thread_count()) / len(temperatures)), _MOST_REPLICAS
    )
    seconds = SECONDS_A_TEMPERATURE * len(temperatures) * (1 + len(pure) / 2) if seconds is None else seconds

    with open_batch(directory, seconds, log, ranks) as batch:
        points = [
            StatePoint(batch, own, temperature, ions, replicas, seed, label)
            for temperature in temperatures
            for label, own in {"": substance, **pure}.items()
        ]
        amounts = " + ".join(f"{n} {salt}" for salt, n in points[0].amounts.items())
        used = f"{amounts}, {substance.model}."
        batch.say(
            f"{used} At most {seconds / 60:.3g} min.\nEach run shows its progress in "
            f"{batch.directory / '*' / 'progress.log'}"
        )
        while batch.seconds_left > 0 and any(
            due := batch.group.from_first(lambda: [p.due_runs() for p in points])
        ):
            batch.say(f"Running {counted(sum(map(len, due)), 'simulation')}")
            results = iter(batch.run([run for runs in due for run in runs]))
            for point, runs in zip(points, due, strict=True):
                if runs:
                    batch.group.from_first(
                        partial(point.review, {run.directory: next(results) for run in runs})
                    )
                    batch.say(_progress(point))
        findings = Findings(f"Molten {substance.name}", batch.directory, notes=[used], methods=_METHODS)
        return batch.group.from_first(partial(_concluded, findings, points))


def _progress(point: StatePoint) -> str:
    values = point.found.values
    errors = [
        f"{name} ± {100 * values[name].error / abs(values[name].value):.2g} %"
        for name in TARGETS
        if name in values
    ]
    return f"  {point.label} {point.temperature:g} K: {point.verdict or ', '.join(errors) or 'nothing yet'}"


def _concluded(findings: Findings, points: Sequence[StatePoint]) -> Findings:
    for point in points:
        point.conclude()
    for point in (point for point in points if not point.label):
        temperature, found, add = (
            point.temperature,
            point.found,
            partial(findings.add, point.substance, point.temperature),
        )
        if point.verdict:
            findings.rows.append(
                Row(temperature, "density", None, None, "g/cm^3", f"no numbers: {point.verdict}")
            )
            continue
        for name, estimate in found.values.items():
            add(name, estimate, found.units[name])
        findings.rows += [Row(temperature, name, None, None, "", why) for name, why in found.missing.items()]
        if pure := [other for other in points if other.label and other.temperature == temperature]:
            _add_mixing(findings, point, pure)
        run = point.runs("liquid")[0].directory
        stride = max(len(Trajectory(run).production) // _STRUCTURE_FRAMES, 1)
        rdf, factors, local = describe_structure(open_trajectory(run, stride=stride))
        for element, number in local.coordination.items() if local else ():
            add(f"coordination({element})", number, "")
        findings.figures.append((f"Convergence at {temperature:g} K", plot_convergence(found)))
        findings.figures.append((f"Structure at {temperature:g} K", plot_structure(rdf, factors, local)))
        if (melts := point.substance.measured("melting point", None)) and temperature < melts[0]:
            findings.notes.append(
                f"At {temperature:g} K the liquid is supercooled: the salt melts at {melts[0]:.0f} K."
            )
    add_correlations(findings, points[0].substance)
    write_findings(findings)
    return findings


def _add_mixing(findings: Findings, mixture: StatePoint, pure: Sequence[StatePoint]) -> None:
    for name, molar in (("enthalpy of mixing", "enthalpy"), ("volume of mixing", "molar volume")):
        unit = mixture.found.units[molar]
        if faults := [f"pure {point.label}: {point.verdict}" for point in pure if point.verdict]:
            findings.rows.append(Row(mixture.temperature, name, None, None, unit, faults[0]))
            continue
        shares = mixture.substance.shares_of_cations(mixture.amounts)
        parts = [mixture.found.values[molar], *(p.found.values[molar].scaled(-shares[p.label]) for p in pure)]
        findings.add(mixture.substance, mixture.temperature, name, total(*parts), unit)
