"""The files that laboratory scanners and RTK write beside their projections."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ...files.atomic import extension
from ...files.text import decode, printable, reading
from ...support.errors import InputError
from .bruker import read_bruker
from .itk_stacks import METAIMAGES, STACKS
from .nikon import read_nikon
from .rtk import read_rtk
from .vendor import Vendor, files_in
from .waygate import read_waygate

__all__ = ["Vendor", "companions", "find_vendor", "is_vendors"]

_READERS: dict[str, Callable[[Path], Vendor]] = {
    ".xtekct": read_nikon,
    ".xtekhelixct": read_nikon,
    ".pca": read_waygate,
    ".log": read_bruker,
    ".xml": read_rtk,
}
# Other programs use these two extensions as well.
_MARKS = {".log": r"(?i)skyscan|object\s+to\s+source\s*\(", ".xml": r"<RTKThreeDCircularGeometry"}
_BESIDE = (*_READERS, *METAIMAGES, ".raw", ".zraw", ".ang", ".txt", ".pcp", ".tif", ".tiff")


def is_vendors(path: Path) -> bool:
    return path.suffix.lower() in _READERS and not os.path.isdir(path)


def _read(path: Path) -> Vendor | None:
    return _READERS[path.suffix.lower()](path) if is_vendors(path) else None


def find_vendor(scan: Path, given: Path | None = None) -> Vendor | None:
    """The file that describes `scan`, which is that file itself, its folder, or RTK's stack of projections."""
    if extension(scan) in STACKS and not os.path.isdir(scan):
        found = [given] if given else [path for path in _descriptions(scan.parent) if path.suffix.lower() == ".xml"]
        if len(found) != 1 or found[0].suffix.lower() != ".xml":
            raise InputError(f"{printable(scan)} needs RTK's geometry XML. Name that with --geometry")
        return read_rtk(found[0], scan)
    if given or not os.path.isdir(scan):
        return _read(given or scan)
    found = _descriptions(scan)
    if not found:
        return None
    # A copy that the vendor's reconstruction made has the scan's name, and more.
    first = min(found, key=lambda path: len(path.stem))
    if all(re.fullmatch(rf"{re.escape(first.stem)}(_*rec\w*)?", path.stem, re.IGNORECASE) for path in found):
        vendor = _read(first)
    elif any("~" in path.stem and path.suffix.lower() == ".log" for path in found):
        vendor = _read(next(path for path in found if "~" in path.stem))
    else:
        names = ", ".join(printable(path.name) for path in found[:6])
        raise InputError(
            f"{printable(scan)} holds the files of several scans ({names}). Give one in place of the folder"
        )
    if vendor and vendor.one_of_several:
        raise InputError(
            f"{printable(scan)} holds {vendor.one_of_several}, which cannot be reconstructed as one. Give the log of "
            "one sub-scan in place of the folder"
        )
    return vendor


def companions(path: Path) -> list[Path]:
    """The files that a vendor's reader may draw on, for this file or folder."""
    with suppress(InputError):
        if os.path.isdir(path) and _descriptions(path):
            return [file for file in files_in(path) if file.suffix.lower() in _BESIDE]
        if os.path.isfile(path) and path.suffix.lower() in (*_READERS, *METAIMAGES):
            return [path.parent, *(file for file in files_in(path.parent) if file.suffix.lower() in _BESIDE)]
    return []


def _descriptions(folder: Path) -> list[Path]:
    return [path for path in files_in(folder) if path.suffix.lower() in _READERS and _is_marked(path)]


def _is_marked(path: Path) -> bool:
    if (mark := _MARKS.get(path.suffix.lower())) is None:
        return True
    with suppress(InputError), reading(path), open(path, "rb") as file:
        return bool(re.search(mark, decode(file.read(1 << 14))))
    return False
