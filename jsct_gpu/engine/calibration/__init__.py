"""`calibrate`: how a scanner differs from its description, from any scan. docs/calibration.md has the method."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...coverage import field_radius, resolution
from ...devices.discovery import ALL_GPUS
from ...model.calibration import GROUPS, PARAMETERS
from ...model.detector import axis_column, gantry_angles, pixel_size
from ...model.grid import Grid
from ...model.options import Options
from ...model.scan import ScanData
from ...preparation.axis import match_opposites
from ...preparation.calibration import Calibration, as_calibration, digest
from ...support import checks
from ...support.errors import InputError
from .criteria import misfit, unevenness
from .fitting import refine
from .trials import Trials
from .views import refine_views

_COARSE, _FINE = 64, 128  # columns
_STEP = 0.05  # of a binned pixel: how far a derivative's step moves the ray that it moves most
_BETTER = 0.8  # of the squared residuals, for another start to be taken
_ALIKE = 2.0  # the factor within which two estimates bear each other out
_log = logging.getLogger("jsct_gpu")


def calibrate(
    scan: ScanData, grid: Grid | None = None, *, fit: Iterable[str] = GROUPS, device: str = "auto"
) -> Calibration:
    """Finds from the scan itself how the scanner differs from its description. What it cannot decide stays as given.

    `fit` chooses among "geometry" (the axis, the tilt, and the rotation's range and sense), "views" (drift,
    and each view's shift and I0), "scatter", and "spectrum" (a curve for hardening, if the scan has no spectrum).
    `grid` is the region to look at.
    """
    groups = [checks.one_of("fit", group, GROUPS) for group in _listed(fit)]
    grid = None if grid is None else checks.instance("grid", grid, Grid)
    device = "cuda" if device == ALL_GPUS else device
    coarse = Trials(checks.instance("scan", scan, ScanData), grid, _COARSE, device, all_views=False)
    found = Calibration(pixel_size=pixel_size(scan.geometry), depth=_depth(coarse.scan), scan=digest(scan))
    if "geometry" in groups:
        found = _best_start(coarse, found)
    fine = Trials(scan, grid, _FINE, device, all_views="views" in groups)
    # Rays that lie wrongly make streaks, which pass for unevenness; a wrong beam moves no edge.
    for stage, judge in ((("geometry", "views"), misfit), (("scatter", "spectrum"), unevenness)):
        names = [name for name, own in PARAMETERS.items() if own.group in stage and own.group in groups]
        for trials in (coarse, fine)[: 1 + (coarse.bins != fine.bins)]:
            found = refine(trials, found, {name: step for name, step in _steps(trials).items() if name in names}, judge)
            names = [name for name in names if name in found.values]
        if "views" in stage and "views" in groups:
            found = refine_views(fine, found)
    return _with_weak_scatter(fine, found) if "scatter" in groups and not names else found


def with_calibration(
    scans: Sequence[ScanData], grid: Grid | None, arguments: Sequence[Mapping[str, Any]]
) -> tuple[list[ScanData], list[Calibration | None]]:
    """The scans as each one's `calibrate` has them, and what was applied to each."""
    applied: list[Calibration | None] = []
    for scan, options in zip(scans, (Options(**own) for own in arguments), strict=True):
        if (asked := options.calibrate) and not isinstance(options.projector, str):
            raise InputError("calibrate is given, which moves the rays, and a projector of your own fixes them")
        if asked is True:
            asked = calibrate(scan, grid, device=options.device if options.scheduler is None else "auto")
            for line in str(asked).splitlines():
                _log.info("%s", line)
        applied.append(None if asked is None or asked is False else as_calibration(asked))
    return [own.apply(scan) if own else scan for scan, own in zip(scans, applied, strict=True)], applied


def _with_weak_scatter(trials: Trials, given: Calibration) -> Calibration:
    """Uneven matter can mimic it in the solids, and the voxels' errors in the rays; but hardly both, and alike."""
    name = "single_scatter"
    steps = {name: _steps(trials)[name]}
    by_solids = refine(trials, given, steps, lambda trial: unevenness(trial)._replace(least_share=0.0))
    if name not in by_solids.values:
        return given
    by_rays = refine(trials, given, steps, lambda trial: misfit(trial)._replace(least_gain=0.0))
    return by_solids if 1 / _ALIKE < by_rays.values.get(name, 0.0) / by_solids.values[name] < _ALIKE else given


def _listed(fit: Any) -> list[Any]:
    if not isinstance(fit, Iterable):
        raise InputError(f"fit is a {type(fit).__name__}; expected some of {', '.join(GROUPS)}")
    return [group.strip() for group in fit.split(",")] if isinstance(fit, str) else list(fit)


def _depth(scan: ScanData) -> float:
    """The line integral of a typical ray through matter."""
    known = np.broadcast_to(scan.blank, scan.counts.shape) > 0
    integrals = np.maximum(np.log(np.broadcast_to(scan.blank, known.shape)[known] / scan.counts[known]), 0, dtype=float)
    return float(integrals @ integrals / integrals.sum()) if integrals.any() else 1.0


def _turns_steadily(trials: Trials) -> bool:
    turns = np.diff(gantry_angles(trials.scan.geometry))
    return bool(len(turns) and (np.all(turns > 0) or np.all(turns < 0)))


def _steps(trials: Trials) -> dict[str, float]:
    """For each parameter that such a scanner has, in its unit."""
    geometry, (tall, wide) = trials.scan.geometry, trials.bins
    (height, width), (rows, columns) = resolution(geometry), geometry.detector_shape
    steps = {"axis": _STEP * wide, "column_drift": 2 * _STEP * wide}
    if rows > 1:
        steps |= {"tilt": math.degrees(_STEP * min(2 * height / width / columns, 2 * width / height / rows))}
    if _turns_steadily(trials):
        steps["rotation"] = (
            100 * _STEP * width / field_radius(geometry) / np.radians(min(np.ptp(gantry_angles(geometry)), 360))
        )
    if rows > 1 and trials.in_place:
        steps["row_drift"] = 2 * _STEP * tall
    steps |= {"single_scatter": 0.2, "multiple_scatter": 0.1}
    return steps | ({"hardening": 0.5, "hardening_bend": 0.5} if trials.scan.spectrum is None else {})


def _best_start(trials: Trials, given: Calibration) -> Calibration:
    """Steps cannot reverse the rotation, nor find an axis that is many columns off."""
    senses = [{}, {"rotation": -200.0}] if _turns_steadily(trials) and trials.scan.geometry.beam == "cone" else [{}]
    starts = [replace(given, values=sense) for sense in senses]
    for start in list(starts):
        with suppress(InputError):
            scan = start._at(trials.scan)
            if abs(offset := match_opposites(scan).column - axis_column(scan.geometry)) > 0.5:
                starts.append(replace(start, values={**start.values, "axis": offset * trials.bins[1]}))
    if len(starts) == 1:
        return given
    misfits = [float(np.sum((trial.residuals * trial.weights) ** 2)) for trial in map(trials, starts)]
    return starts[best] if misfits[best := int(np.argmin(misfits))] < _BETTER * misfits[0] else given
