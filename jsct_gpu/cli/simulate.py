"""`jsct simulate`: the scan of a packed bag."""

import argparse
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..results import Result
from ..support import checks
from ..support.errors import InputError
from .flags import options

TWO_TUBES: dict[str, Any] = {"spectrum": 140.0, "second_spectrum": 80.0}


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "simulate", "simulate the scan of a packed bag")
    options.add_output(parser, "FILE", "the scan, as HDF5; with --belt, a growing .h5 file or a folder of pieces")
    parser.add_argument("--truth", type=Path, metavar="FILE", help="also write the true volume, in any output format")
    parser.add_argument("--second", type=Path, metavar="FILE", help="also write a scan at a second energy")
    parser.add_argument("--second-kvp", type=float, metavar="KV", help="its voltage (default: 80, and 140 for --kvp)")
    parser.add_argument(
        "--belt", type=int, nargs="?", const=3, metavar="BAGS", help="feed a row of bags (default: 3) to jsct stream"
    )
    parser.add_argument("--speed", type=float, metavar="MM/S", help="of the belt (default: as fast as it is simulated)")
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
    group.add_argument("--real-materials", action="store_true", default=None, help="real matter, with solid steel")
    group.add_argument("--metal-case", action="store_true", default=None, help="a shell of aluminium")
    group.add_argument("--fine-features", action="store_true", default=None, help="thin sheets, wires and pores")
    group.add_argument("--kvp", type=float, metavar="KV", dest="spectrum", help="a tube, and so real matter")
    group.add_argument("--bowtie", type=float, metavar="MM", help="aluminium at the edges of a tube's fan")
    group.add_argument("--scatter", type=float, metavar="SHARE", help="of what interacts once, such as 0.02")
    group.add_argument("--misalignment", type=float, metavar="COLUMNS", help="the axis is off by so many")
    group.add_argument("--jitter", type=float, metavar="COLUMNS", help="each view is off by so many, as an RMS")


def bag_options(args: argparse.Namespace) -> dict[str, Any]:
    scanner = ("preset", "scanner", "photons", "view_fraction", "aperture", "focal_spot", "spectrum", "bowtie")
    flaws = ("scatter", "misalignment", "jitter")
    return options.given(args, *scanner, *flaws, "seed", "metal", "real_materials", "metal_case", "fine_features")


def run(args: argparse.Namespace) -> None:
    from ..files.atomic import check_output
    from ..files.text import printable
    from ..io import check_result_output
    from ..simulate import simulate_bag

    for flag, needed, given in (
        ("--speed", "--belt", args.belt is None and args.speed),
        ("--second-kvp", "--second", not args.second and args.second_kvp),
    ):
        if given:
            raise InputError(f"{flag} is given without {needed}. Add that, or leave it out")
    settings = bag_options(args)
    if args.second:
        if args.second.resolve() == args.output.resolve():
            raise InputError("--second and -o name the same file. Give each scan its own")
        settings = TWO_TUBES | settings | ({} if args.second_kvp is None else {"second_spectrum": args.second_kvp})
    if args.belt is not None:
        _feed_belt(args, settings)
        return
    for path in filter(None, (args.output, args.second)):
        check_output(path, overwrite=args.overwrite)
    if args.truth:
        check_result_output(args.truth, overwrite=args.overwrite, inputs=filter(None, [args.output, args.second]))
    bag = simulate_bag(**settings)
    bag.scan.save(args.output, overwrite=args.overwrite)
    views, rows, columns = bag.scan.geometry.shape
    grid = f"--shape {' '.join(map(str, bag.grid.shape))} --voxel-size {bag.grid.voxel_size[0]:g}"
    print(f"{printable(args.output)}: {views} views of {rows} x {columns}; the bag fits the grid {grid}")
    if bag.second_scan:
        bag.second_scan.save(args.second, overwrite=args.overwrite)
        print(f"{printable(args.second)}: the scan at the second energy")
    if args.truth:
        Result(bag.truth, bag.grid, settings=settings).save(args.truth, overwrite=args.overwrite)
        print(f"{printable(args.truth)}: the true volume")


def _feed_belt(args: argparse.Namespace, settings: dict[str, Any]) -> None:
    from ..files.text import printable
    from ..simulate import preset_grid, simulate_belt
    from ..writers.belt import belt_writer

    if args.truth:
        raise InputError("--belt writes only the belt's scans. Leave out --truth")
    speed = None if args.speed is None else checks.positive("--speed", args.speed)
    pieces, grid = simulate_belt(bags=args.belt, **settings), preset_grid(args.preset)
    began, start, views = time.monotonic(), None, 0
    with ExitStack() as stack:
        paths = filter(None, (args.output, args.second))
        writers = [stack.enter_context(belt_writer(path, overwrite=args.overwrite)) for path in paths]
        for scans in pieces if args.second else zip(pieces):
            z = scans[0].geometry.vectors[:, 2]
            start, views = z[0] if start is None else start, views + len(z)
            time.sleep(max((z[-1] - start) / speed - (time.monotonic() - began), 0) if speed else 0)
            for write, scan in zip(writers, scans, strict=True):
                write(scan)
    flags = f"--shape {' '.join(map(str, grid.shape))} --voxel-size {grid.voxel_size[0]:g}"
    print(f"{printable(args.output)}: {args.belt} bags in {views} views; they fit the grid {flags}")
