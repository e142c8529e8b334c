"""Properties against temperature, in the forms that handbooks give."""

from collections.abc import Sequence

import numpy as np

from pkgrd.analysis.liquid_plots import panels
from pkgrd.arrays import Floats
from pkgrd.melts.results import Findings, Row
from pkgrd.melts.substance import Substance

_GAS_CONSTANT = 8.314462e-3  # kJ/(mol K)
_SYMBOLS = {"density": "ρ", "viscosity": "η", "conductivity": "σ"}


def fit_line(x: Floats, y: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Slope and intercept, and their covariance, which grows if the points scatter beyond their errors."""
    line, covariance = np.polyfit(x, y, 1, w=1 / errors, cov="unscaled")
    misfit = np.sum(((np.polyval(line, x) - y) / errors) ** 2) / max(len(x) - 2, 1)
    return line, covariance * max(misfit, 1.0)


def add_correlations(findings: Findings, substance: Substance) -> None:
    series = {
        name: [r for r in findings.rows if r.quantity == name and (r.value or 0) > 0] for name in _SYMBOLS
    }
    if not (series := {name: rows for name, rows in series.items() if len(rows) > 1}):
        return
    figure, axes = panels(len(series))
    for own, (name, rows) in zip(axes, series.items(), strict=True):
        temperatures, values, errors = np.array([(row.temperature_K, row.value, row.error) for row in rows]).T
        fine = np.linspace(temperatures.min(), temperatures.max(), 50)
        own.errorbar(temperatures, values, errors, fmt="o", label="pkgrd")
        own.plot(fine, _correlate(findings, rows, temperatures, values, errors, fine), "C0")
        if np.isfinite(measured := [(substance.measured(name, t) or [np.nan])[0] for t in fine]).any():
            own.plot(fine, measured, "k--", label="measured")
        own.set(xlabel="temperature / K", ylabel=f"{name} / {rows[0].unit}")
        own.legend(fontsize="small")
    findings.figures.insert(0, ("Against temperature", figure))


def _correlate(
    findings: Findings, rows: Sequence[Row], t: Floats, values: Floats, errors: Floats, fine: Floats
) -> Floats:
    """Adds a note and two rows, and returns the curve at the temperatures `fine`."""
    name, unit, span = rows[0].quantity, rows[0].unit, f"from {t.min():g} to {t.max():g} K"
    if name == "density":
        (slope, a), covariance = fit_line(t, values, errors)
        terms = {"a": (a, covariance[1, 1], unit), "b": (-slope, covariance[0, 0], f"{unit}/K")}
        form, text, curve = "a - b T", f"{a:.4f} - {-slope:.3e} T", a + slope * fine
    else:
        (energy, logarithm), covariance = fit_line(1 / (_GAS_CONSTANT * t), np.log(values), errors / values)
        a = np.exp(logarithm)
        terms = {"A": (a, a * a * covariance[1, 1], unit), "E": (energy, covariance[0, 0], "kJ/mol")}
        form, text, curve = (
            "A exp(E / RT)",
            f"{a:.4g} exp({1000 * energy:.0f} J/mol / RT)",
            a * np.exp(energy / (_GAS_CONSTANT * fine)),
        )
    findings.notes.append(f"{_SYMBOLS[name]} = {text} {unit}, {span}.")
    for letter, (value, variance, own_unit) in terms.items():
        findings.rows.append(
            Row(None, f"{name}: {letter} in {form}, {span}", float(value), float(np.sqrt(variance)), own_unit)
        )
    return curve
