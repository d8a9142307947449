"""Where on the detector a box of voxels is seen."""

import numpy as np

from ..model.geometry import Geometry, inward_normals, once, triples
from ..model.grid import Grid
from ..model.window import Window


def window_on(geometry: Geometry, grid: Grid, *, follows: tuple[bool, bool] = (False, False)) -> Window | None:
    """All rays that touch the grid, if there are any.

    Unless the window `follows` the grid's shadow up and down, it has the same rows in all views; unless it does so
    sideways, it has all columns.
    """
    low, high = _shadow(geometry, grid)
    size = np.array(geometry.detector_shape)
    if not len(views := np.flatnonzero(np.all((high >= 0) & (low <= size - 1), axis=1))):
        return None
    first = np.clip(np.floor(low[views]), 0, size - 1).astype(int)
    stop = np.clip(np.ceil(high[views]) + 1, 1, size).astype(int)
    if not follows[0]:
        first[:, 0], stop[:, 0] = first[:, 0].min(), stop[:, 0].max()
    if not follows[1]:
        first[:, 1], stop[:, 1] = 0, size[1]
    height, width = largest = np.max(stop - first, axis=0).tolist()
    corners = np.clip((first + stop - largest) // 2, 0, size - largest)
    return Window(views, corners if np.ptp(corners, axis=0).any() else corners[:1], (height, width))


def _shadow(geometry: Geometry, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest (row, column) in each view. A voxel reaches as far as it is interpolated."""
    half, curved = np.add(grid.shape, 1) * grid.voxel_size / 2, geometry.detector_radius is not None
    across = np.linspace(-1, 1, 5 if curved else 2)  # an arc bends the shadows of edges
    steps = np.stack(np.meshgrid([-1, 1], across, across), axis=-1).reshape(-1, 3)
    points = (grid.center + steps * half)[:, ::-1]
    to_detector, center, source, width = _frames(geometry)
    places = (points @ to_detector).reshape(len(points), -1, 3) - center
    rays = np.broadcast_to(source, places.shape) if geometry.beam == "parallel" else places - (source - center)
    with np.errstate(all="ignore"):
        found = places[..., :2] - rays[..., :2] * places[..., 2:] / rays[..., 2:]
        if geometry.detector_radius is not None:
            found = _on_the_arc(places, rays, width, geometry.detector_radius)
    found += np.subtract(geometry.detector_shape, 1) / 2
    unbounded = ~np.all((rays[..., 2:] < 0) & np.isfinite(found), axis=0)  # it reaches behind the source
    return np.where(unbounded, -np.inf, found.min(axis=0)), np.where(unbounded, np.inf, found.max(axis=0))


@once
def _frames(geometry: Geometry) -> tuple[np.ndarray, ...]:
    """A matrix to all views' rows, columns and millimetres inward; in those, the centres and sources; the pitch."""
    source, center, column, row = triples(geometry)
    matrices = np.linalg.inv(np.stack([row, column, inward_normals(geometry)], axis=1))
    center, source = (np.einsum("vk,vkj->vj", own, matrices) for own in (center, source))
    return matrices.transpose(1, 0, 2).reshape(3, -1), center, source, np.linalg.norm(column, axis=1)


def _on_the_arc(places: np.ndarray, rays: np.ndarray, width: np.ndarray, radius: float) -> np.ndarray:
    start, onward = places[..., 1] * width + 1j * (radius - places[..., 2]), rays[..., 1] * width - 1j * rays[..., 2]
    nearest = -(start / onward).real
    steps = nearest + np.sqrt(nearest**2 + (radius**2 - np.abs(start) ** 2) / np.abs(onward) ** 2)
    hit = start + steps * onward
    return np.stack([places[..., 0] + steps * rays[..., 0], np.arctan2(hit.real, hit.imag) * radius / width], axis=-1)
