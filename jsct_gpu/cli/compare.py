"""`jsct compare`: how fast several algorithms approach the optimum on one scan."""

import argparse
from pathlib import Path
from typing import Any

from .console import ProgressBar
from .flags import options, scan_options


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "compare", "plot how fast several algorithms converge on a scan")
    parser.add_argument("scan", type=Path, metavar="SCAN", help="a scan file, or a folder of images")
    meaning = "NAME.png or NAME.csv for both of those, or a folder for convergence.png and .csv (default: .)"
    options.add_output(parser, "PATH", meaning, ".")
    group = parser.add_argument_group("runs")
    group.add_argument("--algorithms", "--algorithm", nargs="+", metavar="NAME", help="default: all")
    group.add_argument("--subsets", nargs="+", type=int, metavar="N", help="a plot for each (default: from the data)")
    group.add_argument("--passes", type=int, metavar="N", help="of each algorithm (default: 20)")
    group.add_argument("--optimum-passes", type=int, metavar="N", help="of vr-js (default: 10 times --passes)")
    options.add_problem_options(parser)
    scan_options.add_scan_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from ..engine.comparison import compare
    from ..files.atomic import check_output
    from ..files.text import printable
    from ..io import load_scan

    options.for_scans(args, 1)
    reading, grid = scan_options.scan_options(args), options.GridRequest.from_flags(args)
    settings = options.given(args, "subsets", "passes", "optimum_passes") | options.problem_options(args)
    if args.algorithms:
        settings["algorithms"] = [name for word in args.algorithms for name in word.split(",")]
    named = args.output
    if named.suffix.lower() not in (".png", ".csv"):
        options.make_folder(named)
        named /= "convergence.png"
    plot, table = (named if named.suffix.lower() == end else named.with_suffix(end) for end in (".png", ".csv"))
    inputs = [*scan_options.input_files(args.scan, reading), *options.input_files(args)]
    for path in (plot, table):
        check_output(path, overwrite=args.overwrite, inputs=inputs)

    scan = load_scan(args.scan, **reading)
    with ProgressBar("passes") as bar:
        comparison = compare(scan, grid(scan.geometry), callback=bar.show_pass, **settings)
    comparison.save_csv(table, overwrite=args.overwrite)
    comparison.save_plot(plot, overwrite=args.overwrite)
    print(comparison.summary())
    print(f"wrote {printable(plot)} and {printable(table)}")
