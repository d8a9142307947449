"""`jsct objects`: the list of what is in a volume."""

import argparse
from pathlib import Path
from typing import Any

from .flags import options


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "objects", "list and measure what is in a volume; it judges no threats")
    parser.add_argument("volume", type=Path, metavar="VOLUME", help="maps, or a result")
    options.add_outputs(
        parser, "the list as .csv or .json, or the labels as .nii, .tif, .zarr, .h5 or .png", required=False
    )
    add_limits(parser)
    parser.set_defaults(run=run)


def add_limits(parser: argparse.ArgumentParser) -> None:
    meaning = "leave out what attenuates less than this, over water (default: 0.45)"
    parser.add_argument("--least-density", type=float, metavar="SHARE", help=meaning)
    parser.add_argument("--least-ml", type=float, metavar="ML", help="leave out what is smaller (default: 0.5)")
    parser.add_argument("--water", type=float, metavar="MU", help="in 1/mm (default: water's at the energy, or 0.02)")


def limits(args: argparse.Namespace) -> dict[str, Any]:
    return options.given(args, "least_density", "least_ml", "water")


def run(args: argparse.Namespace) -> None:
    from ..objects import objects_in
    from ..objects.listing import check_objects_output
    from ..readers.volumes import open_volumes

    for path in args.output or ():
        check_objects_output(path, overwrite=args.overwrite, inputs=[args.volume])
    print(found := objects_in(open_volumes(args.volume), **limits(args)))
    for path in dict.fromkeys(args.output or ()):
        found.save(path, overwrite=args.overwrite)
