"""Objects that reach past the grid. Their outer part would pile up on the grid's faces, so the grid is padded."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ...coverage import Frame, elevation, field_radius, gaps, nearest_to_axis, stays_in_place, widest_half_width
from ...devices.rays import Measurements
from ...model.geometry import Geometry, pixel_rays, select_views
from ...model.grid import Grid
from ...physics.attenuation import DARKEST
from ...support.arrays import beside, module_of, on_host
from ...support.sampling import evenly
from .margins import Extent

_LEAST_LOSS = 0.05  # the loss of counts that marks a ray as passing through the object, unless noise is larger
_BEYOND_THE_FIELD = 1.25  # an object that overflows the detector is given this many radii of the field
_OUTER, _WIDEST = 0.7, 3.0  # likewise: the rays that tell how far it reaches, and the most that it is given
_WIDEST_PLATE = 4  # radii of the field. Rays that graze a plate would ask for a grid without end
_SAMPLE = 256, 16, 96  # views, rows and columns
_EXACT_ROWS = 1 << 20  # in all views together
_SLACK = 0.01  # voxels, so that rounding adds no slice


def find_extent(data: Measurements, geometry: Geometry, grid: Grid, *, if_unsure: bool, far: bool = False) -> Extent:
    """Pads where rays that miss the grid are attenuated; with `if_unsure`, also where the object only may reach out.

    An object that overflows the detector gets a narrow rim; or if `far`, as much as its shadow suggests.
    """
    frame = Frame.of(geometry, aligned=True)
    upright, turned, data = frame.geometry(geometry), frame.grid(grid), _in_frame(data, frame)
    if elevation(upright):
        found = _for_a_tilted_beam(data, upright, turned)
    elif np.abs(upright.vectors[:, 11]).min() < 0.7 * np.linalg.norm(upright.vectors[:, 9:], axis=1).max():
        return Extent(grid)  # it turns about no one axis
    else:
        found = _for_a_level_beam(data, upright, turned, if_unsure, far)
    return _from_frame(found, frame, grid)


def padded_extent(geometry: Geometry, grid: Grid, padding: list[list[int]]) -> Extent:
    """The extent that an earlier run chose."""
    frame = Frame.of(geometry, aligned=True)
    upright, turned = frame.geometry(geometry), frame.grid(grid)
    along, *sideways = ((before, after) for before, after in (padding[axis] for axis in frame.axes))
    left_out = None
    if any(along):
        wide = Extent(turned, ((0, 0), *sideways)).grid
        needed, left_out = _along_z(upright, turned, wide, [n > 0 for n in along])
        left_out = left_out if needed == along or not elevation(upright) else None
    return _from_frame(Extent(turned, (along, *sideways), left_out), frame, grid)


def find_gaps(data: Measurements, geometry: Geometry) -> list[str]:
    """What the scan misses of this object."""
    data = _in_frame(data, Frame.of(geometry))
    views, rows, columns = data.counts.shape
    ends = _dark(data, evenly(views, 256), evenly(rows, 16), evenly(columns, 32))[..., [0, -1]]
    return gaps(geometry, cut_off=bool(ends.mean(axis=(0, 1)).max() > 0.02))


def _in_frame(data: Measurements, frame: Frame) -> Measurements:
    masks = tuple(map(frame.rays, data.masks))
    return data._replace(counts=frame.rays(data.counts), blank=frame.rays(data.blank), masks=masks)


def _from_frame(found: Extent, frame: Frame, grid: Grid) -> Extent:
    padding = tuple(found.padding[axis] for axis in np.argsort(frame.axes))
    left_out = None if found.left_out is None else np.ascontiguousarray(frame.rays(found.left_out))
    unsure = found.unsure if frame.axes[0] == 0 else tuple(where for where in found.unsure if where == "side")
    return Extent(grid, padding, left_out, unsure)


def _for_a_tilted_beam(data: Measurements, geometry: Geometry, grid: Grid) -> Extent:
    """Every ray leaves through the grid's top and bottom, so it is made thicker only where that is proven."""
    silhouettes = _Silhouettes(data, geometry, grid)
    sample, rows, columns = silhouettes.rays
    pixels, rays = pixel_rays(sample, rows, columns)
    half = grid.shape[0] * grid.voxel_size[0] / 2
    if silhouettes.overflow:  # a plate, which the rays cross further out than the field is wide
        steps = [(grid.center[0] + z - pixels[..., 2:]) / (rays[..., 2:] + 1e-30) for z in (-half, 0, half)]
        low, middle, high = (np.linalg.norm((pixels + t * rays)[silhouettes.dark][:, :2], axis=1).max() for t in steps)
        reach = min(max(low, high), _BEYOND_THE_FIELD * middle, _WIDEST_PLATE * field_radius(geometry))
        return Extent(grid, ((0, 0), *_sideways(grid, reach, geometry)))
    sideways = _sideways(grid, silhouettes.radius, geometry)
    low, high = _heights(sample, Extent(grid, ((0, 0), *sideways)).grid, rows, columns)
    z = (nearest_to_axis(sample, rows, columns)[silhouettes.dark][:, 2] - grid.origin[0]) / grid.voxel_size[0]
    top, along = grid.shape[0] - 1, [0, 0]
    for end, (outside, beyond) in enumerate([(high < -1, -z), (low > top + 1, z - top)]):
        if np.count_nonzero(silhouettes.dark & outside) > silhouettes.few:
            along[end] = max(math.ceil(np.quantile(beyond, 0.999)), 0)
    return Extent(grid, ((along[0], along[1]), *sideways))


def _for_a_level_beam(data: Measurements, geometry: Geometry, grid: Grid, if_unsure: bool, far: bool) -> Extent:
    silhouettes, unsure = _Silhouettes(data, geometry, grid), []
    radius = silhouettes.radius if silhouettes.beside else 0.0
    if silhouettes.overflow:
        reach = _BEYOND_THE_FIELD * field_radius(geometry)
        if if_unsure or silhouettes.beside:
            radius = max(reach, silhouettes.extrapolated_radius(data)) if far and stays_in_place(geometry) else reach
        elif _BEYOND_THE_FIELD * max(map(max, _sideways(grid, field_radius(geometry), geometry))) > 1:
            unsure.append("side")
    sideways = _sideways(grid, radius, geometry)
    ends = []
    for end, proven, likely in zip(("low", "high"), silhouettes.past_ends, silhouettes.at_ends, strict=True):
        ends.append(proven or (likely and if_unsure))
        if likely and not ends[-1]:
            unsure.append(end)
    along, left_out = (0, 0), None
    if any(ends):
        along, left_out = _along_z(geometry, grid, Extent(grid, ((0, 0), *sideways)).grid, ends)
    return Extent(grid, (along, *sideways), left_out, tuple(unsure))


class _Silhouettes:
    """What a sample of the rays says about where the object is."""

    def __init__(self, data: Measurements, geometry: Geometry, grid: Grid) -> None:
        views, rows, columns = (evenly(n, most) for n, most in zip(geometry.shape, _SAMPLE, strict=True))
        sample = select_views(geometry, views)
        self.rays = sample, rows, columns
        self.dark = dark = _dark(data, views, rows, columns)
        self.few = few = max(3, 2e-4 * dark.size)

        low, high, distance, z = _places(sample, grid)
        top = grid.shape[0] - 1
        self.beside = bool(np.count_nonzero(dark & np.isnan(low)) > few)
        self.past_ends = [bool(np.count_nonzero(dark & outside) > few) for outside in (high < -1, low > top + 1)]

        self.radius = 1.03 * float(np.quantile(distance[dark], 0.9999)) if dark.any() else 0.0
        rim = distance[..., [0, -1]] > 0.6 * distance.max()  # not the short side of a half fan
        self._views, self._distance = views, distance
        self.overflow = bool(np.count_nonzero(dark[..., [0, -1]] & rim) > max(3, 0.01 * rim.sum()))

        last = z < max(z.min(), 0) + 0.25, z > min(z.max(), top) - 0.25
        self.at_ends = [bool(chosen.any() and dark[chosen].mean() > 0.05) for chosen in last]

    def extrapolated_radius(self, data: Measurements) -> float:
        """Of the even cylinder whose shadow falls off as the mean one does near the field's rim.

        An interior scan fixes its values only once the object's outline is known.
        """
        with beside(data.counts):
            passed = on_host(_transmission(data, np.ix_(self._views, *self.rays[1:])))
        rows, field = self.dark[..., [0, -1]].any(axis=(0, 2)), self._distance.max()
        squares = np.mean(np.log(np.maximum(passed[:, rows], DARKEST)), axis=(0, 1)) ** 2
        distances = self._distance[:, rows].mean(axis=(0, 1))
        if np.count_nonzero(outer := distances > _OUTER * field) < 4:
            return 0.0
        slope, at_the_axis = np.polyfit(distances[outer] ** 2, squares[outer], 1)
        return min(math.sqrt(at_the_axis / -slope) if slope < 0 else math.inf, _WIDEST * field)


@lru_cache(maxsize=2)
def _places(sample: Geometry, grid: Grid) -> tuple[np.ndarray, ...]:
    """Of the sampled rays: their `_heights`, how far from the axis they pass, and the middle ones' slice there."""
    rows, columns = (evenly(n, most) for n, most in zip(sample.detector_shape, _SAMPLE[1:], strict=True))
    nearest = nearest_to_axis(sample, rows, columns)
    z = (nearest[:, :, len(columns) // 2, 2] - grid.origin[0]) / grid.voxel_size[0]
    return *_heights(sample, grid, rows, columns), np.hypot(nearest[..., 0], nearest[..., 1]), z


def _dark(data: Measurements, views: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A silhouette must cover two neighbouring columns, which neither noise nor a dead pixel does."""
    width = data.counts.shape[2]
    inward = np.clip(columns + np.where(columns < width / 2, 1, -1), 0, width - 1)
    chosen = [np.ix_(views, rows, some) for some in (columns, inward)]
    xp = module_of(data.counts)
    with beside(data.counts):
        passed = xp.stack([_transmission(data, rays) for rays in chosen])
        noise = _quantile(passed, 0.999) - 1
        return on_host(xp.all(passed < 1 - float(np.clip(1.3 * noise, _LEAST_LOSS, 0.9)), axis=0))


def _quantile(values: Any, share: float) -> float:
    """On a GPU by bisection, which needs no sorting."""
    if isinstance(values, np.ndarray):
        return float(np.quantile(values, share))
    low, high = float(values.min()), float(values.max())
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if (values < middle).mean() < share else (low, middle)
    return low


def _transmission(data: Measurements, rays: tuple[np.ndarray, ...]) -> Any:
    blank, *masks = (np.broadcast_to(a, data.counts.shape)[rays] for a in (data.blank, *data.masks))
    xp, usable = module_of(data.counts), np.logical_and.reduce([blank > 0, *(~mask for mask in masks)])
    return xp.where(xp.asarray(usable), data.counts[rays] / xp.asarray(np.where(usable, blank, 1)), 1)


def _heights(geometry: Geometry, grid: Grid, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each ray's lowest and highest z, in slices, over the grid's footprint. NaN where it passes beside that."""
    pixels, rays = pixel_rays(geometry, rows, columns)
    half = np.add(grid.shape[:0:-1], 1) * grid.voxel_size[:0:-1] / 2
    offset = np.subtract(grid.center[:0:-1], pixels[..., :2])
    level = np.where(rays[..., :2] == 0, 1e-30, rays[..., :2])
    faces = (offset - half) / level, (offset + half) / level
    near, far = np.minimum(*faces), np.maximum(*faces)
    enter, leave = np.maximum(near[..., 0], near[..., 1]), np.minimum(far[..., 0], far[..., 1])
    ends = [(pixels[..., 2] + t * rays[..., 2] - grid.origin[0]) / grid.voxel_size[0] for t in (enter, leave)]
    return np.where(enter < leave, np.minimum(*ends), np.nan), np.where(enter < leave, np.maximum(*ends), np.nan)


def _sideways(grid: Grid, radius: float, geometry: Geometry) -> list[tuple[int, int]]:
    """The padding along y and x that covers a circle about the axis, and keeps clear of the sources."""
    if radius == 0:
        return [(0, 0), (0, 0)]
    padding, clear = [], widest_half_width(geometry)
    if (
        elevation(geometry)
        and np.abs(geometry.vectors[:, 2] - grid.center[0]).min() > grid.shape[0] * grid.voxel_size[0]
    ):
        clear = math.inf
    for center, n, step in list(zip(grid.center, grid.shape, grid.voxel_size, strict=True))[1:]:
        reach = min(radius, clear - step)
        before, after = (max(math.ceil((reach + sign * center) / step - n / 2), 0) for sign in (1, -1))
        padding.append((before, after))
    return padding


def row_heights(geometry: Geometry, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest z, in slices, of each (view, row) over the grid's footprint. NaN if it passes beside."""
    views, rows, columns = geometry.shape
    knots = evenly(rows, rows if views * rows <= _EXACT_ROWS else 129)  # both are nearly straight in between
    chunks = np.array_split(np.arange(views), -(-views * len(knots) // 10_000) if views > 1 else 1)
    spans = np.empty((2, views, rows), np.float64 if len(knots) == rows else np.float32)
    for chunk in filter(len, chunks):
        low, high = _heights(select_views(geometry, chunk), grid, knots, evenly(columns, 17))
        for span, found in zip(spans, (np.fmin.reduce(low, axis=2), np.fmax.reduce(high, axis=2)), strict=True):
            span[chunk] = found if len(knots) == rows else [np.interp(np.arange(rows), knots, own) for own in found]
    return spans[0], spans[1]


def _along_z(
    geometry: Geometry, wanted: Grid, wide: Grid, ends: list[bool]
) -> tuple[tuple[int, int], np.ndarray | None]:
    """The slices that hold every ray through the wanted grid, and the detector rows that reach out of those."""
    low, high = row_heights(geometry, wide)
    top = wanted.shape[0] - 1
    needed = (high > -0.5) & (low < top + 0.5)
    if not needed.any():
        return (0, 0), None

    padding, left_out = [], np.zeros(low.shape, bool)
    for pad, far, near in zip(ends, (-low, high - top), (-high, low - top), strict=True):
        least, everything = (max(math.ceil(np.nanmax(values) - _SLACK), 0) for values in (far[needed], far))
        touching = (far > least + _SLACK) & (near < least + 1 - _SLACK)
        if touching.any() and everything - least <= 0.15 * top:
            least, touching = everything, np.zeros_like(touching)  # cheaper than a mask
        padding.append(least if pad else 0)
        left_out |= touching & pad
    if np.array_equal(left_out.any(axis=0), left_out.all(axis=0)):
        left_out = left_out[:1]
    return (padding[0], padding[1]), left_out[..., None] if left_out.any() else None
