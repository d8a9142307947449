"""What every vendor's reader gives, and how that finds its images."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...files.text import printable, quoted, reading
from ...support.errors import InputError, warn
from .. import frames, image_names, images
from ..recording import Recording, one_level
from .itk_stacks import open_stack

_MOST_EXTRA = 2  # images that repeat the start of the turn
_DEEPEST = 50.0  # no line integral is larger


@dataclass(frozen=True)
class Vendor:
    """`scanner` holds the keys of a scanner description, for the images just as they are stored."""

    path: Path
    format: str
    scanner: dict[str, Any]
    prefix: str = ""  # of the images' names, before their numbers
    first_number: int = 1
    subfolder: str = ""
    stack: Path | None = None  # one file with all images
    open_beam: Any = None  # the reading through air: one, or one for each view
    one_of_several: str = ""  # what this scan is a part of
    ignored: list[str] = field(default_factory=list)

    def recording(self, folder: Path) -> Recording:
        if self.stack is not None:
            stack = frames.projections(printable(self.stack), open_stack(self.stack).values, None)
            sample = stack.read(np.array([len(stack) // 2]), slice(None))
            return Recording(
                self.format, stack, line_integrals=bool(np.any(sample % 1) and np.nanmax(sample) < _DEEPEST)
            )
        if self.subfolder and os.path.isdir(folder / self.subfolder):
            folder /= self.subfolder
        series, views = self._series(folder), self.scanner["views"]
        slots = series.slots()
        if slots[-1] + 1 < views and 0 < (late := series.numbers[0] - self.first_number) < views - slots[-1]:
            slots += int(late)
        if not 0.9 * views <= len(slots) or slots[-1] >= views + _MOST_EXTRA:
            raise InputError(
                f"{printable(self.path)} describes {views} views, and {printable(folder)} has {len(slots)} images like "
                f"{printable(series.paths[0].name)}. Restore the missing ones, or move the others away"
            )
        paths, slots = series.paths[: np.count_nonzero(slots < views)], slots[slots < views]
        if len(paths) < views:
            warn(f"{views - len(paths)} of the {views} images are missing. The others keep their angles")
        stack = frames.projections(printable(folder), images.open_images(paths), None)
        return Recording(self.format, stack, slots=slots, slot_count=views, ignored=self.ignored)

    def add_open_beam(self, recording: Recording) -> None:
        if self.open_beam is None or recording.flats or recording.blank is not None:
            return
        levels = np.atleast_1d(self.open_beam)
        if len(levels) > 1:
            levels = levels[
                np.arange(len(levels)) if recording.slots is None else recording.slots.clip(0, len(levels) - 1)
            ]
        if len(levels) in (1, len(recording.projections)):
            recording.blank = one_level(printable(self.path), levels)

    def _series(self, folder: Path) -> image_names.Series:
        found = image_names.list_images(folder)
        for prefix in filter(None, (self.prefix, self.path.stem)):
            name = re.compile(rf"{re.escape(prefix)}[-_ ]?([0-9]{{1,12}})", re.IGNORECASE)
            if named := {int(match[1]): path for path in found if (match := name.fullmatch(path.stem))}:
                return image_names.Series([named[number] for number in sorted(named)], np.array(sorted(named), float))
        if not found and not any(map(image_names.list_images, image_names.subfolders(folder))):
            raise InputError(
                f"{printable(folder)} has no images for {printable(self.path.name)}; expected names that begin with "
                f"{quoted(self.prefix or self.path.stem)}. Give their folder as the scan, and this file with --geometry"
            )
        return image_names.sort_folder(folder).projections


def orbit(first_view: Any, angles_deg: np.ndarray, shape: tuple[int, int], *, axis_stated: bool) -> dict[str, Any]:
    """The keys of a scanner whose four vectors at angle 0 turn about z.

    With the columns along +x and rising angles, what lies before the axis moves toward lower columns.
    """
    reverse = len(angles_deg) > 1 and np.median(np.diff(angles_deg)) < 0
    return {
        "kind": "orbit",
        "first_view": np.array(first_view, float),
        "angles": -angles_deg if reverse else angles_deg,
        "angle_unit": "deg",
        "reverse_rotation": bool(reverse),
        "views": len(angles_deg),
        "detector_shape": shape,
        "axis_stated": axis_stated,
    }


def seen_from_the_source(
    distances: tuple[float, float], pitch: tuple[float, float], shape: tuple[int, int], row: float, column: float
) -> np.ndarray:
    """The vectors at angle 0 of images with their first row on top, whose central ray meets that row and column."""
    to_axis, to_detector = distances
    across, up = ((shape[1] - 1) / 2 - column) * pitch[1], (row - (shape[0] - 1) / 2) * pitch[0]
    return np.array([(0, -to_axis, 0), (across, to_detector - to_axis, up), (pitch[1], 0, 0), (0, 0, -pitch[0])])


def files_in(folder: Path) -> list[Path]:
    with reading(folder):
        return sorted(path for path in folder.iterdir() if path.name[0] != "." and os.path.isfile(path))


def beside(path: Path, *names: str) -> Path | None:
    """The first of these files that is in the same folder, in any case."""
    present = {file.name.lower(): file for file in files_in(path.parent)}
    return next((present[name.lower()] for name in names if name.lower() in present), None)
