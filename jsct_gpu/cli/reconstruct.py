"""`jsct reconstruct`: one scan to one volume."""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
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
    parser.add_argument("--scheduler", metavar="ADDRESS", help="split the scan over the workers of this Dask cluster")
    options.add_group(parser, "algorithm")
    options.add_problem_options(parser)
    options.add_group(parser, "checkpoints")
    scan_options.add_scan_options(parser)
    scan_options.add_output_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..engine.slabs.from_file import reconstruct_file
    from ..files.text import printable
    from ..io import check_result_output

    reading, writing = scan_options.scan_options(args), scan_options.output_options(args)
    inputs = [*scan_options.input_files(args.scan, reading), *options.initial_files(args)]
    check_result_output(args.output, overwrite=args.overwrite, inputs=inputs, **writing)
    grid = options.GridRequest.from_flags(args)
    settings = options.run_options(args) | checkpoint_options(args, inputs)
    with resumable(args), ProgressBar("passes") as bar:
        result = reconstruct_file(args.scan, reading, grid, settings | {"callback": bar.show_pass}, _scheduler(args))
    result.save(args.output, overwrite=args.overwrite, **writing)
    print(f"{printable(args.output)}: {describe(result)}")


def _scheduler(args: argparse.Namespace) -> Any:
    if args.scheduler is None:
        return None
    from ..cluster.slabs import on_cluster

    return partial(on_cluster, scheduler=args.scheduler)


@contextmanager
def resumable(args: argparse.Namespace) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        if args.checkpoint and os.path.exists(args.checkpoint):
            say(f"the run is saved in {args.checkpoint}; the same command resumes it")
        raise


def describe(result: Result | Maps) -> str:
    shape = " x ".join(map(str, result.grid.shape))
    size = " x ".join(f"{edge:.4g}" for edge in result.grid.voxel_size)
    passes, seconds = (result.history[-1].passes, result.history[-1].seconds) if result.history else (0, 0)
    return (
        f"{shape} voxels of {size} mm; {passes} {'pass' if passes == 1 else 'passes'} of "
        f"{result.settings['algorithm']} on {result.settings['device']} in {seconds:.1f} s, {result.status}"
    )


def checkpoint_options(args: argparse.Namespace, inputs: list[Any]) -> dict[str, Any]:
    from ..files.atomic import check_output

    if args.checkpoint is None:
        if args.checkpoint_every is not None:
            raise InputError("--checkpoint-every is given without --checkpoint FILE. Add the file to save to")
        return {}
    if os.path.realpath(args.checkpoint) == os.path.realpath(args.output):
        raise InputError("--checkpoint and -o name the same file. Give the checkpoint a name of its own")
    check_output(args.checkpoint, overwrite=True, inputs=inputs)
    return options.group_options(args, "checkpoints")
