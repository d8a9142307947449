"""`jsct demo`: simulates a bag, reconstructs it and draws it beside the truth."""

import argparse
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from ..files.text import printable
from ..support.errors import warnings_into
from .console import ProgressBar, log
from .flags import options
from .reconstruct import describe
from .simulate import TWO_TUBES, add_bag_options, bag_options

_APERTURE, _FOCAL_SPOT = 2, 1.0
_FLAWS = {"scatter": 0.02, "misalignment": 1.5, "jitter": 0.5}


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "demo", "simulate a bag, reconstruct it and draw it beside the truth")
    options.add_output(parser, "DIR", "the folder for scan.h5, result.h5 and slices.png (default: demo)", "demo")
    parser.add_argument("--passes", type=int, metavar="N", help="of vr-js (default: until converged)")
    parser.add_argument("--dual-energy", action="store_true", help="scan at two energies, and draw the bag in colour")
    parser.add_argument("--calibrate", action="store_true", help="scan with flaws, and show what calibrating mends")
    options.add_flag(parser, "device")
    add_bag_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..engine.reconstruction import reconstruct
    from ..simulate import WATER, simulate_bag
    from ..writers.picture import save_slices

    if args.dual_energy:
        _show_materials(args)
        return
    scan_path, result_path, picture_path = _outputs(args, "scan.h5", "result.h5", "slices.png")
    log.info("packing and scanning a bag")
    bag = simulate_bag(**_bag_options(args))
    log.info("setting up the reconstruction (the first run also compiles the kernels)")
    with ProgressBar("passes") as bar:
        settings: dict[str, Any] = options.given(args, "passes", "device") | {"algorithm": "vr-js"}
        result = reconstruct(bag.scan, bag.grid, callback=bar.show_pass, calibrate=args.calibrate, **settings)
    volumes = {"Reconstruction": result.volume, "Truth": bag.truth}
    if args.calibrate:
        with warnings_into([]):  # it is meant to be wrong
            volumes = {"Not calibrated": reconstruct(bag.scan, bag.grid, **settings).volume} | volumes

    # Written last, so that a demo that was stopped can be run again without --overwrite.
    bag.scan.save(scan_path, overwrite=args.overwrite)
    result.save(result_path, overwrite=args.overwrite)
    save_slices(picture_path, volumes, bag.grid, overwrite=args.overwrite)
    *before, error, _ = (np.sqrt(np.mean((volume - bag.truth) ** 2)) / WATER for volume in volumes.values())
    print(f"{printable(scan_path)}: the simulated scan")
    print(f"{printable(result_path)}: {describe(result)}")
    print(f"{printable(picture_path)}: slices beside the truth; the RMS error is {error:.1%} of water's attenuation")
    if before:
        print(f"without calibrating, it is {before[0]:.1%}")


def _show_materials(args: argparse.Namespace) -> None:
    from ..engine.reconstruction import decompose
    from ..objects import find_objects
    from ..simulate import simulate_bag

    paths = _outputs(args, "high.h5", "low.h5", "maps.h5", "materials.png")
    log.info("packing a bag, and scanning it at two energies")
    bag = simulate_bag(**TWO_TUBES | _bag_options(args))
    scans = [scan for scan in (bag.scan, bag.second_scan) if scan]
    log.info("setting up the decomposition (the first run also compiles the kernels)")
    with ProgressBar("passes") as bar:
        settings = options.given(args, "passes", "device")
        maps = decompose(
            scans, bag.grid, algorithm="vr-js", callback=bar.show_pass, calibrate=args.calibrate, **settings
        )
    notes = "the first scan", "the second", describe(maps), "orange is organic, green light inorganic, and blue metal"
    outputs: list[Any] = [*scans, maps, maps]
    for made, path, note in zip(outputs, paths, notes, strict=True):
        made.save(path, overwrite=args.overwrite)
        print(f"{printable(path)}: {note}")
    print(f"\n{find_objects(maps)}\nTo look around in it: jsct view {shlex.quote(printable(paths[2]))}")


def _bag_options(args: argparse.Namespace) -> dict[str, Any]:
    usual: dict[str, Any] = {} if args.aperture == 1 else {"aperture": _APERTURE, "focal_spot": _FOCAL_SPOT}
    return usual | (_FLAWS if args.calibrate else {}) | bag_options(args)


def _outputs(args: argparse.Namespace, *names: str) -> list[Path]:
    from ..files.atomic import check_output

    options.make_folder(args.output)
    for name in names:
        check_output(args.output / name, overwrite=args.overwrite)
    return [args.output / name for name in names]
