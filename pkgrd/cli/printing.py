"""Tables and file lists, as the analysis commands print them."""

from collections.abc import Iterable, Sequence
from math import floor, log10
from pathlib import Path


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [header, *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    for line in [header, ["-" * width for width in widths], *lines[1:]]:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
    print()


def number(value: float | None, decimals: int) -> str:
    return "-" if value is None else f"{value:z.{decimals}f}"


def with_error(value: float, error: float) -> str:
    """Both rounded to the error's second digit."""
    if error <= 1e-9 * abs(value):
        return f"{value:.6g}"
    power = floor(log10(max(abs(value), error)))
    if power < -2:
        return f"({with_error(value / 10**power, error / 10**power)})e{power}"
    decimals = max(1 - floor(log10(error)), 0)
    return f"{number(value, decimals)} ± {number(error, decimals)}"


def print_written(paths: Iterable[Path]) -> None:
    print("Wrote " + ", ".join(map(str, paths)))
