"""`jsct reconstruct`: one scan to one volume."""

import argparse
import os
from pathlib import Path
from typing import Any

from ..results import Maps, Result
from ..support.errors import InputError
from .console import ProgressBar, say
from .flags import options, scan_options


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "reconstruct", "reconstruct a scan")
    parser.add_argument("scan", type=Path, metavar="SCAN", help="a scan file, or a scanner's folder")
    options.add_output(parser, "FILE", "the volume, as .h5, .tif, .nii, .nii.gz, .dcs or .png")
    add_options(parser, several=False)
    parser.set_defaults(run=lambda args: solve_and_save(args, [args.scan]))


def add_options(parser: argparse.ArgumentParser, *, several: bool) -> None:
    options.add_group(parser, "algorithm")
    options.add_problem_options(parser)
    for group in ("slabs", "cluster", "checkpoints"):
        options.add_group(parser, group)
    scan_options.add_scan_options(parser, in_a_row=several)
    scan_options.add_output_options(parser, maps=several)


def solve_and_save(args: argparse.Namespace, paths: list[Path]) -> None:
    from ..engine.belt.from_file import solve_files
    from ..engine.saved_runs import SavedRuns
    from ..files.text import printable
    from ..writers.maps import output_check

    files = list(zip(paths, scan_options.options_of_each(args, len(paths)), strict=True))
    inputs = [*(path for file in files for path in scan_options.input_files(*file)), *options.input_files(args)]
    writing, grid = scan_options.output_options(args), options.GridRequest.from_flags(args)
    output_check(len(paths))(args.output, overwrite=args.overwrite, inputs=inputs, **writing)
    settings = options.run_options(args, "slabs", "cluster") | _checkpoint_options(args, inputs)
    try:
        with ProgressBar("passes") as bar:
            made = solve_files(files, grid, settings | {"callback": bar.show_pass})
    except KeyboardInterrupt:
        if SavedRuns(args.checkpoint).found:
            say(f"the run is saved in {args.checkpoint}; the same command resumes it")
        raise
    made.save(args.output, overwrite=args.overwrite, **writing)
    print(f"{printable(args.output)}: {describe(made)}")


def describe(result: Result | Maps) -> str:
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
