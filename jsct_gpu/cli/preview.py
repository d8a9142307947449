"""`jsct preview`: one slice under several values of one setting, side by side."""

import argparse
import re
from copy import copy
from pathlib import Path
from typing import Any

import numpy as np

from ..files.text import printable, quoted
from ..support.errors import InputError, warnings_into
from .console import ProgressBar
from .flags import options, scan_options

_MOST = 36
_NOT_SWEPT = ("scan", "output", "sweep", "at", "window")


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "preview", "try several values of one setting on one slice")
    parser.add_argument("scan", type=Path, metavar="SCAN", help="a scan file, or a scanner's folder")
    options.add_output(parser, "FILE.png", "the contact sheet")
    meaning = "a flag's name, such as smoothing or center, and its values: a list, or FIRST:LAST:COUNT"
    parser.add_argument(
        "--sweep", nargs="+", required=True, action=options.Once, metavar=("SETTING", "VALUE"), help=meaning
    )
    parser.add_argument("--window", nargs=2, type=float, metavar=("LOW", "HIGH"), help="black and white, in 1/mm")
    options.add_group(parser, "algorithm")
    meaning = "in millimetres (default: the middle)"
    options.add_problem_options(parser).add_argument("--slice", type=float, metavar="Z", help=meaning)
    scan_options.add_scan_options(parser)
    parser.set_defaults(run=lambda args: run(args, parser))


def run(args: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    from ..engine.reconstruction import reconstruct
    from ..files.atomic import check_output, extension
    from ..io import load_scan
    from ..writers.contact_sheet import save_contact_sheet
    from ..writers.picture import check_window

    name, values = _sweep(args)
    trials = [_with(args, parser, name, value) for value in values]
    inputs = [path for own in trials for path in scan_options.input_files(args.scan, scan_options.scan_options(own))]
    check_output(args.output, overwrite=args.overwrite, inputs=[*inputs, *options.input_files(args)])
    if extension(args.output) != ".png":
        raise InputError(f"the output is {printable(args.output)}; expected the name of a .png file")
    window, settings = args.window and check_window("--window", args.window), list(map(options.run_options, trials))
    results, scan, read = {}, None, None
    with ProgressBar("values") as bar:
        for done, (value, own, chosen) in enumerate(zip(values, trials, settings, strict=True)):
            bar.show("previewing", done, len(values))
            if scan is None or read != scan_options.scan_options(own):
                scan = load_scan(args.scan, **(read := scan_options.scan_options(own)))
            grid = options.GridRequest.from_flags(own).one_slice(scan.geometry, own.slice)
            notes: list[str] = []
            with warnings_into(notes):  # most values are meant to be wrong
                results[f"{name} {value}"] = result = reconstruct(scan, grid, **{"algorithm": "vr-js", **chosen})
            misfit = [f"misfit {result.fit['misfit']:.3g}"] if "misfit" in result.fit else []
            print(printable(f"{name} {value}: {'; '.join([*misfit, *notes]) or result.status}"))
    save_contact_sheet(args.output, results, window, overwrite=args.overwrite)
    print(f"{printable(args.output)}: {len(results)} slices at z = {grid.center[0]:.4g} mm")


def _sweep(args: argparse.Namespace) -> tuple[str, list[str]]:
    from ..support import checks

    setting, *words = list[str](args.sweep[0].split("=", 1) + args.sweep[1:])
    known = sorted(own.replace("_", "-") for own in vars(args).keys() - {*_NOT_SWEPT, "run", "quiet", "overwrite"})
    name = checks.one_of("--sweep's setting", {"axis": "center"}.get(setting, setting).replace("_", "-"), known)
    values: list[str] = []
    for word in words[0].split(",") if len(words) == 1 else words:
        if (found := re.fullmatch(r"(-?\d*\.?\d+):(-?\d*\.?\d+):(\d{1,3})", word)) and name != "views":
            values += [f"{value:.6g}" for value in np.linspace(float(found[1]), float(found[2]), int(found[3]))]
        else:
            values.append(word)
    if not 1 < len(values := list(dict.fromkeys(values))) <= _MOST:
        raise InputError(f"--sweep is {quoted(' '.join(args.sweep))}; expected a setting and 2 to {_MOST} values")
    return name, values


def _with(args: argparse.Namespace, parser: argparse.ArgumentParser, name: str, value: str) -> argparse.Namespace:
    """As if its flag had that value."""
    key, alone = name.replace("-", "_"), parser.parse_args([f"--{name}={value}", "-o", "_", "--sweep", "_", "--", "_"])
    setattr(own := copy(args), key, getattr(alone, key))
    options.for_scans(own, 1)
    return own
