"""Nikon's .xtekct, with the angles in _ctdata.txt or .ang."""

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ...files.tables import MOST_BYTES
from ...files.text import printable, quoted, read_text
from ...support.errors import InputError, warn
from .settings import Settings
from .vendor import Vendor, beside, files_in, orbit

_STEEPEST_TILT = 1.0  # degrees
_MILLIMETRES_IN = {"mm": 1.0, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "cm": 10.0, "m": 1e3}
_LISTED = re.compile(r"\s*(\d{1,9})(?:[:;]\s*|\s+)([-+]?\d{1,9}(?:[.,]\d*)?(?:[eE][-+]?\d)?)([\s;].*)?", re.ASCII)


def read_nikon(path: Path) -> Vendor:
    file = Settings(path)
    if path.suffix.lower() == ".xtekhelixct" or "xtekhelixct" in file.sections:
        file.refuse("a helical Nikon scan")
    if abs(tilt := file.optional("XTekCT/ObjectTilt") or 0.0) > _STEEPEST_TILT:
        file.refuse("laminography, with a tilted axis", "XTekCT/ObjectTilt")
    if (unit := _MILLIMETRES_IN.get((file.text("XTekCT/Units") or "mm").lower())) is None:
        file.refuse("lengths in an unknown unit", "XTekCT/Units")
    to_axis, to_detector = file.distances("XTekCT/SrcToObject", "XTekCT/SrcToDetector")
    rows, columns = (file.count(f"XTekCT/DetectorPixels{axis}") for axis in "YX")
    height, width = (file.positive(f"XTekCT/DetectorPixelSize{axis}") for axis in "YX")
    up, across = (file.optional(f"XTekCT/DetectorOffset{axis}") or 0.0 for axis in "YX")
    offset, roll = _axis(file, to_axis / to_detector, rows * height)
    if not (offset or roll) and (aligned := beside(path, f"{path.stem}_recon.xtekct")):
        offset, roll = _axis(Settings(aligned), to_axis / to_detector, rows * height)

    # The scanner's frame, about the axis: the beam runs along +y, the columns along -x, and the rows down.
    view = [(offset, -to_axis, 0), (offset - across, to_detector - to_axis, up), (-width, 0, 0), (0, 0, -height)]
    view = unit * Rotation.from_euler("yx", [roll, -np.radians(tilt)]).inv().apply(view)
    file.name_the_rest(r"^offset[xyz]$|centreofrotation")  # of the vendor's volume, and how it found the axis
    return Vendor(
        path,
        "Nikon",
        orbit(view, _angles(path, file) - 180, (rows, columns), axis_stated=bool(offset or roll)),
        prefix=file.text("XTekCT/InputName") or file.text("XTekCT/Name") or "",
        subfolder=re.split(r"[\\/]", (file.text("XTekCT/InputFolderName") or "").rstrip("\\/"))[-1].strip("."),
        open_beam=file.positive("XTekCT/WhiteLevel") if file.optional("XTekCT/WhiteLevel") else None,
    )


def _axis(file: Settings, to_object: float, height: float) -> tuple[float, float]:
    """Its offset at the object, and its roll in radians. Older files give two offsets at the detector instead."""
    top, bottom = (file.optional(f"XTekCT/CentreOfRotation{end}") or 0.0 for end in ("Top", "Bottom"))
    offset = file.optional("XTekCT/ObjectOffsetX") or (top + bottom) / 2 * to_object
    return offset, np.radians(file.optional("XTekCT/ObjectRoll") or 0.0) or np.arctan2(bottom - top, height)


def _angles(path: Path, file: Settings) -> np.ndarray:
    """A list gives the steps from view to view. Its start and its sign differ from scanner to scanner."""
    views, step = file.count("XTekCT/Projections"), file.number("XTekCT/AngularStep")
    start, even = file.optional("XTekCT/InitialAngle") or 0.0, step * np.arange(views)
    if step == 0:
        raise InputError(f"{file.shown}: AngularStep is 0; expected the degrees between two views")
    lists = [other.name for other in files_in(path.parent) if other.suffix.lower() == ".ang"]
    source = beside(path, f"{path.stem}.ang", f"{path.stem}_ctdata.txt", "_ctdata.txt", *lists * (len(lists) == 1))
    if source is None or views == 1:
        return start + even
    listed = _listed(source)
    if not views <= len(listed) <= views + 2:
        warn(f"{printable(source)} lists {len(listed)} angles for {views} views, so even steps are taken instead")
        return start + even
    turned = np.unwrap(listed[:views], period=360) - listed[0]
    turned *= np.sign(step) * (np.sign(np.median(np.diff(turned))) or 1)
    if (apart := np.abs(turned - even).max()) > abs(step) and (file.text("AngleFile_Use") or "").lower() != "true":
        warn(f"the angles in {printable(source)} are taken, which are up to {apart:.3g} degrees from even steps")
    return start + turned


def _listed(path: Path) -> np.ndarray:
    """The lines that begin with 1, 2, 3 and so on, below any header."""
    angles: list[float] = []
    lines = [(number, line) for number, line in enumerate(read_text(path, MOST_BYTES).split("\n"), 1) if line.strip()]
    titles = [place for place, (_, line) in enumerate(lines[:8]) if re.match(r"\D*[A-Za-z]{4}", line)]
    first = 1
    for number, line in lines[max(titles, default=-1) + 1 :]:
        match = _LISTED.fullmatch(line.replace('"', ""))
        first = first if angles or not match else min(int(match[1]), 1)
        if not match or int(match[1]) != first + len(angles):
            raise InputError(
                f"{printable(path)}, line {number} is {quoted(line)}; expected the number {first + len(angles)} and "
                "that view's angle. Correct it, or move the file away to take even steps"
            )
        angles.append(float(match[2].replace(",", ".")))
    return np.array(angles)
