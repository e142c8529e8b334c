"""What `pkgrd melt` and `pkgrd melting-point` share."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from pkgrd.cli.mpi_start import find_launch, run_on_ranks
from pkgrd.cli.printing import print_table, print_written
from pkgrd.errors import InputError, PkgrdError
from pkgrd.settings.quantities import as_wall_time

if TYPE_CHECKING:
    from pkgrd.melts.results import Findings
    from pkgrd.run.mpi import MpiRanks


def _wall_time(text: str) -> float:
    try:
        return as_wall_time(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def add_arguments(parser: argparse.ArgumentParser, default_time: str) -> None:
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="(default: named after the salt)")
    parser.add_argument(
        "--time",
        type=_wall_time,
        metavar="TIME",
        help=f"the most wall time, as 90s, 20min or 2h (default: {default_time})",
    )
    parser.add_argument(
        "--parameters", metavar="SET", help="(default: 2026-tuned if it has tuned the salt, else 2026)"
    )
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="(default: 1)")
    parser.add_argument(
        "--resume", action="store_true", help="not needed: a study always goes on from its directory"
    )


def directory(args: argparse.Namespace, name: str) -> Path:
    return args.output or Path(re.sub(r"[^\w.]+", "-", name).strip("-."))


def run(program: str, study: Callable[["MpiRanks | None"], "Findings"]) -> int:
    def act(ranks: "MpiRanks | None") -> int:
        findings = study(ranks if ranks and ranks.size > 1 else None)
        if ranks is None or ranks.rank == 0:
            _print(findings)
        if all(row.value is None for row in findings.rows):
            raise PkgrdError(findings.rows[0].warning)
        return 0

    launch = find_launch()
    return act(None) if launch is None else run_on_ranks(program, launch, act)


def _print(findings: "Findings") -> None:
    from pkgrd.melts.batch import REPORT_NAME, TABLE_NAME
    from pkgrd.melts.report import HEADER, cells, sections

    print(f"\n{findings.title}, ± one standard error\n")
    for heading, rows in sections(findings):
        print_table([heading or HEADER[0], *HEADER[1:]], [[*cells(row)[:-1], row.warning] for row in rows])
    for note in findings.notes[1:]:
        print(note)
    print_written(findings.directory / name for name in (TABLE_NAME, REPORT_NAME))
