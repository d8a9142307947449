"""Everything that is checked, found and mended between a scan's arrays and a `Scan`."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.ndimage import median_filter

from ...model.beam.spectrum import Spectrum
from ...model.geometry import Geometry, triples
from ...physics.sample import Patches, Sample
from ...support import checks
from ...support.arrays import beside, gathered
from ...support.errors import InputError, warn
from ...support.sampling import evenly
from . import forms, marks, rays, sweeps
from .air import changing_air, flicker, measure_air

log = logging.getLogger("jsct_gpu")
_AIR_MISMATCH = 0.05
_RAYS_TO_MATCH_AIR = 1 << 20
_FRINGES = 9  # columns, of which a fringe takes fewer than half
_TO_AIR = "--blank air (blank='air')"


@dataclass
class Rays:
    """Arrays that `screen` may change. `blank` and `mask` have three axes, and broadcast to `counts`."""

    counts: Any  # float32 or integers, on the host or a GPU
    blank: np.ndarray
    mask: np.ndarray | None
    origin: str = "as given"  # of the blank; empty if it is not known
    # Readings are as the detector gave them, and counts have lost a dark. Those of a Scan's own file were screened.
    form: Literal["readings", "counts", "line integrals", "saved"] = "readings"
    pixels: int = 1  # that each count is the sum of
    spectrum: Spectrum | None = None
    background: np.ndarray | None = None


def screen(
    given: Rays,
    geometry: Geometry,
    *,
    bad_rays: Literal["leave out", "report", "keep"],
    air: Literal["check", "follow", "match"] = "check",
    name: str = "the scan",
) -> None:
    """The blank can `follow` air that drifts away from it, or `match` the air in any case."""
    with np.errstate(all="ignore"), beside(given.counts), _air_with_background(given):
        counts, blank = given.counts, given.blank
        left_out = rays.LeftOut(counts.shape, given.mask)
        if (unlit := ~(np.isfinite(blank) & (blank > 0))).all():
            raise InputError("blank has no finite value above 0; expected the counts with nothing in the beam (I0)")
        blank[unlit] = 0
        left_out.add("of pixels whose blank (flat less dark) is not above 0", unlit)
        if given.form == "readings":
            readings = gathered(counts, evenly(len(counts), 9))
            marked = marks.marked_pixels(readings, blank[0] if given.origin else None)
            if bad_rays == "leave out":
                left_out.add(f"of pixels that are marked as gaps ({rays.places(marked)})", marked[None])
        counted = given.form in ("readings", "counts")
        if counted:
            forms.check_counts(
                Sample(counts, blank, left_out.mask), blank_known=bool(given.origin), pixels=given.pixels
            )
        before, patches = left_out.count, Patches(counts, blank, left_out.mask)
        negative = _sweep(given, geometry, patches, left_out, bad_rays)
        given.mask = left_out.mask if (count := left_out.count) else None
        if count == counts.size:
            raise InputError("no ray is left: every count is NaN, infinite or masked")
        if negative:
            if counted:
                forms.check_negative_counts(Sample(counts, blank, given.mask))
            np.maximum(counts, 0, out=counts)
        if found := sum(left_out.causes.values()):
            warn(f"{found} of {counts.size} rays are left out: {left_out.account()}")
        _check_air(given, geometry, patches if count == before else Patches(counts, blank, given.mask), air, name)


@contextmanager
def _air_with_background(given: Rays) -> Iterator[None]:
    """Within this, the blank is what a ray through air reads."""
    direct, background = given.blank, given.background
    if background is None:
        yield
        return
    views = evenly(len(given.counts), 9)
    measured, expected = gathered(given.counts, views), background[views] if len(background) > 1 else background
    if np.nanmean(measured < expected - 4 * np.sqrt(expected)) > 0.25:
        raise InputError(
            f"background averages {expected.mean():.4g}, above many of the counts; expected the part of the counts "
            "that did not come along the ray, in their unit"
        )
    direct[~(np.isfinite(direct) & (direct > 0))] = 0
    in_air = (direct + background * bool(given.origin)) * (direct > 0)
    given.blank = in_air.copy()
    yield
    matched = not np.array_equal(given.blank, in_air)
    given.blank = np.maximum(given.blank - background, 0) if matched else direct


def _sweep(given: Rays, geometry: Geometry, patches: Patches, left_out: rays.LeftOut, bad_rays: str) -> bool:
    """Says whether any count is negative."""

    def unreadable(views: slice, found: np.ndarray) -> None:
        left_out.add_rays("with a NaN or infinite count", views, found)

    counts = given.counts
    if bad_rays == "keep":
        return bool(sweeps.extremes(counts, np.zeros(len(counts), bool), unreadable)[0].min() < 0)
    suspects = left_out
    if bad_rays == "report":
        suspects = rays.LeftOut(counts.shape, None if left_out.mask is None else left_out.mask.copy())
    logarithmic = given.form in ("line integrals", "saved")
    negative = rays.search(counts, given.blank, geometry, patches, suspects, unreadable, logarithmic=logarithmic)
    if suspects is not left_out and (account := suspects.account()):
        warn(
            f"the scan is kept as it was saved, but some of its rays cannot be data: {account}. Leave them out with "
            "--find-bad-rays"
        )
    return negative


def _check_air(given: Rays, geometry: Geometry, patches: Patches, air: str, name: str) -> None:
    sample = Sample(given.counts, given.blank, given.mask)
    levels, asked = changing_air(patches, sample, in_place=rays.turns_in_place(geometry)), air == "match"
    if levels is None and (share := flicker(patches, sample, rays.turning_order(geometry))):
        warn(
            f"whole views are brighter or darker than their neighbours by about {share:.0%}, and show no air to "
            "measure the beam in. If it flickers, give I0 for each view as the blank of a Scan"
        )
    if asked or not given.origin:
        _match_air(given, levels, name, asked=asked)
    elif levels is not None:
        dimmest, brightest = int(np.argmin(levels)), int(np.argmax(levels))
        found = (
            f"the beam changes during the scan: air {_reading(given, levels[dimmest])} in view {dimmest}, and "
            f"{_reading(given, levels[brightest])} in view {brightest}"
        )
        if air == "follow" and np.abs(levels - 1).min() < _AIR_MISMATCH:
            warn(f"{found}. I0 follows the air in each view")
            _match_air(given, levels, name, asked=True)
        else:
            warn(f"{found}. Let I0 follow the air in each view with {_TO_AIR}")
    else:
        level, certain, slope = measure_air(sample.passed)
        noise = math.sqrt(sample.gain / max(np.nansum(sample.counts) / 20, 1e-300))
        brighter = level > (limit := 1 + 2 * _AIR_MISMATCH + 4 * noise)
        if brighter and not certain:  # air is wide, and the fringes of phase contrast are narrow
            brighter = measure_air(median_filter(np.nan_to_num(sample.passed), (1, 1, _FRINGES))).level > limit
        if given.form != "counts":  # a detector's own flats leave some unevenness
            certain &= slope < 0.001 + 0.01 * abs(np.log(level)) + noise
        differs = certain and abs(level - 1) > _AIR_MISMATCH + 4 * noise
        if brighter or (differs and (level > 1 or not _looks_through_a_plate(geometry))):
            counts, blank = np.nanmean(sample.counts), sample.blank.max()
            far = f"counts average {counts:.4g}, far above the blank of {blank:.4g}; " * bool(counts > 2 * blank)
            expected = "reads 0" if given.form == "line integrals" else "passes 1"
            warn(
                f"{far}the brightest rays {_reading(given, level, '')}, where air {expected}. If they are air, "
                f"scale the blank ({given.origin}) to them with {_TO_AIR}"
            )


def _reading(given: Rays, level: float, ending: str = "s") -> str:
    if given.form == "line integrals":
        return f"read{ending} {-math.log(level):.3g} as line integrals"
    return f"pass{ending and 'es'} {level:.3g} of the blank"


def _looks_through_a_plate(geometry: Geometry) -> bool:
    """In laminography the beam never turns far from one direction, and a plate dims all rays alike."""
    source, center, _, _ = triples(geometry)
    beams = source if geometry.beam == "parallel" else center - source
    beams = beams / np.linalg.norm(beams, axis=1, keepdims=True)
    mean = beams.mean(axis=0)
    return bool((beams @ mean).min() > 0.17 * np.linalg.norm(mean) > 0)


def _match_air(given: Rays, levels: np.ndarray | None, name: str, *, asked: bool) -> None:
    if levels is not None:
        size = 4 * len(levels) * given.blank[0].size
        checks.require_host_memory("an I0 for each view", size, "Bin the scan, or read fewer views or rows.")
        given.blank = given.blank * (levels / np.median(levels)).astype(np.float32)[:, None, None]
    air = measure_air(Sample(given.counts, given.blank, given.mask, _RAYS_TO_MATCH_AIR).passed)
    if not air.level > 0 or not (air.certain or asked):
        raise InputError(
            f"I0 is not known for {name}: it has no flats, and shows no air beside the object. Give --flats, or the "
            "count through air with --blank; or --line-integrals if that is what the values are"
        )
    if not air.certain:
        warn("the scan shows no clear air, so the blank is matched to its brightest rays. Attenuation may be too low")
    each = "" if levels is None else f", and following it from view to view over {np.ptp(levels) / levels.max():.0%}"
    if given.origin:
        given.origin += f", times {air.level:.4g} to match the air in the scan{each}"
        log.info("the blank is scaled by %.4g to match the air in the scan%s", air.level, each)
    else:
        given.origin = f"{air.level:.5g}, from the air in the scan{each}"
        (log.info if asked else warn)(f"there are no flats, so I0 is taken as {given.origin} (--flats, --blank)")
    given.blank *= np.float32(air.level)
