"""`jsct calibrate`: how a scanner differs from its description."""

import argparse
from pathlib import Path
from typing import Any

from ..files.text import printable
from ..model.calibration import GROUPS
from ..support.errors import InputError
from .console import log
from .flags import options, scan_options


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "calibrate", "find how a scanner differs from its description")
    parser.add_argument("scan", type=Path, metavar="SCAN", help="a scan of anything, best with some even solids")
    options.add_output(parser, "FILE", "the calibration, as JSON, for --calibrate FILE")
    parser.add_argument("--fit", nargs="+", choices=GROUPS, default=GROUPS, help="default: all")
    parser.add_argument("--picture", type=Path, metavar="FILE", help="also draw slices before and after, as a PNG")
    options.add_flag(parser, "device")
    scan_options.add_scan_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..engine.calibration import calibrate
    from ..engine.reconstruction import reconstruct
    from ..files.atomic import check_output
    from ..io import load_scan
    from ..writers.picture import save_slices

    reading, device = scan_options.scan_options(args), options.given(args, "device")
    for path in filter(None, (args.output, args.picture)):
        check_output(path, overwrite=args.overwrite, inputs=scan_options.input_files(args.scan, reading))
    if args.picture and (args.picture.suffix.lower() != ".png" or args.picture.resolve() == args.output.resolve()):
        raise InputError(f"--picture is {printable(args.picture)}; expected a .png file of its own")
    scan = load_scan(args.scan, **reading)
    log.info("calibrating (the first run also compiles the kernels)")
    calibration = calibrate(scan, fit=args.fit, **device)
    calibration.save(args.output, overwrite=args.overwrite)
    print(f"{calibration}\n{printable(args.output)}: the calibration")
    if args.picture:
        before = reconstruct(scan, algorithm="vr-js", **device)
        after = reconstruct(scan, before.grid, algorithm="vr-js", calibrate=calibration, **device)
        volumes = {"As described": before.volume, "Calibrated": after.volume}
        save_slices(args.picture, volumes, before.grid, overwrite=args.overwrite)
        print(f"{printable(args.picture)}: slices before and after")
