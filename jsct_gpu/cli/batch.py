"""`jsct batch`: many scans on a Dask cluster."""

import argparse
from pathlib import Path
from typing import Any

from ..support.errors import InputError
from .console import ProgressBar, log
from .flags import options, scan_options


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "batch", "reconstruct many scans, one to a GPU, on a Dask cluster")
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUTS", help="scans, or folders of HDF5 scans")
    options.add_output(parser, "DIR", "the folder for the volumes, which are named after their scans")
    group = parser.add_argument_group("batch")
    group.add_argument("--format", metavar="EXTENSION", help="h5 (default), tif, nii, nii.gz, zarr, dcs, dcm or png")
    group.add_argument("--scheduler", metavar="ADDRESS", help="join this cluster: an address, or a scheduler file")
    group.add_argument("--workers", type=int, metavar="N", help="local workers (default: one a GPU, or one on the CPU)")
    meaning = "the same bags at another energy, in the same order, to decompose; repeat it for a third"
    group.add_argument("--second", nargs="+", action="append", default=[], type=Path, metavar="INPUTS", help=meaning)
    options.add_group(parser, "algorithm")
    options.add_problem_options(parser)
    options.add_group(parser, "slabs")
    scan_options.add_scan_options(parser)
    scan_options.add_output_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from ..cluster import Outcome, batch
    from ..cluster.batches import find_scans
    from ..files.text import printable

    for more in args.second:
        if len(more) != len(args.inputs):
            raise InputError(f"--second has {len(more)} values; expected one for each of the {len(args.inputs)} inputs")
    options.for_scans(args, 1 + len(args.second))
    scans = find_scans(zip(args.inputs, *args.second, strict=True))
    outcomes: list[Outcome] = []

    def report(outcome: Outcome) -> None:
        outcomes.append(outcome)
        for warning in outcome.warnings:
            log.warning("%s: %s", printable(outcome.input), warning)
        where = f" on {outcome.device} in {outcome.seconds:.1f} s" if outcome.status == "done" else ""
        log.info("%s: %s%s", printable(outcome.input), outcome.status, where)
        if outcome.status == "done":  # skipping and failing take no time, and would skew the time left
            done = sum(other.status == "done" for other in outcomes)
            bar.show("batch", done, done + len(scans) - len(outcomes))

    with ProgressBar("bags") as bar:
        summary = batch(
            scans,
            args.output,
            grid=options.GridRequest.from_flags(args),
            overwrite=args.overwrite,
            scan_options=scan_options.options_of_each(args, 1 + len(args.second)),
            output_options=scan_options.output_options(args),
            callback=report,
            **options.given(args, "format", "scheduler", "workers"),
            **options.run_options(args, "slabs"),
        )
    print(summary)
    return 1 if summary.failed else 0
