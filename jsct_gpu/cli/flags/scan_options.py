"""The flags that say how to read a scan and how to write a volume."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...support.errors import InputError
from .options import given

SPECTRUM = ("spectrum", "kvp", "filters", "inherent_mm", "detector_type")
_READING = (
    *("geometry", "center", "pixel_size", "angles", "angle_unit", "angle_entries"),
    *("data", "axes", "flats", "darks", "blank", "mask", "find_bad_rays", "line_integrals", "scale"),
    *("bin", "views", "rows", "background", "energy_bin", *SPECTRUM),
)
_WRITING = ("water", "bag_id", "quantity", "window")


def add_scan_options(parser: argparse.ArgumentParser, *, in_a_row: bool = False) -> None:
    """Some flags are given once for all scans, or once for each; with `in_a_row`, also as several values."""
    each: dict[str, Any] = {"nargs": "+", "action": "extend"} if in_a_row else {"action": "append"}
    scanner = parser.add_argument_group("scanner (default: what the scan's file says, or else a parallel beam)")
    scanner.add_argument("--geometry", metavar="FILE", help="a description in TOML, or a vendor's file", **each)
    meaning = "the axis's detector column, from 0 and unbinned; or auto"
    scanner.add_argument("--center", action="append", metavar="COLUMN", help=meaning)
    scanner.add_argument(
        "--pixel-size", action="append", metavar="MM", help="of the detector: one value, or ROW,COLUMN"
    )
    scanner.add_argument(
        "--angles",
        action="append",
        metavar="SOURCE",
        help="a text file, a dataset, 'names' (the numbers in the images' names), or START:STOP in degrees, "
        "without STOP itself",
    )
    scanner.add_argument(
        "--angle-unit", action="append", metavar="UNIT", help="deg or rad (default: as stated, or from the steps)"
    )
    scanner.add_argument(
        "--angle-entries", action="append", metavar="START:STOP", help="which of the listed angles are the projections'"
    )
    frames = parser.add_argument_group("frames (a SOURCE is a file, a folder, a 'quoted*pattern' or a dataset)")
    frames.add_argument(
        "--data", metavar="NAME", help="the projections' dataset, or NeXus entry, in an HDF5 file", **each
    )
    frames.add_argument(
        "--axes", action="append", metavar="ORDER", help="the order of the axes (default: view,row,column)"
    )
    frames.add_argument("--flats", metavar="SOURCE", help="frames with nothing in the beam", **each)
    frames.add_argument("--darks", metavar="SOURCE", help="frames with the beam off, or their one reading", **each)
    frames.add_argument("--blank", metavar="I0", help="the count of a ray through air; or 'air', to measure it", **each)
    frames.add_argument("--mask", action="append", metavar="SOURCE", help="not 0 for pixels or rays to leave out")
    frames.add_argument(
        "--find-bad-rays",
        action=argparse.BooleanOptionalAction,
        help="leave out direct hits, dead pixels and blocked views (default: yes, but for our own files)",
    )
    frames.add_argument("--line-integrals", action="store_true", default=None, help="the data are -log(counts / I0)")
    frames.add_argument(
        "--scale", action="append", metavar="FACTOR", help="the line integral that a stored value of 1 stands for"
    )
    frames.add_argument("--bin", action="append", metavar="N", help="sum N x N pixels, or ROWS,COLUMNS")
    frames.add_argument("--views", action="append", metavar="START:STOP[:STEP]", help="read only these views")
    frames.add_argument("--rows", action="append", metavar="START:STOP", help="read only these detector rows")
    meaning = "of the channels or pages that TIFFs have for each view, counted from 0"
    frames.add_argument("--energy-bin", metavar="N", help=meaning, **each)
    frames.add_argument("--background", metavar="SOURCE", help="mean counts of scatter: frames, or one number", **each)
    add_spectrum_options(parser, **each)


def add_spectrum_options(parser: argparse.ArgumentParser, **each: Any) -> None:
    each = each or {"action": "append"}
    tube = parser.add_argument_group("spectrum (default: the file's, or else one energy)")
    tube.add_argument("--spectrum", metavar="FILE", help="a table of keV and shares of the signal; or none", **each)
    tube.add_argument("--kvp", metavar="KV", help="the voltage of a tungsten tube", **each)
    tube.add_argument("--filters", metavar="LIST", help="the tube's, in millimetres, as Al:3,Cu:0.1", **each)
    tube.add_argument(
        "--inherent-mm", action="append", metavar="MM", help="the tube's own filtration, as aluminium (default: 7.4)"
    )
    tube.add_argument(
        "--detector-type", action="append", metavar="KIND", help="integrating (default for a tube) or counting"
    )


def scan_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `load_scan`, which reads numbers and ranges from text itself."""
    return options_of_each(args, 1)[0]


def options_of_each(args: argparse.Namespace, scans: int, names: tuple[str, ...] = _READING) -> list[dict[str, Any]]:
    """For one scan, the last of a repeated flag holds."""
    options = given(args, *names)
    lists = {name: values[-1:] if scans == 1 else values for name, values in options.items() if type(values) is list}
    for name, values in lists.items():
        if len(values) not in (1, scans):
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} has {len(values)} values; expected one, or one for each of the {scans} scans")
    return [options | {name: values[index % len(values)] for name, values in lists.items()} for index in range(scans)]


def input_files(scan: Path, options: dict[str, Any]) -> list[Path]:
    """Every file and folder that reading `scan` with these options draws on."""
    from ...preparation import loading

    return loading.input_files(scan, options)


def add_output_options(parser: argparse.ArgumentParser, *, maps: bool = True, slices: tuple[str, ...] = ()) -> None:
    group = parser.add_argument_group("outputs")
    meaning = "for DICOS and DICOM, in 1/mm (default: water's at the energy, or 0.02)"
    group.add_argument("--water", type=float, metavar="MU", help=meaning)
    group.add_argument("--bag-id", metavar="TEXT", help="likewise: the identifier of the scanned object")
    group.add_argument("--window", nargs=2, type=float, metavar=("LOW", "HIGH"), help="a picture's black and white")
    meaning = "where a picture cuts the volume, in millimetres: Z, or Z Y X (default: the middle)"
    group.add_argument("--at", *slices, nargs="+", type=float, metavar="MM", help=meaning)
    if maps:
        meaning = "of maps: attenuation, electron_density, z_effective or reliable alone; once, or for each output"
        group.add_argument("--quantity", action="append", metavar="NAME", help=meaning)


def output_options(args: argparse.Namespace) -> dict[str, Any]:
    """For one output."""
    if len(getattr(args, "quantity", None) or ()) > 1:
        raise InputError("--quantity is given more than once; expected it once, or once for each -o")
    return {name: value[0] if name == "quantity" else value for name, value in _writing(args).items()}


def writer(args: argparse.Namespace, inputs: list[Path], *, of_maps: bool) -> Callable[[Any], None]:
    """It saves to every -o. Their faults are raised now."""
    from ...writers.results import output_check, save, shared_out

    paths, overwrite = [path.absolute() for path in args.output], args.overwrite
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise InputError("-o names the same file twice. Give each output a name of its own")
    if len(quantities := getattr(args, "quantity", None) or ()) == len(paths) > 1:
        shared = shared_out(args.output, {name: own for name, own in _writing(args).items() if name != "quantity"})
        each = [own | {"quantity": name} for own, name in zip(shared, quantities, strict=True)]
    else:
        each = shared_out(args.output, output_options(args))
    for path, options in zip(args.output, each, strict=True):
        output_check(1 + of_maps)(path, overwrite=overwrite, inputs=inputs, **options)

    def write(made: Any) -> None:
        # A picture may yet be refused for its slice, and should then cost no other output.
        for path, options in sorted(zip(paths, each, strict=True), key=lambda output: "slice" in output[1]):
            save(made, path, overwrite=overwrite, **options)

    return write


def _writing(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, *(name for name in _WRITING if name in args)) | ({"slice": args.at} if args.at else {})
