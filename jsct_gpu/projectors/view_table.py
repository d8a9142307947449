"""A geometry in a grid's index space, as the native projectors read it.

Their model is Joseph's. A ray takes one sample in each slice across its dominant axis, interpolated bilinearly,
with zeros outside the grid. Rays that are nearly level keep their z for `hold` slices (1, 2, 4 or 8) at a time,
so that a whole detector column can share the work in the plane. That moves no sample by more than MAX_HELD_ERROR.

A pixel `across` columns and `up` rows from the detector's centre has
    offset = sin(across * bend) / bend * COLUMN + (1 - cos(across * bend)) / bend * NORMAL + up * ROW
and its ray passes through POINT + offset along DIRECTION + spread * offset. POINT is near the grid, so that
float32 places the ray well however far away the source is.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..model.geometry import Geometry, inward_normals, pixel_rays, triples
from ..model.grid import Grid

# Columns of the table; View in kernels/joseph.cuh starts with the same list. Triples are (x, y, z).
POINT, DIRECTION, COLUMN, NORMAL, ROW, BEND, SPREAD, HOLD = 0, 3, 6, 9, 12, 15, 16, 17
TO_COLUMN, TO_ROW, TO_DEPTH = 18, 21, 24  # from a position, less POINT, to homogeneous detector coordinates
TABLE_WIDTH = 27

MAX_HELD_ERROR = 0.1  # voxels
LONGEST_HOLD = 8  # slices
NARROWEST_HELD = 96  # voxels; a narrower grid is fast anyway, and more of it lies on edges, where holding shows
TIE_BREAK = 1.0001  # keeps the change of dominant axis off 45 degrees, where rounding would decide it


@dataclass(frozen=True)
class ViewTable:
    values: np.ndarray  # (views, TABLE_WIDTH), float64
    level: np.ndarray  # for each view: no ray's dominant axis is z
    upright: np.ndarray  # and its rows step along z alone
    first_slice: np.ndarray  # for each view, the z-slices that it can reach; none where stop <= first
    stop_slice: np.ndarray


def held_as_on(geometry: Geometry, whole: Grid) -> Geometry:
    """A new geometry, marked so that a narrow part of a wide grid is projected as quickly as that."""
    vars(geometry)["_widest"] = max(whole.shape[1:])
    return geometry


def view_table(geometry: Geometry, grid: Grid) -> ViewTable:
    return _view_table(geometry, grid, max(vars(geometry).get("_widest", 0), *grid.shape[1:]) >= NARROWEST_HELD)


@lru_cache(maxsize=4)
def _view_table(geometry: Geometry, grid: Grid, is_wide: bool) -> ViewTable:
    voxel, origin = np.array(grid.voxel_size[::-1]), np.array(grid.origin[::-1])
    source, center, column, row = triples(geometry)
    width = np.linalg.norm(column, axis=1, keepdims=True)
    z = grid.coordinates()[0]
    target = np.tile(grid.center[::-1], (geometry.views, 1))
    target[:, 2] = np.clip(center[:, 2], z[0], z[-1])
    if geometry.beam == "cone":
        distance = np.linalg.norm(center - source, axis=1, keepdims=True)
        scale = np.maximum(np.linalg.norm(target - source, axis=1, keepdims=True), voxel.min()) / distance
        direction = scale * (center - source)
        point = source + direction
    else:
        scale, direction = 1.0, source / np.linalg.norm(source, axis=1, keepdims=True)
        point = center + direction * np.sum((target - center) * direction, axis=1, keepdims=True)

    values = np.zeros((geometry.views, TABLE_WIDTH))
    parts = [point - origin, direction, scale * column, scale * width * inward_normals(geometry), scale * row]
    values[:, :BEND] = np.hstack([part / voxel for part in parts])
    values[:, BEND] = width[:, 0] / (geometry.detector_radius or np.inf)
    values[:, SPREAD] = geometry.beam == "cone"
    basis = np.stack([values[:, start : start + 3] for start in (COLUMN, ROW, DIRECTION)], axis=-1)
    values[:, TO_COLUMN:] = np.linalg.inv(basis).reshape(-1, 9)
    values[:, TO_DEPTH:] *= values[:, SPREAD, None]

    climb, low, high = _extremes(geometry, grid)
    allowed = MAX_HELD_ERROR if is_wide else 1e-6
    values[:, HOLD] = np.select([climb * (n - 1) / 2 <= allowed for n in (8, 4, 2)], [8, 4, 2], 1)
    sideways = np.abs(values[:, ROW : ROW + 2]).max(axis=1) * geometry.detector_shape[0]
    level = climb < 0.9
    upright = level & (sideways < 1e-6) & (min(grid.shape[1:]) > 1)
    first = np.clip(np.floor(low - 2 * MAX_HELD_ERROR), 0, grid.shape[0]).astype(np.int64)
    stop = np.clip(np.floor(high + 2 * MAX_HELD_ERROR) + 2, 0, grid.shape[0]).astype(np.int64)
    return ViewTable(values, level, upright, first, stop)


def _extremes(geometry: Geometry, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each view, in voxels: the steepest climb in z for each slice, and the lowest and highest z over the grid."""
    rows, columns = geometry.detector_shape
    voxel, origin = np.array(grid.voxel_size[::-1]), np.array(grid.origin[::-1])
    pixels, rays = pixel_rays(geometry, [0, rows - 1], np.linspace(0, columns - 1, 17))
    index_rays = np.abs(rays / voxel)
    climb = (index_rays[..., 2] / np.maximum(index_rays[..., :2].max(axis=-1), 1e-30)).max(axis=(1, 2))

    # Over the circle around the grid, which bounds the rays between the sampled ones too.
    radius = np.hypot(*(np.add(grid.shape[1:], 1) * grid.voxel_size[1:])) / 2
    level = np.maximum(np.linalg.norm(rays[..., :2], axis=-1), 1e-12 * np.abs(rays[..., 2]))
    to_middle = np.sum((np.array(grid.center[:0:-1]) - pixels[..., :2]) * rays[..., :2], axis=-1) / level
    middle = pixels[..., 2] + to_middle * rays[..., 2] / level
    swing = 1.02 * radius * np.abs(rays[..., 2]) / level
    low, high = (middle - swing).min(axis=(1, 2)), (middle + swing).max(axis=(1, 2))
    # The outermost rows may be level while rays between them pass straight along z.
    low, high = np.where(climb < 1, low, -np.inf), np.where(climb < 1, high, np.inf)
    return climb, (low - origin[2]) / voxel[2], (high - origin[2]) / voxel[2]
