"""`pkgrd melt`: from a formula to a melt's properties."""

import argparse
import sys
from typing import Any

from pkgrd.cli import options, studies


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("formula", metavar="FORMULA", help='NaCl, "0.58 LiCl + 0.42 KCl", FLiBe or FLiNaK')
    parser.add_argument(
        "-T",
        "--temperatures",
        type=options.temperature,
        nargs="+",
        required=True,
        metavar="K",
        help="one or several",
    )
    studies.add_arguments(parser, "9min for each temperature")
    parser.add_argument(
        "--mixing", action="store_true", help="also run the pure salts, for the enthalpy and volume of mixing"
    )
    parser.add_argument("--ions", type=int, default=256, metavar="N", help="about how many (default: 256)")
    parser.add_argument(
        "--replicas", type=int, metavar="N", help="runs at each temperature (default: enough for the cores)"
    )


def run(args: argparse.Namespace) -> int:
    def study(ranks: Any) -> Any:
        from pkgrd.melts import melt_properties

        return melt_properties(
            args.formula,
            args.temperatures,
            studies.directory(args, f"{args.formula} melt"),
            parameters=args.parameters,
            seconds=args.time,
            ions=args.ions,
            replicas=args.replicas,
            mixing=args.mixing,
            seed=args.seed,
            log=sys.stdout,
            ranks=ranks,
        )

    return studies.run("pkgrd melt", study)
