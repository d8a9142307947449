"""The grid that holds what a scan sees."""

import math

import numpy as np

from ..model.geometry import Geometry, pixel_rays, triples
from ..model.grid import Grid
from .field import (
    elevation,
    field_radius,
    nearest_to_axis,
    resolution,
    unit,
    view_angles,
    view_heights,
    widest_half_width,
)
from .frame import Frame
from .gaps import widest_gap

_STEEP = math.radians(31)  # up to this, a tilted beam sees little more than the detector's height
_AT_AN_END = 0.05  # of the detector's height


def default_grid(geometry: Geometry) -> Grid:
    """The scanned region at the detector's resolution, centred on the axis."""
    frame = Frame.of(geometry)
    upright = frame.geometry(geometry)
    level_rows = np.median(np.abs(unit(triples(upright)[3])[:, 2])) < 0.7
    return frame.around(_tilted(upright) if level_rows or elevation(upright) > _STEEP else _level(upright))


def _level(geometry: Geometry) -> Grid:
    rows, columns = geometry.detector_shape
    height, width = resolution(geometry)
    across = math.ceil(2 * field_radius(geometry) / width - 1e-6)
    across += (across - columns) % 2  # voxels line up with the columns of a centred detector
    across = max(int(min(across, 2 * widest_half_width(geometry) / width - 2)), 1)
    low, high = _ends(geometry, rows * height)
    slices = max(rows, round((high - low) / height))
    return Grid((slices, across, across), (height, width, width), ((low + high) / 2, 0, 0))


def _ends(geometry: Geometry, height: float) -> tuple[float, float]:
    """A helix sees from all sides as far as it travels. Where a scan stays to turn, it does to the detector's edge."""
    heights, angles = view_heights(geometry), view_angles(geometry)
    low, high = float(heights.min()), float(heights.max())

    def stays(end: float) -> bool:
        there = np.abs(heights - end) <= _AT_AN_END * height
        return there.mean() * (high - low) > 3 * _AT_AN_END * height and widest_gap(angles[there], np.pi) < np.pi / 3

    return low - stays(low) * height / 2, high + stays(high) * height / 2


def _tilted(geometry: Geometry) -> Grid:
    """In laminography all views see a double cone. This holds it, but for tips that are taller than it is wide."""
    rows, columns = geometry.detector_shape
    source, center, column, row = triples(geometry)
    beam = unit(pixel_rays(geometry, (rows - 1) / 2, (columns - 1) / 2)[1][:, 0, 0])
    scale = np.ones(geometry.views)
    if geometry.beam == "cone":
        middle = nearest_to_axis(geometry, (rows - 1) / 2, (columns - 1) / 2)[:, 0, 0]
        scale = np.linalg.norm(middle - source, axis=1) / np.linalg.norm(center - source, axis=1)
    height, width = (float(np.median(np.linalg.norm(np.cross(step, beam), axis=1) * scale)) for step in (row, column))
    edge, level = min(height, width), float(np.median(np.linalg.norm(beam[:, :2], axis=1)))
    heights, across = view_heights(geometry), max(2 * field_radius(geometry), columns * width)
    tall = min(rows * height / max(level, 1e-9), max(rows * height, across)) + np.ptp(heights)
    shape = [math.ceil(length / edge - 1e-6) for length in (tall, across, across)]
    return Grid(shape, edge, ((heights.min() + heights.max()) / 2, 0, 0))
