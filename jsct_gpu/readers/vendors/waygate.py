"""Waygate's (GE phoenix) .pca, with each view's open beam from the .pcp."""

import re
from pathlib import Path

import numpy as np

from ...files.tables import MOST_BYTES, read_columns
from ...files.text import printable, read_text
from ...support.errors import InputError, warn
from .settings import Settings, not_applied
from .vendor import Vendor, beside, orbit, seen_from_the_source

_UNSUPPORTED = {
    "Trajectory/Active": "a helical or other free trajectory",
    "Multiscan/Active": "a multiscan of stacked sub-scans",
    "SectorScan/Active": "a sector scan with uneven steps",
    "CT/Type": "a type of scan other than a plain circle",
    "Geometry/Tilt": "a tilted axis",
    "Geometry/DetectorRot": "a rotated detector",
    "Image/Rotation": "rotated images",
}


def read_waygate(path: Path) -> Vendor:
    file = Settings(path)
    for key, feature in _UNSUPPORTED.items():
        if file.optional(key):
            file.refuse(feature, key)
    if (file.optional("VSensor/NumTiles") or 1) > 1 and file.optional("VSensor/EnableTiles") != 0:
        file.refuse("a tiled detector", "VSensor/NumTiles")
    to_axis, to_detector = distances = file.distances("Geometry/FOD", "Geometry/FDD")
    shape, views = (file.count("Image/DimY"), file.count("Image/DimX")), file.count("CT/NumberImages")
    # The detector's own keys can be off by its binning.
    width = file.positive("Geometry/VoxelSizeX") * to_detector / to_axis
    height = file.positive("Geometry/VoxelSizeY") * to_detector / to_axis if file.text("Geometry/VoxelSizeY") else width
    row, column = (_middle(file, key, size) for key, size in zip(("Geometry/cy", "Geometry/cx"), shape, strict=True))
    offset = file.optional("Geometry/CalibValue") or 0.0
    if (sector := file.number("CT/RotationSector")) == 0:
        raise InputError(f"{file.shown}: RotationSector is 0; expected the degrees that the scan covers")
    view = seen_from_the_source(distances, (height, width), shape, row, column + offset)
    level = file.positive("Image/FreeRay") if file.optional("Image/FreeRay") else None
    levels = _open_beam(source, views) if (source := beside(path, f"{path.stem}.pcp")) else None
    scanner = orbit(view, sector * np.arange(views) / views, shape, axis_stated=bool(offset))
    file.name_the_rest(r"^detectorshift|img$")  # the images are stored with the detector's shift undone
    if (later := beside(path, f"{path.stem}.pcr")) and re.search(
        r"(?m)^SCO_\d+_[XY]=-?0*\.?0*[1-9]", read_text(later, MOST_BYTES)
    ):
        not_applied(f"the drift (SCO) in {printable(later)}")
    return Vendor(path, "Waygate", scanner, open_beam=level if levels is None else levels)


def _middle(file: Settings, key: str, size: int) -> float:
    if (value := file.optional(key)) is not None and not 0 <= value <= size:
        raise InputError(f"{file.shown}: {key.partition('/')[2]} is {value:g}, outside the image's {size} pixels")
    return value or (size - 1) / 2


def _open_beam(path: Path, views: int) -> np.ndarray | None:
    found = dict(read_columns(path, re.compile(r"(?i)^(MeanGV|ImgNr)$")))
    levels, numbers = ([v for name, v in found.items() if name.lower() == wanted] for wanted in ("meangv", "imgnr"))
    whole = levels and views <= len(levels[0]) <= views + 2 and all(np.all(np.diff(each) == 1) for each in numbers)
    if not whole or levels[0][:views].min() <= 0:
        warn(f"{printable(path)} does not give the open beam (MeanGV) of each of the {views} views, so it is not used")
        return None
    return levels[0][:views]
