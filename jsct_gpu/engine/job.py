"""All that is worked out before anything is solved: the calibration, the plan, and where the object lies."""

import hashlib
import json
import logging
import operator
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import numpy as np

from .._version import __version__
from ..coverage import Frame, resolution, window_on
from ..model.beam.maps import MapsData
from ..model.calibration import CalibrationData
from ..model.catalog import FBP
from ..model.grid import Grid
from ..model.options import DECLARED, Kept, Options
from ..model.scan import ScanData
from ..preparation.stored import StoredScan
from ..support.checks import free_host_bytes
from ..support.errors import JsctError, warn, warnings_into
from .calibration import with_calibration
from .checkpoint import scan_digest
from .cross_validation import with_smoothing, without_search
from .diagnosis.shadows import truncation_in
from .diagnosis.wording import told
from .driver import Driver
from .energies import Energies
from .extent import find_gaps
from .parts import Part, overview_of, whole_part
from .parts.boxes import GUARD
from .parts.dividing import is_a_region
from .parts.scans import stand_in
from .plan import Plan, make_plan
from .settings import for_each_scan

_log = logging.getLogger("jsct_gpu")
_GUARD = 2 * GUARD  # slices, to each side of a region


@dataclass(frozen=True, eq=False)
class Job:
    plan: Plan
    whole: Part
    calibrations: Sequence[CalibrationData | None]

    @classmethod
    def of(
        cls,
        scans: Sequence[ScanData],
        grid: Grid | None,
        arguments: Mapping[str, Any],
        recorded: Sequence[dict[str, Any]],
        place: Mapping[str, Any],
    ) -> "Job":
        """`recorded` are a checkpoint's settings, and `place` has the padding and the trim of finished parts."""
        each = for_each_scan(arguments, len(scans))
        limit = Options(**each[0]).memory_limit
        scans = [own.looked_at(_rows_for(own, grid), limit) if isinstance(own, StoredScan) else own for own in scans]
        scans, calibrations = with_calibration(scans, grid, each)
        plan, whole = plan_whole(scans, grid, arguments, recorded, place)
        for rays, channel in zip(whole.rays, plan.channels, strict=True):
            if isinstance(channel.options.projector, str) and (look := overview_of(rays)):
                for gap in find_gaps(look[0], rays.scan.geometry):
                    warn(gap)
                if channel.options.algorithm == FBP:
                    for words in told(truncation_in(*look, channel.ray_model.typical.depth)):
                        warn(words)
        return cls(plan, whole, calibrations)


def plan_whole(
    scans: Sequence[ScanData],
    grid: Grid | None,
    arguments: Mapping[str, Any],
    recorded: Sequence[dict[str, Any]] = (),
    place: Mapping[str, Any] | None = None,
) -> tuple[Plan, Part]:
    each = for_each_scan(arguments, len(scans))
    if len(scans) > 1 and isinstance(start := arguments.get("initial"), MapsData):
        energies = Energies.of(scans, Options(**each[0])).of_scans
        each = [own | {"initial": start.at(energy)} for own, energy in zip(each, energies, strict=True)]
    plan = make_plan(scans, grid, with_smoothing(scans, grid, each, recorded), recorded)
    whole = whole_part(plan, scans, plan.grid, each, (recorded[0] if recorded else None) or place)
    return plan, _with_a_guard(plan, whole) if is_a_region(plan, whole) else whole


def _with_a_guard(plan: Plan, whole: Part) -> Part:
    """Padding holds only the rays of the slices that are wanted, and a region's guard needs its own too."""
    grown, scans = plan.grid.slices(-_GUARD, plan.grid.shape[0] + _GUARD), [rays.scan for rays in whole.rays]
    wider = whole_part(plan.with_options(initial=0.0), scans, grown, [{}] * len(scans))
    (before, after), *sideways = wider.extent.padding
    extent = replace(wider.extent, wanted=plan.grid, padding=((before + _GUARD, after + _GUARD), *sideways))
    if not all(own.stop > own.start for own in extent.crop):  # the object lies in the guard alone
        return whole
    return Part(
        extent, tuple(replace(own, left_out=other.left_out) for own, other in zip(whole.rays, wider.rays, strict=True))
    )


def from_headers(scans: Sequence[ScanData], grid: Grid | None, arguments: Mapping[str, Any]) -> tuple[Plan, Part]:
    """For the memory alone. A scan on disk is not read, so its object is taken to fill the grid and no more."""
    each = for_each_scan(arguments, len(scans))
    if any(isinstance(scan, StoredScan) for scan in scans):
        return plan_whole(list(map(stand_in, scans)), grid, without_search(arguments) | {"rings": False})
    known = [own | {"calibrate": None} if own.get("calibrate") is True else own for own in each]
    return plan_whole(with_calibration(scans, grid, known)[0], grid, without_search(arguments))


def read_if_they_fit(scans: Sequence[ScanData], grid: Grid | None, arguments: Mapping[str, Any]) -> Sequence[ScanData]:
    """Scans on disk are read whole if they leave room for a run in one piece, and it needs most of their rows.

    Otherwise they are binned as far as the voxels allow.
    """
    stored = [scan for scan in scans if isinstance(scan, StoredScan)]
    if not stored:
        return scans
    try:
        with warnings_into([]):
            plan, whole = from_headers(scans, grid, arguments)
            needed = Driver(plan, whole, "cpu").memory.host_bytes + 2 * whole.unread_bytes
    except JsctError:  # the run will say it, or may do in parts
        return scans
    fits = needed < min(free_host_bytes(), plan.options.memory_limit or np.inf)
    if fits and all(_rows_for(scan, grid) == slice(None) for scan in stored):
        return [scan.whole() if isinstance(scan, StoredScan) else scan for scan in scans]
    may_bin = plan.options.model_error or plan.options.algorithm == FBP
    may_bin = may_bin and not (fits or arguments.get("calibrate")) and isinstance(plan.options.projector, str)
    binned = [_binned_for(scan, grid) if may_bin and grid and isinstance(scan, StoredScan) else scan for scan in scans]
    return scans if all(map(operator.is_, binned, scans)) else read_if_they_fit(binned, grid, arguments)


def _binned_for(scan: StoredScan, grid: Grid) -> ScanData:
    """Under a model error and in FBP, the rays are blurred to the voxels' size in any case."""
    sizes = np.divide((grid.voxel_size[0], min(grid.voxel_size[1:])), resolution(geometry := scan.sketch.geometry))
    rows, columns = np.clip(np.floor(sizes + 1e-6), 1, geometry.detector_shape).astype(int).tolist()
    if rows == columns == 1 or not np.array_equal(Frame.of(geometry).turn, np.eye(3)) or Frame.of(geometry).transposed:
        return scan
    _log.info(
        "the scan does not fit in memory, and its pixels are finer than the voxels: binning %d x %d", rows, columns
    )
    return scan.binned((rows, columns))


def _rows_for(scan: StoredScan, grid: Grid | None) -> slice:
    """For a few slices, only the rows that cross them are looked at."""
    geometry = scan.sketch.geometry
    window = grid and window_on(geometry, grid.slices(-2 * _GUARD, grid.shape[0] + 2 * _GUARD))
    return window.bounds[0] if window and 2 * window.size[0] < geometry.shape[1] else slice(None)


def job_digest(scans: Sequence[ScanData], grid: Grid | None, arguments: Mapping[str, Any]) -> str:
    """Of all that shapes the volume. A function of the caller's may do anything, so with one no two jobs are alike."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
        if is_dataclass(value):
            return vars(value)
        return str(value) if isinstance(value, slice | range) or hasattr(value, "__fspath__") else secrets.token_hex()

    free = {name for name, declared in DECLARED.items() if declared.kept is Kept.NOWHERE} - {"calibrate"}
    shaping = {name: value for name, value in arguments.items() if name not in {*free, "device"}}
    sources = [scan.identity() if isinstance(scan, StoredScan) else scan_digest(scan) for scan in scans]
    return hashlib.sha256(
        json.dumps([__version__, sources, grid, shaping], default=plain, sort_keys=True).encode()
    ).hexdigest()
