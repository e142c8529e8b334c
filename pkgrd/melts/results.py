"""What a study found."""

from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure

from pkgrd.analysis.statistics import Estimate
from pkgrd.melts.substance import Substance

COLUMNS = ("temperature_K", "quantity", "value", "error", "unit", "warning", "measured", "source")


@dataclass(frozen=True)
class Row:
    """A row of properties.csv. One with no value has the reason as its warning."""

    temperature_K: float | None
    quantity: str
    value: float | None
    error: float | None
    unit: str
    warning: str = ""
    measured: float | None = None
    source: str = ""


@dataclass
class Findings:
    title: str
    directory: Path
    rows: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # correlations, and what was used
    methods: str = ""
    figures: list[tuple[str, Figure]] = field(default_factory=list, repr=False)

    def add(
        self, substance: Substance, temperature: float | None, name: str, found: Estimate, unit: str
    ) -> None:
        measured = substance.measured(name, temperature) or (None, "")
        self.rows.append(Row(temperature, name, found.value, found.error, unit, found.warning, *measured))

    def __getitem__(self, key: str | tuple[str, float]) -> Row:
        """By the quantity, or by that and the temperature."""
        for row in self.rows:
            if key in (row.quantity, (row.quantity, row.temperature_K)):
                return row
        raise KeyError(key)
