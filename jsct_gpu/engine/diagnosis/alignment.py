"""Rays that lie elsewhere than stated leave residuals that follow the gradients of their prediction."""

import numpy as np

from ...coverage import resolution, stays_in_place, view_angles, view_heights, views_of_a_voxel
from ...model.detector import axis_column, gantry_angles, turns_steadily
from ...model.geometry import Geometry, select_views
from ...physics.evidence import Evidence, Needs, clearest
from ...physics.view_errors import FEWEST_VIEWS, moving, view_errors, without
from ...support.sampling import evenly, one_of_each_run
from .lines import Lines

_VIEWS, _ROWS = 64, 4
_LEAST_SHIFT = 0.2  # voxels, as an RMS. Twice that raises a volume's error by half
_LEAST_MISFIT = 0.1  # that a cause must make; voxels that are as large as the object miss more
_LEAST_FLICKER = 1.0  # percent
_VIEWS_GAIN = 0.25  # in a typical view. Each has a parameter of its own, and takes up more of the voxels' errors


class Alignment:
    """It wants some lines, those of the rows beside them, and those of the views beside them."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, (count, height, width) = geometry, geometry.shape
        self._views = views = one_of_each_run(count, max(count / _VIEWS, 1))
        # The prefilter blurs the outer rows inward, which looks like a wrong feed.
        self._rows = rows = evenly(height - 2, _ROWS) + 1 if height > 2 else np.arange(height)
        self._angles, self._turns = np.radians(gantry_angles(geometry)), turns_steadily(geometry)
        step = max(int(2 * count / width / np.ptp(self._angles)), 1) if self._turns else 0  # the rim moves a column
        self._beside = np.clip(views + np.array([[-step], [step]]), 0, count - 1)
        self._above = np.clip(rows + np.array([[-1], [1]]), 0, height - 1)
        self.wanted = [
            (views[:, None], rows),
            (views[:, None], self._above[:, None]),
            (self._beside[..., None], rows),
        ]

    def causes(self, lines: Lines, above: Lines, beside: Lines, voxel: float) -> dict[str, float]:
        """`voxel` is the edge of one."""
        geometry, least = self._geometry, _LEAST_SHIFT * max(voxel / resolution(self._geometry)[1], 1)
        weights = lines.weights * (np.minimum(*above.weights) > 0)
        weights[..., 1:-1] *= np.minimum(weights[..., :-2], weights[..., 2:]) > 0
        squares = np.mean((weights * lines.residuals) ** 2, axis=(1, 2), keepdims=True)
        if weights.shape[2] < 3 or not squares.any():
            return {}
        weights /= np.sqrt(np.maximum(squares, np.quantile(squares[squares > 0], 0.75)))  # a few views meet a wall
        across = np.gradient(lines.predicted, axis=2)
        up = np.diff(above.predicted, axis=0)[0] / np.maximum(np.diff(self._above, axis=0).T, 1, dtype=np.float32)
        curvatures = np.einsum("vrc->v", (weights * across) ** 2, dtype=np.float64)
        angles, times = view_angles(select_views(geometry, self._views)), (self._views + 0.5) / geometry.views - 0.5

        # Of the axis and the drift, a moved object takes up a part: over half a turn, most of it.
        level, drift = (without(own, curvatures, moving(angles), [])[:, None, None] for own in (times**0, times))
        slopes = {"axis": across * level, "column_drift": across * drift} | self._others(across, up, beside, times)
        columns = (np.array([*slopes.values(), lines.residuals], np.float32) * weights).reshape(len(slopes) + 1, -1)
        groups = np.arange(len(weights)).repeat(weights[0].size)
        limits = dict.fromkeys(slopes, (-np.inf, np.inf)) | ({"sense": (0, np.inf)} if "sense" in slopes else {})
        values = clearest([Evidence.of(columns, groups, Needs())], limits, 2)[0]
        effects = {name: value * slopes[name] for name, value in values.items()}
        shifts = {name: np.sqrt(np.sum((weights * own) ** 2) / curvatures.sum()) for name, own in effects.items()}
        if "feed" in values:  # of the outer rows
            shifts["feed"] = abs(values["feed"]) / 100 * (geometry.detector_shape[0] - 1) / 2
        seen = {name: np.sqrt(np.mean((lines.weights * own) ** 2)) for name, own in effects.items()}
        found = {name: value for name, value in values.items() if shifts[name] > least and seen[name] > _LEAST_MISFIT}
        if views_of_a_voxel(geometry) >= FEWEST_VIEWS:
            slopes = {"column_shifts": -across}
            if stays_in_place(geometry):  # on a belt, a wall that passes through the rows looks like these
                slopes |= {"row_shifts": -up, "beam": np.full_like(up, -0.01)}
            left = lines.residuals + sum(effects.values())
            for name, own in view_errors(slopes, left, weights, angles, times).items():
                if own.is_clear and own.gain > _VIEWS_GAIN and own.size > (_LEAST_FLICKER if name == "beam" else least):
                    found[name] = own.size
        return found

    def _others(self, across: np.ndarray, up: np.ndarray, beside: Lines, times: np.ndarray) -> dict[str, np.ndarray]:
        """How the residuals change with each of the other parameters that such a scanner has."""
        geometry, (height, width), slopes = self._geometry, resolution(self._geometry), {}
        rows = (self._rows - (geometry.detector_shape[0] - 1) / 2)[:, None]
        columns = np.arange(geometry.detector_shape[1]) - np.nan_to_num(axis_column(geometry))
        if geometry.detector_shape[0] > 1:
            slopes["tilt"] = np.radians(rows * height / width * across - columns * width / height * up)
            slopes |= (
                {"row_drift": up * times[:, None, None]} if stays_in_place(geometry) else {"feed": up * rows / 100}
            )
        if self._turns:
            ends = [select_views(geometry, views) for views in self._beside]
            risen = (view_heights(ends[1]) - view_heights(ends[0])) / height * np.sign(ends[0].vectors[:, 11])
            turning = np.diff(beside.measured, axis=0)[0] - up * risen[:, None, None]
            turning *= (np.minimum(*beside.weights) > 0) / np.diff(self._angles[self._beside], axis=0).T[..., None]
            if stays_in_place(geometry):
                slopes["rotation"] = turning * (self._angles.mean() - self._angles[self._views])[:, None, None] / 100
            if geometry.beam == "cone":
                source, column = geometry.vectors[0, :2], geometry.vectors[0, 6:8]
                side = np.sign(source[0] * column[1] - source[1] * column[0]) / np.linalg.norm(source)
                slopes["sense"] = -turning * columns * width * side
        return slopes
