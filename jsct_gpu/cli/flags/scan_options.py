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
_WRITING = ("water", "bag_id", "quantity")


def add_scan_options(parser: argparse.ArgumentParser, *, in_a_row: bool = False) -> None:
    """Some flags are given once for all scans, or once for each; with `in_a_row`, also as several values."""
    each: dict[str, Any] = {"nargs": "+", "action": "extend"} if in_a_row else {"action": "append"}
    scanner = parser.add_argument_group("scanner (default: what the scan's file says, or else a parallel beam)")
    scanner.add_argument("--geometry", metavar="FILE", help="a description in TOML, or a vendor's file", **each)
    meaning = "the axis's detector column, from 0 and unbinned; or auto"
    scanner.add_argument("--center", action="append", metavar="COLUMN", help=meaning)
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
    each = each or {"action": "append"}
    tube = parser.add_argument_group("spectrum (default: the file's, or else one energy)")
    tube.add_argument("--spectrum", metavar="FILE", help="a table of keV and shares of the signal; or none", **each)
    tube.add_argument("--kvp", metavar="KV", help="the voltage of a tungsten tube", **each)
    tube.add_argument("--filters", metavar="LIST", help="the tube's, in millimetres, as Al:3,Cu:0.1", **each)
    tube.add_argument("--inherent-mm", metavar="MM", help="the tube's own filtration, as aluminium (default: 7.4)")
    tube.add_argument("--detector-type", metavar="KIND", help="integrating (default for a tube) or counting")


def scan_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `load_scan`, which reads numbers and ranges from text itself."""
    return options_of_each(args, 1)[0]


def options_of_each(args: argparse.Namespace, scans: int, names: tuple[str, ...] = _READING) -> list[dict[str, Any]]:
    """For one scan, the last of a repeated flag holds."""
    options = given(args, *names)
    lists = {name: values[-1:] if scans == 1 else values for name, values in options.items() if type(values) is list}
    for name, values in lists.items():
        if len(values) not in (1, scans):
            raise InputError(f"--{name} has {len(values)} values; expected one, or one for each of the {scans} scans")
    return [options | {name: values[index % len(values)] for name, values in lists.items()} for index in range(scans)]


def input_files(scan: Path, options: dict[str, Any]) -> list[Path]:
    """Every file and folder that reading `scan` with these options draws on."""
    from ...preparation import loading

    return loading.input_files(scan, options)


def add_output_options(parser: argparse.ArgumentParser, *, maps: bool = True) -> None:
    group = parser.add_argument_group("DICOS output")
    group.add_argument("--water", type=float, metavar="MU", help="in 1/mm (default: water's at the energy, or 0.02)")
    group.add_argument("--bag-id", metavar="TEXT", help="the identifier of the scanned object")
    if maps:
        meaning = "of maps, for TIFF and NIfTI: attenuation, electron_density, z_effective or reliable alone"
        parser.add_argument("--quantity", metavar="NAME", help=meaning)


def output_options(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, *(name for name in _WRITING if name in args))
