"""The `pkgrd` command. Subcommand NAME is the module pkgrd.cli.NAME, with `add_arguments` and `run`."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from pkgrd import __version__
from pkgrd.allotment import limit_library_threads
from pkgrd.cli.reporting import run_reporting_errors

COMMANDS = {
    "init": "write a commented run file to start from",
    "melt": "from a formula to a melt's density, viscosity, conductivities and structure",
    "melting-point": "a crystal's melting point, and its heat and volume of fusion",
    "properties": "the thermodynamics, viscosity and conductivities of runs at one state",
    "structure": "structure factors, coordination, bond angles and complexes",
    "rdf": "radial distribution functions, peaks and coordination numbers",
    "transport": "self-diffusion, conductivity, density and heat capacity, with errors",
    "thermo": "a run's temperature, energies and drift",
    "eos": "lattice constant and energy, bulk modulus, elastic constants and the B1-B2 transition",
    "dimer": "the curve, bond length, binding energy and frequency of two ions",
    "dipoles": "each ion's induced dipole",
    "cube": "frozen and response densities as cube files",
    "embed": "a quantum region among the frozen ions: its energy, dipole and orbital shifts",
    "fit": "make parameters for closed-shell ions from Kohn-Sham calculations",
    "refine": "adapt a parameter set to your own DFT frames or to a measured density",
    "export": "write a trajectory as DCD, XTC, extxyz, ...",
}


def _module(command: str) -> ModuleType:
    return import_module(f"pkgrd.cli.{command.replace('-', '_')}")


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """The parser, with the options of the `chosen` subcommand only, so that no other is imported."""
    parser = argparse.ArgumentParser(
        prog="pkgrd",
        description="Set up and analyse simulations of ionic solids and melts. pkgrd-md runs them.",
    )
    parser.add_argument("--version", action="version", version=f"pkgrd {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(
            name, help=summary, description=summary[0].upper() + summary[1:] + "."
        )
        if name == chosen:
            _module(name).add_arguments(subparser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    limit_library_threads()
    args = build_parser(words[0]).parse_args(words)
    module = _module(args.command)
    return run_reporting_errors(f"pkgrd {args.command}", lambda: module.run(args))
