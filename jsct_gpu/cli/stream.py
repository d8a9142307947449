"""`jsct stream`: a volume for each bag on a belt, while it still moves."""

import argparse
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..coverage import field_radius, resolution
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..support import checks
from ..support.errors import InputError
from .flags import options, scan_options
from .reconstruct import describe

_FREE_TO_CHANGE = ("run", "output", "overwrite", "quiet", "wait", "device", "scheduler", "sources")


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "stream", "follow a belt, and write each bag as soon as it has passed")
    meaning = "a growing HDF5 file, or a folder of pieces; with one for each energy, the bags are maps"
    parser.add_argument("sources", nargs="+", type=Path, metavar="SOURCE", help=meaning)
    options.add_output(parser, "DIR", "the folder for bag-0001.h5 and so on; a stream that is there goes on")
    group = parser.add_argument_group("belt")
    group.add_argument("--format", default="h5", metavar="EXTENSION", help="h5 (default), tif, nii, nii.gz, dcs or png")
    group.add_argument(
        "--gap", type=float, default=20.0, metavar="MM", help="the air that parts two bags (default: 20)"
    )
    group.add_argument(
        "--threshold", type=float, default=0.001, metavar="MU", help="below this it is air, in 1/mm (default: 0.001)"
    )
    group.add_argument(
        "--wait",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="end after this long a silence; or inf (default: 60)",
    )
    options.add_group(parser, "algorithm")
    options.add_problem_options(parser)
    options.add_group(parser, "cluster")
    scan_options.add_spectrum_options(parser)
    scan_options.add_output_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..engine.belt.ledger import Ledger
    from ..engine.belt.watching import finished_bags
    from ..files.text import printable
    from ..preparation.following import follow
    from ..writers.maps import output_check

    settings, writing = options.run_options(args, "cluster"), scan_options.output_options(args)
    parting = checks.positive("--gap", args.gap), checks.positive("--threshold", args.threshold)
    wait, request = checks.non_negative("--wait", min(args.wait, 1e12)), options.GridRequest.from_flags(args)
    for source in map(Path.resolve, args.sources):
        if args.output.resolve() == (source.parent if source.match("bag-[0-9]*.*") else source):
            raise InputError("the output is the source, or would replace it. Choose another folder")
    options.make_folder(args.output)
    output_check(len(args.sources))(args.output / f"any.{args.format.lstrip('.')}", overwrite=True, **writing)
    beams = scan_options.options_of_each(args, len(args.sources), scan_options.SPECTRUM)
    first, *others = ({"source": os.path.abspath(path)} | beam for path, beam in zip(args.sources, beams, strict=True))
    job = {name: value for name, value in vars(args).items() if name not in _FREE_TO_CHANGE and value is not None}
    if args.calibrate:  # by what they hold, since a file may be made anew under its name
        job["calibrate"] = [
            own.as_settings() for own in (settings["calibrate"] if args.calibrate[1:] else [settings["calibrate"]])
        ]
    ledger = Ledger.open(args.output, job | first | {"second source": others or None}, afresh=args.overwrite)
    starts = zip(args.sources, ledger.positions or [None] * len(beams), beams, strict=True)
    sources = [follow(path, position, wait, beam) for path, position, beam in starts]

    def choose_grid(geometry: Geometry) -> Grid:
        ledger.save(args.output)
        return _cross_section(geometry, request)

    for bag in finished_bags(sources, ledger, args.output, choose_grid, settings, parting):
        path = args.output / f"bag-{ledger.bags + 1:04}.{args.format.lstrip('.')}"
        bag.save(path, overwrite=True, **writing)
        lost = "; INCOMPLETE, since views were lost" * bool(bag.settings["lost"])
        print(f"{printable(path)}: {describe(bag)}{lost}", flush=True)
    ended = all(source.ended for source in sources)
    print(f"{ledger.bags} bags in all; {'the belt has ended' if ended else f'nothing came for {wait:g} s'}")


def _cross_section(geometry: Geometry, request: options.GridRequest) -> Grid:
    """It depends on the scanner alone, and not on where the belt is."""
    (height, width), across = resolution(geometry), 2 * field_radius(geometry)
    if request.shape and not request.voxel_size:
        width = across / max(request.shape[1:])
    voxel = request.voxel_size or tuple(float(f"{edge:.3g}") for edge in (height, width, width))
    return Grid(
        request.shape or (1, *np.ceil(across / np.array(voxel[1:]) - 1e-3).tolist()), voxel, request.center or 0.0
    )
