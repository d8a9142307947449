"""`jsct convert`: a volume in other formats."""

import argparse
from pathlib import Path
from typing import Any

from ..files.text import printable
from ..support.errors import InputError
from .flags import options, scan_options
from .reconstruct import FORMATS


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "convert", "write a volume or maps in other formats")
    parser.add_argument("volume", type=Path, metavar="VOLUME", help="in any of those but .png")
    parser.add_argument("more", nargs="*", type=Path, metavar="OUTPUT", help="the same as -o")
    options.add_outputs(parser, f"as {FORMATS}", required=False)
    scan_options.add_output_options(parser, slices=("--slice",))
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..readers.volumes import open_volumes
    from ..results import Result

    args.output = [*args.more, *(args.output or ())]
    if not args.output:
        raise InputError("no output is given. Name one with -o")
    made = open_volumes(args.volume)
    scan_options.writer(args, [args.volume], of_maps=not isinstance(made, Result))(made)
    print(f"wrote {', '.join(map(printable, args.output))}")
