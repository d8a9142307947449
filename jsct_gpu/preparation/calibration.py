"""`Calibration`: applying what was found about a scanner to its scans."""

import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..model import detector
from ..model.calibration import PARAMETERS, CalibrationData, checked_fields
from ..model.geometry import Geometry
from ..model.scan import ScanData
from ..physics.scatter import scatter
from ..readers.calibration_json import read_calibration
from ..support import checks
from ..support.arrays import on_host, views_at_once
from ..support.errors import InputError
from .scan import Scan, scan_without_copies
from .screening.screen import Rays

_DEEPEST = 2.0  # times the depth: few rays told the curve beyond that, so its factor stays there


class Calibration(CalibrationData):
    """How a scanner differs from its description, as `jsct.calibrate` finds it. Print it for a report."""

    def apply(self, scan: ScanData) -> Scan:
        """A new scan. On another scan than its own, this applies only what belongs to the scanner."""
        if digest(checks.instance("scan", scan, ScanData)) != self.scan:
            return self._of_the_scanner()._at(scan)
        if any(len(values) != scan.geometry.views for values in self.of_views.values()):
            raise InputError("the calibration was made on this scan, but has not a value for each view. Make it again")
        return self._at(scan, np.arange(scan.geometry.views), scan.geometry.views)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes it as JSON, whole or not at all."""
        from ..writers.calibration_json import save_calibration

        save_calibration(self, path, overwrite=overwrite)

    def _of_the_scanner(self) -> "Calibration":
        values = {name: value for name, value in self.values.items() if PARAMETERS[name].group != "views"}
        return replace(self, values=values, of_views={})

    def _at(self, scan: ScanData, views: Any = 0, count: int = 1, turned: float = 0.0) -> Scan:
        """For a scan of those `views` out of so many, whose first has `turned` by these degrees since the start."""
        found = dict.fromkeys(PARAMETERS, 0.0) | dict(self.values)
        rows, columns = (self.of_views.get(name, np.zeros(count))[views] for name in ("row_shifts", "column_shifts"))
        progress = np.add(views, 0.5) / count - 0.5
        rows, columns = rows + found["row_drift"] * progress, columns + found["column_drift"] * progress
        geometry = detector.rotating_by(scan.geometry, found["rotation"] / 100, turned)
        geometry = detector.turned(geometry, found["tilt"])
        geometry = detector.shifted(geometry, rows * self.pixel_size[0], (columns + found["axis"]) * self.pixel_size[1])
        rays = Rays(scan._counts, scan.blank, scan.mask)
        rays.spectrum, rays.background = scan.spectrum, scan.background
        if "beam" in self.of_views:
            rays.blank = (scan.blank * (1 + self.of_views["beam"][views, None, None] / 100)).astype(np.float32)
        if any(shares := (found["single_scatter"] / 100, found["multiple_scatter"] / 100)):
            rays.background = _view_by_view(rays, partial(_with_scatter, geometry, shares))
        if any(curve := (found["hardening"] / 100, found["hardening_bend"] / 100)):
            if scan.spectrum is not None:
                raise InputError(
                    "the calibration has a curve for hardening, and the scan a spectrum, so hardening would be "
                    "corrected twice. Leave the spectrum out, or calibrate with it"
                )
            rays.counts = _view_by_view(rays, partial(_straightened, self.depth, curve))
        return scan_without_copies(rays, geometry, scan._cuda_index)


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


def _with_scatter(
    geometry: Geometry, shares: tuple[float, float], passed: np.ndarray, blank: np.ndarray, background: np.ndarray
) -> np.ndarray:
    """The counts hold the scatter too, so the primary rays are found in two steps."""
    primary = passed - scatter(passed, blank, geometry, *shares) / np.where(blank > 0, blank, np.inf)
    return background + scatter(primary, blank, geometry, *shares)


def _straightened(
    depth: float, curve: tuple[float, float], passed: np.ndarray, blank: np.ndarray, background: np.ndarray
) -> np.ndarray:
    """The counts for line integrals that are put through a cubic, which leaves 0 and `depth` as they are."""
    integrals = -np.log(np.maximum(passed, 1e-9))
    relative = np.clip(integrals / depth, 0, _DEEPEST) - 1
    gained = np.exp(-integrals * (curve[0] * relative + curve[1] * relative**2))
    return np.maximum(background + blank * passed * np.where(passed > 0, gained, 1), 0)


def digest(scan: ScanData) -> str:
    """Of a few views, which tell one scan from another."""
    views = np.float32(on_host(scan._counts[:: scan.geometry.views // 4 + 1]))
    return hashlib.sha256(str(scan.geometry.shape).encode() + views.tobytes()).hexdigest()[:32]


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Reads what `Calibration.save` wrote."""
    return Calibration(**read_calibration(path))


def as_calibration(value: Any) -> Calibration:
    """From one, its file or a result's settings."""
    if isinstance(value, Calibration):
        return value
    return Calibration(**checked_fields(value)) if isinstance(value, Mapping) else load_calibration(value)


class AlongABelt:
    """Gives each of a belt's pieces in turn as `apply` would give it within the whole."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration._of_the_scanner()
        self._angles: tuple[float, float] | None = None  # of the first view and of the latest, unwrapped

    def __call__(self, piece: ScanData) -> Scan:
        angles = detector.gantry_angles(piece.geometry)
        first, latest = self._angles or (angles[0], angles[0])
        angles += 360 * round((latest - angles[0]) / 360)
        self._angles = first, angles[-1]
        return self.calibration._at(piece, turned=angles[0] - first)
