"""`calibrate`: how a scanner differs from its description, from any scan. docs/calibration.md has the method."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, overload

import numpy as np

from ...devices.discovery import ALL_GPUS
from ...model.beam.materials import checked_names
from ...model.calibration import GROUPS
from ...model.detector import pixel_size
from ...model.grid import Grid
from ...model.options import Options
from ...model.scan import ScanData
from ...physics.attenuation import DARKEST
from ...physics.sample import Sample
from ...preparation.calibration import digest
from ...preparation.stored import sample_of
from ...support import checks
from ...support.errors import InputError
from ..energies import Energies
from .beam import fit_beams
from .calibration import Calibration, as_calibration, load_calibration
from .geometry import fit_geometry
from .references import checked_references, materials_with
from .trials import Trials

__all__ = ["Calibration", "as_calibration", "calibrate", "calibrations_of", "load_calibration", "with_calibration"]
_log = logging.getLogger("jsct_gpu")
References = Iterable[tuple[str, Sequence[float]]]


@overload
def calibrate(
    scan: ScanData,
    grid: Grid | None = ...,
    *,
    fit: Iterable[str] = ...,
    references: References | None = ...,
    materials: Sequence[str] | None = ...,
    device: str = ...,
) -> Calibration: ...
@overload
def calibrate(
    scan: Sequence[ScanData],
    grid: Grid | None = ...,
    *,
    fit: Iterable[str] = ...,
    references: References | None = ...,
    materials: Sequence[str] | None = ...,
    device: str = ...,
) -> list[Calibration]: ...
def calibrate(
    scan: ScanData | Sequence[ScanData],
    grid: Grid | None = None,
    *,
    fit: Iterable[str] = GROUPS,
    references: References | None = None,
    materials: Sequence[str] | None = None,
    device: str = "auto",
) -> Calibration | list[Calibration]:
    """Finds from the scan itself how the scanner differs from its description. What it cannot decide stays as given.

    `fit` chooses among "geometry" (the detector's offsets and tilt, the rotation and the feed), "views" (drift, and
    each view's shift and I0), "scatter", and "spectrum" (voltage and filtration; with no spectrum, a curve for
    hardening). `references` name known matter, each by its material and a (z, y, x) point in it, in millimetres.
    `grid` is the region to look at, and `materials` are as in `reconstruct`.

    A list of scans of one object at several energies gives a list. Their beams are fitted together.
    """
    several = isinstance(scan, list | tuple) and len(scan) > 0
    scans = [
        checks.instance("scan", own, ScanData) for own in (scan if isinstance(scan, list | tuple) and scan else [scan])
    ]
    groups = {checks.one_of("fit", group, GROUPS) for group in _listed(fit)}
    grid = None if grid is None else checks.instance("grid", grid, Grid)
    known = checked_references(() if references is None else references)
    options: dict[str, Any] = {"device": "cuda" if device == ALL_GPUS else device}
    if materials is not None or (known and len(scans) == 1 and scans[0].spectrum is not None):
        options["materials"] = materials_with(known) if materials is None else checked_names("materials", materials)
    if of_beams := groups & {"scatter", "spectrum"}:
        if scans[1:]:
            Energies.of(scans, Options(materials=options.get("materials")))  # refuses now what it would refuse later
    elif known:
        raise InputError("references are given, which tell of the beam. Add 'spectrum' or 'scatter' to fit")

    trials_of = partial(Trials, grid=grid, options=options)
    found = [
        Calibration(pixel_size=pixel_size(own.geometry), depth=_depth(sample_of(own)), scan=digest(own))
        for own in scans
    ]
    if of_rays := groups & {"geometry", "views"}:
        found = [fit_geometry(own, trials_of, start, of_rays) for own, start in zip(scans, found, strict=True)]
    # Last, since rays that lie wrongly make streaks, which pass for unevenness; a wrong beam moves no edge.
    if of_beams:
        found = fit_beams(scans, trials_of, found, of_beams, known)
    return found if several else found[0]


def calibrations_of(
    scans: Sequence[ScanData], grid: Grid | None, arguments: Sequence[Mapping[str, Any]], fit: Iterable[str] = GROUPS
) -> list[Calibration | None]:
    """What each scan's `calibrate` asks for."""
    each = [Options(**own) for own in arguments]
    if any(own.calibrate and not isinstance(own.projector, str) for own in each):
        raise InputError("calibrate is given, which moves the rays, and a projector of your own fixes them")
    made: dict[int, Calibration] = {}
    if open_ := [index for index, own in enumerate(each) if own.calibrate is True]:
        device = each[0].device if each[0].scheduler is None else "auto"
        found = calibrate([scans[index] for index in open_], grid, fit=fit, materials=each[0].materials, device=device)
        made = dict(zip(open_, found, strict=True))
        for line in "\n".join(map(str, found)).splitlines():
            _log.info("%s", line)
    given = (made.get(index, own.calibrate) for index, own in enumerate(each))
    return [None if own is None or own is False else as_calibration(own) for own in given]


def with_calibration(
    scans: Sequence[ScanData], grid: Grid | None, arguments: Sequence[Mapping[str, Any]]
) -> tuple[list[ScanData], list[Calibration | None]]:
    """The scans as each one's `calibrate` has them, and what was applied to each."""
    found = calibrations_of(scans, grid, arguments)
    return [own.apply(scan) if own else scan for scan, own in zip(scans, found, strict=True)], found


def _listed(fit: Any) -> list[Any]:
    if not isinstance(fit, Iterable):
        raise InputError(f"fit is a {type(fit).__name__}; expected some of {', '.join(GROUPS)}")
    return [group.strip() for group in fit.split(",")] if isinstance(fit, str) else list(fit)


def _depth(scan: ScanData) -> float:
    """The line integral of a typical ray through matter."""
    passed = Sample(scan._counts, scan.blank, scan.mask).passed
    integrals = -np.log(np.clip(passed[passed > 0], DARKEST, 1))
    return float(integrals @ integrals / integrals.sum()) if integrals.any() else 1.0
