"""Where the detector lies against the axis: as it is stated, as the data show it, and what to say if the two differ."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..model import detector
from ..model.geometry import Geometry, select_views
from ..support.errors import InputError, warn
from .scan import Scan
from .screening.rays import turning_column
from .selection import Selection

log = logging.getLogger("jsct_gpu")
_AGREEMENT = 0.75  # of a pixel that is read
_CLEARLY = 1.25  # how much better opposite rays must match to overrule a file's sense of rotation


@dataclass(frozen=True)
class Placing:
    """Where the pixels that were read lie on the whole detector."""

    whole: Geometry
    part: Selection
    flips: list[bool]  # of rows and of columns

    def upright(self, axis: int, index: float) -> float:
        """A stored row (0) or column (1) on the detector, or the reverse."""
        return self.whole.detector_shape[axis] - 1 - index if self.flips[axis] else index

    def geometry(self) -> Geometry:
        part = self.part
        row, column = (
            self.upright(axis, (cut.start + cut.stop - 1) / 2) for axis, cut in enumerate((part.rows, part.columns))
        )
        return detector.window(select_views(self.whole, part.views), (row, column), part.shape[1:], part.bins)

    def with_axis_at(self, column: float) -> "Placing":
        if not np.isfinite(now := detector.axis_column(self.whole)):
            raise InputError("center is given, but the z axis crosses no row of this detector. Leave it out")
        return replace(self, whole=detector.slid(self.whole, self.upright(1, column) - now))

    def stored_column(self, found: float) -> float:
        """Of the axis, if it crosses the middle of the rows that were read at their column `found`."""
        shift = (found - detector.axis_column(self.geometry())) * self.part.bins[1]
        return self.upright(1, detector.axis_column(self.whole) + shift)

    def axis(self) -> float:
        return self.upright(1, detector.axis_column(self.whole))

    def turning_column(self) -> float:
        return self.upright(1, turning_column(self.whole))


def aligned(scan: Scan, placing: Placing, scanner: dict[str, Any], unclear: list[float]) -> Placing:
    """`unclear` are the columns that a file's axis may be read as."""
    if "axis_stated" in scanner:
        placing = _checked(scan, placing, scanner)
    if scanner["center"] == "auto":
        return _found(scan, placing, with_tilt="detector_tilt_deg" not in scanner)
    return placing.with_axis_at(_likelier_axis(scan, placing, unclear)) if len(unclear) > 1 else placing


def _found(scan: Scan, placing: Placing, *, with_tilt: bool) -> Placing:
    from .axis import find_axis
    from .tilt import find_tilt

    scan.geometry = placing.geometry()
    placing = placing.with_axis_at(placing.stored_column(find_axis(scan)))
    scan.geometry = placing.geometry()
    if with_tilt and (found := find_tilt(scan)):
        placing = replace(placing, whole=detector.turned(placing.whole, found[1]))
        placing = placing.with_axis_at(placing.stored_column(found[0]))
        log.info("the detector is found to be tilted by %.2f degrees", detector.tilt_deg(placing.whole))
    log.info("the axis is found at column %.2f", placing.axis())
    return placing


def _checked(scan: Scan, placing: Placing, scanner: dict[str, Any]) -> Placing:
    """A vendor's signs are known only at second hand, so opposite rays have the last word."""
    from .axis import match_opposites

    choices, matches = [placing, replace(placing, whole=detector.turning_back(placing.whole))], {}
    for index, choice in enumerate(choices):
        scan.geometry = choice.geometry()
        with suppress(InputError):
            matches[index] = match_opposites(scan)
    if not matches:
        warn(
            "the file's axis and sense of rotation could not be checked, since no opposite rays match. Look at a slice"
        )
        return placing
    index = min(matches, key=lambda index: matches[index].unlikeness * _CLEARLY**index)
    if index:
        warn("the data disagree with the file's sense of rotation: opposite rays match if it is reversed, so it is")
    placing, stated = choices[index], placing.axis()
    found, middle = placing.stored_column(matches[index].column), (placing.whole.detector_shape[1] - 1) / 2
    if scanner["center"] is not None:
        return placing
    if not scanner["axis_stated"]:
        log.info("the file does not place the axis; it is found at column %.2f", found)
    elif abs(found - stated) <= _AGREEMENT * placing.part.bins[1]:
        return placing
    else:
        mirrored = abs(found + stated - 2 * middle) < abs(found - stated) / 4
        warn(
            f"the data disagree with the file's offset of the axis{', whose sign seems wrong' * mirrored}: it is put "
            f"at column {stated:.2f}, and opposite rays put it at {found:.2f}, which is taken (--center)"
        )
    return placing.with_axis_at(found)


def _likelier_axis(scan: Scan, placing: Placing, columns: list[float]) -> float:
    """Of two readings of a file's axis, the one that opposite rays bear out; failing that, the first."""
    from .axis import find_axis

    chosen, why = columns[0], "the nearer to the middle, since opposite rays bear out neither"
    with suppress(InputError):
        found = placing.stored_column(find_axis(scan))
        nearest = min(columns, key=lambda column: abs(column - found))
        if abs(nearest - found) < abs(columns[1] - columns[0]) / 4:
            chosen, why = nearest, f"since opposite rays put it at {found:.1f}"
    warn(
        f"the file's position of the axis may be a column ({min(columns):g}) or an offset from the middle (column "
        f"{max(columns):g}). Column {chosen:g} is taken, {why} (--center)"
    )
    return chosen
