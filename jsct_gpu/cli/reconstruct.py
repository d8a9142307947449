"""`jsct reconstruct`: one scan to one volume."""

import argparse
import os
from pathlib import Path
from typing import Any

from ..model.errors import InputError
from ..model.result import Result
from . import options, scan_options
from .console import ProgressBar, log, say


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "reconstruct", "reconstruct a scan")
    parser.add_argument("scan", type=Path, metavar="SCAN", help="a scan file, or a folder of images")
    options.add_output(parser, "FILE", "the volume, as .h5, .tif, .nii, .nii.gz, .dcs or .png")
    options.add_group(parser, "algorithm")
    options.add_problem_options(parser)
    options.add_group(parser, "checkpoints")
    scan_options.add_scan_options(parser)
    scan_options.add_output_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..engine.reconstruction import reconstruct
    from ..files.text import printable
    from ..io import check_result_output, load_scan

    reading, writing = scan_options.scan_options(args), scan_options.output_options(args)
    inputs = [*scan_options.input_files(args.scan, reading), *options.initial_files(args)]
    check_result_output(args.output, overwrite=args.overwrite, inputs=inputs, **writing)
    grid = options.GridRequest.from_flags(args)
    settings = (
        options.group_options(args, "algorithm") | options.problem_options(args) | _checkpoint_options(args, inputs)
    )
    scan = load_scan(args.scan, **reading)
    log.info("read %d views of %d x %d; setting up (the first run also compiles the kernels)", *scan.geometry.shape)
    try:
        with ProgressBar("passes") as bar:
            result = reconstruct(scan, grid(scan.geometry), callback=bar.show_pass, **settings)
    except KeyboardInterrupt:
        if args.checkpoint and os.path.exists(args.checkpoint):
            say(f"the run is saved in {printable(args.checkpoint)}; the same command resumes it")
        raise
    result.save(args.output, overwrite=args.overwrite, **writing)
    print(f"{printable(args.output)}: {describe(result)}")


def describe(result: Result) -> str:
    shape = " x ".join(map(str, result.grid.shape))
    size = " x ".join(f"{edge:.4g}" for edge in result.grid.voxel_size)
    passes, seconds = (result.history[-1].passes, result.history[-1].seconds) if result.history else (0, 0)
    return (
        f"{shape} voxels of {size} mm; {passes} {'pass' if passes == 1 else 'passes'} of "
        f"{result.settings['algorithm']} on {result.settings['device']} in {seconds:.1f} s, {result.status}"
    )


def _checkpoint_options(args: argparse.Namespace, inputs: list[Any]) -> dict[str, Any]:
    from ..files.atomic import check_output

    if args.checkpoint is None:
        if args.checkpoint_every is not None:
            raise InputError("--checkpoint-every is given without --checkpoint FILE. Add the file to save to")
        return {}
    if os.path.realpath(args.checkpoint) == os.path.realpath(args.output):
        raise InputError("--checkpoint and -o name the same file. Give the checkpoint a name of its own")
    check_output(args.checkpoint, overwrite=True, inputs=inputs)
    return options.group_options(args, "checkpoints")
