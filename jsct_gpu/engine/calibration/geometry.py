"""Fitting where one scan's rays lie."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...coverage import field_radius, resolution, stays_in_place
from ...model.calibration import PARAMETERS
from ...model.detector import axis_column, gantry_angles, turns_steadily
from ...model.scan import ScanData
from ...physics.evidence import LEAST_GAIN
from ...preparation.axis import SURE_OFFSET, match_opposites
from ...preparation.calibration import applied, of_the_scanner
from ...preparation.stored import with_all_columns
from ...support.errors import InputError
from .calibration import Calibration
from .copies import COARSE, FINE, Copy
from .criteria import of_the_geometry
from .fitting import refine
from .trials import Trials
from .views import refine_views

_VIEWS = 1.5  # of a voxel, for each column, as sharp edges need
_STEP = 0.05  # of a binned pixel: how far a derivative's step moves the ray that it moves most
_BETTER = 0.8  # of the squared residuals, for another start to be taken
_WIDE_BINS = 4  # columns. Opposite rays place the axis better than trials with such bins do


def fit_geometry(
    scan: ScanData, trials_of: Callable[[Sequence[Copy]], Trials], given: Calibration, groups: Collection[str]
) -> Calibration:
    """From coarse to fine. A flaw shows more in finer pixels, so less of it passes from one level to the next."""
    coarse, fine = Copy(scan, COARSE, _VIEWS), Copy(scan, FINE, _VIEWS)
    levels = [trials_of([copy]) for copy in (coarse, fine)[coarse.bins == fine.bins :]]
    found = _best_start(levels[0], given) if "geometry" in groups else given
    names = [name for name, own in PARAMETERS.items() if own.group in groups]
    for index, trials in enumerate(levels):
        steps = {name: step for name, step in _steps(trials.copies[0]).items() if name in names}
        (found,) = refine(trials, [found], [steps], of_the_geometry, LEAST_GAIN / 4 ** (len(levels) - 1 - index))
        names = list(found.values)
    if "geometry" in groups and fine.bins[1] >= _WIDE_BINS:
        found = _with_sharp_axis(scan, found, fine.bins[1])
    if "views" not in groups:
        return found
    whole = len(fine.views) == scan.geometry.views
    return refine_views(levels[-1] if whole else trials_of([Copy(scan, FINE, math.inf)]), found)


def _steps(copy: Copy) -> dict[str, float]:
    """For each parameter that such a scanner has, in its unit."""
    geometry, (tall, wide) = copy.scan.geometry, copy.bins
    (height, width), (rows, columns) = resolution(geometry), geometry.detector_shape
    steps = {"axis": _STEP * wide, "column_drift": 2 * _STEP * wide}
    if turns_steadily(geometry):
        turn = np.radians(min(np.ptp(gantry_angles(geometry)), 360))
        steps["rotation"] = 100 * _STEP * width / field_radius(geometry) / turn
    if rows > 1:
        steps["tilt"] = math.degrees(_STEP * min(2 * height / width / columns, 2 * width / height / rows))
        if not stays_in_place(geometry):
            return steps | {"feed": 200 * _STEP / rows}
        steps["row_drift"] = 2 * _STEP * tall
        if geometry.beam == "cone":  # the object follows the height, all but for the cone's slant across the field
            steps["height"] = _STEP * tall * float(np.linalg.norm(geometry.vectors[0, :3])) / field_radius(geometry)
    return steps


def _best_start(trials: Trials, given: Calibration) -> Calibration:
    """Steps cannot reverse the rotation, nor find an axis that is many columns off."""
    (copy,) = trials.copies
    senses = (
        [{}, {"rotation": -200.0}] if turns_steadily(copy.scan.geometry) and copy.scan.geometry.beam == "cone" else [{}]
    )
    starts = [replace(given, values=sense) for sense in senses]
    for start in list(starts):
        if abs(offset := _offset_by_opposites(copy.under(start))) > 0.5:
            starts.append(replace(start, values={**start.values, "axis": offset * copy.bins[1]}))
    if len(starts) == 1:
        return given
    misfits = [float(np.sum((own.residuals * own.weights) ** 2)) for start in starts for own in trials([start])]
    return starts[best] if misfits[best := int(np.argmin(misfits))] < _BETTER * misfits[0] else given


def _with_sharp_axis(scan: ScanData, found: Calibration, wide: int) -> Calibration:
    """In the detector's own pixels, as `--center auto` finds it, if that lies within what the binning has hidden."""
    if (
        not SURE_OFFSET
        < abs(offset := _offset_by_opposites(applied(of_the_scanner(found), with_all_columns(scan))))
        < wide / 4
    ):
        return found
    values = {**found.values, "axis": found.values.get("axis", 0.0) + offset}
    return replace(found, values=values, errors={**found.errors, "axis": SURE_OFFSET / 2})


def _offset_by_opposites(scan: ScanData) -> float:
    with suppress(InputError):
        return match_opposites(scan).column - axis_column(scan.geometry)
    return 0.0
