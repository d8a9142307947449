"""`jsct simulate`: the scan of a packed bag."""

import argparse
from pathlib import Path
from typing import Any

from ..model.result import Result
from . import options


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "simulate", "simulate the scan of a packed bag")
    options.add_output(parser, "FILE", "the scan, as HDF5")
    parser.add_argument("--truth", type=Path, metavar="FILE", help="also write the true volume, in any output format")
    add_bag_options(parser)
    parser.set_defaults(run=run)


def add_bag_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("bag")
    group.add_argument("--preset", default="demo", metavar="NAME", help="tiny, demo (default), medium or paper")
    group.add_argument("--seed", type=int, help="sets the contents and the noise (default: 0)")
    group.add_argument("--scanner", metavar="KIND", help="helical (default) or stationary")
    group.add_argument("--photons", type=float, metavar="I0", help="mean count of a ray through air (default: 1e5)")
    group.add_argument("--metal", type=float, metavar="FACTOR", help="scales the number of metal items; 0 for none")
    group.add_argument("--view-fraction", type=float, metavar="FACTOR", help="scales the views a turn, or the sources")
    group.add_argument("--aperture", type=int, metavar="N", help="each pixel averages N x N rays (default: 1; demo: 2)")
    group.add_argument(
        "--focal-spot", type=float, metavar="MM", help="its width, with an aperture (default: 0; demo: 1)"
    )


def bag_options(args: argparse.Namespace) -> dict[str, Any]:
    return options.given(
        args, "preset", "seed", "scanner", "photons", "metal", "view_fraction", "aperture", "focal_spot"
    )


def run(args: argparse.Namespace) -> None:
    from ..files.atomic import check_output
    from ..files.text import printable
    from ..io import check_result_output
    from ..simulate import simulate_bag

    check_output(args.output, overwrite=args.overwrite)
    if args.truth:
        check_result_output(args.truth, overwrite=args.overwrite, inputs=[args.output])
    bag = simulate_bag(**bag_options(args))
    bag.scan.save(args.output, overwrite=args.overwrite)
    views, rows, columns = bag.scan.geometry.shape
    grid = f"--shape {' '.join(map(str, bag.grid.shape))} --voxel-size {bag.grid.voxel_size[0]:g}"
    print(f"{printable(args.output)}: {views} views of {rows} x {columns}; the bag fits the grid {grid}")
    if args.truth:
        Result(bag.truth, bag.grid, settings=bag_options(args)).save(args.truth, overwrite=args.overwrite)
        print(f"{printable(args.truth)}: the true volume")
