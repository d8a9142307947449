"""`jsct decompose`: scans at two or more energies to electron density and effective atomic number."""

import argparse
from pathlib import Path
from typing import Any

from .console import ProgressBar, log
from .flags import options, scan_options
from .reconstruct import checkpoint_options, describe, resumable


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "decompose", "find what things are made of, from two or more energies")
    parser.epilog = "A flag that takes several values takes one for all scans, or one for each."
    parser.add_argument("scans", nargs="+", type=Path, metavar="SCAN", help="one for each spectrum or energy bin")
    options.add_output(parser, "FILE", "the maps, as .h5, .tif, .nii, .nii.gz, .dcs, or .png in colour")
    parser.add_argument(
        "--quantity", metavar="NAME", help="for TIFF and NIfTI: attenuation, electron_density or z_effective alone"
    )
    options.add_group(parser, "algorithm")
    options.add_problem_options(parser)
    options.add_group(parser, "checkpoints")
    scan_options.add_scan_options(parser, several=True)
    scan_options.add_output_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..engine.decomposition import decompose
    from ..files.text import printable
    from ..io import load_scan
    from ..writers.maps import check_maps_output

    readings = list(zip(args.scans, scan_options.options_of_each(args, len(args.scans)), strict=True))
    writing, grid = (
        scan_options.output_options(args) | options.given(args, "quantity"),
        options.GridRequest.from_flags(args),
    )
    inputs = [*(file for each in readings for file in scan_options.input_files(*each)), *options.initial_files(args)]
    check_maps_output(args.output, overwrite=args.overwrite, inputs=inputs, **writing)
    settings = options.run_options(args) | checkpoint_options(args, inputs)
    scans = [load_scan(path, **reading) for path, reading in readings]
    log.info("read %d scans; setting up (the first run also compiles the kernels)", len(scans))
    with resumable(args), ProgressBar("passes") as bar:
        maps = decompose(scans, grid(scans[0].geometry), callback=bar.show_pass, **settings)
    maps.save(args.output, overwrite=args.overwrite, **writing)
    print(f"{printable(args.output)}: {describe(maps)}")
