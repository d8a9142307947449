"""The flags that say how to read a scan and how to write a volume."""

import argparse
from pathlib import Path
from typing import Any

from ...support.errors import InputError
from .options import given

SPECTRUM = ("spectrum", "kvp", "filters", "inherent_mm", "detector_type")
_READING = (
    *("geometry", "center", "pixel_size", "angles", "angle_unit", "angle_entries"),
    *("data", "axes", "flats", "darks", "blank", "mask", "find_bad_rays", "line_integrals", "scale"),
    *("bin", "views", "rows", "background", *SPECTRUM),
)
_OF_EACH_SCAN = ("geometry", "data", "flats", "darks", "blank", "spectrum", "kvp", "filters", "background")
_WRITING = ("water", "bag_id")


def add_scan_options(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    """For `several` scans, some flags take one value for all of them, or one for each."""
    each: dict[str, Any] = {"nargs": "+", "action": "extend"} if several else {}
    scanner = parser.add_argument_group("scanner (default: what the scan's file says, or else a parallel beam)")
    scanner.add_argument("--geometry", metavar="FILE", help="a description in TOML, or a vendor's file", **each)
    scanner.add_argument("--center", metavar="COLUMN", help="the axis's detector column, from 0 and unbinned; or auto")
    scanner.add_argument("--pixel-size", metavar="MM", help="of the detector: one value, or ROW,COLUMN")
    scanner.add_argument(
        "--angles",
        metavar="SOURCE",
        help="a text file, a dataset, 'names' (the numbers in the images' names), or START:STOP in degrees, "
        "without STOP itself",
    )
    scanner.add_argument("--angle-unit", metavar="UNIT", help="deg or rad (default: as stated, or from the steps)")
    scanner.add_argument(
        "--angle-entries", metavar="START:STOP", help="which of the listed angles are the projections'"
    )
    frames = parser.add_argument_group("frames (a SOURCE is a file, a folder, a 'quoted*pattern' or a dataset)")
    frames.add_argument(
        "--data", metavar="NAME", help="the projections' dataset, or NeXus entry, in an HDF5 file", **each
    )
    frames.add_argument("--axes", metavar="ORDER", help="the order of the axes (default: view,row,column)")
    frames.add_argument("--flats", metavar="SOURCE", help="frames with nothing in the beam", **each)
    frames.add_argument("--darks", metavar="SOURCE", help="frames with the beam off, or their one reading", **each)
    frames.add_argument("--blank", metavar="I0", help="the count of a ray through air; or 'air', to measure it", **each)
    frames.add_argument("--mask", metavar="SOURCE", help="not 0 for pixels or rays to leave out")
    frames.add_argument(
        "--find-bad-rays",
        action=argparse.BooleanOptionalAction,
        help="leave out direct hits, dead pixels and blocked views (default: yes, but for our own files)",
    )
    frames.add_argument("--line-integrals", action="store_true", default=None, help="the data are -log(counts / I0)")
    frames.add_argument("--scale", metavar="FACTOR", help="the line integral that a stored value of 1 stands for")
    frames.add_argument("--bin", metavar="N", help="sum N x N pixels, or ROWS,COLUMNS")
    frames.add_argument("--views", metavar="START:STOP[:STEP]", help="read only these views")
    frames.add_argument("--rows", metavar="START:STOP", help="read only these detector rows")
    frames.add_argument("--background", metavar="SOURCE", help="mean counts of scatter: frames, or one number", **each)
    add_spectrum_options(parser, **each)


def add_spectrum_options(parser: argparse.ArgumentParser, **each: Any) -> None:
    tube = parser.add_argument_group("spectrum (default: the file's, or else one energy)")
    tube.add_argument("--spectrum", metavar="FILE", help="a table of keV and shares of the signal; or none", **each)
    tube.add_argument("--kvp", metavar="KV", help="the voltage of a tungsten tube", **each)
    tube.add_argument("--filters", metavar="LIST", help="the tube's, in millimetres, as Al:3,Cu:0.1", **each)
    tube.add_argument("--inherent-mm", metavar="MM", help="the tube's own filtration, as aluminium (default: 7.4)")
    tube.add_argument("--detector-type", metavar="KIND", help="integrating (default for a tube) or counting")


def scan_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `load_scan`, which reads numbers and ranges from text itself."""
    return given(args, *_READING)


def options_of_each(args: argparse.Namespace, scans: int) -> list[dict[str, Any]]:
    options = scan_options(args)
    lists = {name: options[name] for name in _OF_EACH_SCAN if name in options}
    for name, values in lists.items():
        if len(values) not in (1, scans):
            raise InputError(f"--{name} has {len(values)} values; expected one, or one for each of the {scans} scans")
    return [options | {name: values[index % len(values)] for name, values in lists.items()} for index in range(scans)]


def input_files(scan: Path, options: dict[str, Any]) -> list[Path]:
    """Every file and folder that reading `scan` with these options draws on."""
    from ...preparation import loading

    return loading.input_files(scan, options)


def add_output_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("DICOS output")
    group.add_argument("--water", type=float, metavar="MU", help="in 1/mm (default: water's at the energy, or 0.02)")
    group.add_argument("--bag-id", metavar="TEXT", help="the identifier of the scanned object")


def output_options(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, *_WRITING)
