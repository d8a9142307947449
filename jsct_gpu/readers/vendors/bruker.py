"""Bruker SkyScan's .log."""

import re
from pathlib import Path

import numpy as np

from ...files.text import printable
from ...support.errors import InputError, warn
from .settings import Settings, not_applied
from .vendor import Vendor, files_in, orbit, seen_from_the_source

_SENSES = {"CC": -1, "CCW": -1, "CW": 1}


def read_bruker(path: Path) -> Vendor:
    file = Settings(path)
    for key, usual, feature in (
        ("Scanning Trajectory", "ROUND", "a helical (spiral) scan"),
        ("Camera Offset", "OFF", "an offset camera"),
    ):
        if (file.text(key) or usual).upper() != usual:
            file.refuse(feature, key)
    if (file.text("Acquisition/Image Format") or "").upper() == "DAT":
        file.refuse("one side of an offset scan, before it is stitched", "Acquisition/Image Format")
    distances = file.distances("Object to Source (mm)", "Camera to Source (mm)")
    shape = file.count("Acquisition/Number of Rows"), file.count("Acquisition/Number of Columns")
    views, step = file.count("Acquisition/Number of Files"), file.number("Acquisition/Rotation Step (deg)")
    if step == 0:
        raise InputError(f"{file.shown}: Rotation Step (deg) is 0; expected the degrees between two views")
    if (sense := _SENSES.get((file.text("Rotation Direction") or "CC").upper())) is None:
        file.refuse("an unknown sense of rotation", "Rotation Direction")
    prefix, parts = file.text("Acquisition/Filename Prefix") or "", file.optional("Number of connected scans") or 1
    several = f"{parts:g} stacked sub-scans" * (parts > 1)
    offset = file.optional("Postalignment")
    if several:
        warn(f"{file.shown} is of {several}, and describes only one of them")
        own = re.search(r"~(\d{1,3})_?$", prefix)
        offset = file.optional(f"Sub-scan post alignment [{int(own[1])}]") if own else None
    pitch, axis_row = _pitch(file, distances[1] / distances[0]), file.optional("Optical Axis (line)")
    row = (shape[0] / 2 if axis_row is None else axis_row) - 0.5
    view = seen_from_the_source(distances, (pitch, pitch), shape, row, (shape[1] - 1) / 2 + (offset or 0.0))
    file.name_the_rest(r"^csstatic|^intrinsiccs|^usedextra|^use360|offsetpositions")  # of the volume, or of stitching
    for table in (own for own in files_in(path.parent) if own.name.lower().endswith("_ts.csv")):
        if table.name.lower().startswith((prefix or path.stem).lower().rstrip("_")):
            not_applied(f"the thermal shifts in {printable(table)}")
    return Vendor(
        path,
        "Bruker",
        orbit(view, sense * step * np.arange(views), shape, axis_stated=offset is not None),
        prefix=prefix,
        first_number=0,
        open_beam=file.positive("Reference Intensity") if file.optional("Reference Intensity") else None,
        one_of_several=several,
    )


def _pitch(file: Settings, magnification: float) -> float:
    """From the image's pixel. Some scanners round that, and then the camera's is better, if the two agree."""
    key = "Acquisition/Image Pixel Size (um)"
    pixel, digits = file.positive(key), len(re.split(r"[.,]", f"{file.text(key)}.")[1])
    binning = re.match(r"\d{1,2}", file.text("Camera binning") or "")
    camera = (file.optional("Camera Pixel Size (um)") or 0.0) * int(binning[0] if binning else 1)
    agree = digits < 4 and abs(camera / magnification - pixel) <= min(10.0**-digits, 0.005 * pixel)
    return (camera if agree else pixel * magnification) / 1000
