"""`jsct calibrate`: how a scanner differs from its description."""

import argparse
import re
from pathlib import Path
from typing import Any

from ..files.text import printable, quoted
from ..model.calibration import GROUPS
from ..support.errors import InputError
from .console import log
from .flags import options, scan_options


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "calibrate", "find how a scanner differs from its description")
    meaning = "a scan of anything, best with some even solids; or one for each energy, of one object"
    parser.add_argument("scans", nargs="+", type=Path, metavar="SCAN", help=meaning)
    options.add_output(parser, "FILE", "the calibration of each scan, as JSON, for --calibrate FILE", several=True)
    parser.add_argument("--fit", nargs="+", choices=GROUPS, default=GROUPS, help="default: all")
    meaning = "known matter and a point in it, in millimetres, as water@0,14.5,0; once for each"
    parser.add_argument("--reference", action="append", default=[], metavar="MATERIAL@Z,Y,X", help=meaning)
    meaning = "also draw slices of each scan before and after, as a PNG"
    parser.add_argument("--picture", nargs="+", type=Path, default=[], metavar="FILE", help=meaning)
    for name in ("materials", "device"):
        options.add_flag(parser, name)
    scan_options.add_scan_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..engine.calibration import calibrate
    from ..files.atomic import check_output
    from ..io import load_scan

    files = list(zip(args.scans, scan_options.options_of_each(args, len(args.scans)), strict=True))
    references, outputs = list(map(_reference, args.reference)), [*args.output, *args.picture]
    for flag, paths in (("-o", args.output), ("--picture", args.picture or args.output)):
        if len(paths) != len(files):
            raise InputError(f"{flag} names {len(paths)} files; expected {len(files)}, one for each scan")
    if len({path.resolve() for path in outputs}) < len(outputs) or any(
        p.suffix.lower() != ".png" for p in args.picture
    ):
        raise InputError("expected a file of its own for each output, and a .png file for each picture")
    inputs = [path for file in files for path in scan_options.input_files(*file)]
    for path in outputs:
        check_output(path, overwrite=args.overwrite, inputs=inputs)
    scans = [load_scan(path, **reading) for path, reading in files]
    log.info("calibrating (the first run also compiles the kernels)")
    found = calibrate(scans, fit=args.fit, references=references, **options.given(args, "materials", "device"))
    for calibration, path in zip(found, args.output, strict=True):
        calibration.save(path, overwrite=args.overwrite)
        print(f"{calibration}\n{printable(path)}: the calibration")
    for calibration, scan, path in zip(found, scans, args.picture, strict=False):
        calibration.draw(scan, path, overwrite=args.overwrite, **options.given(args, "device"))
        print(f"{printable(path)}: slices before and after")


def _reference(text: str) -> tuple[str, tuple[float, ...]]:
    name, _, point = text.partition("@")
    try:
        z, y, x = map(float, re.split(r"[,;\s]+", point.strip()))
    except ValueError:
        raise InputError(f"--reference is {quoted(text)}; expected a material and a point, as water@0,14.5,0") from None
    return name, (z, y, x)
