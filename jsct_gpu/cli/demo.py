"""`jsct demo`: simulates a bag, reconstructs it and draws it beside the truth."""

import argparse
from typing import Any

import numpy as np

from . import options
from .console import ProgressBar, log
from .reconstruct import describe
from .simulate import add_bag_options, bag_options

_APERTURE, _FOCAL_SPOT = 2, 1.0


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "demo", "simulate a bag, reconstruct it and draw it beside the truth")
    options.add_output(parser, "DIR", "the folder for scan.h5, result.h5 and slices.png (default: demo)", "demo")
    parser.add_argument("--passes", type=int, metavar="N", help="of vr-js (default: until converged)")
    options.add_flag(parser, "device")
    add_bag_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..engine.reconstruction import reconstruct
    from ..files.atomic import check_output
    from ..files.text import printable
    from ..simulate import WATER, simulate_bag
    from ..writers.picture import save_slices

    scan_path, result_path, picture_path = (args.output / name for name in ("scan.h5", "result.h5", "slices.png"))
    options.make_folder(args.output)
    for path in (scan_path, result_path, picture_path):
        check_output(path, overwrite=args.overwrite)

    log.info("packing and scanning a bag")
    realistic: dict[str, Any] = {} if args.aperture == 1 else {"aperture": _APERTURE, "focal_spot": _FOCAL_SPOT}
    bag = simulate_bag(**realistic | bag_options(args))
    log.info("setting up the reconstruction (the first run also compiles the kernels)")
    with ProgressBar("passes") as bar:
        settings = options.given(args, "passes", "device")
        result = reconstruct(bag.scan, bag.grid, algorithm="vr-js", callback=bar.show_pass, **settings)

    # Written last, so that a demo that was stopped can be run again without --overwrite.
    bag.scan.save(scan_path, overwrite=args.overwrite)
    result.save(result_path, overwrite=args.overwrite)
    save_slices(picture_path, {"Reconstruction": result.volume, "Truth": bag.truth}, bag.grid, overwrite=args.overwrite)
    error = np.sqrt(np.mean((result.volume - bag.truth) ** 2)) / WATER
    print(f"{printable(scan_path)}: the simulated scan")
    print(f"{printable(result_path)}: {describe(result)}")
    print(f"{printable(picture_path)}: slices beside the truth; the RMS error is {error:.1%} of water's attenuation")
