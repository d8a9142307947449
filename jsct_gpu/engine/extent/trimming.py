"""The air around the object, which needs no solving.

A view's outermost silhouettes bound the object from two sides. The box is drawn from the views that look along its
faces, and then grown until every such ray meets it, so that something which most rays miss, such as a wire, is kept.
"""

import math
from typing import NamedTuple

import numpy as np

from ...coverage import nearest_to_axis, resolution, views_of_a_voxel
from ...devices.rays import Measurements
from ...model.geometry import Geometry, pixel_rays, select_views, triples
from ...physics.silhouettes import Silhouettes, find_silhouettes, sampled_share
from ...projectors.view_table import LONGEST_HOLD, NARROWEST_HELD
from .faint import with_faint_matter
from .margins import Extent

_MARGIN = 3  # voxels or pixels, whichever are larger: room for the blur of an edge
_UPRIGHT = math.radians(18)  # the most that columns may lean from z, for their ends to bound the object in the plane


class _Edges(NamedTuple):
    """The rays through the four corners of each view's silhouettes, as (ray, xyz)."""

    points: np.ndarray  # nearest to the z axis
    directions: np.ndarray  # of length 1 in the plane
    open_sideways: np.ndarray  # no ray beside this one was measured, so the object may go on


def air_to_trim(data: Measurements, geometry: Geometry, extent: Extent, photon: float) -> list[list[int]]:
    """The voxels that can go from each end of the padded grid, along z, y and x."""
    grid, rows = extent.grid, triples(geometry)[3]
    nothing = [[0, 0]] * 3
    if np.any(np.abs(rows[:, 2]) < math.cos(_UPRIGHT) * np.linalg.norm(rows, axis=1)):
        return nothing
    silhouettes = find_silhouettes(data, geometry, photon)
    if not len(silhouettes.views):
        return nothing
    edges = _edges(silhouettes, geometry)
    half = np.multiply(grid.shape, grid.voxel_size) / 2
    limits = np.column_stack([grid.center - half, grid.center + half])
    step = 2 * np.pi / views_of_a_voxel(geometry)
    footprint = _footprint(edges, limits[:0:-1], step * max(2, 1 / sampled_share(geometry)))
    box = np.vstack([_heights(edges, footprint, geometry), footprint[::-1]])
    box = with_faint_matter(box, data, geometry, grid, photon)

    voxel, (height, width) = np.array(grid.voxel_size)[:, None], resolution(geometry)
    air = (box - limits) * (1, -1) - _MARGIN * np.maximum(voxel, [[height], [width], [width]])
    trim = np.floor(np.clip(air / voxel, 0, np.array(grid.shape)[:, None])).astype(int)
    trim[1:, 0] -= trim[1:, 0] % LONGEST_HOLD  # the projector holds z over the same slices as on the whole grid
    if np.any(np.maximum(trim, extent.padding).sum(axis=1) >= grid.shape):  # the object lies outside the wanted grid
        return nothing
    return _keeping_the_projector(trim, grid.shape).tolist()


def _edges(silhouettes: Silhouettes, geometry: Geometry) -> _Edges:
    pixels, rays = pixel_rays(select_views(geometry, silhouettes.views), silhouettes.rows, silhouettes.columns)
    directions = rays / np.linalg.norm(rays[..., :2], axis=-1, keepdims=True)
    points = pixels - directions * np.sum(pixels[..., :2] * directions[..., :2], axis=-1, keepdims=True)
    distances = np.linalg.norm(points[..., :2], axis=-1)
    outer = distances > 0.6 * distances.max()  # the short side of a half fan is seen from the other side
    return _Edges(
        points.reshape(-1, 3), directions.reshape(-1, 3), (silhouettes.open_sideways[:, None] & outer).ravel()
    )


def _footprint(edges: _Edges, limits: np.ndarray, fan: float) -> np.ndarray:
    """The least and greatest x, and y, within those `limits`, from the rays within `fan` of a face's direction."""
    points, directions = edges.points[:, :2], edges.directions[:, :2]
    box = limits.copy()
    for _ in range(2):  # the second time, about the middle of the first box
        for axis, other in ((0, 1), (1, 0)):
            chosen = np.abs(directions[:, axis]) < math.sin(min(fan, np.pi / 4))
            slopes = directions[chosen, axis] / directions[chosen, other]
            # Rays that lean both ways through a point cross the box's middle on both sides of it.
            if not (np.any(slopes > 0) and np.any(slopes < 0)):
                continue
            crossings = points[chosen, axis] + slopes * (box[other].mean() - points[chosen, other])
            unbounded = crossings[edges.open_sideways[chosen]]
            low = -np.inf if np.any(unbounded < 0) else crossings.min()
            high = np.inf if np.any(unbounded > 0) else crossings.max()
            box[axis] = np.clip((low, high), *limits[axis])
    normals = directions[:, ::-1] * (1, -1)
    gaps = np.abs(np.sum((points - box.mean(axis=1)) * normals, axis=1)) - np.abs(normals) @ np.ptp(box, axis=1) / 2
    return box + max(float(np.max(gaps / np.abs(normals).sum(axis=1))), 0) * np.array([-1, 1])


def _heights(edges: _Edges, footprint: np.ndarray, geometry: Geometry) -> np.ndarray:
    """The least and greatest z. An end is open unless rays beyond it have seen air."""
    radius = math.hypot(*np.abs(footprint).max(axis=1))
    z, rise = edges.points[:, 2], radius * np.abs(edges.directions[:, 2])
    rows, columns = geometry.detector_shape
    scanned = nearest_to_axis(geometry, np.array([0, rows - 1]), (columns - 1) / 2)[..., 2]
    low, high = np.min(z - rise), np.max(z + rise)
    return np.array([low if low > scanned.min() + 1e-6 else -np.inf, high if high < scanned.max() - 1e-6 else np.inf])


def _keeping_the_projector(trim: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """A narrow grid has other weights, so a wide one stays wide."""
    axis = 1 + int(shape[2] >= shape[1])
    while shape[axis] >= NARROWEST_HELD > max(np.subtract(shape, trim.sum(axis=1))[1:]):
        trim[axis] -= (0, 1) if trim[axis, 1] else (LONGEST_HOLD, 0)
    return trim
