"""The field that a geometry scans, about the z axis."""

import math

import numpy as np

from ..model.geometry import Geometry, once, pixel_rays, select_views, triples
from ..model.grid import Grid
from ..support.errors import InputError
from ..support.sampling import evenly


def nearest_to_axis(geometry: Geometry, rows: np.ndarray | float, columns: np.ndarray | float) -> np.ndarray:
    """The (x, y, z) point where each pixel's ray passes closest to the z axis."""
    pixels, rays = pixel_rays(geometry, rows, columns)
    level = np.maximum(np.sum(rays[..., :2] ** 2, axis=-1), 1e-300)
    return pixels - rays * (np.sum(pixels[..., :2] * rays[..., :2], axis=-1) / level)[..., None]


@once
def resolution(geometry: Geometry) -> tuple[float, float]:
    """The distance between neighbouring rows and between neighbouring columns, at the axis."""
    source, center, column, row = triples(geometry)
    scale = np.ones(geometry.views)
    if geometry.beam == "cone":
        to_axis = np.linalg.norm(source[:, :2], axis=1)
        normal = np.cross(column, row)
        to_plane = np.abs(np.sum((center - source) * normal, axis=1)) / np.linalg.norm(normal, axis=1)
        scale = np.where(to_axis > 0, to_axis / to_plane, 1.0)
    height, width = (float(np.median(np.linalg.norm(step, axis=1) * scale)) for step in (row, column))
    return height, width


def view_angles(geometry: Geometry) -> np.ndarray:
    """Each view's angle about z, in radians."""
    source, center, _, _ = triples(geometry)
    beam = source if geometry.beam == "parallel" else center - source
    return np.arctan2(-beam[:, 0], beam[:, 1])


@once
def view_heights(geometry: Geometry) -> np.ndarray:
    """The z at which each view's central ray passes the axis. Read-only."""
    rows, columns = geometry.detector_shape
    heights = nearest_to_axis(geometry, (rows - 1) / 2, (columns - 1) / 2)[:, 0, 0, 2].copy()
    heights.flags.writeable = False
    return heights


@once
def stays_in_place(geometry: Geometry) -> bool:
    """Whether all views see about the same part of the object, unlike those of a helix."""
    few = select_views(geometry, evenly(geometry.views, 64))
    return bool(np.ptp(view_heights(few)) < resolution(few)[0] * geometry.detector_shape[0] / 2)


@once
def fan_sides(geometry: Geometry) -> tuple[float, float]:
    """How far the fan's two edges pass from the axis, the nearer first."""
    rows, columns = geometry.detector_shape
    edges = nearest_to_axis(geometry, (rows - 1) / 2, np.array([-0.5, columns - 0.5]))
    shorter, longer = np.median(np.sort(np.linalg.norm(edges[:, 0, :, :2], axis=-1), axis=1), axis=0)
    return float(shorter), float(longer)


def field_radius(geometry: Geometry) -> float:
    """The radius of the scanned cylinder: half the fan's width, or its longer side if it is a half fan."""
    shorter, longer = fan_sides(geometry)
    return longer if longer > 1.5 * shorter else (shorter + longer) / 2


def widest_half_width(geometry: Geometry) -> float:
    """Half the edge of the widest square about the axis that keeps clear of the sources."""
    if geometry.beam == "parallel":
        return math.inf
    return 0.98 * float(np.abs(geometry.vectors[:, :2]).max(axis=1).min())


@once
def elevation(geometry: Geometry) -> float:
    """The angle in radians by which the beam leaves the plane of rotation, in laminography; otherwise 0."""
    rows, columns = geometry.detector_shape
    rays = unit(pixel_rays(geometry, np.array([-0.5, (rows - 1) / 2, rows - 0.5]), (columns - 1) / 2)[1][:, :, 0])
    first, middle, last = np.arcsin(np.median(rays[..., 2], axis=0))
    upright = np.median(np.abs(unit(triples(geometry)[3])[:, 2])) > math.cos(math.radians(10))
    # The upper rows of a wide cone rise too, on a detector that stands upright.
    tilted = abs(middle) > math.radians(25 if upright else 12) and (first * last > 0 or not upright)
    return abs(float(middle)) if tilted else 0.0


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def check_sources_outside(geometry: Geometry, grid: Grid) -> None:
    if geometry.beam == "parallel":
        return
    half = np.multiply(grid.shape, grid.voxel_size) / 2
    sources = geometry.vectors[:, 2::-1]
    inside = np.all(np.abs(sources - grid.center) < half, axis=1)
    if inside.any():
        z, y, x = sources[np.argmax(inside)]
        raise InputError(
            f"the source of view {np.argmax(inside)}, at x = {x:.4g}, y = {y:.4g}, z = {z:.4g} mm, lies inside the "
            f"grid, which is {2 * half[2]:.4g} x {2 * half[1]:.4g} mm across; expected it outside. Check "
            "source_to_axis, and the grid's shape and voxel_size"
        )


@once
def views_of_a_voxel(geometry: Geometry) -> float:
    """About how many views see a voxel. In a half fan, most voxels are out of sight half of the time."""
    travel = float(np.ptp(view_heights(geometry)))
    height = resolution(geometry)[0] * geometry.detector_shape[0]
    shorter, longer = fan_sides(geometry)
    in_sight = (shorter + longer) / (2 * longer) if longer > 1.5 * shorter else 1.0
    return geometry.views * in_sight * min(height / max(travel, 1e-300), 1.0)
