"""`jsct info`: what was understood of a scan or a result."""

import argparse
from pathlib import Path
from typing import Any

from . import options, scan_options


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "info", "say what a scan or a result holds")
    parser.add_argument("scan", type=Path, metavar="FILE", help="a scan, a folder of images, or a result")
    scan_options.add_scan_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..io import load_scan

    print(load_scan(args.scan, **scan_options.scan_options(args)))
