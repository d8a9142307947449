"""Finding the detector's tilt in its own plane, as the one at which rays agree best with their mirror images.

A ray's mirror image, in the plane through the source and the axis, crosses the same chord in the opposite view.
"""

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.optimize import minimize

from ..coverage import view_heights
from ..model import detector
from ..model.geometry import Geometry, select_views, triples
from ..support.sampling import evenly
from .axis import line_integrals
from .scan import Scan

_FEWEST_ROWS, _FINEST, _MOST_VIEWS = 16, 160, 400
_SAMPLES, _FEWEST_SAMPLES = 100_000, 500
_STEEPEST = 10.0  # degrees
_LEAST_GAIN, _LEAST_SHIFT = (
    0.01,
    0.15,
)  # a tilt must lower the mismatch by this share, and move a corner by these pixels


def find_tilt(scan: Scan) -> tuple[float, float] | None:
    """The axis's column at the middle row and the further degrees of tilt; None if the scan shows none or cannot."""
    geometry = scan.geometry
    _, rows, columns = geometry.shape
    moves = np.ptp(view_heights(geometry)) > 0.5 * np.linalg.norm(geometry.vectors[0, 9:])
    if rows < _FEWEST_ROWS or geometry.detector_radius is not None or moves:
        return None
    mirrors, corner = _Mirrors(scan), np.radians(np.hypot(rows, columns) / 2)
    if mirrors.count < _FEWEST_SAMPLES:
        return None

    def search(start: list[float]) -> tuple[np.ndarray, float]:
        def mismatch(pixels: np.ndarray) -> float:
            return mirrors.mismatch(pixels[0], pixels[1:].sum() / corner) / mirrors.scale

        simplex = np.vstack([start, start + np.eye(len(start)) * mirrors.bin])
        found = minimize(
            mismatch, start, method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": 0.02, "fatol": 1e-3}
        )
        return found.x, found.fun

    (shift,), level = search([0.0])
    (shift, moved), tilted = search([shift, 0.0])
    if tilted > (1 - _LEAST_GAIN) * level or not _LEAST_SHIFT < abs(moved) < _STEEPEST * corner:
        return None
    return detector.axis_column(geometry) + float(shift), float(moved / corner)


class _Mirrors:
    """Random rays of a scan that is binned and smoothed, so that noise favours no place between pixels."""

    def __init__(self, scan: Scan) -> None:
        geometry, (_, rows, columns) = scan.geometry, scan.geometry.shape
        angles = np.radians(detector.gantry_angles(geometry))
        angles, views = np.unique(np.round((angles - angles.min()) % (2 * np.pi), 6), return_index=True)
        self._angles, views = angles[evenly(len(views), _MOST_VIEWS)], views[evenly(len(views), _MOST_VIEWS)]
        self._bins = np.array([-(-rows // _FINEST), -(-columns // _FINEST)])
        self.bin, (tall, wide) = int(self._bins.max()), self._bins
        bands = [line_integrals(scan, np.s_[views, row : row + tall]) for row in range(0, rows - tall + 1, tall)]
        lines = np.stack(
            [band[:, : columns // wide * wide].reshape(len(views), -1, wide).mean(axis=2) for band in bands], 1
        )
        known = np.isfinite(lines)
        lines, weights = (
            gaussian_filter(part, (0, 1, 1), mode="nearest") for part in (np.where(known, lines, 0), known * 1.0)
        )
        self._lines, self._view = lines / np.maximum(weights, 1e-6), select_views(geometry, slice(1))

        places = np.random.default_rng(0).random((3, _SAMPLES)) * (np.array([[len(views)], [rows], [columns]]) - 1)
        opposite, margin = self._opposites(places, 0.0, 0.0), 0.03 * np.array([[rows], [columns]]) + 1
        inside = [
            np.all((each[1:] > margin) & (each[1:] < [[rows - 1], [columns - 1]] - margin), 0)
            for each in (places, opposite)
        ]
        self._places = places[:, inside[0] & inside[1] & (opposite[0] < len(views) - 1)]
        self._values, self.count = self._read(self._places), self._places.shape[1]
        self.scale = self.mismatch(0.0, 0.0) + 1e-30 if self.count else 1.0

    def mismatch(self, shift: float, degrees: float) -> float:
        return float(np.mean((self._read(self._opposites(self._places, shift, degrees)) - self._values) ** 2))

    def _read(self, places: np.ndarray) -> np.ndarray:
        binned = (places[1:] + 0.5) / self._bins[:, None] - 0.5
        return map_coordinates(self._lines, [places[0], *binned], order=1, mode="nearest")

    def _opposites(self, places: np.ndarray, shift: float, degrees: float) -> np.ndarray:
        """As (view, row, column), with the axis that many columns further on and the detector turned."""
        view: Geometry = detector.turned(self._view, degrees)
        view = detector.slid(view, detector.axis_column(self._view) + shift - detector.axis_column(view))
        source, center, column, row = (part[0] for part in triples(view))
        middle, steps = (np.array(view.detector_shape) - 1) / 2, np.array([row, column])
        beam = source if view.beam == "parallel" else -source
        beam = np.array([beam[0], beam[1], 0]) / np.hypot(*beam[:2])
        side, normal = np.array([-beam[1], beam[0], 0]), np.cross(column, row)
        pixels = center + (places[1:].T - middle) @ steps
        mirrored = pixels - 2 * np.outer(pixels @ side, side)
        rays = np.broadcast_to(source, pixels.shape) if view.beam == "parallel" else mirrored - source
        mirrored += rays * ((center - mirrored) @ normal / (rays @ normal))[:, None]
        indices = np.arange(len(self._angles))
        angles = np.interp(places[0], indices, self._angles) + np.pi - 2 * np.arctan2(rays @ side, rays @ beam)
        views = np.interp(angles % (2 * np.pi), self._angles, indices)
        return np.vstack([views, ((mirrored - center) @ np.linalg.pinv(steps) + middle).T])
