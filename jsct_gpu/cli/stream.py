"""`jsct stream`: a volume for each bag on a belt, while it still moves."""

import argparse
import json
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..coverage import field_radius, resolution
from ..files.text import printable
from ..model.geometry import Geometry
from ..model.grid import Grid
from ..support import checks
from ..support.errors import InputError
from .console import say
from .flags import options, scan_options
from .reconstruct import describe

_FREE_TO_CHANGE = (
    "run",
    "output",
    "overwrite",
    "quiet",
    "wait",
    "linger",
    "json",
    "objects",
    "device",
    "scheduler",
    "sources",
)
_SOMETHING_LOST = 3  # the exit status


def add_parser(subparsers: Any) -> None:
    parser = options.add_command(subparsers, "stream", "follow a belt, and write each bag as soon as it has passed")
    meaning = (
        "a growing HDF5 file, or a folder of pieces; with one, or a group in it, for each energy, the bags are maps"
    )
    parser.add_argument("sources", nargs="+", type=Path, metavar="SOURCE", help=meaning)
    options.add_output(parser, "DIR", "the folder for bag-0001.h5 and so on; a stream that is there goes on")
    group = parser.add_argument_group("belt")
    group.add_argument(
        "--format", default="h5", metavar="EXTENSION", help="h5 (default), tif, nii, nii.gz, zarr, dcs, dcm or png"
    )
    group.add_argument(
        "--gap", type=float, default=20.0, metavar="MM", help="the air that parts two bags (default: 20)"
    )
    group.add_argument(
        "--threshold", type=float, default=0.001, metavar="MU", help="below this it is air, in 1/mm (default: 0.001)"
    )
    group.add_argument(
        "--wait",
        type=float,
        default=60.0,
        metavar="SECONDS",
        help="end after this long a silence; or inf (default: 60)",
    )
    meaning = "a file that is closed has ended if it is not written to for this long (default: 10)"
    group.add_argument("--linger", type=float, default=10.0, metavar="SECONDS", help=meaning)
    meaning = "a scan of the conveyor alone, for each energy (default: it is learnt from the belt)"
    group.add_argument("--empty-belt", nargs="+", type=Path, metavar="SCAN", help=meaning)
    group.add_argument("--json", action="store_true", help="print a line of JSON for each bag and each loss")
    meaning = "also list each bag's objects, as bag-0001.objects.csv and .json"
    group.add_argument("--objects", action="store_true", help=meaning)
    options.add_group(parser, "algorithm")
    options.add_problem_options(parser)
    options.add_group(parser, "cluster")
    scan_options.add_spectrum_options(parser)
    scan_options.add_output_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from ..files.locks import alone_in
    from ..writers.results import check_maps_output

    settings = options.run_options(args, "cluster")
    for flag in ("gap", "threshold"):
        checks.positive(f"--{flag}", getattr(args, flag))
    for path in map(Path.resolve, [*args.sources, *(args.empty_belt or ()), *options.input_files(args)]):
        if args.output.resolve() == (path.parent if path.match("bag-[0-9]*.*") else path):
            raise InputError("the output is the source, or would replace it. Choose another folder")
    options.make_folder(args.output)
    check_maps_output(_any_bag(args), overwrite=True, **scan_options.output_options(args))
    with alone_in(args.output, "stream"):
        return _follow(args, settings)


def _follow(args: argparse.Namespace, settings: dict[str, Any]) -> int:
    from ..engine.belt.ledger import Ledger
    from ..engine.belt.watching import Job, Watch
    from ..preparation.following import Patience
    from ..writers.results import output_check

    patience = Patience(
        *(checks.non_negative(f"--{flag}", min(getattr(args, flag), 1e12)) for flag in Patience._fields)
    )
    request, writing = options.GridRequest.from_flags(args), scan_options.output_options(args)
    sources = _sources(args, patience.wait)
    output_check(len(sources))(_any_bag(args), overwrite=True, **writing)
    conveyors, digests = _conveyors(args.empty_belt or [], len(sources))
    first, *others = (
        {"source": os.path.abspath(own.path), "group": own.group.strip("/") or None, **own.beam} for own in sources
    )
    others = [{name: value for name, value in own.items() if value is not None} for own in others]
    shaping = {name: value for name, value in vars(args).items() if name not in _FREE_TO_CHANGE and value is not None}
    shaping |= {"quantity": writing["quantity"]} if "quantity" in writing else {}
    shaping |= {"empty_belt": digests or None}  # files by what they hold, since one may be made anew under its name
    if args.calibrate:
        found = settings["calibrate"]
        shaping["calibrate"] = [own.as_settings() for own in (found if args.calibrate[1:] else [found])]
    ledger = Ledger.open(args.output, shaping | first | {"second source": others or None}, afresh=args.overwrite)
    job = Job(
        sources=sources,
        patience=patience,
        folder=args.output,
        choose_grid=partial(_cross_section, request=request),
        options=settings,
        gap=args.gap,
        threshold=args.threshold,
        conveyors=conveyors,
        extension=args.format.lstrip("."),
        save=partial(_save, writing=writing, with_objects=args.objects),
        tell=partial(_tell, as_json=args.json),
    )
    (watch := Watch(job, ledger)).run()
    if ledger.unfinished and not watch.ended:
        say(f"warning: the source fell silent within a bag. The same command goes on, and replaces {ledger.unfinished}")
    totals = {name: getattr(ledger, name) for name in ("bags", "incomplete", "unfinished", "losses", "views")}
    faults = {
        "incomplete bags": ledger.incomplete + bool(ledger.unfinished),
        "losses": ledger.losses,
        "views that wait for more": sum(own["waiting"] for own in ledger.views),
    }
    ending = "the belt has ended" if watch.ended else f"nothing came for {patience.wait:g} s"
    words = [f"{ledger.bags} bags in all", ending, *(f"{name}: {count}" for name, count in faults.items() if count)]
    print(json.dumps({"event": "end", "ended": watch.ended} | totals) if args.json else "; ".join(words))
    return _SOMETHING_LOST if any(faults.values()) else 0


def _save(made: Any, path: Path, *, writing: dict[str, Any], with_objects: bool) -> None:
    """The lists come first, so that whoever sees a bag has those too."""
    from ..objects import find_objects
    from ..objects.listing import LISTS
    from ..writers.results import for_one_bag

    if with_objects:
        found = find_objects(made, water=writing.get("water"))
        for ending in LISTS:
            found.save(path.with_name(f"{path.name.partition('.')[0]}.objects{ending}"), overwrite=True)
    made.save(path, overwrite=True, **for_one_bag(writing, path))


def _any_bag(args: argparse.Namespace) -> Path:
    return args.output / f"any.{args.format.lstrip('.')}"


def _sources(args: argparse.Namespace, wait: float) -> list[Any]:
    from ..preparation.following import Source, energies_in

    places = []
    for path in args.sources:
        if not (groups := energies_in(path, wait)):
            raise InputError(f"no views came from {printable(path)}. Check the path, or give a longer --wait")
        places += [(path, group) for group in groups]
    beams = scan_options.options_of_each(args, len(places), scan_options.SPECTRUM)
    return [Source(*place, beam) for place, beam in zip(places, beams, strict=True)]


def _conveyors(paths: list[Path], scans: int) -> tuple[list[Any], list[str]]:
    """And a digest of each scan."""
    from ..engine.belt.empty_belt import conveyor_in
    from ..preparation.calibration import digest
    from ..preparation.loading import load_scan

    if len(paths) not in (0, scans):
        raise InputError(f"--empty-belt has {len(paths)} scans; expected one for each of the {scans} energies")
    empty = list(map(load_scan, paths))
    return list(map(conveyor_in, empty)), list(map(digest, empty))


def _tell(event: dict[str, Any], bag: Any, *, as_json: bool) -> None:
    if as_json:
        print(json.dumps(event), flush=True)
    elif bag is not None:
        faults = f"; INCOMPLETE: {' and '.join(event['faults'])}" * bool(event["faults"])
        print(f"{printable(event['file'])}: {describe(bag)}{faults}", flush=True)
    if event["event"] == "loss":
        where = " from z = {:.5g} to {:.5g} mm".format(*event["z_mm"]) if event["z_mm"] else ""
        say(f"warning: loss in {event['source']}{where}: {event['reason']}")
    elif event["event"] == "behind":
        say(f"warning: falling behind the belt, by {event['lag_mm']:.0f} mm. The views wait in the source")


def _cross_section(geometry: Geometry, request: options.GridRequest) -> Grid:
    """It depends on the scanner alone, and not on where the belt is."""
    (height, width), across = resolution(geometry), 2 * field_radius(geometry)
    if request.shape and not request.voxel_size:
        width = across / max(request.shape[1:])
    voxel = request.voxel_size or tuple(float(f"{edge:.3g}") for edge in (height, width, width))
    return Grid(
        request.shape or (1, *np.ceil(across / np.array(voxel[1:]) - 1e-3).tolist()), voxel, request.center or 0.0
    )
