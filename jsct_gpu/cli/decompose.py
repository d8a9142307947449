"""`jsct decompose`: scans at two or more energies to electron density and effective atomic number."""

import argparse
from pathlib import Path
from typing import Any

from ..support.errors import InputError
from .flags import options
from .reconstruct import FORMATS, add_options, solve_and_save


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "decompose", "find what things are made of, from two or more energies")
    parser.epilog = "A flag that takes several values takes one for all scans, or one for each."
    parser.add_argument("scans", nargs="+", type=Path, metavar="SCAN", help="one for each spectrum or energy bin")
    options.add_outputs(parser, f"the maps, as {FORMATS} in colour")
    add_options(parser, several=True)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    if len(args.scans) < 2:
        raise InputError("one scan is given; expected two or more, one for each spectrum or energy bin")
    solve_and_save(args, args.scans)
