"""Applying what was found about a scanner to its scans."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..coverage import view_heights
from ..model import detector
from ..model.beam.spectrum import Spectrum
from ..model.calibration import PARAMETERS, CalibrationData
from ..model.geometry import Geometry
from ..model.scan import ScanData
from ..physics.filtration import across, adjusted, has_bowtie
from ..physics.scatter import KINDS, scatter
from ..support import checks
from ..support.arrays import on_host, views_at_once
from ..support.errors import InputError
from .scan import Scan, scan_without_copies
from .screening.screen import Rays

ScatterModel = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from the share that passes and the blank, to counts
_DEEPEST = 2.0  # times the depth: few rays told the curve beyond that, so its factor stays there


def applied(calibration: CalibrationData, scan: ScanData, views: Any = 0, count: int = 1, turned: float = 0.0) -> Scan:
    """To a scan of those `views` out of so many, whose first has `turned` by these degrees since the start."""
    geometry, rays = (
        geometry_under(calibration, scan.geometry, views, count, turned),
        Rays(scan._counts, scan.blank, scan.mask),
    )
    rays.spectrum, rays.background = spectrum_under(calibration, scan), scan.background
    correct_rays(calibration, rays, views, scatter_model(calibration, geometry))
    return scan_without_copies(rays, geometry, scan._cuda_index)


def geometry_under(
    calibration: CalibrationData, geometry: Geometry, views: Any, count: int, turned: float = 0.0
) -> Geometry:
    found, of_views = dict.fromkeys(PARAMETERS, 0.0) | dict(calibration.values), calibration.of_views
    rows, columns = (of_views.get(name, np.zeros(count))[views] for name in ("row_shifts", "column_shifts"))
    progress, (height, width) = np.add(views, 0.5) / count - 0.5, calibration.pixel_size
    rows, columns = rows + found["row_drift"] * progress, columns + found["column_drift"] * progress
    geometry = detector.rotating_by(_fed(geometry, found["feed"] / 100), found["rotation"] / 100, turned)
    geometry = detector.turned(geometry, found["tilt"])
    return detector.shifted(geometry, (rows + found["height"]) * height, (columns + found["axis"]) * width)


def correct_rays(calibration: CalibrationData, rays: Rays, views: Any, model: ScatterModel | None) -> None:
    """They get new arrays."""
    if "beam" in calibration.of_views:
        rays.blank = (rays.blank * (1 + calibration.of_views["beam"][views, None, None] / 100)).astype(np.float32)
    if model:
        rays.background = _view_by_view(rays, lambda passed, blank, known: known + scatter_in(model, passed, blank))
    if any(curve := tuple(calibration.values.get(name, 0.0) / 100 for name in ("hardening", "hardening_bend"))):
        if rays.spectrum is not None:
            raise InputError(
                "the calibration has a curve for hardening, and the scan a spectrum, so hardening would be "
                "corrected twice. Leave the spectrum out, or calibrate with it"
            )
        rays.counts = _view_by_view(rays, partial(_straightened, calibration.depth, curve))


def of_the_scanner(calibration: CalibrationData) -> CalibrationData:
    values = {name: value for name, value in calibration.values.items() if PARAMETERS[name].group != "views"}
    return replace(calibration, values=values, of_views={})


def _fed(geometry: Geometry, excess: float) -> Geometry:
    """With that share more of travel, from z = 0."""
    if not excess:
        return geometry
    vectors = geometry.vectors.copy()
    vectors[:, [2, 5] if geometry.beam == "cone" else [5]] += excess * view_heights(geometry)[:, None]
    return replace(geometry, vectors=vectors)


def spectrum_under(calibration: CalibrationData, scan: ScanData) -> Spectrum | None:
    values, spectrum = calibration.values, scan.spectrum
    aluminium: Any = calibration.stated_aluminium * max(calibration.filtration - 1, 0)
    if not (len(calibration.bowtie) or "voltage" in values or "filtration" in values):
        return spectrum
    if spectrum is None:
        raise InputError(
            "the calibration corrects a spectrum, and the scan has none. Give the one that it was made with"
        )
    if len(calibration.bowtie):
        if has_bowtie(spectrum):
            raise InputError(
                "the calibration has a bowtie, and so has the scan's spectrum, so it would count twice. Give the "
                "spectrum that it was made with"
            )
        aluminium = aluminium + across(calibration.bowtie, scan.geometry.shape[2]) * (1 + values.get("bowtie", 0) / 100)
    return adjusted(spectrum, values.get("voltage", 0.0) / 100, min(calibration.filtration, 1), aluminium)


def _view_by_view(rays: Rays, function: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
    """Of the share that passes, the blank and the background. A ray that is left out passes all."""
    shape, step = rays.counts.shape, views_at_once(rays.counts)
    checks.require_host_memory("the calibrated scan", 4 * rays.counts.size, "Bin it, or read fewer views or rows.")
    values = np.empty(shape, np.float32)
    for views in (slice(start, start + step) for start in range(0, shape[0], step)):
        blank, mask, background = (
            np.broadcast_to(np.float32(0) if array is None else array, shape)[views]
            for array in (rays.blank, rays.mask, rays.background)
        )
        passed = np.ones(blank.shape, np.float32)
        np.divide(on_host(rays.counts[views]) - background, blank, out=passed, where=(blank > 0) & (mask == 0))
        values[views] = function(passed, blank, background)
    return values


def scatter_model(calibration: CalibrationData, geometry: Geometry) -> ScatterModel | None:
    shares = {name: value / 100 for name, value in calibration.values.items() if name in KINDS and value}
    height, width = detector.pixel_size(geometry)
    return partial(scatter, aspect=width / height, shares=shares) if shares else None


def scatter_in(model: ScatterModel, passed: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """What has `passed` holds the scatter too, so the primary rays are found in two steps."""
    return model(passed - model(passed, blank) / np.where(blank > 0, blank, np.inf), blank)


def _straightened(
    depth: float, curve: tuple[float, ...], passed: np.ndarray, blank: np.ndarray, background: np.ndarray
) -> np.ndarray:
    """The counts for line integrals that are put through a cubic, which leaves 0 and `depth` as they are."""
    integrals = -np.log(np.maximum(passed, 1e-9))
    relative = np.clip(integrals / depth, 0, _DEEPEST) - 1
    gained = np.exp(-integrals * (curve[0] * relative + curve[1] * relative**2))
    return np.maximum(background + blank * passed * np.where(passed > 0, gained, 1), 0)


def digest(scan: ScanData) -> str:
    """Of a few views, which tell one scan from another."""
    views = scan._some_counts(scan.geometry.views // 4 + 1)
    return hashlib.sha256(str(scan.geometry.shape).encode() + views.tobytes()).hexdigest()[:32]


class AlongABelt:
    """Gives each of a belt's pieces in turn as it would be within the whole."""

    def __init__(self, calibration: CalibrationData) -> None:
        self.calibration = of_the_scanner(calibration)
        self._angles: tuple[float, float] | None = None  # of the first view and of the latest, unwrapped

    def __call__(self, piece: ScanData) -> Scan:
        angles = detector.gantry_angles(piece.geometry)
        first, latest = self._angles or (angles[0], angles[0])
        angles += 360 * round((latest - angles[0]) / 360)
        self._angles = first, angles[-1]
        return applied(self.calibration, piece, turned=angles[0] - first)
