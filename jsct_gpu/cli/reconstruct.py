"""`jsct reconstruct`: one scan to one volume."""

import argparse
import os
from pathlib import Path
from typing import Any

from ..results import Maps, Result
from ..support.errors import InputError
from .console import ProgressBar, log, say
from .flags import options, scan_options

FORMATS = ".h5, .tif, .nii, .nii.gz, .zarr, .dcs, .dcm or .png"


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "reconstruct", "reconstruct a scan")
    parser.add_argument("scan", type=Path, metavar="SCAN", help="a scan file, or a scanner's folder")
    options.add_outputs(parser, f"the volume, as {FORMATS}")
    add_options(parser, several=False)
    parser.set_defaults(run=lambda args: solve_and_save(args, [args.scan]))


def add_options(parser: argparse.ArgumentParser, *, several: bool) -> None:
    options.add_group(parser, "algorithm")
    meaning = "only the slice at this z, in millimetres, anywhere in the cone"
    options.add_problem_options(parser).add_argument("--slice", type=float, metavar="Z", help=meaning)
    for group in ("slabs", "cluster", "checkpoints"):
        options.add_group(parser, group)
    scan_options.add_scan_options(parser, in_a_row=several)
    scan_options.add_output_options(parser, maps=several)


def solve_and_save(args: argparse.Namespace, paths: list[Path]) -> None:
    from ..engine.reconstruction import Prepared
    from ..engine.saved_runs import SavedRuns
    from ..engine.scratch import scratch_beside
    from ..files.text import printable
    from ..preparation.loading import load_scan

    options.for_scans(args, len(paths))
    files = list(zip(paths, scan_options.options_of_each(args, len(paths)), strict=True))
    inputs = [*(path for file in files for path in scan_options.input_files(*file)), *options.input_files(args)]
    request, write = options.GridRequest.from_flags(args), scan_options.writer(args, inputs, of_maps=len(paths) > 1)
    settings = options.run_options(args, "slabs", "cluster") | _checkpoint_options(args, inputs)
    scratch = settings.setdefault("scratch", scratch_beside(args.output[0]))
    lazy = True if args.scheduler or args.memory_limit else None  # until it is known who reads them, and how much
    scans = [load_scan(path, lazy=lazy, **reading) for path, reading in files]
    log.info("setting up (the first run compiles the kernels)")
    grid = request.one_slice(scans[0].geometry, args.slice) if args.slice is not None else request.of(scans[0])
    try:
        with ProgressBar("passes") as bar:
            made = Prepared(scans, grid, settings | {"callback": bar.show_pass}).solve(then=write)
    except KeyboardInterrupt:
        if SavedRuns(args.checkpoint).found or any(Path(scratch).glob("*/part-*")):
            say(f"the run is saved in {args.checkpoint or scratch}; the same command resumes it")
        raise
    print(f"{', '.join(map(printable, args.output))}: {describe(made)}")


def describe(result: Result | Maps) -> str:
    shape = " x ".join(map(str, result.grid.shape))
    size = " x ".join(f"{edge:.4g}" for edge in result.grid.voxel_size)
    passes, seconds = (result.history[-1].passes, result.history[-1].seconds) if result.history else (0, 0)
    count = result.settings.get("slabs", 1)
    parts = f", in {count} parts" * (count > 1 and "lost" not in result.settings)
    return (
        f"{shape} voxels of {size} mm; {passes} {'pass' if passes == 1 else 'passes'} of "
        f"{result.settings['algorithm']} on {result.settings['device']} in {seconds:.1f} s, {result.status}{parts}"
    )


def _checkpoint_options(args: argparse.Namespace, inputs: list[Any]) -> dict[str, Any]:
    from ..files.atomic import check_output

    if args.checkpoint is None:
        if args.checkpoint_every is not None:
            raise InputError("--checkpoint-every is given without --checkpoint FILE. Add the file to save to")
        return {}
    if os.path.realpath(args.checkpoint) in map(os.path.realpath, args.output):
        raise InputError("--checkpoint and -o name the same file. Give the checkpoint a name of its own")
    check_output(args.checkpoint, overwrite=True, inputs=inputs)
    return options.group_options(args, "checkpoints")
